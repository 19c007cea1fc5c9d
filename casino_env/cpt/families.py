"""The families of weighting functions.

A family is a frozen dataclass, with a line in `named.FAMILIES`. Its fields are its parameters, and the
first defaults to the gambler's δ. It gives w, w′ and its `order`; the solver finds its shape from those.
"""

import math
from dataclasses import dataclass, fields

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.checks import CasinoError, number
from casino_env.cpt.weighting import PiecewiseLinear, Weighting

MAX_EXPONENT = 10


@dataclass(frozen=True)
class DeltaFamily(Weighting):
    """A family with a curvature δ, which is w(p) = p where all its parameters are 1.

    Unless it says otherwise, w falls to 0 as p^δ does.
    """

    delta: float

    def __post_init__(self) -> None:
        for field in fields(self):
            number(field.name, getattr(self, field.name), 0, MAX_EXPONENT)

    def from_log(self, log_p: Array) -> Array:
        return np.where(log_p < -700, np.exp(self.delta * log_p), super().from_log(log_p))

    @property
    def order(self) -> float:
        return self.delta


class Power(DeltaFamily):
    """w(p) = p^δ."""

    def __call__(self, p: Array, rest: Array) -> Array:
        return p**self.delta

    def slope(self, p: Array, rest: Array) -> Array:
        return self.delta * p ** (self.delta - 1)


class TverskyKahneman(DeltaFamily):
    """w(p) = p^δ / (p^δ + (1−p)^δ)^(1/δ), from Tversky and Kahneman (1992)."""

    def __call__(self, p: Array, rest: Array) -> Array:
        lifted = p**self.delta
        return lifted / (lifted + rest**self.delta) ** (1 / self.delta)

    def slope(self, p: Array, rest: Array) -> Array:
        a = p**self.delta
        b = rest**self.delta
        return a / (a + b) ** (1 / self.delta) * (self.delta / p - (a / p - b / rest) / (a + b))


@dataclass(frozen=True)
class Prelec(DeltaFamily):
    """w(p) = exp(−β (−ln p)^δ), from Prelec (1998). A larger β lowers the curve."""

    beta: float = 1.0

    def __call__(self, p: Array, rest: Array) -> Array:
        return self.from_log(_log(p, rest))

    def slope(self, p: Array, rest: Array) -> Array:
        log_p = _log(p, rest)
        return self.from_log(log_p) * self.beta * self.delta * np.abs(log_p) ** (self.delta - 1) / p

    def from_log(self, log_p: Array) -> Array:
        return np.exp(-self.beta * np.abs(log_p) ** self.delta)

    @property
    def order(self) -> float:
        if self.delta == 1:
            return self.beta
        if self.delta < 1:
            return 0.0
        return math.inf


@dataclass(frozen=True)
class LogOdds(DeltaFamily):
    """w(p) = e p^δ / (e p^δ + (1−p)^δ), after Goldstein and Einhorn (1987)."""

    elevation: float = 1.0

    def __call__(self, p: Array, rest: Array) -> Array:
        lifted = self.elevation * p**self.delta
        return lifted / (lifted + rest**self.delta)

    def slope(self, p: Array, rest: Array) -> Array:
        total = self.elevation * p**self.delta + rest**self.delta
        return self.elevation * self.delta * (p * rest) ** (self.delta - 1) / total**2

    def from_log(self, log_p: Array) -> Array:
        return super().from_log(log_p) * np.where(log_p < -700, self.elevation, 1)


@dataclass(frozen=True)
class Wang(Weighting):
    """g(p) = Φ(Φ⁻¹(p) + shift), from Wang (2000). A negative shift is averse to risk."""

    shift: float

    def __post_init__(self) -> None:
        number("shift", self.shift, -5, 5)

    def __call__(self, p: Array, rest: Array) -> Array:
        from scipy.special import ndtr

        return ndtr(_probit(p, rest) + self.shift)

    def slope(self, p: Array, rest: Array) -> Array:
        return np.exp(-self.shift * _probit(p, rest) - self.shift**2 / 2)

    @property
    def order(self) -> float:
        return 1.0

    def for_losses(self) -> "Wang":
        return Wang(-self.shift)


@dataclass(frozen=True)
class Cvar(PiecewiseLinear):
    """g(p) = max(0, p − (1 − level)) / level: the mean of the worst `level` of all outcomes."""

    level: float

    @property
    def corners(self) -> tuple[tuple[float, float], ...]:
        if self.level < 1:
            return ((1 - self.level, 0.0),)
        return ()

    def __post_init__(self) -> None:
        number("level", self.level, 0, 1)

    def for_losses(self) -> "Points":
        return Points(((self.level, 1.0),) if self.level < 1 else ())


@dataclass(frozen=True)
class Points(PiecewiseLinear):
    """Straight lines from (0, 0) through the (p, w) of `points` to (1, 1)."""

    points: tuple[tuple[float, float], ...]

    @property
    def corners(self) -> tuple[tuple[float, float], ...]:
        return tuple(point for point in self.points if point not in ((0, 0), (1, 1)))

    def __post_init__(self) -> None:
        p, w = self.graph
        if not ((np.diff(p) > 0).all() and (np.diff(w) >= 0).all()):
            raise CasinoError("it must rise from 0:0 to 1:1; list points p:w in that order, with each p once")


def _log(p: Array, rest: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.where(p < 0.5, np.log(p), np.log1p(-np.minimum(rest, 1)))


def _probit(p: Array, rest: Array) -> Array:
    from scipy.special import ndtri

    return np.where(p < 0.5, 1, -1) * ndtri(np.minimum(p, rest))
