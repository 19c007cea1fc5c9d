"""Distributions on the integers."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from numbers import Real
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from casino_env.common.arrays import Array, mend_rounding, suffix_sums
from casino_env.common.checks import CasinoError, blame, number, shown
from casino_env.distributions.tails import GeometricTail, Tail, infinite_sum

MAX_REACH = 2**20


def truncated(probability: Callable[[int], float], tolerance: float, mean: float | None) -> dict[int, float]:
    """Return the probabilities out to where at most `tolerance` is left, and that rest."""
    masses, rest = _listed(probability, tolerance)
    if mean is None:
        return {wealth: mass / (1 - rest) for wealth, mass in masses.items()}
    missing = mean - math.fsum(wealth * mass for wealth, mass in masses.items())
    if abs(missing) < 1e-13:
        return {wealth: mass / (1 - rest) for wealth, mass in masses.items()}
    if abs(missing) > 2 * MAX_REACH * rest:
        raise CasinoError(
            f"the distribution's mean is {mean - missing:.6g}, not {mean:g}; "
            "centre it or, if it has a heavy tail, use a larger tolerance"
        )
    # The rest goes to the two wealths around its own mean.
    below = math.floor(missing / rest)
    upper_share = missing / rest - below
    for wealth, share in ((below, 1 - upper_share), (below + 1, upper_share)):
        masses[wealth] = masses.get(wealth, 0.0) + share * rest
    return masses


def _listed(probability: Callable[[int], float], tolerance: float) -> tuple[dict[int, float], float]:
    masses: dict[int, float] = {}
    total, check_at = 0.0, 1
    for size in range(MAX_REACH + 1):
        for wealth in {size, -size}:
            with blame(
                f"the distribution's function at wealth {wealth}", "return 0 where there is no probability"
            ):
                mass = mend_rounding(float(probability(wealth)))
            if not 0 <= mass <= 1:
                raise CasinoError(f"the probability of wealth {wealth} is {mass}; use a number from 0 to 1")
            if mass:
                masses[wealth] = mass
        if size == check_at:
            before, total = total, math.fsum(masses.values())
            check_at += size // 8 + 1
            if total > 1 + 1e-9 or (0 < total == before and size > 10_000):
                break
            if 1 - total <= tolerance:
                return masses, max(1 - total, 0.0)
    raise CasinoError(
        f"the probabilities out to wealth ±{size:,} sum to {total:.12g}; "
        "make them sum to 1, or use a larger tolerance"
    )


MAX_WEALTH = 10**15
TOLERANCE = 1e-9  # On the sum of the probabilities, and relative on the mean of a centred distribution.


class Distribution:
    """A probability distribution of the exit wealth S, on the whole numbers.

    Args:
        probabilities: The probability of each wealth. Together with the tails, they must sum to 1.
        gain_tail: A `GeometricTail` or `PowerTail` that continues the gains without end.
        loss_tail: The same for the losses.

    Raises:
        CasinoError: If a wealth is not a whole number, or the probabilities do not sum to 1.

    Example:
        >>> exits = Distribution({-1: 0.75, 3: 0.25})
        >>> exits.mean, float(exits.at_least(1))
        (0.0, 0.25)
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
                f"a distribution maps wealth to probability, like {{-1: 0.5, 1: 0.5}}; "
                f"got {shown(probabilities)}"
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
        """Make a distribution from two arrays of equal length.

        Args:
            wealth: Distinct whole numbers, in any order.
            probabilities: The probability of each.
            gain_tail: A tail that continues the gains without end.
            loss_tail: The same for the losses.

        Returns:
            The distribution.

        Raises:
            CasinoError: If the arrays are not a valid distribution.
        """
        law = cls.__new__(cls)
        law._set(wealth, probabilities, gain_tail, loss_tail)
        return law

    @classmethod
    def from_function(
        cls, probability: Callable[[int], float], tolerance: float = 1e-12, *, mean: float | None = None
    ) -> Self:
        """Approximate a distribution with any infinite tails by a finite one.

        Args:
            probability: A function that gives P(S = wealth). It is called at whole wealths, outward from 0.
            tolerance: The largest total variation between the result and the true distribution.
            mean: The true mean. The probability that is left over is placed so that the result has this mean.
                A distribution with a heavy tail needs that in order to be embedded.

        Returns:
            The finite distribution.

        Raises:
            CasinoError: If the function fails, or its probabilities do not sum to 1 within `tolerance`.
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
        if abs(total - 1) > 1e-15:
            self._masses = masses / total
        else:
            self._masses = masses
        self.gain_tail, self.loss_tail = gain_tail, loss_tail

    def atoms(self) -> tuple[Array, Array]:
        """List the wealths that have a probability. An infinite tail counts as one wealth, at its start.

        Returns:
            The wealths in rising order, and their probabilities.
        """
        return self._points.copy(), self._masses.copy()

    @property
    def is_finite(self) -> bool:
        """Whether the distribution has no infinite tail."""
        return self.gain_tail is None and self.loss_tail is None

    @cached_property
    def mean(self) -> float:
        """The mean wealth, E[S]."""
        return float(self.excess(0) - self.mirror().excess(0))

    @cached_property
    def second_moment(self) -> float:
        """E[S²]. Every embedding with fair bets makes this many bets on average."""
        tails = (tail for tail in (self.gain_tail, self.loss_tail) if tail)
        return float(self._masses @ self._points.astype(float) ** 2) + sum(map(_second_moment_beyond, tails))

    def mirror(self) -> "Distribution":
        """Exchange gains and losses.

        Returns:
            The distribution of −S.
        """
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
        """Compute P(S = wealth).

        Args:
            wealth: A whole number, or an array of them.

        Returns:
            An array with the shape of `wealth`.
        """
        k = np.asarray(wealth)
        at = np.minimum(np.searchsorted(self._points, k), len(self._points) - 1)
        result = np.where(self._points[at] == k, self._masses[at], 0.0)
        for size, tail in ((k, self.gain_tail), (-k, self.loss_tail)):
            if tail:
                result = np.where(size >= tail.start, tail.probability(np.maximum(size, tail.start)), result)
        return result

    def at_least(self, wealth: ArrayLike) -> Array:
        """Compute P(S ≥ wealth).

        Args:
            wealth: A whole number, or an array of them.

        Returns:
            An array with the shape of `wealth`.
        """
        k = np.asarray(wealth)
        result = self._sums[0][np.searchsorted(self._points, k)]
        tail = self.gain_tail
        if tail:
            result = np.where(k > tail.start, tail.at_least(np.maximum(k, tail.start)), result)
        tail = self.loss_tail
        if tail:
            result = np.where(-k >= tail.start, 1 - tail.at_least(np.maximum(1 - k, tail.start)), result)
        return result

    def at_most(self, wealth: ArrayLike) -> Array:
        """Compute P(S ≤ wealth).

        Args:
            wealth: A whole number, or an array of them.

        Returns:
            An array with the shape of `wealth`.
        """
        return self.mirror().at_least(-np.asarray(wealth))

    def excess(self, wealth: ArrayLike) -> Array:
        """Compute E[max(S − wealth, 0)].

        Args:
            wealth: A whole number, or an array of them.

        Returns:
            An array with the shape of `wealth`.
        """
        k = np.asarray(wealth)
        at = np.searchsorted(self._points, k)
        tails, excesses = self._sums
        result = excesses[at] + (self._points.take(at, mode="clip") - k) * tails[at]
        tail = self.gain_tail
        if tail:
            result = np.where(k > tail.start, tail.excess(np.maximum(k, tail.start)), result)
        tail = self.loss_tail
        if tail:
            result = result + (tail.excess(np.maximum(-k, tail.start)) - tail.excess(tail.start))
        return result

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        tails = np.minimum(suffix_sums(self._masses), 1)
        beyond: Any = 0.0
        if self.gain_tail:
            beyond = self.gain_tail.excess(self.gain_tail.start)
        excesses = suffix_sums(np.append(np.diff(self._points) * tails[1:], beyond))
        return np.append(tails, 0.0), np.append(excesses, 0.0)

    def support(self, reach: int = 100) -> Array:
        """List the wealths that have a probability above 0.

        Args:
            reach: An infinite tail is listed out to this size of wealth.

        Returns:
            The wealths in rising order.
        """
        parts = [self._points]
        if self.loss_tail:
            parts.insert(0, np.arange(-reach, -self.loss_tail.start))
        if self.gain_tail:
            parts.append(np.arange(self.gain_tail.start + 1, reach + 1))
        return np.concatenate(parts)

    def to_dict(self, reach: int = 100) -> dict[int, float]:
        """Convert the distribution to plain data.

        Args:
            reach: An infinite tail is listed out to this size of wealth.

        Returns:
            The probability of each wealth.
        """
        points = self.support(reach)
        if self.gain_tail:
            points = points[points <= reach]
        if self.loss_tail:
            points = points[points >= -reach]
        return dict(zip(points.tolist(), self.probability(points).tolist(), strict=True))

    def total_variation(self, other: "Distribution") -> float:
        """Compute the total variation distance: half the sum of the absolute differences in probability.

        Args:
            other: The distribution to compare with.

        Returns:
            A number from 0, for equal distributions, to 1.
        """
        k = self._grid_with(other)
        inside = np.abs(self.probability(k) - other.probability(k)).sum()
        between = np.abs(self._between(k)[0] - other._between(k)[0]).sum()
        above = abs(self.at_least(k[-1] + 1) - other.at_least(k[-1] + 1))
        below = abs(self.at_most(k[0] - 1) - other.at_most(k[0] - 1))
        return float(inside + between + above + below) / 2

    def wasserstein(self, other: "Distribution") -> float:
        """Compute the Wasserstein distance: the area between the two cumulative distribution functions.

        Args:
            other: The distribution to compare with.

        Returns:
            The distance, in units of wealth.
        """
        k = self._grid_with(other)
        inside = np.abs(self._between(k)[1] - other._between(k)[1]).sum()
        above = abs(self.excess(k[-1]) - other.excess(k[-1]))
        below = abs(self.mirror().excess(-k[0]) - other.mirror().excess(-k[0]))
        return float(inside + above + below)

    def _grid_with(self, other: "Distribution") -> Array:
        """Both distributions' listed wealths, and every wealth for a long way into their tails."""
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
                if sign > 0:
                    area[gap] = under_tail
                else:
                    area[gap] = (high - low)[gap] - under_tail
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
        after = ""
        if self.gain_tail or len(points) > 8:
            after = ", …"
        return f"Distribution({{{before}{', '.join(entries)}{after}}})"


def mixed_geometric(
    gain_probability: float = 5 / 12,
    gain_rate: float = 5 / 12,
    loss_probability: float = 13 / 24,
    loss_rate: float = 13 / 24,
) -> Distribution:
    """Make the second example of He, Hu, Obłój and Zhou (2019): geometric gains and geometric losses.

    P(S = n) = γ₊ q₊ (1 − q₊)^(n−1) for n ≥ 1, and likewise for losses. The mean is 0 if γ₊/q₊ = γ₋/q₋.

    Args:
        gain_probability: γ₊, the probability of a gain.
        gain_rate: q₊, the probability that a gain is of 1.
        loss_probability: γ₋, the probability of a loss.
        loss_rate: q₋, the probability that a loss is of 1.

    Returns:
        The distribution, with its two infinite tails.

    Raises:
        CasinoError: If a number is out of range, or γ₊ + γ₋ is above 1.
    """
    total = number("gain_probability", gain_probability, 0, 1) + number(
        "loss_probability", loss_probability, 0, 1
    )
    if (total) > 1 + TOLERANCE:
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
    bad = (wealth != np.round(wealth)) | (np.abs(wealth) > MAX_WEALTH)
    if bad.any():
        raise CasinoError(
            f"wealth {wealth[bad][0]} is not a whole number within ±{MAX_WEALTH:.0e}; "
            "a Lottery takes other amounts"
        )
    order = np.argsort(wealth, kind="stable")
    points = wealth[order].astype(np.int64)
    masses = mend_rounding(masses[order])
    bad = ~((masses >= 0) & (masses <= 1))
    if bad.any():
        raise CasinoError(
            f"the probability of wealth {points[bad][0]} is {masses[bad][0]}; use a number from 0 to 1"
        )
    bad = np.diff(points) == 0
    if bad.any():
        raise CasinoError(f"wealth {points[1:][bad][0]} is listed twice; add its probabilities up")
    return points[masses > 0], masses[masses > 0]
