"""V as a sum of one-variable terms, one for each tail probability."""

import numpy as np

from casino_env import Preferences
from casino_env.common.arrays import Array, suffix_sums
from casino_env.cpt.objective import Objective
from casino_env.cpt.preferences import sides
from policies.solvers.search.responses import response_of


class Terms:
    """V = constant + Σ step[i] · w(tail[i]), over the gaps between consecutive `wealth`.

    Gap i lies above wealth[i]. Its tail is the probability above it for a gain, below it for a loss. A gap
    that holds the reference point has a term of each kind.
    If the peak is valued, a term for each P(peak ≥ n) follows. Arrays of tails have the terms on their
    last axis, and `masses` and payoffs are laid out as in `Objective`.
    """

    def __init__(self, preferences: Preferences, wealth: Array, unit: float = 1) -> None:
        self.preferences, self.wealth = preferences, wealth
        self.objective = Objective(preferences, wealth, unit)
        reference = preferences.reference
        self.losses = int((wealth[:-1] < reference).sum())
        self._is_split = bool(wealth[0] < reference < wealth[-1] and reference not in wealth)
        self.gaps = np.arange(len(wealth) - 1)  # That of each term of the exit.
        of_exit, of_peak = self.objective.split(self.objective.unweighted_payoff())
        if self._is_split:
            self.gaps = np.insert(self.gaps, self.losses, self.losses - 1)
            of_exit = np.insert(of_exit, self.losses, 0)
        sign = np.where(np.arange(len(self.gaps)) < self.losses, -1.0, 1.0)
        self.step = np.append(sign * np.diff(of_exit), np.diff(of_peak))
        self.sign = np.append(sign, np.ones(len(self.step) - len(sign)))
        self.constant = float(preferences.sure_value(np.clip(reference, wealth[0], wealth[-1]))) / unit
        gains, losses = (side.weight for side in sides(preferences))
        self._halves = ((losses, slice(0, self.losses)), (gains, slice(self.losses, None)))
        # The losses, the gains and the peaks, each outward from 0. Along each, the tails fall.
        index = np.arange(len(self.step))
        self.chains = (index[: self.losses][::-1], index[self.losses : len(sign)], index[len(sign) :])

    def value(self, masses: Array) -> float:
        return float(self.objective.value(masses))

    def tails(self, masses: Array) -> Array:
        exits, peaks = self.objective.split(masses)
        below = np.cumsum(exits[..., : self.losses], axis=-1)
        above = suffix_sums(exits[..., self.losses + (not self._is_split) :])
        return np.concatenate([below, above, suffix_sums(peaks[..., 1:])], axis=-1)

    def payoff(self, prices: Array) -> Array:
        """Return the payoff with masses @ payoff = prices @ tails."""
        losses, gains, peaks = (np.cumsum(prices[..., chain], axis=-1) for chain in self.chains)
        zero = np.zeros((*prices.shape[:-1], 1))
        at_reference = zero[..., : int(not self._is_split)]
        return np.concatenate(
            [losses[..., ::-1], at_reference, gains, zero[..., : peaks.size], peaks], axis=-1
        )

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
        bounds, points = np.zeros((2, *prices.shape))
        arrays = np.broadcast_arrays(self.step, prices, low, high)
        for (weight, half), for_losses in zip(self._halves, (True, False), strict=True):
            found = response_of(weight, for_losses)(*(array[..., half].flatten() for array in arrays))
            bounds[..., half], points[..., half] = np.reshape(found, (2, *prices[..., half].shape))
        return bounds, points

    def tightened(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Bounds on the tails, with what follows from tails falling outward."""
        low = low.copy()
        high = high.copy()
        for chain in self.chains:
            high[chain] = np.minimum.accumulate(high[chain])
            low[chain[::-1]] = np.maximum.accumulate(low[chain[::-1]])
        return low, high
