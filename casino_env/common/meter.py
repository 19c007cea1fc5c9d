"""Counting what a learner uses: its decisions in every env, and any look at the model of the game."""

import mmap
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from casino_env.common.checks import CasinoError

STEPS, MODEL_USES, PROCESS = 0, 1, 2  # The 64-bit numbers in the file of a process.
COUNT_BYTES = 24


class OverBudget(CasinoError):
    """A learner on a track has taken more steps than it may."""


class Usage(NamedTuple):
    steps: int
    used_model: bool
    processes: set[int]  # The ids of those that counted anything.


@dataclass(frozen=True)
class Meter:
    """Each process counts into a file of its own in `folder`, so a meter still works after pickling.

    On a track of the suite it has a `budget`. It then refuses steps beyond that, and steps that it cannot
    count.
    """

    folder: str
    budget: int | None = None

    def add_steps(self, steps: int) -> None:
        counts = _counts(self.folder, os.getpid())
        counts[STEPS] += steps
        if self.budget is None:
            return
        if isinstance(counts, list):
            raise CasinoError(
                "this env of a suite's run cannot count its steps here; "
                "step it during that run, and on the machine that made it"
            )
        self.check(counts[STEPS])

    def check(self, steps: int) -> None:
        if self.budget is not None and steps > self.budget:
            raise OverBudget(
                f"the learner passed its budget of {self.budget:,} steps, so the run scores 0; "
                "stop in time, and make the size of a rollout divide job.steps"
            )

    def add_model_use(self) -> None:
        _counts(self.folder, os.getpid())[MODEL_USES] += 1

    def read(self) -> Usage:
        contents = b"".join(
            file.read_bytes().ljust(COUNT_BYTES, b"\0") for file in Path(self.folder).iterdir()
        )
        counts = np.frombuffer(contents, np.int64).reshape(-1, 3).T
        return Usage(int(counts[STEPS].sum()), bool(counts[MODEL_USES].any()), {*counts[PROCESS].tolist()})


UNCOUNTED = Meter("")
RUNNING: ContextVar[Meter | None] = ContextVar("meter", default=None)


@lru_cache(maxsize=8)
def _counts(folder: str, process: int) -> Any:
    if not folder or not Path(folder).is_dir():  # The run has ended, and nobody will read the counts.
        return [0, 0]
    handle, _ = tempfile.mkstemp(dir=folder)
    with os.fdopen(handle, "r+b", buffering=0) as file:
        file.write(np.array([0, 0, process], np.int64).tobytes())
        return memoryview(mmap.mmap(handle, COUNT_BYTES)).cast("q")


@contextmanager
def metered(meter: Meter) -> Iterator[None]:
    """Meanwhile, all that this thread does counts on `meter`."""
    token = RUNNING.set(meter)
    try:
        yield
    finally:
        RUNNING.reset(token)


def meter_for(scenario: object) -> Meter | None:
    """This thread's meter. In another thread or process, that of an env's config or a `CountedScenario`."""
    return RUNNING.get() or getattr(scenario, "meter", None)


def note_model_use(scenario: object) -> None:
    if meter := meter_for(scenario):
        meter.add_model_use()
