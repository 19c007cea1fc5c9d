"""Every env id plays as it did in an earlier release, which gave the figures in seeded_play.json."""

import json
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

from casino_env.sb3 import CasinoVecEnv

RELEASED = Path(__file__).with_name("seeded_play.json")
LONG, SHORT = 330_000, 20_000  # The long play outlasts the slowest aid, which acts after 2^18 steps.
CVAR = {
    "scenario": "house-edge",
    "preferences": "risk-neutral",
    "weighting": "cvar(0.3)",
    "win_probability": 0.72,
}
CASES = {
    "v1": ("Casino-v1", {}, SHORT),
    "v1 with the peak": ("Casino-v1", {"scenario": "house-edge", "observation": "drawdown"}, SHORT),
    "v1, open": ("Casino-v1", {"scenario": "open-ended", "safety_cap": 300, "reward": "cpt-dense"}, SHORT),
    "v1, utility": ("Casino-v1", {"reward": "utility", "encoding": "discrete"}, SHORT),
    "practice": ("Practice-v0", {}, SHORT),
    "practice with the peak": ("Practice-v0", {"scenario": "barberis", "observation": "drawdown"}, SHORT),
    "practice, wealth": ("Practice-v0", {"scenario": "barberis", "reward": "wealth"}, SHORT),
    "practice, open": ("Practice-v0", {"scenario": "open-ended", "safety_cap": 300, "reward": "cpt"}, SHORT),
    "practice, CVaR": ("Practice-v0", CVAR, 70_000),
    "practice, hopeless": ("Practice-v0", {"scenario": "barberis", "loss_aversion": 9}, LONG),
}
for scenario in ("TableLimit", "OpenEnded", "Deadline50", "Barberis", "LongNight", "HouseEdge", "PeakEnd"):
    CASES[scenario] = (f"{scenario}-v0", {}, SHORT)
    CASES[f"{scenario}Practice"] = (f"{scenario}Practice-v0", {}, SHORT)


def bets(wealth, draws):
    """Mostly stop when behind, and seldom when ahead. Half of the bets at wealth 0 are declined."""
    return draws >= 0.98 * (wealth < 0) + 0.6 * (wealth == 0) + 0.03 * (wealth > 0)


def wealth_in(observations):
    """Its sign is all that is needed. Only table-limit is played with state numbers."""
    return observations - 20 if observations.ndim == 1 else observations[:, 0]


def summary(observations, rewards):
    """Weighted sums, so that a change at any one step shows."""
    parts = (np.array(part, dtype=float).ravel() for part in (observations, rewards))
    return [float(part @ (2 + np.cos(np.arange(part.size)))) for part in parts]


def play_single(name, arguments, steps):
    env = gym.make(f"casino_env/{name}", **arguments)
    observation, observations, rewards = env.reset(seed=5)[0], [], []
    for draw in np.random.default_rng(1).random(steps).tolist():
        wealth = observation - 20 if isinstance(observation, int) else observation.item(0)
        observation, reward, terminated, truncated, _ = env.step(int(bets(wealth, draw)))
        observations.append(observation), rewards.append(reward)
        if terminated or truncated:
            observation = env.reset()[0]
    return summary(observations, rewards)


def play_many(env, observation, steps):
    observations, rewards = [], []
    for draws in np.random.default_rng(1).random((steps // env.num_envs, env.num_envs)):
        observation, reward = env.step(bets(wealth_in(observation), draws))[:2]
        observations.append(observation), rewards.append(reward)
    return summary(observations, rewards)


def play_vector(name, arguments, steps, num_envs=64):
    env = gym.make_vec(f"casino_env/{name}", num_envs, **arguments)
    return play_many(env, env.reset(seed=5)[0], 2 * steps)


def play_wide_vector(name, arguments, steps):
    return play_vector(name, arguments, steps, 2048)


def play_sb3(name, arguments, steps):
    env = CasinoVecEnv(256, seed=5, **gym.spec(f"casino_env/{name}").kwargs | arguments)
    return play_many(env, env.reset(), steps)


PLAYS = [play_single, play_vector, play_wide_vector, play_sb3]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow("practice, hopeless")
def test_seeded_play_is_as_released(case):
    released = json.loads(RELEASED.read_text())[case]
    for play in PLAYS:
        precision = 1e-6 if play is play_sb3 else 1e-9  # Its rewards are single floats.
        assert play(*CASES[case]) == approx(released[play.__name__], rel=precision), play.__name__


def play_game(name):
    env, envs = (
        make("casino_env/Game-v0", game=name) for make in (gym.make, partial(gym.make_vec, num_envs=8))
    )
    actions = np.random.default_rng(1).integers(env.action_space.n, size=(500, 8))
    env.reset(seed=5), envs.reset(seed=5)
    single = []
    for action in actions.ravel():
        single.append(env.step(action)[:3])
        if single[-1][2]:
            env.reset()
    many = [envs.step(row)[:2] for row in actions]
    return summary(*np.array(single).T[:2]) + summary(*zip(*many, strict=True))


@pytest.mark.parametrize("name", ["jackpot", "slippery-cliff"])
def test_seeded_play_of_a_game_is_as_released(name):
    assert play_game(name) == approx(json.loads(RELEASED.read_text())[name], rel=1e-9)


def test_every_id_is_pinned():
    ids = {name.removeprefix("casino_env/") for name in gym.registry if name.startswith("casino_env/")}
    assert ids == {"Game-v0", *(name for name, *_ in CASES.values())}
