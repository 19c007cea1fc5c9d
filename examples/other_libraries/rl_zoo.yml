# Settings for RL Zoo. score_zoo.py has the commands.
casino_env/BarberisPractice-v0:
  policy: MlpPolicy
  n_timesteps: 300000
  n_envs: 8
  n_steps: 256
  batch_size: 512
  n_epochs: 4
  gamma: 1.0
  learning_rate: lin_0.001
