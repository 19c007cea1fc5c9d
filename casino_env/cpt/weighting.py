"""What a probability weighting function offers. The named ones are in `families`.

Each takes `rest` = 1 − p beside p, because many have infinite slope at 1: forming 1 − p
from a rounded p would cost half the digits.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.checks import CasinoError, blame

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

    @property
    def order(self) -> float:
        """The power of p with which w falls to 0; nan if that is unknown."""
        return math.nan

    def for_losses(self) -> "Weighting":
        """w₋. It is w itself, unless w distorts the whole distribution: then it is 1 − w(1 − p)."""
        return self


class PiecewiseLinear(Weighting):
    """Straight lines from (0, 0) through its `corners` to (1, 1)."""

    @property
    @abstractmethod
    def corners(self) -> tuple[tuple[float, float], ...]: ...

    @cached_property
    def graph(self) -> tuple[Array, Array]:
        p, w = np.array([(0.0, 0.0), *self.corners, (1.0, 1.0)]).T.copy()
        return p, w

    def __call__(self, p: Array, rest: Array) -> Array:
        return np.interp(p, *self.graph)

    def slope(self, p: Array, rest: Array) -> Array:
        knots, values = self.graph
        return (np.diff(values) / np.diff(knots))[np.searchsorted(knots[1:-1], p)]

    @property
    def order(self) -> float:
        if self.graph[1][1] > 0:
            return 1.0
        return math.inf


@dataclass(frozen=True, eq=False)
class CustomWeighting(Weighting):
    """A user's function, differentiated numerically."""

    function: Function

    def __post_init__(self) -> None:
        with blame(f"the {self._name}", "it must take a probability, and give one"):
            self.checked(np.linspace(0, 1, 1001))
        ends = {1: float(apply(self.function, np.ones(1))[0])}
        # Many formulas cannot be evaluated at 0, where the answer is known anyway.
        with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            ends[0] = float(apply(self.function, np.zeros(1))[0])
        for p, value in ends.items():
            if abs(value - p) > 1e-9 or (p and math.isnan(value)):
                raise CasinoError(f"the {self._name} gives w({p}) = {value:g}; it must give {p}")

    @property
    def _name(self) -> str:
        return f"weighting function {name_of(self.function)}"

    def checked(self, p: Array) -> Array:
        """w at the rising `p`, if it rises too."""
        values = self(p, 1 - p)
        check_increasing(self._name, p, values)
        return values

    def __call__(self, p: Array, rest: Array) -> Array:
        return np.where(p > 0, apply(self.function, np.where(rest > 0, np.clip(p, 1e-300, 1), 1)), 0.0)

    def slope(self, p: Array, rest: Array) -> Array:
        step = np.maximum(1e-5 * np.minimum(p, rest), 1e-13 * p)
        return (self(p + step, rest - step) - self(p - step, rest + step)) / (2 * step)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CustomWeighting) and other.function is self.function

    def __hash__(self) -> int:
        return id(self.function)


def name_of(function: Function) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def apply(function: Function, x: Array) -> Array:
    """Call a user's function on an array, whether it was written for arrays or for numbers."""
    try:
        return np.broadcast_to(np.asarray(function(x), dtype=float), np.shape(x))
    except (TypeError, ValueError):
        return np.vectorize(function, otypes=[float])(x)


def check_increasing(name: str, x: Array, y: Array) -> None:
    bad = ~(np.diff(y) >= -1e-12)
    if bad.any():
        at = int(np.argmax(bad))
        raise CasinoError(
            f"the {name} goes from {y[at]:g} at {x[at]:g} to {y[at + 1]:g} at {x[at + 1]:g}; "
            "it must rise from 0"
        )
