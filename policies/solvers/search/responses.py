"""The maximum of step · w(z) − price · z over low ≤ z ≤ high, bounded from above, for each term.

All arrays have one entry for each term. `step` is positive for gains, and negative for losses.

The maximum lies at an end of the interval, at a corner of w, or where the term is concave and its slope
equals the price. Of a user's own weighting we assume only that it increases. It is read at over a million
points, and between two of them w lies between their values. That proves a gap of about 5e-5.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.compiled import compiled
from casino_env.cpt.weighting import CustomWeighting, PiecewiseLinear, Weighting

Response = Callable[[Array, Array, Array, Array], tuple[Array, Array]]  # Gives the bound, and where it is.
LOGITS = (-690.0, 36.0)  # Of the probabilities nearest to 0 and 1.
CELLS, STAIRS = 2048, 512  # A user's function is read at STAIRS points in each of at least CELLS cells.


@lru_cache(maxsize=32)
def response_of(weight: Weighting, for_losses: bool) -> Response:
    if isinstance(weight, PiecewiseLinear):
        p, w = weight.graph
        return partial(_broken, weight, p, w, np.zeros(len(p) - 1))
    if isinstance(weight, CustomWeighting):
        p, w, above, below = _staircase(weight)
        return partial(_broken, weight, p, w, below if for_losses else above)
    tables = [_slope_table(weight, *stretch) for stretch in _stretches(weight) if stretch[2] == for_losses]
    return partial(_smooth, weight, tables)


def _smooth(
    weight: Weighting, tables: list[tuple[Array, Array]], step: Array, prices: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """The maximum is at an end, or on a concave stretch of the term where its slope equals the price.

    A table brackets that point, and a tangent bounds the term within the bracket.
    """
    wanted = np.log(np.maximum(prices / np.where(step, step, 1), 1e-300))
    candidates, allowances = [], []
    for log_slopes, points in tables:
        guess = np.interp(wanted, log_slopes, points).clip(0, 1)
        cell = np.searchsorted(log_slopes, wanted).clip(1, len(points) - 1)
        inside = (wanted > log_slopes[0]) & (wanted < log_slopes[-1])
        width = np.abs(points[cell] - points[cell - 1]) * inside
        width *= (guess + width >= low) & (guess - width <= high)
        point = guess.clip(low, high)
        safe = point.clip(1e-300, 1 - 1e-16)
        tilt = step * weight.slope(safe, 1 - safe) - prices
        candidates.append(point)
        allowances.append(np.abs(tilt) * np.minimum(width, np.where(tilt > 0, high - point, point - low)))
    z = np.stack([*candidates, low, high])
    surplus = step * weight(z.clip(0, 1), 1 - z.clip(0, 1)) - prices * z
    for row, allowance in enumerate(allowances):
        surplus[row] += allowance
    return surplus.max(axis=0), z[surplus.argmax(axis=0), np.arange(len(low))]


def _probabilities(start: float, end: float, count: int) -> tuple[Array, Array, Array]:
    """Positions from `start` to `end`, which are asinh of log-odds, with p and 1 − p at each."""
    positions = np.linspace(start, end, count)
    logit = np.sinh(positions)
    return positions, 1 / (1 + np.exp(-logit)), 1 / (1 + np.exp(logit))


def _log_slopes(weight: Weighting, p: Array, rest: Array) -> Array:
    return np.log(np.maximum(weight.slope(p, rest), 1e-250))


def _stretches(weight: Weighting) -> list[tuple[float, float, bool]]:
    """Return the positions between which w is concave, or convex, and whether it is convex."""
    first, last = np.arcsinh(LOGITS).tolist()
    positions, p, rest = _probabilities(first, last, 4097)
    changes = np.diff(_log_slopes(weight, p, rest))
    moving = np.flatnonzero(np.abs(changes) > 1e-11)
    if not moving.size:
        return []
    rising = changes[moving] > 0
    turns, shapes = [first], [bool(rising[0])]
    for at in np.flatnonzero(rising[1:] != rising[:-1]):
        start, end = positions[moving[at]], positions[moving[at + 1] + 1]
        for _ in range(4):
            near, p, rest = _probabilities(start, end, 101)
            slopes = _log_slopes(weight, p, rest)
            turn = int(np.clip(slopes.argmax() if rising[at] else slopes.argmin(), 1, 99))
            start = near[turn - 1]
            end = near[turn + 1]
        turns.append(float(start + end) / 2)
        shapes.append(not rising[at])
    return [(*ends, convex) for ends, convex in zip(pairwise([*turns, last]), shapes, strict=True)]


def _slope_table(weight: Weighting, start: float, end: float, convex: bool) -> tuple[Array, Array]:
    """Rising ln w′(p), and p, on one stretch."""
    if convex:
        _, p, rest = _probabilities(start, end, 2**16)
    else:
        _, p, rest = _probabilities(end, start, 2**16)
    return np.maximum.accumulate(_log_slopes(weight, p, rest)), p


def _broken(
    weight: Weighting, p: Array, w: Array, slack: Array, step: Array, prices: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """For a w that lies within `slack` of the straight lines through (`p`, `w`), in each cell."""
    ends = np.stack([low, high]).clip(0, 1)
    bound, point = _along_lines(p, w, slack, step, prices, *ends, *np.interp(ends, p, w))
    # In a narrow box, monotonicity alone is tighter.
    monotone = (step * weight(ends, 1 - ends)).max(axis=0) - (prices * ends).min(axis=0)
    return np.minimum(bound, monotone), point.clip(low, high)


@compiled
def _along_lines(
    p: Array,
    w: Array,
    slack: Array,
    step: Array,
    prices: Array,
    low: Array,
    high: Array,
    at_low: Array,
    at_high: Array,
) -> tuple[Array, Array]:
    bounds, points = np.full(len(step), -np.inf), low.copy()
    for term in range(len(step)):
        cell = min(int(np.searchsorted(p, low[term], "right")), len(p) - 1) - 1
        before = best = step[term] * at_low[term] - prices[term] * low[term]
        is_last = False
        while not is_last:
            is_last = p[cell + 1] >= high[term]
            z = high[term] if is_last else p[cell + 1]
            after = step[term] * (at_high[term] if is_last else w[cell + 1]) - prices[term] * z
            bounds[term] = max(bounds[term], max(before, after) + abs(step[term]) * slack[cell])
            if after > best:
                best, points[term] = after, z
            before, cell = after, cell + 1
    return bounds, points


@lru_cache(maxsize=4)
def _staircase(weight: CustomWeighting) -> tuple[Array, Array, Array, Array]:
    """Points (p, w) of a user's function, and how far above and below their lines it can be in each cell.

    Between two readings an increasing function lies between their values. Nothing else is assumed.
    """
    near_ends = np.geomspace(1e-16, 0.01, 400)
    p = np.unique(
        [*np.linspace(0, 1, CELLS + 1), *near_ends, *(1 - near_ends), *np.geomspace(1e-300, 1e-16, 200)]
    )
    for _ in range(40):  # Steep and bent parts get more cells.
        middles = (p[:-1] + p[1:]) / 2
        w = weight(p, 1 - p)
        bend = np.abs(weight(middles, 1 - middles) - (w[:-1] + w[1:]) / 2)
        rough = (np.diff(w) > 1 / CELLS) | (bend > 0.5 / (CELLS * STAIRS))
        if len(p) < 8 * CELLS:
            p = np.union1d(p, middles[rough])
    shares = np.linspace(0, 1, STAIRS + 1)
    fine = p[:-1, None] + np.diff(p)[:, None] * shares
    fine[:, -1] = p[1:]
    values = weight.checked(fine.ravel()).reshape(fine.shape)
    w = np.append(values[:, 0], values[-1, -1])
    lines = w[:-1, None] + np.diff(w)[:, None] * shares
    return p, w, (values[:, 1:] - lines[:, :-1]).max(axis=1), (lines[:, 1:] - values[:, :-1]).max(axis=1)
