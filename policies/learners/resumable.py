"""Pausing one of our agents, saving it as plain arrays, and resuming it."""

import json
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from casino_env import CasinoError
from casino_env.common.arrays import Array
from casino_env.walk.grid import Grid
from policies.learners.jobs import Job
from policies.tables.stops import PolicyTable

TABLE_REACH = {"wealth": 200, "drawdown": 50}  # Where a table ends on a side that no rule closes.


class Learner(ABC):
    """A learner that can be paused between two updates, saved as plain arrays, and resumed."""

    steps: int = 0
    settings: Mapping[str, Any]

    @abstractmethod
    def learn(self, between_updates: Callable[[], None]) -> None:
        """Use up the rest of the budget."""

    @abstractmethod
    def policy(self) -> Any:
        """Return the current policy, with no training aid."""

    @abstractmethod
    def reseed(self, rng: np.random.Generator) -> None:
        """Take all randomness from `rng` from now on, so that a checkpoint need hold none."""

    @abstractmethod
    def state(self) -> dict[str, Array]: ...

    @abstractmethod
    def restore(self, state: Mapping[str, Array]) -> None: ...


class Model(NamedTuple):
    model: Any
    settings: dict[str, Any]  # As plain data.
    start: Callable[[], None] | None = None  # What comes before the first update.
    # The same without practice mode, as release 1.0 trained.
    in_real_game: Callable[[], "Model"] | None = None


def forced_entry(progress: float) -> float:
    """Return the probability that the first bet is forced: 1 for 30% of training, and 0 from halfway.

    A beginner plays at a loss. Left alone it learns to stay out, and then gets no more data.
    """
    return min(max((0.5 - progress) / 0.2, 0.0), 1.0)


class Stepwise(Learner):
    """`make(job)` gives an agent with `update()`, `stop_probabilities()`, `steps`, `settings` and `rng`.

    It plays in its `env`. Its `saved` names the attributes that change. If it has `keeps_episodes`, its env
    is saved too.
    """

    def __init__(self, make: Callable[..., Any], job: Job) -> None:
        self._make, self._job = make, job
        self._agent = make(job)

    @property
    def settings(self) -> Mapping[str, Any]:  # type: ignore[override]
        return {"lanes": self._agent.env.num_envs, **self._agent.settings}

    def learn(self, between_updates: Callable[[], None]) -> None:
        while self.steps < self._job.steps:
            between_updates()
            self._agent.update()
            self.steps = self._agent.steps

    def policy(self) -> PolicyTable:
        config = self._agent.env.config
        grid = Grid(config.scenario.rules, config.safety_cap)
        if "peak" in config.columns:
            free = grid.free_by_peak()
        else:
            free = grid.free
        return PolicyTable(grid, self._agent.stop_probabilities()[: free.size].reshape(free.shape))

    def reseed(self, rng: np.random.Generator) -> None:
        self._agent.rng, self._agent.env.np_random = rng.spawn(2)

    def state(self) -> dict[str, Array]:
        own = {name: np.asarray(getattr(self._agent, name)) for name in self._agent.saved}
        return own | (self._agent.env.batch.state() if self._agent.keeps_episodes else {})

    def restore(self, state: Mapping[str, Array]) -> None:
        if self._agent.keeps_episodes:
            self._agent = self._make(self._job, len(state["lanes/over"]))
            self._agent.env.batch.restore(state)
        for name in self._agent.saved:
            setattr(self._agent, name, state[name] if state[name].ndim else state[name].item())
        self.steps = self._agent.steps


FORMAT_VERSION = 3  # Version 1 holds no tally and no far tail, and version 2 nothing on the peak.


def save_checkpoint(path: Path, identity: Mapping[str, Any], state: Mapping[str, Array]) -> None:
    header = json.dumps({"format_version": FORMAT_VERSION, "identity": identity})
    partial = path.with_name(path.name + ".partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    with partial.open("wb") as file:
        np.savez(file, **{"header": np.array(header), **state})  # type: ignore[arg-type]
    partial.replace(path)


def load_checkpoint(path: Path, identity: Mapping[str, Any]) -> dict[str, Array]:
    """Return the saved state, if it is of the run that `identity` describes."""
    try:
        with np.load(path, allow_pickle=False) as file:
            state = dict(file)
        header = json.loads(state.pop("header").item())
        version, saved = header["format_version"], header["identity"]
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        raise CasinoError(
            f"{path} is not a checkpoint, or is damaged; move it away to start afresh"
        ) from None
    if version not in range(1, FORMAT_VERSION + 1):
        raise CasinoError(f"{path} has format version {version}; upgrade casino-env to resume it")
    for key, value in identity.items():
        if saved.get(key, value) != value:  # Earlier releases kept no digest of the user's curves.
            difference = f"{key} {saved[key]}, not {value}"
            if key == "curves":
                difference = "another utility or weighting function of the same name"
            raise CasinoError(f"{path} was trained with {difference}; use the same, or another path")
    return state
