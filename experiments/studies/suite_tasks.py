"""What a version of the suite is, and the tasks of version 1. Any change to those makes a new version."""

from dataclasses import dataclass, replace
from typing import Any

from casino_env import Scenario, get_scenario

VERSION = 1
STEPS = 2_000_000  # The budget of every run.
SEEDS = (100, 101, 102)


@dataclass(frozen=True)
class Task:
    """`group` names the one difficulty that it tests."""

    group: str
    scenario: Scenario
    seeds: tuple[int, ...] = SEEDS
    observation: str = "wealth"


@dataclass(frozen=True)
class Edition:
    """The tasks and rules of one suite. Each task is run with each of its seeds at each of the `budgets`.

    Its interval resamples within so many `strata`, which are equally long stretches of those runs.
    """

    tasks: tuple[Task, ...]
    budgets: tuple[int, ...]
    strata: int
    track: str | None = None
    draw: int | None = None


def _task(group: str, name: str, base: str | None = None, **settings: Any) -> Task:
    return Task(group, replace(get_scenario(base or name, **settings), name=name))


def _alike(alpha: float, delta: float, loss_aversion: float) -> dict[str, Any]:
    exponents = {"alpha_gain": alpha, "alpha_loss": alpha, "delta_gain": delta, "delta_loss": delta}
    return exponents | {"loss_aversion": loss_aversion}


TASKS = (
    _task("no coins", "barberis"),
    _task("no coins", "loss-rider", "barberis", deadline=10, **_alike(0.5, 0.9, 1)),
    _task("coins", "table-limit"),
    _task("coins", "short-table", "table-limit", max_win=8, max_loss=3, loss_aversion=1),
    _task("door coin", "door-6", "barberis", deadline=6, **_alike(0.9, 0.4, 2.25)),
    _task("door coin", "door-16", "barberis", deadline=16, **_alike(0.8, 0.5, 2.7)),
    _task("rare tails", "open-ended"),
    _task("rare tails", "prelec-14", "barberis", deadline=14, weighting="prelec", **_alike(0.66, 0.53, 1.66)),
    _task("long nights", "deadline-50"),
    _task("long nights", "night-60", "long-night", deadline=60),
    _task("house edge", "house-edge"),
    _task(
        "house edge", "roulette", "barberis", deadline=None, max_win=15, max_loss=5, win_probability=18 / 38
    ),
    _task(
        "risk aversion",
        "cvar",
        "house-edge",
        preferences="risk-neutral",
        weighting="cvar(0.3)",
        win_probability=0.72,
    ),
    _task(
        "risk aversion",
        "wang",
        "barberis",
        deadline=6,
        weighting="wang(-0.5)",
        win_probability=0.62,
        **_alike(0.6, 1, 1),
    ),
)
