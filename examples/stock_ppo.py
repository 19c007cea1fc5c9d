"""Stock PPO with a plain network learns a nearly optimal policy in practice mode, in a minute or two."""

from stable_baselines3 import PPO

from casino_env.sb3 import CasinoVecEnv
from policies import evaluate

env = CasinoVecEnv(256, practice=True)
settings = {"gamma": 1, "n_steps": 16, "batch_size": 1024, "n_epochs": 2}
model = PPO("MlpPolicy", env, learning_rate=lambda left: 1e-3 * left, verbose=1, **settings)
model.learn(4_000_000, log_interval=100)
print(evaluate(model))
