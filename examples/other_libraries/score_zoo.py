"""The exact score of a model from RL Zoo. Install rl_zoo3, and train the model first:

    python -m rl_zoo3.train --algo ppo --env casino_env/BarberisPractice-v0 --gym-packages casino_env \\
        --conf-file rl_zoo.yml --eval-freq -1 --seed 0

The Zoo's own evaluation is off. It plays greedily and ranks models by their mean return, and both mislead.
"""

import gymnasium as gym
from stable_baselines3 import PPO

from policies import evaluate

name = "casino_env-BarberisPractice-v0"
model = PPO.load(f"logs/ppo/{name}_1/{name}.zip")
print(evaluate(model, env=gym.make("casino_env:casino_env/BarberisPractice-v0")))
