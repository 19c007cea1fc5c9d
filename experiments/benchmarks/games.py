"""The speed of the search, the evaluator and the env in finite games."""

import math
import time
from collections.abc import Iterator
from copy import copy
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from casino_env import Game, Preferences, betting_game, get_game, get_scenario
from casino_env.common.arrays import Array
from casino_env.cpt.measures import Cvar
from casino_env.finite.game import nodes_of
from casino_env.finite.named import GAMES
from casino_env.finite.rounded import Rounded
from experiments.benchmarks.timing import Measurement, cartpole, megabytes_of, once, rates, stepping
from policies import consistency, evaluate, solve

CVAR = Preferences.cvar(0.2)
SECONDS = 10


def finite_games(turns: int) -> Iterator[Measurement]:
    solve(betting_game(stakes=[1], payoffs={2: 0.3, -1: 0.7}, bankroll=2, bets=3))  # It compiles the kernels.
    yield from _scaling()
    yield from _discounted(turns)
    yield from _time_limits()
    yield from _looking_back()
    yield from _policies_that_read_the_total()
    for name in (name for name in GAMES if get_game(name).discount == 1):
        best = solve(name, gap=1e-5, time_limit=SECONDS)
        yield Measurement(
            f"{name} within {SECONDS} s", "gap, %", 100 * (best.gap or 0) / abs(best.value), None, 0.1
        )
    yield _exact_score(turns)
    vector = gym.make_vec("casino_env/Game-v0", 4096, game="jackpot")
    ours, peer = rates(4 * turns, stepping(vector, 400), cartpole())
    yield Measurement("4,096 sub-environments of a game, vector CartPole", "steps/s", ours, peer, 1)


def _looking_back() -> Iterator[Measurement]:
    works: dict[str, tuple[float, Any]] = {
        "consistency on long-night": (1, partial(consistency, lambda wealth: wealth < 0, "long-night")),
        "the sophisticated gambler of jackpot": (
            10,
            partial(solve, get_game("jackpot", preferences=CVAR), gambler="sophisticated"),
        ),
    }
    for name, (seconds, work) in works.items():
        work()  # It compiles the kernels.
        [rate] = rates(3, once(work))
        yield Measurement(name, "s", 1 / rate, None, seconds)
        yield Measurement(f"{name}, memory", "MB", megabytes_of(work), None, 300)


def _random_game(states: int, least: int = -3, **settings: Any) -> Game:
    """It has three actions. Over 30 steps, it has about 2,000 nodes for each state."""
    rng = np.random.default_rng(0)

    def outcomes() -> list[tuple[float, int, int, bool]]:
        return [
            (p, int(rng.integers(states)), least + int(rng.integers(7)), False)
            for p in rng.dirichlet([1] * 3)
        ]

    table = [[outcomes() for _ in range(3)] for _ in range(states)]
    return Game(table, start=0, **(settings or {"horizon": 30, "preferences": CVAR}))


def _discounted(turns: int) -> Iterator[Measurement]:
    def cost(states: int, preferences: str, share: float) -> tuple[float, float]:
        game = _random_game(states, 0, discount=0.9, preferences=preferences)
        gap = share * solve(game, gap=1).value
        started, solutions = time.perf_counter(), []
        megabytes = megabytes_of(lambda: solutions.append(solve(game, gap=gap)))
        return time.perf_counter() - started if (solutions[0].gap or 0) <= gap else math.inf, megabytes

    for preferences in ("cvar(0.25)", "var(0.25)"):
        for unit, ours, target in zip(
            ("s", "MB"), cost(667, preferences, 1e-3), (SECONDS, 1000), strict=True
        ):
            yield Measurement(
                f"{preferences} to 0.1%, 6,000 transitions, discount 0.9", unit, ours, None, target
            )
    game = _random_game(500, 0, discount=0.9, preferences=CVAR)
    megabytes = megabytes_of(partial(evaluate, lambda state: 0, game))
    yield Measurement("a score with 500 states, discount 0.9", "MB", megabytes, None, 120)
    small = cost(67, "cvar(0.25)", 2e-3)
    for name, large in (("ten times the transitions", (667, 2e-3)), ("a tenth of the gap", (67, 2e-4))):
        for unit, ours, peer in zip(("s", "MB"), cost(large[0], "cvar(0.25)", large[1]), small, strict=True):
            yield Measurement(f"{name}, and 600 transitions to 0.2%", unit, ours, peer, 15)
    for states, rounding, target in ((667, 1e-2, 10), (21, 1e-3, 3)):  # Threads help only the first.
        rounded = Rounded(_random_game(states, 0, discount=0.9)._world, rounding)
        passes = once(partial(rounded.expected, Cvar(0.25).payoff)), once(partial(_in_numpy, rounded))
        ours, peer = rates(turns, *passes)
        yield Measurement(f"a pass over {9 * states:,} transitions, in NumPy", "passes/s", ours, peer, target)


def _time_limits() -> Iterator[Measurement]:
    """A limit may be passed by a second or by a quarter, whichever is more."""
    solve(_random_game(21, 0, discount=0.9), time_limit=1)  # It compiles the kernels.
    ring = [
        [[(1, (state + 1) % 200, 1, False)], [(0.5, 0, 1, False), (0.5, 0, 0, True)]] for state in range(200)
    ]
    large = _random_game(5000, 0, discount=0.9)
    problems: dict[str, tuple[Any, float]] = {
        "a ring with a sure total": (Game(ring, start=0, discount=0.99, preferences=CVAR), 2),
        "5,000 states, CPT": (large, 2),
        "5,000 states, CVaR": (get_game(large, preferences=CVAR), 2),
        "5,000 states, CVaR, for longer": (get_game(large, preferences=CVAR), 8),
        "5,000 states, EVaR": (get_game(large, preferences="evar(0.2)"), 2),
        "3,000,000 nodes, CPT": (_random_game(1200, horizon=30), 2),
        "jackpot": ("jackpot", 2),
        "long-night with 1,000 bets": (get_scenario("long-night", deadline=1000), 2),
    }
    for name, (problem, limit) in problems.items():
        started = time.perf_counter()
        solve(problem, time_limit=limit)
        seconds = time.perf_counter() - started
        yield Measurement(f"time_limit={limit}: {name}", "s", seconds, None, limit + max(1, limit / 4))


def _policies_that_read_the_total() -> Iterator[Measurement]:
    def by_the_total(state: int, total: float) -> str:
        if state > 3 + (total < 30):
            return "replace"
        return "run"

    game = get_game("machine-replacement")
    best = solve(game)
    table: Any = copy(best.policy)
    table.proof = None  # As if it were read from a file.
    for name, policy, seconds in (("table", table, SECONDS), ("function", by_the_total, 30)):
        started = time.perf_counter()
        result = evaluate(policy, game, optimum=best)
        title = f"a {name} that reads the total, {result.episodes:,} episodes"
        yield Measurement(title, "s", time.perf_counter() - started, None, seconds)
        if policy is table:
            width = 100 * np.ptp(result.intervals["value"]) / result.value
            yield Measurement("its interval", "% of the value", width, None, 0.5)


def _in_numpy(rounded: Rounded) -> Array:
    """Return the least expected shortfall of each state below each target, in units from the lowest up."""
    process, dynamics = rounded.process, rounded.process.dynamics
    later = np.zeros((len(process.start), 1))
    for step in reversed(range(rounded.steps)):
        units = np.rint(
            dynamics.reward * process.factors[step] * process.fineness[step] / rounded.unit
        ).astype(int)
        span = np.ptp(units)
        width = later.shape[1] + np.ptp(units)
        padded = np.hstack([np.zeros((len(later), span)), later, later[:, -1:] + np.arange(1, span + 1)])
        later = np.full((len(later), width), np.inf)
        for pair in np.flatnonzero(dynamics.allowed):
            entries = range(*dynamics.first[pair : pair + 2])
            state = pair // len(dynamics.actions)
            rows = (
                dynamics.probability[at] * padded[dynamics.target[at], units.max() - units[at] :][:width]
                for at in entries
            )
            np.minimum(later[state], sum(rows), out=later[state])
        if step and process.fineness[step - 1] < process.fineness[step]:
            later = later[:, ::2]
    return later


def _scaling() -> Iterator[Measurement]:
    seconds, megabytes, sizes = [], [], []
    for states in (210, 21):
        started = time.perf_counter()
        game = _random_game(states)
        best = solve(game, gap=1e-6)
        seconds.append(time.perf_counter() - started if (best.gap or 0) <= 1e-6 else math.inf)
        megabytes.append(megabytes_of(partial(solve, _random_game(states), gap=1e-6)))
        sizes.append(nodes_of(game).shape[0])
    yield Measurement(f"CVaR optimum to 1e-6, {sizes[0]:,} nodes", "s", seconds[0], None, SECONDS)
    name = f"the same, and at {sizes[1]:,} nodes"
    yield Measurement(name, "s", seconds[0], seconds[1], 15)
    yield Measurement(name, "MB", megabytes[0], megabytes[1], 15)


def _exact_score(turns: int) -> Measurement:
    env = gym.make("FrozenLake8x8-v1")
    game = get_game("frozen-lake")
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
