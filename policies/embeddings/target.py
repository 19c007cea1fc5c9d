"""A distribution to embed, and the quantities that every embedding of it shares."""

import math
from functools import cached_property
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from casino_env import CasinoError, Distribution, Lottery
from casino_env.common.arrays import Array
from casino_env.common.checks import number, shown
from casino_env.distributions.distribution import TOLERANCE
from casino_env.distributions.tails import Tail


def scale(distance: ArrayLike, p: float) -> Array:
    """h(x) = 1 + ρ + … + ρ^(x−1) with ρ = (1−p)/p, so that h(wealth) is a martingale."""
    x = np.asarray(distance, dtype=float)
    if p == 0.5:
        return x
    growth = (1 - 2 * p) / p
    with np.errstate(over="ignore"):
        return np.expm1(x * math.log1p(growth)) / growth


def unscale(height: Array, p: float) -> Array:
    """Return the inverse of `scale`."""
    if p == 0.5:
        return height
    growth = (1 - 2 * p) / p
    return np.log1p(np.maximum(height * growth, 1e-16 - 1)) / math.log1p(growth)


def fall(depth: Array, p: float) -> Array:
    """Return the probability of being `depth` down before being 1 up."""
    return 1 / scale(depth + 1, 1 - p)


def reach(below: Array, above: Array, p: float) -> Array:
    """Return the probability of being `above` up before being `below` down."""
    if p >= 0.5:
        return scale(below, p) / scale(below + above, p)
    return (p / (1 - p)) ** above * scale(below, 1 - p) / scale(below + above, 1 - p)


def duration(depth: Array, p: float) -> Array:
    """Return the expected number of bets until `depth` down or 1 up."""
    if p == 0.5:
        return depth
    return (1 - (depth + 1) * fall(depth, p)) / (2 * p - 1)


MAX_SPAN = 4_000_000
MAX_DRIFT = 600  # Span times |ln(p/(1−p))|: past it the walk's scale overflows.


class Unreachable(CasinoError):
    """No strategy ends with this distribution."""


class Target:
    """A distribution that the walk can reach.

    Fair bets reach the distributions with mean 0. Unfair ones reach those with E ρ^S ≤ 1, ρ = (1−p)/p
    (Rost, 1971). Below 1, the gambler waits for the drift, and so makes `spare` further visits to 0.
    """

    def __init__(self, law: Distribution, win_probability: float, tolerance: float = TOLERANCE) -> None:
        if isinstance(law, Lottery):
            raise CasinoError(
                "bets are ±1, so embedding needs whole numbers; give a Distribution, in a smaller unit"
            )
        if not isinstance(law, Distribution):
            raise CasinoError(
                f"{shown(law)} is not a Distribution; wrap it, as in Distribution({{-1: 0.5, 1: 0.5}})"
            )
        self.law = law
        self.p = p = number("win_probability", win_probability, 0, 1, closed=False)
        points = law.support(0)
        self.low = min(int(points[0]), 0)
        self.high = max(int(points[-1]), 0)
        self.drift = abs(math.log(p / (1 - p)))
        widest = min(MAX_SPAN, MAX_DRIFT / (self.drift or 1e-300))
        if self.high - self.low > widest:
            raise CasinoError(
                f"the distribution spans wealth {self.low:,} to {self.high:,}; at win probability {p:g}, "
                f"use one at most {int(widest):,} wide"
            )
        if p != 0.5 and not law.is_finite:
            raise CasinoError(
                f"with win probability {p:g} the distribution must be finite; use fair bets or cut its tails"
            )
        up = float(self._above(np.array(0)) / p)
        down = float(self._below(np.array(0)) / (1 - p))
        balanced = abs(up - down) <= tolerance * (up + down)
        self.spare = 0.0 if balanced else abs(up - down)
        if not balanced and p == 0.5:
            raise Unreachable(
                f"the distribution has mean {law.mean:.6g}, but fair bets keep the mean at 0; centre it"
            )
        if not balanced and (up > down) == (p < 0.5):
            raise Unreachable(
                f"win probability {p:g} cannot reach this distribution: "
                f"E[((1−p)/p)^S] is {1 + (up - down) * (1 - 2 * p):.6g} "
                f"and must be at most 1; move probability {'down' if p < 0.5 else 'up'}"
            )

    def visits(self, wealth: Array) -> Array:
        """g: the expected number of bets made from each wealth."""
        gains = self._above(np.maximum(wealth, 0))
        losses = self._below(np.maximum(-wealth, 0))
        visits = np.where(wealth >= 0, gains / self.p, losses / (1 - self.p))
        if self.spare:
            against_drift = wealth >= 0 if self.p < 0.5 else wealth < 0
            visits = visits + against_drift * self.spare * np.exp(-self.drift * np.abs(wealth))
        return visits

    def excess(self, wealth: Array) -> Array:
        """E max(h(S − wealth), 0) in the walk's scale h, counting spare visits as mass at +∞."""
        if self.spare and self.p < 0.5:
            return self._above(wealth) + self.p * self.spare * np.exp(-self.drift * wealth)
        return self._above(wealth)

    def headroom(self, wealth: Array) -> Array:
        """ψ(x) − x, with ψ the barycentre E[S | S ≥ x]. Whole numbers survive rounding."""
        room = unscale(self.excess(wealth) / self.law.at_least(wealth), self.p)
        nearest = np.round(room)
        return np.where(np.abs(room - nearest) <= 1e-14 * room, nearest, room)

    @cached_property
    def window(self) -> tuple[int, int]:
        """The wealths over which a rule is followed. Beyond them is a formula, or under 1e-30."""
        stray = 0
        if self.spare:
            stray = min(math.ceil(70 / self.drift), MAX_SPAN)
        low = _followed(self.law.loss_tail) or -self.low + stray * (self.p > 0.5)
        high = _followed(self.law.gain_tail) or self.high + stray * (self.p < 0.5)
        return -low, high

    def _above(self, wealth: Array) -> Array:
        """E max(h(S − wealth), 0) in the walk's scale h, in the shape of `wealth`."""
        if self.p == 0.5:
            return self.law.excess(wealth)
        return self._tables[0].take(wealth - self.low, mode="clip")

    def _below(self, size: Array) -> Array:
        """Return the same for losses beyond `size`."""
        if self.p == 0.5:
            return self.law.mirror().excess(size)
        return self._tables[1].take(size + self.high, mode="clip")

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        wealth = np.arange(self.low, self.high + 1)
        ratio = (1 - self.p) / self.p
        return (
            _compound(self.law.at_least(wealth + 1), ratio),
            _compound(self.law.at_most(wealth[::-1] - 1), 1 / ratio),
        )


def _compound(tails: Array, ratio: float) -> Array:
    """c[i] = tails[i] + ratio · c[i + 1], both of shape (wealths,)."""
    return np.array(list(accumulate(tails[::-1].tolist(), lambda total, tail: tail + ratio * total))[::-1])


def _followed(tail: Tail | None) -> int:
    if tail is None:
        return 0
    return tail.start + int(np.count_nonzero(tail.at_least(tail.start + np.arange(1, 2**14)) > 1e-30))


def fault_of(law: Distribution, win_probability: float) -> Unreachable | None:
    try:
        Target(law, win_probability)
    except Unreachable as error:
        return error
    return None


def nearest_reachable(wealth: Array, masses: Array, p: float) -> Array:
    """Return the nearest reachable distribution in χ² distance, which changes small probabilities little."""
    masses = masses / masses.sum()
    height = scale(wealth, p)
    for _ in range(2):  # The second round removes the rounding of the first.
        offset = height - masses @ height
        with np.errstate(divide="ignore", invalid="ignore"):
            masses = masses * (1 - (masses @ height) * offset / (masses @ offset**2))
    return np.where(masses >= 0, masses, np.nan)
