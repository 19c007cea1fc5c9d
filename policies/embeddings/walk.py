"""Closed forms for the walk that wins each bet with probability p."""

import math

import numpy as np
from numpy.typing import ArrayLike

from casino_env.common.arrays import Array


def scale(distance: ArrayLike, p: float) -> Array:
    """h(x) = 1 + ρ + … + ρ^(x−1) with ρ = (1−p)/p, so that h(wealth) is a martingale."""
    x = np.asarray(distance, dtype=float)
    if p == 0.5:
        return x
    growth = (1 - 2 * p) / p
    with np.errstate(over="ignore"):
        return np.expm1(x * math.log1p(growth)) / growth


def unscale(height: Array, p: float) -> Array:
    """The inverse of `scale`."""
    if p == 0.5:
        return height
    growth = (1 - 2 * p) / p
    return np.log1p(np.maximum(height * growth, 1e-16 - 1)) / math.log1p(growth)


def fall(depth: Array, p: float) -> Array:
    """The probability of being `depth` down before being 1 up."""
    return 1 / scale(depth + 1, 1 - p)


def reach(below: Array, above: Array, p: float) -> Array:
    """The probability of being `above` up before being `below` down."""
    if p >= 0.5:
        return scale(below, p) / scale(below + above, p)
    return (p / (1 - p)) ** above * scale(below, 1 - p) / scale(below + above, 1 - p)


def duration(depth: Array, p: float) -> Array:
    """The expected number of bets until `depth` down or 1 up."""
    return depth if p == 0.5 else (1 - (depth + 1) * fall(depth, p)) / (2 * p - 1)
