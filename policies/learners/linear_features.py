"""Piecewise-linear features of the states: narrow where the best policy changes fast, wide elsewhere.

Each weight then moves the policy in one neighbourhood only, so the many visits near wealth 0
cannot drag the rare tail along.
"""

from typing import Any

import numpy as np

from casino_env.common.arrays import Array

STEP_FEATURES = 3  # The last columns of `wealth_features`, which have no knot.


def wealth_features(low: int, high: int) -> Array:
    """Return a row for each wealth from `low` to `high`. Three steps let whole regions move together."""
    wealth = np.arange(low, high + 1)
    knots = [*(-knot for knot in _knots(-low, 2.0)), 0, *_knots(high, 1.4)]
    return np.column_stack([_features(wealth, knots), wealth > 0, wealth < 0, wealth > 1])


def context_features(name: str, high: int) -> Array:
    """Return a row for each time, or each peak, from 0 to `high`."""
    if name == "time":
        knots = [0, 1, *(high - knot for knot in _knots(high, 2.5))]
    else:
        knots = [0, *_knots(high, 2.5)]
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
    """A number for each state of a casino, such as the log-odds of stopping, that is linear in few weights.

    Each weight belongs to a piecewise-linear feature of the wealth, alone or multiplied by one of the time or
    the peak. So it changes the policy in one region only.

    Args:
        env: A casino env or vector env with the "discrete" encoding. Only its state numbers are used.

    Attributes:
        shape: The shape of the weights.

    Example:
        >>> features = LinearLogits(CasinoEnv("barberis", encoding="discrete"))
        >>> features.logits(np.zeros(features.shape)).shape
        (66,)
    """

    def __init__(self, env: Any) -> None:
        count = int(getattr(env, "single_observation_space", env.observation_space).n)
        low = env.decode(0)["wealth"]
        last = env.decode(count - 1)
        self._wealth = wealth_features(low, last.pop("wealth"))
        firsts = env.decode(np.arange(0, count, len(self._wealth)))  # The wealth is the lowest digit.
        contexts = [context_features(name, high)[firsts[name]] for name, high in last.items()]
        self._context = np.column_stack([np.ones(count // len(self._wealth)), *contexts])
        self.shape = (self._wealth.shape[1], self._context.shape[1])

    def logits(self, weights: Array) -> Array:
        """Compute the number of each state.

        Args:
            weights: An array of `shape`.

        Returns:
            An array with an entry for each state number.
        """
        return (self._context @ (self._wealth @ weights).T).ravel()

    def gradient(self, by_logit: Array) -> Array:
        """Apply the chain rule.

        Args:
            by_logit: The derivative of some quantity in the logit of each state number.

        Returns:
            Its derivative in each of the weights.
        """
        return self._wealth.T @ by_logit.reshape(len(self._context), -1).T @ self._context
