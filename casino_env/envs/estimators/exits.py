"""The exit distribution, estimated from the wealth at which recent episodes ended."""

import math
from collections.abc import Mapping

import numpy as np

from casino_env.common.arrays import Array
from casino_env.envs import kernels
from casino_env.envs.config import EnvConfig
from casino_env.envs.estimators.base import FIRST_UPDATE, Estimate, Estimator

MEMORY = 20_000  # The number of exits over which old ones are forgotten.
INTERVAL = 512  # Exits between two updates, at least.


class ExitCounts(Estimator):
    def __init__(self, config: EnvConfig, num_envs: int) -> None:
        self._low, width = config.low, config.high - config.low + 1
        self.memory = config.reward_memory or MEMORY
        self._interval = max(INTERVAL, 2 * num_envs, width // 4)  # So that updates stay a small cost.
        self._width, self._has_peaks = width, config.values_peak
        self._fresh = np.zeros(width + len(config.objective.peaks), dtype=np.int64)
        self._history = np.zeros(len(self._fresh))
        self._due = FIRST_UPDATE

    def record(self, wealth: int, peak: int) -> bool:
        """Count one exit. Returns whether an update is due."""
        self._fresh[wealth - self._low] += 1
        if self._has_peaks:
            self._fresh[self._width + peak] += 1
        self._due -= 1
        return self._due <= 0

    def record_batch(self, state: Array, terminated: Array, is_chosen: Array) -> None:
        """Count the exits of a batch, but for episodes whose start the user chose."""
        self._due -= kernels.count_exits(state[0], self._low, terminated, is_chosen, self._fresh)
        if self._has_peaks:
            kernels.count_exits(state[2], -self._width, terminated, is_chosen, self._fresh)

    @property
    def has_records(self) -> bool:
        return bool(self._fresh.any() or self._history.any())

    def update(self) -> None:
        self._history *= math.exp(-self._fresh[: self._width].sum() / self.memory)
        self._history += self._fresh
        self._fresh[:] = 0
        self._due = min(max(int(self._count / 2), FIRST_UPDATE), self._interval)

    @property
    def _count(self) -> float:
        return float(self._history[: self._width].sum())

    def estimate(self) -> Estimate:
        masses = self._history / self._count
        return Estimate(masses, masses, 1 / self._count)

    def state(self) -> dict[str, Array]:
        return {
            "payout/fresh": self._fresh,
            "payout/history": self._history,
            "payout/due": np.array(self._due),
        }

    def restore(self, state: Mapping[str, Array]) -> None:
        self._fresh, self._history = state["payout/fresh"], state["payout/history"]
        self._due = int(state["payout/due"])
