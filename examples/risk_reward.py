"""Stock PPO learns to bet under CVaR behind the risk reward, and gets an exact score."""

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from casino_env import Preferences, get_game
from casino_env.sb3 import VecRiskReward
from policies import evaluate

STEPS = 2_000_000
cvar = Preferences.cvar(0.2)  # The mean of the worst fifth of the totals.
game = get_game("jackpot", preferences=cvar)

env = make_vec_env(lambda: gym.make("casino_env/Game-v0", game=game), 512, seed=0)  # Any env will do.
env = VecRiskReward(env, cvar, warm_up=3 * STEPS // 4)
settings = {"gamma": 1, "n_steps": 16, "batch_size": 2048, "n_epochs": 4}
model = PPO("MlpPolicy", env, learning_rate=lambda left: 5e-3 * left, verbose=1, seed=0, **settings)


def fade(*_):
    """An entropy bonus keeps the policy open to change during the warm-up, and then fades."""
    model.ent_coef = float(np.interp(model.num_timesteps / STEPS, (0.55, 0.85), (0.08, 0)))
    return True


model.learn(STEPS, fade, log_interval=50)
print(evaluate(model, game))
