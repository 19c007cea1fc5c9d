"""Measurements. Every figure is the best of several turns."""

import os
import platform
import time
import tracemalloc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from experiments.terminal import figure, text_table

Work = Callable[[], float]  # Does some work, and says how much.


@dataclass(frozen=True)
class Measurement:
    """`target` is for `ours / peer`, or with no peer for `ours`. A rate must reach it, a cost stay below."""

    name: str
    unit: str
    ours: float
    peer: float | None
    target: float

    @property
    def ratio(self) -> float | None:
        if self.peer is None:
            return None
        return self.ours / self.peer

    @property
    def met(self) -> bool:
        if self.ratio is None:
            reached = self.ours
        else:
            reached = self.ratio
        if self.unit.endswith("/s"):
            return reached >= self.target
        return reached <= self.target

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"ratio": self.ratio, "met": self.met}


def machine() -> str:
    return f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"


def bench_text(measurements: Sequence[Measurement]) -> str:
    rows = []
    for m in measurements:
        relation = "≥" if m.unit.endswith("/s") else "≤"
        if m.peer is None:
            target = f"{relation} {m.target:g}"
        else:
            target = f"{relation} {m.target:g}×"
        rows.append(
            (
                m.name,
                m.unit,
                *(figure(x, ".3g") for x in (m.ours, m.peer, m.ratio)),
                target,
                "yes" if m.met else "NO",
            )
        )
    return (
        text_table(("what, and its peer", "unit", "ours", "peer", "ratio", "target", "met"), rows, left=2)
        + f"\n{machine()}"
    )


def rates(turns: int, *works: Work) -> list[float]:
    """The works take turns, so that a busy spell of the machine hits them all. The first turn compiles."""
    best = [0.0] * len(works)
    for turn in range(turns + 1):
        for at, work in enumerate(works):
            started = time.perf_counter()
            amount = work()
            best[at] = max(best[at], bool(turn) * amount / (time.perf_counter() - started))
    return best


def once(call: Callable[[], object], amount: float = 1) -> Work:
    def work() -> float:
        call()
        return amount

    return work


def megabytes_of(call: Callable[[], object]) -> float:
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def stepping(env: Any, steps: int) -> Work:
    actions = np.random.default_rng(0).integers(2, size=(steps, env.num_envs))
    env.reset()

    def work() -> float:
        for row in actions:
            env.step(row)
        return actions.size

    return work


def cartpole() -> Work:
    return stepping(gym.make_vec("CartPole-v1", 4096, vectorization_mode="vector_entry_point"), 400)
