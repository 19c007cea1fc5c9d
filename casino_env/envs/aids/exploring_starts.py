"""Half of the episodes start away from the initial state.

A beginner never gets to the far states, so it would never learn what to do there.

A state has the weight 1 / ((1 + |wealth|)² (1 + time) (1 + drawdown)), where only the part of the drawdown
above wealth 0 counts.
"""

import numpy as np

from casino_env.common.arrays import Array
from casino_env.envs.aids.base import Aid


class ExploringStarts(Aid):
    moves_starts = True

    def start_weights(self, weights: Array, states: Array) -> Array:
        """Near and early states, which matter most, are chosen most often."""
        wealth, time, peak = states
        time = time * bool(self.grid.rules.deadline)
        drawdown = peak - np.maximum(wealth, 0)
        is_initial = ~states.any(axis=0)
        weights = ~is_initial / ((1.0 + np.abs(wealth)) ** 2 * (1 + time) * (1 + drawdown))
        weights[is_initial] = weights.sum() or 1
        return weights
