"""Laws on the integers."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from numbers import Real
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from casino_env.common.arrays import Array, suffix_sums
from casino_env.common.checks import CasinoError, number, shown
from casino_env.distributions.tails import GeometricTail, Tail, infinite_sum
from casino_env.distributions.truncation import truncated

MAX_WEALTH = 10**15
TOLERANCE = 1e-9  # On the sum of the probabilities, and relative on the mean of a centred law.


class Distribution:
    """The law of an exit wealth: `Distribution({-1: 2/3, 2: 1/3})`.

    `gain_tail` and `loss_tail` continue it without end, beyond the wealths that are listed.
    """

    assumptions: Mapping[str, str] = MappingProxyType({})  # How it was read, if it came from a file.

    def __init__(
        self,
        probabilities: Mapping[int, Any],
        *,
        gain_tail: Tail | None = None,
        loss_tail: Tail | None = None,
    ) -> None:
        if not isinstance(probabilities, Mapping):
            raise CasinoError(
                f"a law maps wealth to probability, like {{-1: 0.5, 1: 0.5}}; got {shown(probabilities)}"
            )
        self._set(list(probabilities), list(probabilities.values()), gain_tail, loss_tail)

    @classmethod
    def from_arrays(
        cls,
        wealth: ArrayLike,
        probabilities: ArrayLike,
        *,
        gain_tail: Tail | None = None,
        loss_tail: Tail | None = None,
    ) -> Self:
        """The same law from two arrays of equal length."""
        law = cls.__new__(cls)
        law._set(wealth, probabilities, gain_tail, loss_tail)
        return law

    @classmethod
    def from_function(
        cls, probability: Callable[[int], float], tolerance: float = 1e-12, *, mean: float | None = None
    ) -> Self:
        """A finite law within `tolerance`, in total variation, of one with any infinite tails.

        `probability(wealth)` is asked at whole wealths outward from 0. What is left over is placed so
        that the law has the given `mean`; a heavy tail needs that in order to be embedded.
        """
        return cls(truncated(probability, number("tolerance", tolerance, 1e-15, 0.1), mean))

    def _set(self, wealth: Any, probabilities: Any, gain_tail: Tail | None, loss_tail: Tail | None) -> None:
        points, masses = _checked(real_numbers("wealth", wealth), real_numbers("probability", probabilities))
        # A tail's whole mass stands at its start, which makes sums over the listed points exact.
        for sign, tail in ((1, gain_tail), (-1, loss_tail)):
            if tail is not None:
                if (sign * points >= tail.start).any():
                    raise CasinoError(
                        f"a listed wealth lies in the tail from {sign * tail.start}; start it later"
                    )
                at = len(points) if sign > 0 else 0
                points = np.insert(points, at, sign * tail.start)
                masses = np.insert(masses, at, tail.mass)
        total = float(masses.sum())
        if abs(total - 1) > TOLERANCE:
            raise CasinoError(f"the probabilities sum to {total:.12g}; make them sum to 1")
        self._points = points
        self._masses = masses / total if abs(total - 1) > 1e-15 else masses
        self.gain_tail, self.loss_tail = gain_tail, loss_tail

    def atoms(self) -> tuple[Array, Array]:
        """Sorted wealths and their probabilities. A tail counts as one atom at its start."""
        return self._points.copy(), self._masses.copy()

    @property
    def is_finite(self) -> bool:
        return self.gain_tail is None and self.loss_tail is None

    @cached_property
    def mean(self) -> float:
        return float(self.excess(0) - self.mirror().excess(0))

    @cached_property
    def second_moment(self) -> float:
        """E S², which is the expected number of fair bets of any embedding."""
        tails = (tail for tail in (self.gain_tail, self.loss_tail) if tail)
        return float(self._masses @ self._points.astype(float) ** 2) + sum(map(_second_moment_beyond, tails))

    def mirror(self) -> "Distribution":
        """The law of −S."""
        return self._mirror

    @cached_property
    def _mirror(self) -> "Distribution":
        law = Distribution.__new__(Distribution)
        law._points, law._masses = -self._points[::-1], self._masses[::-1]
        law.gain_tail, law.loss_tail = self.loss_tail, self.gain_tail
        return law

    def __getitem__(self, wealth: int) -> float:
        return float(self.probability(wealth))

    __iter__ = None  # Without this, Python would iterate through __getitem__ for ever.

    def probability(self, wealth: ArrayLike) -> Array:
        """P(S = wealth)."""
        k = np.asarray(wealth)
        at = np.minimum(np.searchsorted(self._points, k), len(self._points) - 1)
        result = np.where(self._points[at] == k, self._masses[at], 0.0)
        for size, tail in ((k, self.gain_tail), (-k, self.loss_tail)):
            if tail:
                result = np.where(size >= tail.start, tail.probability(np.maximum(size, tail.start)), result)
        return result

    def at_least(self, wealth: ArrayLike) -> Array:
        """P(S ≥ wealth)."""
        k = np.asarray(wealth)
        result = self._sums[0][np.searchsorted(self._points, k)]
        if tail := self.gain_tail:
            result = np.where(k > tail.start, tail.at_least(np.maximum(k, tail.start)), result)
        if tail := self.loss_tail:
            result = np.where(-k >= tail.start, 1 - tail.at_least(np.maximum(1 - k, tail.start)), result)
        return result

    def at_most(self, wealth: ArrayLike) -> Array:
        """P(S ≤ wealth)."""
        return self.mirror().at_least(-np.asarray(wealth))

    def excess(self, wealth: ArrayLike) -> Array:
        """E max(S − wealth, 0)."""
        k = np.asarray(wealth)
        at = np.searchsorted(self._points, k)
        tails, excesses = self._sums
        result = excesses[at] + (self._points.take(at, mode="clip") - k) * tails[at]
        if tail := self.gain_tail:
            result = np.where(k > tail.start, tail.excess(np.maximum(k, tail.start)), result)
        if tail := self.loss_tail:
            result = result + (tail.excess(np.maximum(-k, tail.start)) - tail.excess(tail.start))
        return result

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        tails = np.minimum(suffix_sums(self._masses), 1)
        beyond = self.gain_tail.excess(self.gain_tail.start) if self.gain_tail else 0.0
        excesses = suffix_sums(np.append(np.diff(self._points) * tails[1:], beyond))
        return np.append(tails, 0.0), np.append(excesses, 0.0)

    def support(self, reach: int = 100) -> Array:
        """The wealths with positive probability; an infinite tail is followed out to ±`reach`."""
        parts = [self._points]
        if self.loss_tail:
            parts.insert(0, np.arange(-reach, -self.loss_tail.start))
        if self.gain_tail:
            parts.append(np.arange(self.gain_tail.start + 1, reach + 1))
        return np.concatenate(parts)

    def to_dict(self, reach: int = 100) -> dict[int, float]:
        """Probabilities by wealth; an infinite tail is cut at ±`reach`."""
        points = self.support(reach)
        if self.gain_tail:
            points = points[points <= reach]
        if self.loss_tail:
            points = points[points >= -reach]
        return dict(zip(points.tolist(), self.probability(points).tolist(), strict=True))

    def total_variation(self, other: "Distribution") -> float:
        """Half the sum of the absolute differences in probability."""
        k = self._grid_with(other)
        inside = np.abs(self.probability(k) - other.probability(k)).sum()
        between = np.abs(self._between(k)[0] - other._between(k)[0]).sum()
        above = abs(self.at_least(k[-1] + 1) - other.at_least(k[-1] + 1))
        below = abs(self.at_most(k[0] - 1) - other.at_most(k[0] - 1))
        return float(inside + between + above + below) / 2

    def wasserstein(self, other: "Distribution") -> float:
        """The earth mover's distance: the area between the two distribution functions."""
        k = self._grid_with(other)
        inside = np.abs(self._between(k)[1] - other._between(k)[1]).sum()
        above = abs(self.excess(k[-1]) - other.excess(k[-1]))
        below = abs(self.mirror().excess(-k[0]) - other.mirror().excess(-k[0]))
        return float(inside + above + below)

    def _grid_with(self, other: "Distribution") -> Array:
        """Both laws' listed wealths, and every wealth for a long way into their tails."""
        tails = (self.gain_tail, self.loss_tail, other.gain_tail, other.loss_tail)
        reach = min(max((tail.start for tail in tails if tail), default=0) + 2**14, 2**22)
        points = np.sort(np.concatenate([self.support(reach), other.support(reach)]), kind="stable")
        return points[np.append(True, np.diff(points) > 0)]

    def _between(self, k: Array) -> tuple[Array, Array]:
        """For each gap of the rising wealths `k`: the mass strictly inside, and the area under P(S ≥ ·)."""
        low, high = k[:-1], k[1:]
        mass = np.zeros(len(low))
        area = self.at_least(high) * (high - low)
        for sign, tail, near, far in ((1, self.gain_tail, low, high), (-1, self.loss_tail, -high, -low)):
            if tail and (gap := (near >= tail.start) & (far > near + 1)).any():
                mass[gap] = tail.at_least(near[gap] + 1) - tail.at_least(far[gap])
                under_tail = tail.excess(near[gap]) - tail.excess(far[gap])
                area[gap] = under_tail if sign > 0 else (high - low)[gap] - under_tail
        return mass, area

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Distribution)
            and (self.gain_tail, self.loss_tail) == (other.gain_tail, other.loss_tail)
            and np.array_equal(self._points, other._points)
            and np.array_equal(self._masses, other._masses)
        )

    def __hash__(self) -> int:
        return hash((self._points.tobytes(), self.gain_tail, self.loss_tail))

    def __repr__(self) -> str:
        points = self.support(12)
        entries = [f"{k}: {self[k]:.6g}" for k in points[:8]]
        before = "…, " if self.loss_tail else ""
        after = ", …" if self.gain_tail or len(points) > 8 else ""
        return f"Distribution({{{before}{', '.join(entries)}{after}}})"


def mixed_geometric(
    gain_probability: float = 5 / 12,
    gain_rate: float = 5 / 12,
    loss_probability: float = 13 / 24,
    loss_rate: float = 13 / 24,
) -> Distribution:
    """The second example of He, Hu, Obłój and Zhou (2019), with their γ₊, q₊, γ₋ and q₋.

    P(S = n) = γ₊ q₊ (1 − q₊)^(n−1) for n ≥ 1, and likewise for losses. It is centred if γ₊/q₊ = γ₋/q₋.
    """
    if (
        total := number("gain_probability", gain_probability, 0, 1)
        + number("loss_probability", loss_probability, 0, 1)
    ) > 1 + TOLERANCE:
        raise CasinoError(f"gain_probability and loss_probability sum to {total:g}; keep that at most 1")
    gains = GeometricTail(1, gain_probability, 1 - number("gain_rate", gain_rate, 0, 1, closed=False))
    losses = GeometricTail(1, loss_probability, 1 - number("loss_rate", loss_rate, 0, 1, closed=False))
    return Distribution({0: max(1 - gains.mass - losses.mass, 0)}, gain_tail=gains, loss_tail=losses)


def _second_moment_beyond(tail: Tail) -> float:
    if tail.decay <= 2:
        return math.inf
    return infinite_sum(lambda n: (2 * n - 1) * tail.at_least(n), tail.start + 1)


def real_numbers(name: str, values: Any) -> Array:
    if not (isinstance(values, np.ndarray) and values.dtype.kind in "iuf"):
        for kind in set(map(type, values)):
            if not issubclass(kind, Real) or kind is bool:
                culprit = next(value for value in values if type(value) is kind)
                raise CasinoError(f"{name} {shown(culprit)} is not a number")
    try:
        return np.asarray(values, dtype=float)
    except OverflowError:
        raise CasinoError(f"{name} {shown(max(values, key=abs))} is too large") from None


def _checked(wealth: Array, masses: Array) -> tuple[Array, Array]:
    if wealth.ndim != 1 or wealth.shape != masses.shape:
        raise CasinoError(
            f"got {wealth.size} wealths and {masses.size} probabilities; give one of each per atom"
        )
    if (bad := (wealth != np.round(wealth)) | (np.abs(wealth) > MAX_WEALTH)).any():
        raise CasinoError(
            f"wealth {wealth[bad][0]} is not a whole number within ±{MAX_WEALTH:.0e}; "
            "a Lottery takes other amounts"
        )
    order = np.argsort(wealth, kind="stable")
    points, masses = wealth[order].astype(np.int64), masses[order]
    if (bad := ~((masses >= 0) & (masses <= 1 + TOLERANCE))).any():
        raise CasinoError(
            f"the probability of wealth {points[bad][0]} is {masses[bad][0]}; use a number from 0 to 1"
        )
    if (bad := np.diff(points) == 0).any():
        raise CasinoError(f"wealth {points[1:][bad][0]} is listed twice; add its probabilities up")
    return points[masses > 0], masses[masses > 0]
