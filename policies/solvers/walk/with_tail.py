"""A finite bankroll, fair bets and no ceiling: a table of wealth, and one more term for all gains beyond.

Those gains have tails x(n) with some sum m. If w(p) ≤ c p^δ there, Hölder's inequality bounds their
worth by a multiple of m^δ, and a power tail nearly attains that. One atom, so far out that it
constrains no other, is worth the same multiple of m^δ.

Beyond the wealth N, the bound is c m^δ (Σ Δu(n)^(1 / (1 − δ)))^(1 − δ), and the tails that nearly attain it
are proportional to Δu(n)^(1 / (1 − δ)). The search runs on the wealths up to N and that atom, and the atom is
then replaced by the power tail. The gap comes from the distance between w(p) and c p^δ beyond N.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from casino_env import Distribution, HouseRules, PowerTail, Preferences
from casino_env.common.arrays import Array, power_step
from casino_env.cpt.preferences import Side, sides
from casino_env.walk.grid import Grid
from policies.solvers.search.relaxation import Mixture, SearchNode
from policies.solvers.search.terms import Terms
from policies.solvers.walk.within_limits import WithinLimits

FAR = 10**12  # The atom's wealth.


def holder_factor(gains: Side, delta: float, win: int, loss: int) -> float:
    """Return the C for which the gains beyond `win` are worth at most C m^delta. There x ≤ loss / win."""
    log_p = np.linspace(-690, math.log(min(loss / win, 1)), 20_001)
    with np.errstate(under="ignore"):
        excess = float((gains.weight.from_log(log_p) / np.exp(delta * log_p)).max())
    spread: Any = 1.0
    if delta < 1:
        spread = _shape(gains.alpha, delta).overshoot(np.array(float(win)))
    return excess * float(power_step(win + 1, gains.alpha) * spread ** (1 - delta))


def _shape(alpha: float, delta: float) -> PowerTail:
    return PowerTail(1, 1, alpha, 1 / (1 - delta))


class TailTerms(Terms):
    """The terms up to wealth `win`, and a last one for the atom."""

    def __init__(self, preferences: Preferences, win: int, loss: int) -> None:
        super().__init__(preferences, np.append(np.arange(-loss, win + 1), FAR))
        gains = sides(preferences)[0]
        delta = gains.weight.order
        # The atom's own w is a little below a multiple of p^δ, at the probabilities that it can have.
        log_p = np.linspace(-690, math.log(loss / FAR), 2001)
        shortfall = float((gains.weight.from_log(log_p) / np.exp(delta * log_p)).min())
        self.step[-1] = holder_factor(gains, delta, win, loss) * FAR**delta / shortfall

    def value(self, masses: Array) -> float:
        return float(self.at(self.tails(masses)).sum())


class WithTail(WithinLimits):
    """The grid's last wealth stands for the atom."""

    def __init__(self, preferences: Preferences, win: int, loss: int) -> None:
        super().__init__(Grid(HouseRules(None, win + 1, loss)), TailTerms(preferences, win, loss))
        self._height = self.terms.wealth.astype(float)
        self._rise = self.terms.sign * np.diff(self._height)
        high = np.ones(len(self._rise))
        high[-1] = loss / FAR
        self.root = SearchNode(-math.inf, self.floor, high, self._rise)

    def reachable(self, masses: Array) -> Array:
        """Fair bets reach any centred distribution, so the larger side is scaled down."""
        masses = np.maximum(masses, 0)
        gains = self._height > 0
        losses = self._height < 0
        up, down = (abs(masses[side] @ self._height[side]) for side in (gains, losses))
        for side, mean in ((gains, up), (losses, down)):
            masses[side] *= min(up, down) / mean if mean else 0
        if masses[gains | losses].sum() > 1:
            return masses / masses.sum()
        return _rest_at(masses, self.grid.origin)

    def law(self, mixture: Mixture) -> Distribution:
        """Return a real distribution like `mixture`: its atom becomes a power tail with the same mean."""
        wealth = self.terms.wealth[:-1]
        masses = mixture.masses[:-1].copy()
        origin = self.grid.origin
        gains = sides(self.terms.preferences)[0]
        win = int(wealth[-1])
        shape = _shape(gains.alpha, gains.weight.order)
        overshoot = float(shape.overshoot(np.array(float(win))))
        tails = self.terms.tails(mixture.masses)[origin:]
        beyond = tails[-1] * (FAR - win) / overshoot
        if beyond < 1e-300:
            return Distribution.from_arrays(wealth, masses)
        # Tails must not rise, so any below the new one are lifted, and all scaled back to the same mean.
        lifted = np.maximum(np.append(tails[:-1], beyond), beyond)
        lifted *= (tails[:-1].sum() + beyond * overshoot) / (lifted[:-1].sum() + beyond * overshoot)
        masses[origin + 1 :] = -np.diff(lifted)
        masses[origin] = max(1 - masses[:origin].sum() - lifted[0], 0)
        return Distribution.from_arrays(
            wealth, masses, gain_tail=replace(shape, start=win + 1, mass=lifted[-1])
        )


def _rest_at(masses: Array, origin: int) -> Array:
    masses[origin] = 0
    masses[origin] = max(1 - masses.sum(), 0)
    return masses
