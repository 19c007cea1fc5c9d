"""What the envs and the rewards ask of an estimator."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from casino_env.common.arrays import Array

FIRST_UPDATE = 32  # The number of records after which the first estimate is made.


class Estimate(NamedTuple):
    """Two versions of the masses that the `Objective` values."""

    played: Array  # The reward's level is taken here, so that the mean return is V.
    smoothed: Array  # φ is taken here.
    floor: float  # In φ, tails are kept this far from 0 and 1, where w′ is infinite.


class Estimator(ABC):
    """It takes records of play. Once it `is_due`, an `update` moves them into its estimate.

    What a record is differs: `ExitCounts` takes exits, and `Tally` takes the choice made in each state.
    """

    memory: int  # Its `reward_memory`.
    _due: int  # The records that are left until the next update.

    @property
    def is_due(self) -> bool:
        return self._due <= 0

    @property
    @abstractmethod
    def has_records(self) -> bool: ...

    @abstractmethod
    def update(self) -> None: ...

    @abstractmethod
    def estimate(self) -> Estimate: ...

    @abstractmethod
    def state(self) -> dict[str, Array]:
        """All that changes in play, under the keys of the checkpoint format."""

    @abstractmethod
    def restore(self, state: Mapping[str, Array]) -> None: ...
