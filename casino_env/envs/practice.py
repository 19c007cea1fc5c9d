"""Where practice episodes start: half at the door, and half in states that a beginner would never see."""

import numpy as np

from casino_env.arrays import Array
from casino_env.grid import Grid
from casino_env.preferences import Preferences, value_of

POOL = 2**14  # Starts are drawn ahead, this many at a time.
ENTRIES = np.array([1, 0.7, 0.5, 0.3, 0.1])  # Chances of entering, of which one must be worthwhile.
PROGRESS = 0.05  # A smaller relative gain in value is no improvement.
PATIENCE = 150_000  # Steps for which the door waits at least.


class Practice:
    """Under a deadline the door waits: no episode starts there until entering would be worthwhile.

    Otherwise a beginner, who plays at a loss, learns to stay out before she learns to play. Where
    staying out is best, the door opens once her play has not improved for half of all steps so far.
    """

    def __init__(self, grid: Grid, free: Array) -> None:
        self._grid = grid
        wealth, time, peak = grid.states(free).values()
        drawdown = np.maximum(peak - np.maximum(wealth, 0), 0)
        self._weights = 1 / ((1.0 + np.abs(wealth)) ** 2 * (1 + time) * (1 + drawdown))
        peak = np.maximum(peak, wealth)
        self.states = np.stack([wealth, np.maximum(time, 2 * peak - wealth), peak]).astype(np.int32)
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

    def review(self, played: Array, preferences: Preferences, steps: int) -> None:
        """Open the door if it is time. `played` is the tally's table, with the first bet made for sure."""
        grid = self._grid
        laws = ENTRIES[:, None] * grid.exits(played)
        laws[:, grid.door] += 1 - ENTRIES
        values = value_of(preferences, grid.wealth, laws)
        if values[0] > self.best_value + PROGRESS * abs(values[0]):
            self.best_value, self.best_steps = float(values[0]), steps
        if values.max() > 0 or steps > max(PATIENCE, 2 * self.best_steps):
            self.is_waiting = False
            self.redraw()
