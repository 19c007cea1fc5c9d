"""The wrappers that count a learner's steps, and keep from it what its track does not give."""

import mmap
import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from casino_env import CasinoError
from casino_env.common.checks import Withheld

MODEL_USE = "model"  # The name of the file that marks a run as model-based.
THE_MODEL = ("scenario", "game", "P")  # The attributes of an env that give its odds away.


class OverBudget(CasinoError):
    """A learner on a track has taken more steps than it may."""


@dataclass(frozen=True)
class Meter:
    """The steps of one run. On a track of the suite, it refuses those beyond the `budget`.

    Each process counts into a file of its own in `folder`, so a meter still works after pickling.
    """

    folder: str
    budget: int | None = None

    def add_steps(self, steps: int) -> None:
        """Count some steps."""
        count = _open_count(self.folder, os.getpid())
        if count is not None:
            count[0] += steps
            self.check(count[0])
        elif self.budget is not None:
            raise CasinoError(
                "this env of a suite's run cannot count its steps here; "
                "step it during that run, and on the machine that made it"
            )

    def check(self, steps: int) -> None:
        """Refuse a number of steps that is beyond the budget."""
        if self.budget is not None and steps > self.budget:
            raise OverBudget(
                f"the learner passed its budget of {self.budget:,} steps, so the run scores 0; "
                "stop in time, and make the size of a rollout divide job.steps"
            )

    def count_steps(self) -> int:
        """Return the steps of all processes."""
        counts = b"".join(file.read_bytes() for file in Path(self.folder).iterdir())
        return int(np.frombuffer(counts, np.int64).sum())

    @property
    def model_mark(self) -> Path:
        """The empty file that exists once the learner has declared itself model-based."""
        return Path(self.folder, MODEL_USE)


@lru_cache(maxsize=8)
def _open_count(folder: str, process: int) -> Any:
    """Return the count of a process, mapped from a new file. It is None once the run has ended."""
    if not Path(folder).is_dir():
        return None
    handle, _ = tempfile.mkstemp(dir=folder)
    with os.fdopen(handle, "r+b", buffering=0) as file:
        file.write(bytes(8))
        return memoryview(mmap.mmap(handle, 8)).cast("q")


class Counted:
    """What the wrappers of the three env interfaces share. They pass on the attributes of their env."""

    def __init__(self, env: Any, meter: Meter) -> None:
        self._inner = env
        self._meter = meter
        super().__init__(env)  # type: ignore[call-arg]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "_meter" not in vars(self):  # It is being unpickled.
            raise AttributeError(name)
        if name in THE_MODEL and self._meter.budget is not None:
            raise Withheld(f"a track withholds env.{name}, which holds the odds; learn from the env's steps")
        return getattr(self._inner, name)

    @property
    def unwrapped(self) -> Any:
        """The env that the learner was given, so that no step goes round the count."""
        return self

    def get_wrapper_attr(self, name: str) -> Any:
        """Return an attribute of the env, unless a track withholds it."""
        return getattr(self, name)

    def _check_start(self, options: Mapping[str, Any] | None) -> None:
        if self._meter.budget is not None and {*(options or ())} & {"wealth", "time", "peak"}:
            raise CasinoError(
                "a track does not let the learner choose a starting state; reset without options"
            )


class CountedEnv(Counted, gym.Wrapper[Any, Any, Any, Any]):
    """A single env whose steps are counted."""

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Start an episode."""
        self._check_start(options)
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        """Take and count one step."""
        result = self.env.step(action)
        self._meter.add_steps(1)
        return result


class CountedVectorEnv(Counted, gym.vector.VectorWrapper):
    """A Gymnasium vector env whose steps are counted. A step that only restarts an episode is free."""

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        """Start new episodes."""
        self._check_start(options)
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> Any:
        """Take a step in each sub-environment, and count those that are decisions."""
        decisions = self._inner._count_under_way()
        result = self.env.step(actions)
        self._meter.add_steps(decisions)
        return result
