"""Infinite tails of a distribution, kept as formulas.

A tail describes the size N of the gain, or of the loss, from `start` on.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from casino_env.common.arrays import Array, power_step
from casino_env.common.checks import CasinoError, number, whole

DIRECT_TERMS = 4096  # Past this many terms, two Euler–Maclaurin corrections reach double precision.


@dataclass(frozen=True)
class Tail(ABC):
    """The infinite part of a distribution's gains or losses. `mass` is P(N ≥ start)."""

    start: int
    mass: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "start", whole("a tail's start", self.start, 1, 10**15))
        object.__setattr__(self, "mass", number("a tail's mass", self.mass, 0, 1))

    @property
    @abstractmethod
    def decay(self) -> float:
        """The exponent κ with which P(N ≥ n) falls like n^(−κ). It is infinite for a geometric tail."""

    @abstractmethod
    def log_at_least(self, n: Array) -> Array:
        """Compute ln P(N ≥ n), as a smooth function of n.

        Args:
            n: Sizes of a gain or a loss, within the tail.

        Returns:
            An array with the shape of `n`.
        """

    @abstractmethod
    def overshoot(self, n: Array) -> Array:
        """Compute the mean of N − n, given that N > n.

        Args:
            n: Sizes of a gain or a loss, within the tail.

        Returns:
            An array with the shape of `n`.
        """

    def at_least(self, n: ArrayLike) -> Array:
        """Compute P(N ≥ n).

        Args:
            n: Sizes of a gain or a loss, within the tail.

        Returns:
            An array with the shape of `n`.
        """
        return np.exp(self.log_at_least(np.asarray(n, dtype=float)))

    def probability(self, n: Array) -> Array:
        """Compute P(N = n).

        Args:
            n: Sizes of a gain or a loss, within the tail.

        Returns:
            An array with the shape of `n`.
        """
        return self.at_least(n) - self.at_least(n + 1)

    def excess(self, n: ArrayLike) -> Array:
        """Compute E[max(N − n, 0)].

        Args:
            n: Sizes of a gain or a loss, within the tail.

        Returns:
            An array with the shape of `n`.
        """
        n = np.asarray(n, dtype=float)
        return self.at_least(n + 1) * self.overshoot(n)

    def starting_at(self, start: int) -> Self | None:
        """Drop the first part of the tail.

        Args:
            start: The size at which the result begins.

        Returns:
            The rest of the tail, or None if its probability is too small for a float.
        """
        mass = float(self.at_least(start))
        if mass > 1e-300:
            return replace(self, start=start, mass=mass)
        return None


@dataclass(frozen=True)
class GeometricTail(Tail):
    """An infinite tail of a `Distribution`, with P(N ≥ n) = mass · ratio^(n − start).

    N is the size of the gain or of the loss.

    Args:
        start: The smallest size in the tail, at least 1.
        mass: The probability of the whole tail.
        ratio: The factor by which the probabilities fall, strictly between 0 and 1.

    Raises:
        CasinoError: If an argument is out of range.
    """

    ratio: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "ratio", number("a tail's ratio", self.ratio, 0, 1, closed=False))

    @property
    def decay(self) -> float:
        return math.inf

    def log_at_least(self, n: Array) -> Array:
        return math.log(self.mass) + (n - self.start) * math.log(self.ratio)

    def overshoot(self, n: Array) -> Array:
        return np.full(np.shape(n), 1 / (1 - self.ratio))


@dataclass(frozen=True)
class PowerTail(Tail):
    """An infinite tail of a `Distribution`, with the shape that optimal gains have.

    P(N ≥ n) is proportional to (n^alpha − (n−1)^alpha)^exponent, where N is the size of the gain or of the
    loss.

    Args:
        start: The smallest size in the tail, at least 1.
        mass: The probability of the whole tail.
        alpha: A number strictly between 0 and 1.
        exponent: A number for which (1 − alpha) · exponent is above 1, so that the mean is finite.

    Raises:
        CasinoError: If an argument is out of range.
    """

    alpha: float
    exponent: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "alpha", number("a tail's alpha", self.alpha, 0, 1, closed=False))
        object.__setattr__(self, "exponent", number("a tail's exponent", self.exponent, 0))
        if self.decay <= 1:
            raise CasinoError(
                f"a tail with (1 − alpha) · exponent = {self.decay:g} has no mean; make that exceed 1"
            )

    @property
    def decay(self) -> float:
        return (1 - self.alpha) * self.exponent

    def log_at_least(self, n: Array) -> Array:
        steps = power_step(n, self.alpha) / power_step(self.start, self.alpha)
        return math.log(self.mass) + self.exponent * np.log(steps)

    def overshoot(self, n: Array) -> Array:
        near = _near_overshoots(self.alpha, self.exponent)[np.minimum(n, DIRECT_TERMS).astype(int)]
        far = _far_overshoot(np.maximum(n, DIRECT_TERMS), self.alpha, self.exponent)
        return np.where(n < DIRECT_TERMS, near, far)


def _far_overshoot(n: Array, alpha: float, exponent: float) -> Array:
    """Return the large-n expansion of the Hurwitz zeta series, as a ratio so that nothing underflows."""
    decay = (1 - alpha) * exponent
    bend = decay * (2 - alpha) / 24
    series = n / (decay - 1) + (bend / (decay + 1) - decay / 24) / n
    return series * np.exp(decay * np.log1p(0.5 / n) - bend / (n + 0.5) ** 2)


@lru_cache(maxsize=32)
def _near_overshoots(alpha: float, exponent: float) -> Array:
    """o(n) = 1 + o(n + 1) P(N ≥ n + 2) / P(N ≥ n + 1), for n = 0 … DIRECT_TERMS."""
    steps = power_step(np.arange(1, DIRECT_TERMS + 2), alpha)
    ratios = ((steps[1:] / steps[:-1]) ** exponent).tolist()
    overshoots = [float(_far_overshoot(np.array(float(DIRECT_TERMS)), alpha, exponent))]
    for ratio in reversed(ratios):
        overshoots.append(1 + ratio * overshoots[-1])
    return np.array(overshoots[::-1])


def infinite_sum(term: Callable[[Array], Array], first: int, last: float = 1e100) -> float:
    """Σ term(n) over n ≥ first, for a smooth term that is a power law, or zero, by `last`.

    The first terms are added up, the rest integrated in ln n (Euler–Maclaurin, midpoint form).
    """
    head = term(np.arange(first, first + DIRECT_TERMS + 1, dtype=float))
    edges = np.arange(math.log(first + DIRECT_TERMS - 0.5), math.log(last), 0.25)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    n = np.exp(edges[:-1, None] + (nodes + 1) / 8)
    total = head[:-1].sum() + (head[-1] - head[-2]) / 24 + (term(n) * n * weights).sum() / 8
    ends = np.exp(edges[[-41, -1]])
    before, after = term(ends) * ends
    if after > 0:
        rate = math.log(before / after) / 10
        total += after / rate if rate > 1e-9 else math.inf
    return float(total)
