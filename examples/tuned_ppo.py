"""PPO with our piecewise-linear features and settings, and its regret in the log.

`Annealing` schedules the entropy bonus, so use it whenever you use these settings. The agent `ppo` also
chooses a starting point, and raises the learning rate of a short run.
"""

from stable_baselines3 import PPO

from policies import evaluate
from policies.learners.sb3 import Annealing, RegretCallback, settings, training_env

env = training_env("ppo", "barberis")
model = PPO(env=env, seed=0, **settings("ppo", env))
model.learn(1_000_000, callback=[Annealing(), RegretCallback()])
print(evaluate(model, "barberis"))
