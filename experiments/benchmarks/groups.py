"""The groups of measurements."""

import math
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from casino_env import Distribution, get_scenario
from casino_env.common.checks import choice, whole
from casino_env.common.compiled import always_compiled
from experiments.benchmarks import games, waiting
from experiments.benchmarks.timing import Measurement, Work, cartpole, megabytes_of, once, rates, stepping
from experiments.theory.entry import entry_map
from policies import AzemaYor, MarkovianCoin, evaluate, solve, tabulate
from policies.evaluation.walk.exact import exact_outcome
from policies.evaluation.walk.kernels import jump_between_peaks, play_table
from policies.progress import progress_bar

ENV, PRACTICE = "casino_env/Casino-v1", "casino_env/Practice-v0"


def bench(groups: Sequence[str] = (), *, turns: int = 5, progress: bool = True) -> list[Measurement]:
    """Measure the library's speed, beside a peer in the same run.

    Args:
        groups: The groups to measure, which `casino bench --help` lists. By default they are all measured.
        turns: Each figure is the best of this many turns.
        progress: Whether to show progress.

    Returns:
        The measurements. Each has `to_dict`.

    Raises:
        CasinoError: If a group is unknown.
    """
    chosen = [choice("group", group, GROUPS) for group in groups or GROUPS]
    turns = whole("turns", turns, 1, 100)
    measurements = []
    with progress_bar("bench", progress) as advance, always_compiled():
        for done, group in enumerate(chosen):
            for measurement in GROUPS[group](turns):
                measurements.append(measurement)
                advance(done / len(chosen), measurement.name)
    return measurements


def _single(name: str) -> Work:
    env: Any = gym.make(name)
    actions = np.random.default_rng(0).integers(env.action_space.n, size=50_000).tolist()
    env.reset(seed=0)

    def work() -> float:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return len(actions)

    return work


def _envs(turns: int) -> Iterator[Measurement]:
    from stable_baselines3.common.vec_env import DummyVecEnv

    from casino_env.sb3 import CasinoVecEnv

    ours, practice, peer = rates(turns, _single(ENV), _single(PRACTICE), _single("FrozenLake-v1"))
    yield Measurement("one env in practice mode, in the real game", "steps/s", practice, ours, 0.5)
    yield Measurement("one env, FrozenLake", "steps/s", ours, peer, 4.5)
    envs = [gym.make_vec(ENV, 4096), gym.make_vec(PRACTICE, 4096), gym.make_vec(ENV, 4096, estimate="exits")]
    vectors = [stepping(env, 500) for env in envs]
    ours, practice, by_exits, peer = rates(4 * turns, *vectors, cartpole())
    yield Measurement("4,096 sub-environments, vector CartPole", "steps/s", ours, peer, 6)
    yield Measurement(
        "4,096 sub-environments that count exits, vector CartPole", "steps/s", by_exits, peer, 4
    )
    yield Measurement(
        "4,096 sub-environments in practice mode, in the real game", "steps/s", practice, ours, 0.5
    )
    ours, peer = rates(
        turns, stepping(CasinoVecEnv(1024), 500), stepping(DummyVecEnv([lambda: gym.make(ENV)] * 1024), 25)
    )
    yield Measurement("VecEnv of 1,024, DummyVecEnv", "steps/s", ours, peer, 30)


def _evaluation(turns: int) -> Iterator[Measurement]:
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    table = tabulate(solve("table-limit").policy)

    def simulate(threads: int) -> float:
        outcome = play_table(table, 2**23, 0, threads)
        return 2**23 * ((outcome.expected_bets or 0) + 1 - outcome.exit_law[20])

    one, two, peer = rates(turns, partial(simulate, 1), partial(simulate, 2), cartpole())
    yield Measurement("table kernel, vector CartPole", "steps/s", one, peer, 6)
    yield Measurement("table kernel on 2 cores, on 1", "steps/s", two, one, 1.7)
    night: Any = solve("long-night").policy
    sampled = partial(evaluate_policy, night, Monitor(gym.make(ENV, scenario="long-night")), 10_000)
    [ours] = rates(20 * turns, once(partial(evaluate, night, "long-night")))
    [peer] = rates(1, once(sampled))
    yield Measurement("exact long-night, evaluate_policy", "scores/s", ours, peer, 1000)
    yield _wrapped_network(turns)
    rule = AzemaYor(solve("open-ended").exit_law)
    for power in (5, 7):
        ours, peer = rates(
            turns, once(partial(jump_between_peaks, rule, 10**power, 0), 10**power), cartpole()
        )
        yield Measurement(f"1e{power} Azéma–Yor exits, CartPole steps", "exits/s", ours, peer, 0.5)
    megabytes = megabytes_of(partial(play_table, table, 10**8, 0))  # One bit an episode would be 12 MB.
    yield Measurement("simulating 1e8 episodes", "MB", megabytes, None, 1)


def _wrapped_network(turns: int) -> Measurement:
    from stable_baselines3 import PPO
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    env: Any = Monitor(
        gym.wrappers.RescaleObservation(
            gym.make(ENV, scenario="long-night"), -np.ones(2, "f"), np.ones(2, "f")
        )
    )
    model = PPO("MlpPolicy", env, gamma=1, seed=0, device="cpu").learn(20_000)
    [ours] = rates(4 * turns, once(partial(evaluate, model, env=env)))
    [peer] = rates(1, once(partial(evaluate_policy, model, env, 10_000, deterministic=False)))
    # Nearly all of our time is the real play that confirms the table.
    return Measurement("exact network behind a wrapper, evaluate_policy", "scores/s", ours, peer, 20)


def _scaling(turns: int) -> Iterator[Measurement]:
    def embed(rule: Any, size: int) -> None:
        wealth = np.arange(-size // 2, size // 2 + 1)
        law = Distribution.from_arrays(wealth, np.full(len(wealth), 1 / len(wealth)))
        exact_outcome(rule(law), get_scenario("open-ended").rules)

    for name, rule in (("coin", MarkovianCoin), ("Azéma–Yor", AzemaYor)):
        calls = [partial(embed, rule, size) for size in (10**6, 10**5)]
        large, small = rates(turns, *map(once, calls))
        yield Measurement(f"{name} on 1e6 points, on 1e5", "s", 1 / large, 1 / small, 15)
        large, small = map(megabytes_of, calls)
        yield Measurement(f"{name} on 1e6 points, on 1e5", "MB", large, small, 15)


def _solver(turns: int) -> Iterator[Measurement]:
    solve("barberis")
    cases = (
        ("barberis", 5, 1e-6, 0.5),
        ("long-night", 50, 1e-6, 30),
        ("deadline-50", 50, 1e-6, 30),
        ("long-night", 200, 1e-3, 120),
        *(
            (name, *size)
            for name in ("long-night", "deadline-50")
            for size in ((500, 1e-4, 30), (1000, 1e-4, 60))
        ),
    )
    for name, deadline, gap, target in cases:
        started = time.perf_counter()
        left = solve(get_scenario(name, deadline=deadline), gap=gap, time_limit=target).gap or 0
        if left <= 1.001 * gap:
            seconds = time.perf_counter() - started
        else:
            seconds = math.inf
        yield Measurement(f"solve {name}, {deadline} bets, gap {gap:g}", "s", seconds, None, target)


def _theory(turns: int) -> Iterator[Measurement]:
    gap = solve(get_scenario("open-ended", weighting="tk", max_loss=10)).gap or 0
    yield Measurement("tk weighting, max_loss 10, no ceiling", "gap", gap, None, 1e-4)
    axes: dict[str, Any] = {"alphas": (0.05, 1), "deltas": (0.3, 1), "loss_aversions": (1, 4)}
    grid = {name: np.linspace(low, high, 20).tolist() for name, (low, high) in axes.items()}
    started = time.perf_counter()
    entry_map(**grid, coins=False, progress=False)
    yield Measurement(
        "entry map of 8,000 gamblers, deterministic", "s", time.perf_counter() - started, None, 15
    )


def _startup(turns: int) -> Iterator[Measurement]:
    for name, code in (
        ("import casino_env", "import casino_env"),
        ("casino --help", "from experiments.cli import main; main(['--help'])"),
    ):
        run = partial(subprocess.run, [sys.executable, "-P", "-c", code], check=True, capture_output=True)
        yield Measurement(name, "s", 1 / rates(turns, once(run))[0], None, 0.5)


GROUPS = {
    "envs": _envs,
    "evaluation": _evaluation,
    "scaling": _scaling,
    "solver": _solver,
    "loss-riders": waiting.loss_riders,
    "random-casinos": waiting.random_casinos,
    "games": games.finite_games,
    "theory": _theory,
    "inputs": waiting.large_inputs,
    "cores": waiting.two_cores,
    "startup": _startup,
    "first-answers": waiting.first_answers,
}
