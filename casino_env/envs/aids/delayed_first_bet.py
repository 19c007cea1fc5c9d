"""Under a deadline, no episode starts in the initial state until the first bet is worth making.

A beginner plays at a loss, and would learn to stay out before it learns to play. Where staying out is
best, the first bet is offered once the agent has not improved for half of all its steps.
"""

from collections.abc import Mapping

import numpy as np

from casino_env.common.arrays import Array
from casino_env.envs.aids.base import Aid, Counts, StopTables
from casino_env.envs.aids.entry_values import values_by_entry
from casino_env.envs.config import STATIONARY, EnvConfig
from casino_env.walk.grid import Grid

IMPROVEMENT = 0.05  # A smaller relative gain in value does not count.
PATIENCE = 150_000  # Steps for which a first bet that is not worthwhile is delayed, at least.


class DelayedFirstBet(Aid):
    moves_starts = True

    def __init__(self, config: EnvConfig, grid: Grid, free: Array) -> None:
        super().__init__(config, grid, free)
        has_later_choices = bool(grid.rules.deadline) and np.count_nonzero(free) > 1
        # Under a stationary reward the agent does not seek V, so V cannot say what is worthwhile.
        self._is_waiting = bool(has_later_choices and config.reward not in STATIONARY)
        self._best_value, self._best_steps = -np.inf, 0

    @property
    def phase(self) -> int:
        return int(self._is_waiting)

    def start_weights(self, weights: Array, states: Array) -> Array:
        if not self._is_waiting:
            return weights
        wealth, time, _ = states
        if (later := weights * (time > 0)).any():
            return later
        p = self.grid.rules.win_probability  # With no exploring starts, the first bet is made for the agent.
        return (time == 1) * np.where(wealth > 0, p, 1 - p)

    def stop_tables(self, tables: StopTables, counts: Counts) -> StopTables:
        if not self._is_waiting:
            return tables
        values = values_by_entry(self.config.objective, counts)
        if values[0] > self._best_value + IMPROVEMENT * abs(values[0]):
            self._best_value, self._best_steps = float(values[0]), counts.steps
        if values.max() > 0 or counts.steps > max(PATIENCE, 2 * self._best_steps):
            self._is_waiting = False
        return tables.with_entry(self.grid, 1.0)._replace(is_entry_observed=False)

    def state(self) -> dict[str, Array]:
        return {
            "practice/is_waiting": np.array(self._is_waiting),
            "practice/best_value": np.array(self._best_value),
            "practice/best_steps": np.array(self._best_steps),
        }

    def restore(self, state: Mapping[str, Array]) -> None:
        self._is_waiting = bool(state["practice/is_waiting"])
        self._best_value = float(state["practice/best_value"])
        self._best_steps = int(state["practice/best_steps"])
