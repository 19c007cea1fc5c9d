"""Infinite tails of a law, kept as formulas.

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
    """`mass` is P(N ≥ start)."""

    start: int
    mass: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "start", whole("a tail's start", self.start, 1, 10**15))
        object.__setattr__(self, "mass", number("a tail's mass", self.mass, 0, 1))

    @property
    @abstractmethod
    def decay(self) -> float:
        """The κ of P(N ≥ n) ~ n^(−κ)."""

    @abstractmethod
    def log_at_least(self, n: Array) -> Array:
        """ln P(N ≥ n), smooth in n."""

    @abstractmethod
    def overshoot(self, n: Array) -> Array:
        """E[N − n | N > n]."""

    def at_least(self, n: ArrayLike) -> Array:
        return np.exp(self.log_at_least(np.asarray(n, dtype=float)))

    def probability(self, n: Array) -> Array:
        return self.at_least(n) - self.at_least(n + 1)

    def excess(self, n: ArrayLike) -> Array:
        """E max(N − n, 0)."""
        n = np.asarray(n, dtype=float)
        return self.at_least(n + 1) * self.overshoot(n)

    def starting_at(self, start: int) -> Self | None:
        """The part of this tail from `start` on, or None if its mass underflows."""
        mass = float(self.at_least(start))
        return replace(self, start=start, mass=mass) if mass > 1e-300 else None


@dataclass(frozen=True)
class GeometricTail(Tail):
    """P(N ≥ n) = mass · ratio^(n − start)."""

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
    """P(N ≥ n) is proportional to (n^alpha − (n−1)^alpha)^exponent: the shape of optimal gains."""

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
    """The large-n expansion of the Hurwitz zeta series, as a ratio so that nothing underflows."""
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
