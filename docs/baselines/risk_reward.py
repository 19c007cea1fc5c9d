"""Stock agents behind the risk reward, with one setting of the wrapper for all.

It writes risk_reward.csv beside itself. The wrapper and the agents were tuned on these tasks, with the seeds
from 100 on.
"""

import csv
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env

from casino_env import Game, get_game
from casino_env.sb3 import RiskReplayBuffer, VecRiskReward
from policies import estimate_agent, evaluate, solve
from policies.baselines import risk_ppo
from policies.learners import Job, train

SEEDS = range(5)


class Crashes(gym.Env):
    """For 20 steps, an exposure earns its size. At a high signal, it may lose 20 times that."""

    observation_space = gym.spaces.Box(0, 1, (1,))

    def __init__(self, is_continuous=False):
        self.action_space = gym.spaces.Box(0, 1, (1,)) if is_continuous else gym.spaces.Discrete(3)
        self.scale = 1 if is_continuous else 0.5

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.signal = 0, self.np_random.random()
        return np.float32([self.signal]), {}

    def step(self, action):
        has_crashed = self.np_random.random() < 0.045 * max(0, self.signal - 0.4) / 0.6
        self.time, self.signal = self.time + 1, self.np_random.random()
        reward = self.scale * np.asarray(action).item() * (1 - 20 * has_crashed)
        return np.float32([self.signal]), reward, self.time == 20, False, {}


def maze():
    """Two rows of five cells. The goal pays 12, a step costs 1, and the three cells before it may fine 10."""
    table = {cell: {} for cell in np.ndindex(2, 5)}
    moves = {"right": (0, 1), "down": (1, 0), "left": (0, -1), "up": (-1, 0)}
    for (row, column), choices in table.items():
        for action, (down, right) in moves.items():
            to = min(max(row + down, 0), 1), min(max(column + right, 0), 4)
            risk, is_goal = 0.04 * (to[0] == 0 and 0 < to[1] < 4), to == (0, 4)
            pay = 12 * is_goal - 1
            choices[action] = [(1 - risk, to, pay, is_goal), (risk, to, pay - 10, is_goal)]
    return Game(table, start=(0, 0), horizon=12, preferences="cvar(0.2)", name="maze")


def wrapped(env, preferences, steps):
    return VecRiskReward(env, preferences, warm_up=int(risk_ppo.WARM_UP * steps))


def in_crashes(agent, steps, seed):
    """All have a discount of 1 and no entropy bonus, but for SAC's own."""
    count, episodes = (128, 20_000) if agent == "ppo" else (8, 4000)
    env = wrapped(make_vec_env(lambda: Crashes(agent == "sac"), count, seed=seed), "cvar(0.1)", steps)
    replay = {"replay_buffer_class": RiskReplayBuffer, "replay_buffer_kwargs": {"estimate": env.estimate}}
    batches = {"n_steps": 40, "batch_size": 5120, "n_epochs": 8, "learning_rate": lambda left: 2e-2 * left}
    kind, settings = {
        "ppo": (PPO, batches),
        "ppo, minibatches of 64": (PPO, {"n_steps": 256}),
        "dqn": (
            DQN,
            replay
            | {
                "batch_size": 256,
                "train_freq": 2,
                "learning_rate": lambda left: 1e-3 * left,
                "target_update_interval": 1000,
            },
        ),
        "sac": (
            SAC,
            replay | {"policy_kwargs": {"net_arch": [64, 64]}, "learning_rate": lambda left: 1e-3 * left},
        ),
    }[agent]
    model = kind("MlpPolicy", env, gamma=1, seed=seed, **settings).learn(steps)
    result = estimate_agent(model, env, "cvar(0.1)", episodes=episodes, deterministic=kind is not PPO)
    return {"value": result.value, "mean": result.mean, "error": result.standard_error}


def in_cartpole(agent, steps, seed):
    env = make_vec_env("CartPole-v1", 32, seed=seed)
    env = wrapped(env, "cvar(0.2)", steps) if agent == "risk-ppo" else env
    model = risk_ppo.trained(env, Job(None, "wealth", "wealth", steps, seed))
    result = estimate_agent(model, env, "cvar(0.2)", (1, 500), episodes=320)
    return {"value": result.value, "mean": result.mean, "error": result.standard_error}


def in_game(game):
    def run(agent, steps, seed):
        result = evaluate(train(agent, game, steps=steps, seed=seed).policy, game, optimum=solve(game))
        low, high = result.intervals.get("regret", [result.regret] * 2)
        figures = {"value": result.value, "mean": result.exit_law.mean, "error": result.standard_error}
        return figures | {"share": result.share, "least_regret": low, "most_regret": high}

    return run


TASKS = {
    "maze": (in_game(maze()), {"risk-ppo": 2**18, "raw-ppo": 2**18}),
    "CartPole-v1": (in_cartpole, {"risk-ppo": 2**17, "raw-ppo": 2**17}),
    "jackpot": (in_game(get_game("jackpot", preferences="cvar(0.2)")), {"risk-ppo": 2**21}),
    "slot-machine": (in_game(get_game("slot-machine", preferences="barberis-2012")), {"risk-ppo": 2**22}),
    "machine-replacement": (in_game(get_game("machine-replacement")), {"risk-ppo": 2**21}),
    "crashes": (in_crashes, {"ppo": 2**18, "dqn": 2**18, "sac": 2**16, "ppo, minibatches of 64": 2**18}),
}

if __name__ == "__main__":
    torch.set_num_threads(1)
    columns = [
        "task",
        "agent",
        "steps",
        "seed",
        "value",
        "error",
        "mean",
        "share",
        "least_regret",
        "most_regret",
    ]
    with Path(__file__).with_suffix(".csv").open("w", newline="", buffering=1) as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        for task, (run, budgets) in TASKS.items():
            for agent, steps in budgets.items():
                for seed in SEEDS:
                    figures = {name: x and round(x, 4) for name, x in run(agent, steps, seed).items()}
                    writer.writerow({"task": task, "agent": agent, "steps": steps, "seed": seed, **figures})
