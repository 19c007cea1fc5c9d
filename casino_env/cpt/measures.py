"""Risk measures of the plain total, in the conventions of RiskMeasures.jl. More is better.

A measure is a frozen dataclass, with a line in `named.MEASURES`. One that is a probability weighting names
it, and CPT then values it. The solvers know only the two forms `Threshold` and `Tilt`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.checks import CasinoError, number

TIE = 1e-10  # A probability within this share of a level counts as equal to it.
LOG_AVERSIONS, GOLDEN_STEPS = (-60.0, 40.0), 38
Entropic = Callable[[Any], Array]  # The entropic value for each of some aversions.


class Measure:
    """With no `weighting`, it values distributions itself.

    `logs` holds the logarithm of the probability of each of the rising `outcomes`, along its last axis.
    """

    weighting: Any = None

    def value(self, outcomes: Array, logs: Array) -> Array:
        raise NotImplementedError

    def gradient(self, outcomes: Array, logs: Array, floor: float) -> Array:
        raise CasinoError(f"{self} has no gradient to learn from; train under CVaR at that level instead")


class Threshold(Measure):
    """The maximum over z of worth(z, E payoff(X − z)). The payoff rises, and is linear on each side of 0."""

    steepness: float  # The largest slope of the payoff.

    def payoff(self, excess: Array) -> Array:
        raise NotImplementedError

    def worth(self, threshold: Array, expected: Array) -> Array:
        return threshold + expected


@dataclass(frozen=True)
class MeanCvar(Threshold):
    """As Rockafellar and Uryasev (2000) write it."""

    level: float
    weight: float

    def __post_init__(self) -> None:
        number("level", self.level, 0, 1)
        if not 0 <= self.weight <= 1:
            raise CasinoError(f"weight is {self.weight:g}; use a number from 0 to 1")

    def __str__(self) -> str:
        return f"{self.weight:g} of the mean and {1 - self.weight:g} of CVaR at {self.level:g}"

    @property
    def weighting(self) -> str:
        gains = f"points({1 - self.level!r}:{self.weight * (1 - self.level)!r})"
        return f"{gains};points({self.level!r}:{1 - self.weight * (1 - self.level)!r})"

    @property
    def steepness(self) -> float:  # type: ignore[override]
        return self.weight + (1 - self.weight) / self.level

    def payoff(self, excess: Array) -> Array:
        return excess * np.where(excess < 0, self.steepness, self.weight)


@dataclass(frozen=True)
class Cvar(Threshold):
    level: float

    def __post_init__(self) -> None:
        vars(self).update(steepness=1 / number("level", self.level, 0, 1), weighting=f"cvar({self.level!r})")

    def __str__(self) -> str:
        return f"CVaR at {self.level:g}"

    def payoff(self, excess: Array) -> Array:
        return np.minimum(excess, 0) / self.level


@dataclass(frozen=True)
class Var(Threshold):
    level: float
    steepness = 1e100

    def __post_init__(self) -> None:
        number("level", self.level, 0, 1, closed=False)

    def __str__(self) -> str:
        return f"VaR at {self.level:g}"

    def value(self, outcomes: Array, logs: Array) -> Array:
        masses = np.exp(logs)
        passed = masses.cumsum(axis=-1) > min(self.level * (1 + TIE), (1 + self.level) / 2)
        return outcomes[passed.argmax(axis=-1)].astype(float)

    def payoff(self, excess: Array) -> Array:
        return -1.0 * (excess < 0)

    def worth(self, threshold: Array, expected: Array) -> Array:
        return np.where(-expected <= self.level * (1 + TIE), threshold, -np.inf)


@dataclass(frozen=True)
class Wang(Measure):
    shift: float

    def __post_init__(self) -> None:
        vars(self).update(weighting=f"wang({number('shift', self.shift, -5, 5)!r})")

    def __str__(self) -> str:
        return f"Wang's measure with shift {self.shift:g}"


class Tilt(Measure):
    """The maximum over some aversions β of entropic(β) − price / β. It needs no totals."""

    price = 0.0
    aversion: float  # The only one, if there is no price.

    def best(self, entropic: Entropic) -> tuple[Array, Any]:
        """Return the value, and the aversion that gives it."""
        return entropic(self.aversion), self.aversion

    def value(self, outcomes: Array, logs: Array) -> Array:
        return self.best(lambda aversion: entropic_value(outcomes, logs, aversion))[0]

    def gradient(self, outcomes: Array, logs: Array, floor: float) -> Array:
        """Below a total that weighs 1 / `floor` times its probability, φ goes on in a straight line."""
        aversion = float(self.best(lambda aversion: entropic_value(outcomes, logs, aversion))[1])
        exponents = aversion * (entropic_value(outcomes, logs, aversion) - np.append(outcomes, 0))
        capped = np.minimum(exponents, -math.log(floor))
        phi = -(np.expm1(capped) + np.exp(capped) * (exponents - capped)) / aversion
        return phi[:-1] - phi[-1]


class Mean(Tilt):
    aversion = 0.0


@dataclass(frozen=True)
class EntropicRisk(Tilt):
    aversion: float

    def __post_init__(self) -> None:
        if not 1e-100 <= abs(self.aversion) <= 1e100:
            raise CasinoError(f"aversion is {self.aversion:g}; use a number such as 0.1, or 'risk-neutral'")

    def __str__(self) -> str:
        return f"the entropic measure with aversion {self.aversion:g}"


@dataclass(frozen=True)
class Evar(Tilt):
    level: float

    def __post_init__(self) -> None:
        vars(self).update(price=-math.log(number("level", self.level, 0, 1)), aversion=0.0)

    def __str__(self) -> str:
        return f"EVaR at {self.level:g}"

    def best(self, entropic: Entropic) -> tuple[Array, Any]:
        """By golden section, since for one distribution there is one peak."""

        def at(log: Any) -> Array:
            return entropic(np.exp(log)) - self.price * np.exp(-log)

        ratio = (math.sqrt(5) - 1) / 2
        near, far = map(np.array, LOG_AVERSIONS)
        inner = far + ratio * (near - far)
        value = at(inner)
        for _ in range(GOLDEN_STEPS):
            probe = near + ratio * (far - near)
            probed = at(probe)
            is_better = probed > value
            near, far = np.where(is_better, inner, probe), np.where(is_better, far, near)
            inner = np.where(is_better, probe, inner)
            value = np.maximum(probed, value)
        return value, np.exp(inner)


def entropic_value(outcomes: Array, logs: Array, aversion: Any) -> Array:
    """−ln E exp(−aversion · X) / aversion, which neither overflows nor loses digits at a small aversion."""
    aversion = np.asarray(aversion)[..., None]
    masses = np.exp(logs)
    centre = outcomes[logs.argmax(axis=-1)][..., None]
    exponents = aversion * (centre - outcomes)
    top = (exponents + logs).max(axis=-1, keepdims=True)
    log_mean = top + np.log(np.exp(exponents + logs - top).sum(axis=-1, keepdims=True))
    is_small = (np.abs(log_mean) < 1e-3) & (exponents.max(axis=-1, keepdims=True) < 100)
    if is_small.any():
        excess = (masses * np.expm1(np.minimum(exponents, 100))).sum(axis=-1, keepdims=True)
        log_mean = np.where(is_small, np.log1p(excess * is_small), log_mean)
    return (centre - log_mean / aversion)[..., 0]


def logs_of(masses: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(masses, 0))
