"""Where practice episodes start: half at the door, and half in states that a beginner would never see."""

from collections.abc import Callable

import numpy as np

from casino_env.arrays import Array
from casino_env.grid import Grid
from casino_env.preferences import Preferences, sides, value_of

POOL = 2**14  # Starts are drawn ahead, this many at a time.
ENTRIES = np.array(
    [1, 0.85, 0.7, 0.55, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02]
)  # The chances of entering that are tried.
PROGRESS = 0.05  # A smaller relative gain in value is no improvement.
PATIENCE = 150_000  # Steps for which the door waits at least.


class Practice:
    """Under a deadline the door waits: no episode starts there until entering would be worthwhile.

    Otherwise a beginner, who plays at a loss, learns to stay out before she learns to play. Where
    staying out is best, the door opens once her play has not improved for half of all steps so far.
    """

    def __init__(self, grid: Grid, free: Array, preferences: Preferences) -> None:
        self._grid, self._preferences = grid, preferences
        wealth, time, peak = grid.states(free).values()
        drawdown = np.maximum(peak - np.maximum(wealth, 0), 0)
        self._weights = 1 / ((1.0 + np.abs(wealth)) ** 2 * (1 + time) * (1 + drawdown))
        peak = np.maximum(peak, wealth)
        self.states = np.stack([wealth, np.maximum(time, 2 * peak - wealth), peak]).astype(np.int32)
        rare = np.array([1e-6, 1e-3])
        overweights = sides(preferences)[0].weight(rare, 1 - rare) / rare
        self._feels_tails = overweights[0] > 1.5 * overweights[1]
        self.is_waiting = bool(grid.rules.deadline) and len(wealth) > 1
        self.best_value, self.best_steps = -np.inf, 0
        self.pool = np.zeros((3, 0), dtype=np.int32)

    def starts(self, rng: np.random.Generator) -> Array:
        """States to start in, with shape (3, POOL)."""
        if not self.pool.size:
            at_door = ~self.states.any(axis=0)
            weights = self._weights * ~at_door
            weights[at_door] = 0 if self.is_waiting else weights.sum() or 1
            self.pool = self.states[:, rng.choice(len(weights), POOL, p=weights / weights.sum())].copy()
        return self.pool

    def redraw(self) -> None:
        self.pool = self.pool[:, :0]

    def entry_for_reward(self, entry: float, entering: Callable[[], Array], steps: int) -> float:
        """The chance of entering at which φ is taken, given her own. Opens the door when it is time.

        `entering` gives the tally's exit law for one who makes the first bet for sure.
        """
        if not self._grid.rules.deadline or (entry > 0.5 and not self.is_waiting):
            return entry
        laws = ENTRIES[:, None] * entering()
        laws[:, self._grid.door] += 1 - ENTRIES
        values = value_of(self._preferences, self._grid.wealth, laws)
        if self.is_waiting:
            self._review(values, steps)
            # One who seldom enters feels the tails most, so she will not settle on a deep stop-loss.
            return float(ENTRIES[-1]) if self._feels_tails else 1.0
        if values.max() > 0 >= values[-1]:
            # Entering often is worthwhile and entering seldom is not: staying out is a local optimum.
            return max(entry, float(ENTRIES[values > 0][-1]))
        return entry

    def _review(self, values: Array, steps: int) -> None:
        if values[0] > self.best_value + PROGRESS * abs(values[0]):
            self.best_value, self.best_steps = float(values[0]), steps
        if values.max() > 0 or steps > max(PATIENCE, 2 * self.best_steps):
            self.is_waiting = False
            self.redraw()
