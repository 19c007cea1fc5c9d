"""Optima that are a best reply for one number: a threshold, or an aversion. No random choice is needed."""

import heapq
import math
import time
from collections.abc import Callable

import numpy as np

from casino_env.common.arrays import Array
from casino_env.cpt.measures import Threshold, Tilt
from policies.solvers.limit import Limit, Tell
from policies.solvers.search.relaxation import ROUNDING

BATCH = 16


def best_threshold(
    measure: Threshold,
    worth: Array,
    replies: Callable[[Array], Array],
    cost: float,
    gap: float,
    limit: Limit,
    tell: Tell,
) -> tuple[Array, float]:
    """Return the payoff to which the optimum is a best reply, and an upper bound (Bäuerle and Ott, 2011).

    `replies` gives the best expectation g of each row of payoffs, at this `cost` in work. As the threshold
    rises, g falls no faster than the payoff's steepness. So a few thresholds bound it between them.
    """
    started = time.monotonic()
    every = np.arange(len(worth))
    expected = np.full(len(worth), np.nan)
    wanted = np.unique(np.linspace(len(worth) - 1, 0, BATCH).astype(int))
    while True:
        expected[wanted] = replies(measure.payoff(worth - worth[wanted, None]))
        known = np.flatnonzero(~np.isnan(expected))
        above = known[np.searchsorted(known, every)]
        below = known[np.searchsorted(known, every, "right") - 1]
        most = np.minimum(expected[above] + measure.steepness * (worth[above] - worth), expected[below])
        values = measure.worth(worth[known], expected[known])
        bounds = measure.worth(worth, most)
        undecided = np.flatnonzero(bounds > values.max() + gap / 2)
        spent = limit.spent(started, len(known) * cost)
        tell(values.max(), bounds.max(), spent)
        if not undecided.size or spent > 1:
            break
        wanted = np.unique(undecided[np.linspace(0, len(undecided) - 1, BATCH + 2)[1:-1].round().astype(int)])
    best = known[values.argmax()]
    allowance = ROUNDING * (abs(worth[best]) + abs(expected[best]))
    return measure.payoff(worth - worth[best]), float(bounds.max()) + allowance


def best_aversion(
    measure: Tilt,
    optimum: Callable[[float], float],
    span: float,
    cost: float,
    gap: float,
    limit: Limit,
    tell: Tell,
) -> tuple[float, float, float]:
    """Return the aversion whose entropic `optimum` is best, its value, and an upper bound. Totals lie within
    `span`.

    Between two aversions, the entropic value is at most that at the lower one. And for each policy,
    ln E exp(−β · total) has a curvature of at most span² / 4, so it stays close to its chord.
    """
    if not measure.price:
        only = optimum(measure.aversion)
        return measure.aversion, only, only
    started = time.monotonic()
    price = measure.price
    largest = 4 * measure.price / gap
    entropic = {aversion: optimum(aversion) for aversion in (0.0, largest)}
    best = largest

    def value(aversion: float) -> float:
        if aversion:
            return entropic[aversion] - price / aversion
        return -math.inf

    def piece(low: float, high: float) -> tuple[float, float, float]:
        if low:
            by_the_chord = max(value(low), value(high)) + (span * (high - low)) ** 2 / (32 * low)
        else:
            by_the_chord = math.inf
        return -min(entropic[low] - price / high, by_the_chord), low, high

    pieces = [piece(0.0, largest)]
    while -pieces[0][0] > value(best) + gap / 2:
        spent = limit.spent(started, len(entropic) * cost)
        if spent * len(entropic) > len(entropic) - 1:  # One more would pass the limit.
            break
        tell(value(best), -pieces[0][0], spent)
        _, low, high = heapq.heappop(pieces)
        middle = math.sqrt(low * high) or min(high / 16, 1 / span)
        entropic[middle] = optimum(middle)
        best = max(best, middle, key=value)
        heapq.heappush(pieces, piece(low, middle))
        heapq.heappush(pieces, piece(middle, high))
    return best, value(best), max(-pieces[0][0], entropic[largest])
