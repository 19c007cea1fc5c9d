"""What a built-in agent offers so that a run can be paused, saved and resumed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from casino_env.common.arrays import Array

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
        """The current policy, with no training aid."""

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
    """The probability that the first bet is forced: 1 for 30% of training, and 0 from halfway.

    A beginner plays at a loss. Left alone it learns to stay out, and then gets no more data.
    """
    return min(max((0.5 - progress) / 0.2, 0.0), 1.0)
