"""V as a sum of one-variable terms, one for each tail probability."""

import numpy as np

from casino_env import Preferences
from casino_env.common.arrays import Array, suffix_sums
from casino_env.cpt.preferences import sides, value_of
from policies.solvers.responses import response_of


class Terms:
    """V = constant + Σ step[i] · w(tail[i]), over the gaps between consecutive `wealth`.

    Gap i lies above wealth[i]. Its tail is the probability above it for a gain, below it for a loss.
    Arrays of tails have the terms on their last axis.
    """

    def __init__(self, preferences: Preferences, wealth: Array) -> None:
        self.preferences, self.wealth = preferences, wealth
        self.losses = int((wealth[:-1] < 0).sum())
        self.sign = np.where(wealth[:-1] < 0, -1.0, 1.0)
        self.step = self.sign * np.diff(preferences.sure_value(wealth))
        self.constant = float(preferences.sure_value(np.clip(0, wealth[0], wealth[-1])))
        gains, losses = (side.weight for side in sides(preferences))
        self._halves = ((losses, slice(0, self.losses)), (gains, slice(self.losses, None)))

    def value(self, masses: Array) -> float:
        """V of one law, given as `masses` of shape (wealths,)."""
        return float(value_of(self.preferences, self.wealth, masses))

    def tails(self, masses: Array) -> Array:
        """From masses of shape (..., wealths) to tails of shape (..., wealths − 1)."""
        below = np.cumsum(masses[..., : self.losses], axis=-1)
        return np.concatenate([below, suffix_sums(masses[..., self.losses + 1 :])], axis=-1)

    def payoff(self, prices: Array) -> Array:
        """The φ with E φ(S) = prices · tails."""
        losses = np.cumsum(prices[: self.losses][::-1])[::-1]
        return np.concatenate([losses, [0], np.cumsum(prices[self.losses :])])

    def at(self, tails: Array) -> Array:
        """step · w(tail) for each term, in the shape of `tails`."""
        z = np.clip(tails, 0, 1)
        return self.step * np.concatenate(
            [w(z[..., half], 1 - z[..., half]) for w, half in self._halves], axis=-1
        )

    def slopes(self, tails: Array) -> Array:
        """step · w′(tail), for tails of shape (terms,)."""
        z = np.clip(tails, 1e-300, 1 - 1e-16)
        return self.step * np.concatenate([w.slope(z[half], 1 - z[half]) for w, half in self._halves])

    def best_response(self, prices: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """For each term, the maximum of term − price · tail on [low, high], from above, and where it is."""
        bounds, points = np.zeros((2, len(prices)))
        for (weight, half), for_losses in zip(self._halves, (True, False), strict=True):
            respond = response_of(weight, for_losses)
            bounds[half], points[half] = respond(self.step[half], prices[half], low[half], high[half])
        return bounds, points

    def tightened(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Bounds on the tails, with what follows from tails falling outward."""
        low = low.copy()
        high = high.copy()
        for half in (slice(self.losses - 1, None, -1) if self.losses else slice(0), slice(self.losses, None)):
            high[half] = np.minimum.accumulate(high[half])
            low[half] = np.maximum.accumulate(low[half][::-1])[::-1]
        return low, high
