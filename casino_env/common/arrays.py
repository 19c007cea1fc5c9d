"""Array types and two sums that need care."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]

ROUNDING = 2.5e-7  # Two steps of single precision, in which networks and many tables keep probabilities.


def mend_rounding(probability: Any) -> Any:
    """Move a probability to 0 or 1 if it lies outside by rounding alone, as 1 − 0.8 − 0.2 does.

    It takes a float or an array. Whatever lies further out is left for the caller to refuse.
    """
    if isinstance(probability, float):  # Tables ask for millions of these, and NumPy would be slow.
        if -ROUNDING <= probability < 0 or 1 < probability <= 1 + ROUNDING:
            return float(probability > 0)
        return probability
    clipped = np.clip(probability, 0, 1)
    return np.where(np.abs(probability - clipped) <= ROUNDING, clipped, probability)


def suffix_sums(terms: Array) -> Array:
    """Sums from each entry to the end of the last axis, in extended precision where there is any."""
    return terms[..., ::-1].cumsum(axis=-1, dtype=np.longdouble)[..., ::-1].astype(float)


def power_step(n: ArrayLike, alpha: float) -> Array:
    """n^α − (n−1)^α for n ≥ 1, without the cancellation at large n."""
    n = np.asarray(n, dtype=float)
    with np.errstate(divide="ignore"):
        return -(n**alpha) * np.expm1(alpha * np.log1p(-1 / n))


def first_true(mask: Array) -> int | None:
    if mask.any():
        return int(mask.argmax())
    return None


def one_hot(places: Array, width: int) -> Array:
    return (places[:, None] == np.arange(width)).astype(float)


def drawn(probabilities: Sequence[float], draw: float) -> int:
    """Return the place on which a uniform `draw` falls. The `probabilities` need not sum to 1."""
    edges = [*accumulate(probabilities)]
    return bisect_right(edges, draw * edges[-1])


def draw_from_rows(probabilities: Array, rng: np.random.Generator) -> Array:
    """Return a random place in each row of probabilities."""
    passed = probabilities.cumsum(axis=-1)[..., :-1] <= rng.random((*probabilities.shape[:-1], 1))
    return passed.sum(axis=-1)
