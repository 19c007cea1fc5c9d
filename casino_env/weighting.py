"""Probability weighting functions.

Each takes `rest` = 1 − p beside p, because two of them have infinite slope at 1: forming 1 − p
from a rounded p would cost half the digits.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from casino_env.arrays import Array
from casino_env.checks import CasinoError

Function = Callable[[Any], Any]


class Weighting(ABC):
    """An increasing map w of [0, 1] onto itself."""

    @abstractmethod
    def __call__(self, p: Array, rest: Array) -> Array: ...

    @abstractmethod
    def slope(self, p: Array, rest: Array) -> Array:
        """w′(p), for p strictly between 0 and 1."""

    def from_log(self, log_p: Array) -> Array:
        """w(p) from ln p, for the far tail where p itself underflows."""
        return self(np.exp(log_p), -np.expm1(log_p))


@dataclass(frozen=True)
class Power(Weighting):
    """w(p) = p^δ. It and its subclasses are concave up to `inflection`, and convex from there."""

    delta: float

    def __call__(self, p: Array, rest: Array) -> Array:
        return p**self.delta

    def slope(self, p: Array, rest: Array) -> Array:
        return self.delta * p ** (self.delta - 1)

    def from_log(self, log_p: Array) -> Array:
        return np.where(log_p < -700, np.exp(self.delta * log_p), super().from_log(log_p))

    @property
    def order(self) -> float:
        """The power of p with which w falls to 0."""
        return self.delta

    @cached_property
    def inflection(self) -> float:
        return 1.0


class TverskyKahneman(Power):
    """w(p) = p^δ / (p^δ + (1−p)^δ)^(1/δ), from Tversky and Kahneman (1992)."""

    def __call__(self, p: Array, rest: Array) -> Array:
        lifted = p**self.delta
        return lifted / (lifted + rest**self.delta) ** (1 / self.delta)

    def slope(self, p: Array, rest: Array) -> Array:
        a, b = p**self.delta, rest**self.delta
        return a / (a + b) ** (1 / self.delta) * (self.delta / p - (a / p - b / rest) / (a + b))

    @cached_property
    def inflection(self) -> float:
        low, high = 1e-6, 1 - 1e-6
        for _ in range(5):
            p = np.linspace(low, high, 101)
            flattest = np.clip(np.argmin(self.slope(p, 1 - p)), 1, 99)
            low, high = p[flattest - 1], p[flattest + 1]
        return float(low + high) / 2


class Prelec(Power):
    """w(p) = exp(−(−ln p)^δ), from Prelec (1998)."""

    def __call__(self, p: Array, rest: Array) -> Array:
        return self.from_log(_log(p, rest))

    def slope(self, p: Array, rest: Array) -> Array:
        log_p = _log(p, rest)
        return self.from_log(log_p) * self.delta * np.abs(log_p) ** (self.delta - 1) / p

    def from_log(self, log_p: Array) -> Array:
        return np.exp(-(np.abs(log_p) ** self.delta))

    @property
    def order(self) -> float:
        return 0.0

    @cached_property
    def inflection(self) -> float:
        return 1 / math.e


WEIGHTINGS: dict[str, type[Power]] = {"power": Power, "tk": TverskyKahneman, "prelec": Prelec}


class CustomWeighting(Weighting):
    """A user's function, differentiated numerically."""

    def __init__(self, function: Function) -> None:
        self._function = function
        p = np.linspace(0, 1, 1001)
        check_increasing("weighting", p, self(p, 1 - p))
        if abs((top := float(apply(function, np.ones(1))[0])) - 1) > 1e-9:
            raise CasinoError(f"the weighting function gives w(1) = {top:g}; it must give 1")

    def __call__(self, p: Array, rest: Array) -> Array:
        # Many formulas cannot be evaluated at 0, where the answer is known anyway.
        return np.where(p > 0, apply(self._function, np.where(rest > 0, np.clip(p, 1e-300, 1), 1)), 0.0)

    def slope(self, p: Array, rest: Array) -> Array:
        step = np.maximum(1e-5 * np.minimum(p, rest), 1e-13 * p)
        return (self(p + step, rest - step) - self(p - step, rest + step)) / (2 * step)


def apply(function: Function, x: Array) -> Array:
    """Call a user's function on an array, whether it was written for arrays or for numbers."""
    try:
        return np.broadcast_to(np.asarray(function(x), dtype=float), np.shape(x))
    except (TypeError, ValueError):
        return np.vectorize(function, otypes=[float])(x)


def check_increasing(name: str, x: Array, y: Array) -> None:
    if (bad := ~(np.diff(y) >= -1e-12)).any():
        at = int(np.argmax(bad))
        raise CasinoError(
            f"the {name} function goes from {y[at]:g} at {x[at]:g} to {y[at + 1]:g} at {x[at + 1]:g}; "
            "it must rise from 0"
        )


def _log(p: Array, rest: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.where(p < 0.5, np.log(p), np.log1p(-np.minimum(rest, 1)))
