"""Where episodes start when training aids have a say."""

from collections.abc import Mapping, Sequence

import numpy as np

from casino_env.common.arrays import Array
from casino_env.envs.aids.base import Aid
from casino_env.walk.grid import Grid

POOL_SIZE = 2**14  # Starts are drawn ahead, this many at a time.
POOL_LIFE = 2**18  # Steps after which they are drawn anew.


class StartPool:
    """`states`, with shape (3, n), are all those in which an episode can start."""

    def __init__(self, grid: Grid, free: Array, aids: Sequence[Aid]) -> None:
        wealth, time, peak = grid.states(free).values()
        peak = np.maximum(peak, wealth)
        self.states = np.stack([wealth, np.maximum(time, 2 * peak - wealth), peak]).astype(np.int32)
        self._aids = aids
        self._pool = self.states[:, :0]
        self._era = self._era_at(0)

    def draw(self, rng: np.random.Generator) -> tuple[Array, int]:
        """The pool, with shape (3, POOL_SIZE), and a random column of it."""
        if self.is_empty:
            self.fill(rng)
        return self._pool, int(rng.random() * POOL_SIZE)

    def start_at(self, draw: float) -> list[int]:
        """The start that this random number chooses from a filled pool."""
        return self._pool[:, int(draw * POOL_SIZE)].tolist()

    @property
    def is_empty(self) -> bool:
        return not self._pool.size

    def fill(self, rng: np.random.Generator) -> None:
        weights = (~self.states.any(axis=0)).astype(float)
        for aid in self._aids:
            weights = aid.start_weights(weights, self.states)
        self._pool = self.states[:, rng.choice(len(weights), POOL_SIZE, p=weights / weights.sum())].copy()

    def renew(self, steps: int) -> None:
        """Drop the pool if it has grown old, or an aid has changed its mind."""
        if (era := self._era_at(steps)) != self._era:
            self._pool, self._era = self.states[:, :0], era

    def _era_at(self, steps: int) -> list[int]:
        return [steps // POOL_LIFE, *(aid.phase for aid in self._aids)]

    def state(self) -> dict[str, Array]:
        return {"practice/pool": self._pool}

    def restore(self, state: Mapping[str, Array], steps: int) -> None:
        self._pool, self._era = state["practice/pool"], self._era_at(steps)
