"""The value of tails whose probabilities are too small for a float, computed from their logarithms.

Strong weighting makes them count: prelec(0.2) gives a probability of 1e-300 the weight 0.025.

The step between two nodes is a gambler's ruin with a constant stop probability, which has a closed form. The
bounds let the tail between two nodes be anything between its values at those nodes.

Under Prelec weighting with δ < 1, a power tail has an infinite value. A tail counts as one if its logarithm
falls no more from 1e9 to 1e12 than from 1e6 to 1e9, to within 5%.
"""

import math
from typing import NamedTuple

import numpy as np

from casino_env import Preferences
from casino_env.common.arrays import Array
from casino_env.cpt.preferences import Side, sides
from casino_env.distributions.distribution import MAX_WEALTH
from casino_env.walk import flows
from policies.evaluation.underflow import NEGLIGIBLE
from policies.evaluation.walk.far_states import CUTS, Chain, extrapolated_rest, node_stops

POWER_LIKE = 1.05  # Under a power tail, ln P falls by equal amounts between wealths of equal ratio.


class Bracketed(NamedTuple):
    low: float
    value: float
    high: float


def value_from_logs(chain: Chain, preferences: Preferences) -> Bracketed | None:
    """V of a walk on the chain's nodes. None if gains and losses are both worth infinity."""
    of_gains, of_losses = sides(preferences)
    gains, losses = _gains(chain, of_gains), _gains(_mirrored(chain), of_losses)
    if math.isinf(gains.value) and math.isinf(losses.value):
        return None
    return Bracketed(gains.low - losses.high, gains.value - losses.value, gains.high - losses.low)


def log_exits(chain: Chain) -> Array:
    """ln P(S = wealth) at each node."""
    return np.append(_log_gains(_mirrored(chain))[:0:-1], _log_gains(chain))


def _mirrored(chain: Chain) -> Chain:
    return Chain(-chain.wealth[::-1], chain.stop[::-1].copy(), 1 - chain.p, chain.endless[::-1])


def _gains(chain: Chain, side: Side) -> Bracketed:
    """The size of Σ Δu(n) w(P(S ≥ n)) over the chain's positive wealths."""
    wealth = chain.wealth[chain.wealth >= 0]
    log_tails = np.minimum(np.logaddexp.accumulate(_log_gains(chain)[::-1])[::-1], 0)
    weights = side.weight.from_log(log_tails)
    steps = np.abs(np.diff(side.worth(wealth.astype(float))))
    # A node's exits stand for those around it, so across a gap the tail lies between its neighbours'.
    is_gap = np.diff(wealth) > 1
    before = np.where(is_gap, weights[:-1], weights[1:])
    after = np.where(is_gap, np.append(weights[2:], 0), weights[1:])
    at_nodes = side.weight.from_log(np.logaddexp(log_tails, np.append(log_tails[1:], -np.inf)) - math.log(2))
    terms = steps * np.where(is_gap, (at_nodes[:-1] + at_nodes[1:]) / 2, weights[1:])
    low, value, high = float(steps @ after), float(terms.sum()), float(steps @ before)
    if wealth[-1] < MAX_WEALTH or log_tails[-1] == -math.inf:
        return Bracketed(low, value, high)
    rest = extrapolated_rest([float(terms[wealth[1:] <= cut].sum()) for cut in CUTS])
    if side.weight.order == 0 and side.utility is None:
        first, second, third = np.interp([1e6, 1e9, 1e12], wealth, log_tails)
        growth = (second - third) / (first - second) if first > second else 1.0
        if growth < POWER_LIKE:  # w falls more slowly than any power, so the sum diverges.
            return Bracketed(math.inf, math.inf, math.inf)
        if _rises_again(side, third, second - third, growth):
            rest = math.inf
    return Bracketed(low, value + (rest if rest < math.inf else 0), high + 2 * rest)


def _rises_again(side: Side, log_tail: float, last_fall: float, growth: float) -> bool:
    """Whether wealths past the last node would count, if the fall of ln P keeps growing as it has."""
    thousands = np.arange(1, 90)
    with np.errstate(over="ignore"):
        log_tails = log_tail - last_fall * np.cumsum(growth**thousands)
        terms = np.abs(side.worth(1e12 * 1000.0**thousands)) * side.weight.from_log(log_tails)
    return bool((terms[1:] > max(terms[0], NEGLIGIBLE)).any())


def _log_gains(chain: Chain) -> Array:
    """ln P(S = wealth) at each node from wealth 0 up. Only ratios of probabilities are held as floats."""
    from scipy.special import expit

    stop, log_up, log_down = _exact_moves(chain)
    wins = expit(log_up - log_down)
    lost_below, lost_above = chain.lost
    falls = flows.ladder(stop, wins, lost_below)[1]
    rises = flows.ladder(stop[::-1].copy(), expit(log_down - log_up)[::-1].copy(), lost_above)[1][::-1]
    origin = int(np.searchsorted(chain.wealth, 0))
    inner = slice(origin, -1)
    previous = slice(origin - 1, -2)
    following = slice(origin + 1, None)
    up = np.exp(log_up[inner])
    leaving_below = stop[inner] + np.exp(log_down[inner]) * falls[previous]
    with np.errstate(divide="ignore"):
        log_climbs = np.where(chain.stop[inner] < 1, log_up[inner], -np.inf)
        log_climbs -= np.log(np.maximum(up + leaving_below, 1e-300))
        log_reach = np.append(0.0, np.cumsum(log_climbs))
        stops_here = stop[inner] / np.maximum(leaving_below + up * rises[following], 1e-300)
        return log_reach + np.log(np.append(stops_here, lost_above))


def _exact_moves(chain: Chain) -> tuple[Array, Array, Array]:
    """From each node: P(stopping before another node), and ln P of first reaching the next and the previous.

    This is gambler's ruin with a constant stop probability h. With cosh κ = 1 / (2 (1 − h) √(pq)), the
    node a steps up comes before the one b steps down with probability (p/q)^(a/2) sinh κb / sinh κ(a + b).
    """
    p, h = chain.p, np.minimum(chain.stop, 1 - 1e-16)
    gaps = np.diff(chain.wealth).astype(float)
    below, above = np.append(1, gaps), np.append(gaps, 1)
    drift = math.log(p / (1 - p)) / 2
    cosh_less_one = (2 * math.sinh(drift / 2) ** 2 + h) / (1 - h)
    rate = np.maximum(2 * np.arcsinh(np.sqrt(cosh_less_one / 2)), 1e-150)
    across = np.log(-np.expm1(-2 * rate * (above + below)))
    log_up = (drift - rate) * above + np.log(-np.expm1(-2 * rate * below)) - across
    log_down = (-drift - rate) * below + np.log(-np.expm1(-2 * rate * above)) - across
    # Where a stop is rare, the difference from 1 would be all rounding, and first order is enough.
    rare = node_stops(chain)
    stop = np.where((rare < 1e-6) | (rare == 1), rare, 1 - np.exp(log_up) - np.exp(log_down))
    return stop, log_up, log_down
