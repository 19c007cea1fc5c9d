"""Piecewise-linear features of the states: narrow where the best policy changes fast, wide elsewhere.

Each weight then moves the policy in one neighbourhood only, so the many visits near wealth 0
cannot drag the rare tail along.
"""

from collections.abc import Sequence

import numpy as np

from casino_env.common.arrays import Array
from casino_env.game.grid import Grid

STEP_FEATURES = 3  # The last columns of `wealth_features`, which have no knot.


def wealth_features(low: int, high: int) -> Array:
    """A row for each wealth from `low` to `high`. Three steps let whole regions move together."""
    wealth = np.arange(low, high + 1)
    knots = [*(-knot for knot in _knots(-low, 2.0)), 0, *_knots(high, 1.4)]
    return np.column_stack([_features(wealth, knots), wealth > 0, wealth < 0, wealth > 1])


def context_features(name: str, high: int) -> Array:
    """A row for each time, or each peak, from 0 to `high`."""
    knots = (
        [0, 1, *(high - knot for knot in _knots(high, 2.5))] if name == "time" else [0, *_knots(high, 2.5)]
    )
    return _features(np.arange(high + 1), knots)


def _knots(last: int, ratio: float) -> list[int]:
    knots = [1]
    while knots[-1] < last:
        knots.append(min(max(knots[-1] + 1, round(knots[-1] * ratio)), last))
    return knots


def _features(x: Array, knots: list[int]) -> Array:
    """Shape (len(x), knots): each column is 1 at its knot, and falls linearly to 0 at the next ones."""
    points = sorted(set(knots))
    return np.column_stack([np.interp(x, points, unit) for unit in np.eye(len(points))])


class LinearLogits:
    """A logit for each `free` state, linear in weights of `shape` (wealth features, context features)."""

    def __init__(self, grid: Grid, free: Array, columns: Sequence[str]) -> None:
        states = grid.states(free)
        low, high = grid.wealth[[0, -1]].tolist()
        highs = {"time": grid.rules.deadline or 0, "peak": high}
        self._wealth = wealth_features(low, high)[states["wealth"] - low]
        contexts = (context_features(name, highs[name])[states[name]] for name in columns[1:])
        self._context = np.column_stack([np.ones(len(self._wealth)), *contexts])
        self.shape = (self._wealth.shape[1], self._context.shape[1])

    def logits(self, theta: Array) -> Array:
        return ((self._wealth @ theta) * self._context).sum(axis=1)

    def gradient(self, by_logit: Array) -> Array:
        """From derivatives in the logits to those in the weights."""
        return self._wealth.T @ (by_logit[:, None] * self._context)
