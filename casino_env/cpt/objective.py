"""All that a gambler values, as a function of one vector of probabilities."""

import numpy as np

from casino_env.common.arrays import Array
from casino_env.cpt.preferences import Preferences, expansion_of, value_of


class Objective:
    """V(exit wealth) + b · V(peak), on the rising `wealth`.

    A vector of `masses` holds the probability of each exit wealth. If b is above 0, that of each peak
    from 0 follows. A `payoff` has the same layout, so `masses @ payoff` is E[φ(exit) + ψ(peak)].
    """

    unit = 1.0

    def __init__(self, preferences: Preferences, wealth: Array, unit: float = 1) -> None:
        """Values and payoffs are counted in `unit`."""
        self.preferences, self.wealth, self.unit = preferences, wealth, unit
        if preferences.peak_weight:
            self.peaks = wealth[wealth >= 0]
        else:
            self.peaks = wealth[:0]

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Return the part for the exits, and that for the peaks, which may be empty."""
        return vector[..., : len(self.wealth)], vector[..., len(self.wealth) :]

    def value(self, masses: Array) -> Array:
        """Of one vector, or of one along each last axis."""
        exits, peaks = self.split(masses)
        value = value_of(self.preferences, self.wealth, exits)
        if self.peaks.size:
            value = value + self.preferences.peak_weight * value_of(self.preferences, self.peaks, peaks)
        return value / self.unit

    def expansion(self, masses: Array, floor: float) -> tuple[float, Array]:
        """Return the value, and its derivative in each of the masses. `floor` is as in `expansion_of`."""
        exits, peaks = self.split(masses)
        value, payoff = expansion_of(self.preferences, self.wealth, exits, floor)
        if not self.peaks.size:
            return value / self.unit, payoff / self.unit
        weight = self.preferences.peak_weight
        of_peak, by_peak = expansion_of(self.preferences, self.peaks, peaks, floor)
        return (value + weight * of_peak) / self.unit, np.append(payoff, weight * by_peak) / self.unit

    def unweighted_payoff(self) -> Array:
        """Return the payoff of a gambler who does not weight probabilities."""
        sure_value = self.preferences.sure_value
        of_peaks = self.preferences.peak_weight * sure_value(self.peaks)
        return np.append(sure_value(self.wealth), of_peaks) / self.unit

    def staying_out(self) -> Array:
        return np.append(self.wealth == 0, self.peaks == 0).astype(float)
