"""The speed of the search, the evaluator and the env in finite games."""

import math
import time
from collections.abc import Iterator
from functools import partial

import gymnasium as gym
import numpy as np

from casino_env import Game, Preferences, betting_game, get_game
from casino_env.finite.game import nodes_of
from casino_env.finite.named import GAMES
from experiments.benchmarks.timing import Measurement, cartpole, megabytes_of, once, rates, stepping
from policies import evaluate, solve

CVAR = Preferences.cvar(0.2)
SECONDS = 10


def finite_games(turns: int) -> Iterator[Measurement]:
    solve(betting_game(stakes=[1], payoffs={2: 0.3, -1: 0.7}, bankroll=2, bets=3))  # It compiles the kernels.
    yield from _scaling()
    for name in GAMES:
        best = solve(name, gap=1e-5, time_limit=SECONDS)
        yield Measurement(
            f"{name} within {SECONDS} s", "gap, %", 100 * (best.gap or 0) / abs(best.value), None, 0.1
        )
    yield _exact_score(turns)
    vector = gym.make_vec("casino_env/Game-v0", 4096, game="jackpot")
    ours, peer = rates(4 * turns, stepping(vector, 400), cartpole())
    yield Measurement("4,096 sub-environments of a game, vector CartPole", "steps/s", ours, peer, 1)


def _random_game(states: int) -> Game:
    """Three actions with three outcomes each, over 30 steps. It has about 2,000 nodes for each state."""
    rng = np.random.default_rng(0)

    def outcomes() -> list[tuple[float, int, int, bool]]:
        return [
            (p, int(rng.integers(states)), int(rng.integers(-3, 4)), False) for p in rng.dirichlet([1] * 3)
        ]

    return Game(
        [[outcomes() for _ in range(3)] for _ in range(states)], start=0, horizon=30, preferences=CVAR
    )


def _scaling() -> Iterator[Measurement]:
    seconds, megabytes, sizes = [], [], []
    for states in (210, 21):
        started = time.perf_counter()
        best = solve(game := _random_game(states), gap=1e-6)
        seconds.append(time.perf_counter() - started if (best.gap or 0) <= 1e-6 else math.inf)
        megabytes.append(megabytes_of(partial(solve, _random_game(states), gap=1e-6)))
        sizes.append(nodes_of(game).shape[0])
    yield Measurement(f"CVaR optimum to 1e-6, {sizes[0]:,} nodes", "s", seconds[0], None, SECONDS)
    name = f"the same, and at {sizes[1]:,} nodes"
    yield Measurement(name, "s", seconds[0], seconds[1], 15)
    yield Measurement(name, "MB", megabytes[0], megabytes[1], 15)


def _exact_score(turns: int) -> Measurement:
    env, game = gym.make("FrozenLake8x8-v1"), get_game("frozen-lake")
    actions = np.random.default_rng(0).integers(1, 3, size=64)
    best = solve(game)

    def play(episodes: int) -> None:
        for _ in range(episodes):
            state, over = env.reset()[0], False
            while not over:
                state, _, terminated, truncated, _ = env.step(int(actions[state]))
                over = terminated or truncated

    [ours] = rates(4 * turns, once(partial(evaluate, actions, game, optimum=best)))
    [peer] = rates(1, once(partial(play, 10_000), 0.1))
    return Measurement("exact frozen-lake, 100,000 episodes", "scores/s", ours, peer, 100)
