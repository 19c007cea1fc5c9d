"""The deterministic policy with the highest expected payoff. No strategy, however it is made, gets more."""

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.compiled import compiled, compiled_above
from casino_env.cpt.objective import Objective
from casino_env.walk.grid import Grid
from policies.embeddings import target as walk

BLOCK = 64


def best_reply(grid: Grid, objective: Objective, payoff: Array, fixed: Array) -> tuple[float, Array, Array]:
    """Return the expected payoff, a table of where to bet for it, and the resulting masses. Ties stop.

    `fixed` lists moves (time, wealth index, whether to bet) that must be made. The peak allows none.
    """
    p = grid.rules.win_probability
    if not objective.peaks.size and not grid.rules.deadline:
        return _within_limits(grid, payoff)
    if not objective.peaks.size:
        return _under_a_deadline(grid.free, payoff, p, grid.origin, fixed)
    of_exit, of_peak = objective.split(payoff)
    if grid.rules.deadline:
        return _by_peak_under_a_deadline(len(grid.free), of_exit, of_peak, p, grid.origin)
    falls = np.append(1.0, walk.fall(np.arange(1, len(grid.wealth)), p))
    return _by_peak_within_limits(of_exit, of_peak, falls, grid.origin)


def _within_limits(grid: Grid, payoff: Array) -> tuple[float, Array, Array]:
    """The best rule is to stay out, or to play until one of two wealths is reached."""
    origin, p = grid.origin, grid.rules.win_probability
    below = np.arange(1, origin + 1)[:, None]
    above = np.arange(1, len(payoff) - origin)
    up = walk.reach(below, above, p)
    down = walk.reach(above, below, 1 - p)
    values = up * payoff[origin + above] + down * payoff[origin - below]
    bets = np.zeros(len(payoff), dtype=bool)
    masses = np.zeros(len(payoff))
    if values.max() <= payoff[origin]:
        masses[origin] = 1
        return float(payoff[origin]), bets, masses
    best = np.unravel_index(np.argmax(values), values.shape)
    low = origin - 1 - best[0]
    high = origin + 1 + best[1]
    bets[low + 1 : high] = True
    masses[low], masses[high] = down[best], up[best]
    return float(values.max()), bets, masses


@compiled_above(10_000)
def _under_a_deadline(
    free: Array, payoff: Array, p: float, origin: int, fixed: Array
) -> tuple[float, Array, Array]:
    """Return the best expected payoff, where to bet for it, and the resulting exit distribution.

    Ties stop.
    """
    steps, width = free.shape
    forced = np.full(free.shape, -1, np.int8)
    for time, x, bet in fixed:
        forced[time, x] = bet
    bets = np.zeros(free.shape, np.bool_)
    values = payoff.copy()
    for t in range(steps - 2, -1, -1):
        for x in range(max(origin - t, 2 - (origin + t) % 2), min(width - 1, origin + t + 1), 2):
            following = p * values[x + 1] + (1 - p) * values[x - 1]
            bets[t, x] = following > payoff[x] if forced[t, x] < 0 else forced[t, x] == 1
            values[x] = following if bets[t, x] else payoff[x]
    here = np.zeros(width)
    masses = np.zeros(width)
    here[origin] = 1.0
    for t in range(steps):
        for x in range(max(origin - t, (origin + t) % 2), min(width, origin + t + 1), 2):
            if bets[t, x]:
                here[x + 1] += p * here[x]
                here[x - 1] += (1 - p) * here[x]
            else:
                masses[x] += here[x]
            here[x] = 0.0
    return values[origin], bets, masses


@compiled
def _by_peak_under_a_deadline(
    steps: int, of_exit: Array, of_peak: Array, p: float, origin: int
) -> tuple[float, Array, Array]:
    width, top = len(of_exit), len(of_peak) - 1
    bets = np.zeros((top, steps, width), np.bool_)
    # Wealth has the parity of time, so one array can hold this step and the next.
    values = of_exit.reshape(1, -1) + of_peak.reshape(-1, 1)
    for t in range(steps - 2, -1, -1):
        for peak in range(min(top, t + 1)):
            lowest = max(origin + 2 * peak - t, 2 - (origin + t) % 2)
            for x in range(lowest, origin + peak + 1, 2):
                following = p * values[max(peak, x + 1 - origin), x + 1] + (1 - p) * values[peak, x - 1]
                bets[peak, t, x] = following > of_exit[x] + of_peak[peak]
                values[peak, x] = max(following, of_exit[x] + of_peak[peak])
    here, masses = np.zeros(values.shape), np.zeros(width + top + 1)
    here[0, origin] = 1.0
    for t in range(steps):
        for peak in range(min(top, t) + 1):
            for x in range(max(origin + 2 * peak - t, (origin + t) % 2), origin + peak + 1, 2):
                if peak < top and bets[peak, t, x]:
                    here[max(peak, x + 1 - origin), x + 1] += p * here[peak, x]
                    here[peak, x - 1] += (1 - p) * here[peak, x]
                else:
                    masses[x] += here[peak, x]
                    masses[width + peak] += here[peak, x]
                here[peak, x] = 0.0
    return values[0, origin], bets, masses


@compiled
def _by_peak_within_limits(
    of_exit: Array, of_peak: Array, falls: Array, origin: int
) -> tuple[float, Array, Array]:
    """Under each peak the best rule is a floor: stop there, unless the next peak comes first.

    `falls[d]` is the probability of being d below the peak before passing it.
    """
    width, top = len(of_exit), len(of_peak) - 1
    floors = np.zeros(top, np.int64)
    value = of_exit[-1] + of_peak[-1]
    for peak in range(top - 1, -1, -1):
        next_peak = value
        value = -np.inf
        for x in range(origin + peak, -1, -1):
            fall = falls[origin + peak - x]
            expected = fall * (of_exit[x] + of_peak[peak]) + (1 - fall) * next_peak
            if expected > value:
                value, floors[peak] = expected, x
    bets, masses = np.zeros((top, width), np.bool_), np.zeros(width + top + 1)
    reached = 1.0
    for peak, floor in enumerate(floors):
        bets[peak, floor + 1 : origin + peak + 1] = True
        leaving = reached * falls[origin + peak - floor]
        masses[floor] += leaving
        masses[width + peak] = leaving
        reached *= 1 - falls[origin + peak - floor]
    masses[width - 1] = masses[-1] = reached
    return value, bets, masses


@compiled_above(8_000)
def best_values(steps: int, payoffs: Array, p: float, origin: int) -> Array:
    """Return the best expectation of each row of `payoffs` under a deadline.

    Blocks of rows go through SIMD.
    """
    count, width = payoffs.shape
    best = np.empty(count)
    for first in range(0, count, BLOCK):
        payoff = payoffs[first : first + BLOCK].T.copy()
        values = payoff.copy()
        for t in range(steps - 2, -1, -1):
            for x in range(max(origin - t, 2 - (origin + t) % 2), min(width - 1, origin + t + 1), 2):
                here = values[x]
                up = values[x + 1]
                down = values[x - 1]
                leaving = payoff[x]
                for row in range(len(here)):
                    here[row] = max(p * up[row] + (1 - p) * down[row], leaving[row])
        for row in range(values.shape[1]):
            best[first + row] = values[origin, row]
    return best


@compiled
def concave_majorants(payoffs: Array, height: Array, origin: int) -> Array:
    """Return the same between table limits, where it is the concave majorant at 0 in the walk's scale
    `height`.

    For any slope, max(payoff − slope · height) bounds that from above.
    """
    bounds = np.full(len(payoffs), np.inf)
    for row, payoff in enumerate(payoffs):
        loss = 0
        for _ in range(100):
            slope = ((payoff[origin:] - payoff[loss]) / (height[origin:] - height[loss])).max()
            tilted = payoff - slope * height
            bounds[row] = min(bounds[row], tilted.max())
            before, loss = loss, int(np.argmax(tilted[:origin]))
            if loss == before:
                break
    return bounds
