"""A policy far out on a side that no house rule closes, where wealth cannot be followed one by one.

Beyond the table the policy is read at wealths 0.1% apart, out to 1e15, and the walk is followed on
those nodes.

The walk from one node to the next is a gambler's ruin problem. If it takes D bets on average, and the stop
probability is h, then the gambler stops at the node with the probability hD / (hD + 1 − h).

If h is 0 from 1e9 on, she is taken never to stop on that side. Otherwise the value is computed with cuts at
1e9, 1e12 and 1e15, and extrapolated as a geometric series. Its bounds allow the remainder of that series to
be 0 or twice as large, and h to be anything between its values at the neighbouring nodes.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from casino_env import Distribution, Preferences
from casino_env.common.arrays import Array
from casino_env.cpt.preferences import Side, sides, value_of
from casino_env.distributions.distribution import MAX_WEALTH
from casino_env.walk.grid import chain_arrivals, ladder
from policies.embeddings.target import reach
from policies.evaluation.outcome import NEGLIGIBLE, Outcome

SPACING = 1.001
CUTS = (MAX_WEALTH // 10**6, MAX_WEALTH // 10**3, MAX_WEALTH)  # The trend over these gives the rest.


@dataclass(frozen=True)
class Chain:
    """Rising wealths, and the probability of stopping at each.

    `endless` says, for losses and for gains, whether she plays on at every far wealth.
    """

    wealth: Array
    stop: Array
    p: float
    endless: tuple[bool, bool]

    @classmethod
    def of(cls, wealth: Array, stop: Array, p: float) -> "Chain":
        sides = (stop[wealth < -CUTS[0]], stop[wealth > CUTS[0]])
        low, high = (bool(side.size) and not side.any() for side in sides)
        return cls(wealth, stop, p, (low, high))

    @property
    def lost(self) -> tuple[float, float]:
        """At each end, the probability of never coming back.

        A walk that never stops does, unless it drifts away.
        """
        comes_back = (self.endless[0] and self.p >= 0.5, self.endless[1] and self.p <= 0.5)
        if all(comes_back) and not self.stop[1:-1].any():
            return 1.0, 1.0
        return 1.0 - comes_back[0], 1.0 - comes_back[1]

    def within(self, cut: int) -> "Chain":
        kept = np.abs(self.wealth) <= cut
        return replace(self, wealth=self.wealth[kept], stop=self.stop[kept])


def far_nodes(edge: int, spacing: float = SPACING) -> Array:
    """Return the sizes of wealth from `edge` outward at which a policy is read."""
    count = math.ceil(math.log(MAX_WEALTH / edge) / math.log(spacing))
    return np.unique(
        np.geomspace(edge, MAX_WEALTH, count + 1).round().astype(np.int64).clip(edge, MAX_WEALTH)
    )


def cut_matters(preferences: Preferences, wealth: int, mass: float) -> bool:
    """Tell whether `mass` at the table's edge `wealth` has any weight in V."""
    return mass > 1e-20 or abs(preferences.value(Distribution({0: 1, wealth: mass}))) > NEGLIGIBLE


def limit_outcome(chain: Chain, preferences: Preferences, reach: int) -> Outcome | None:
    """Return the outcome with no cut, and a bracket of its value. The peak is followed up to `reach`.

    None if she wanders for ever at fair odds, where V has no limit.
    """
    masses, peak_tail, bets, tosses = _flow(chain)
    law = Distribution.from_arrays(chain.wealth, masses / masses.sum())
    outcome = Outcome(law, peak_tail[: reach + 1], bets, tosses, method="limit", far_states=True)
    values = [_value(chain.within(cut), preferences) for cut in CUTS]
    unfinished = float(masses[[0, -1]] @ chain.endless)
    if unfinished:
        outcome = replace(outcome, expected_bets=math.inf, unfinished=unfinished)
        if chain.p == 0.5:
            return None
        # Those who drift away for ever may have no weight, as under CVaR, or a bounded utility.
        side = sides(preferences)[chain.p < 0.5]
        has_weight = side.weight(np.array(unfinished), np.array(1 - unfinished)) > 0
        if has_weight and (side.utility is None or math.isinf(extrapolated_rest(values))):
            value = math.copysign(math.inf, chain.p - 0.5)
            return replace(outcome, value=value, bracket=(value, value))
    at_last_cut = float(masses[np.abs(chain.wealth) == MAX_WEALTH].sum())
    if chain.p == 0.5 and any(chain.endless) and abs(law.mean) > 1e-9:
        outcome = replace(outcome, expected_bets=math.inf, leans_on_credit=law.mean > 0)
    elif chain.p == 0.5 and at_last_cut * float(MAX_WEALTH) ** 2 > 1e-3 * bets:
        outcome = replace(outcome, expected_bets=math.inf, expected_tosses=math.inf)
    value, rest = values[-1], extrapolated_rest(values)
    # Between two nodes the policy is taken to lie between its values at them.
    shifts = [_value(_blurred(chain, pick), preferences) - value for pick in (np.minimum, np.maximum)]
    bracket = value + min(2 * rest, 0) + min(*shifts, 0), value + max(2 * rest, 0) + max(*shifts, 0)
    if math.isinf(rest):
        return replace(outcome, method="cut off", unfinished=at_last_cut, bracket=bracket)
    return replace(outcome, value=value + rest, bracket=bracket)


def _value(chain: Chain, preferences: Preferences) -> float:
    masses = _flow(chain)[0]
    return float(value_of(preferences, chain.wealth, masses / masses.sum()))


def extrapolated_rest(values: list[float]) -> float:
    """Return what lies beyond the last cut, if the steps between the cuts shrink geometrically (Aitken)."""
    first, second = np.diff(values).tolist()
    if abs(second) <= NEGLIGIBLE * max(abs(values[-1]), 1):
        return 0.0
    ratio = second / first if first else math.inf
    if abs(ratio) < 0.9:
        return second * ratio / (1 - ratio)
    return math.copysign(math.inf, second)


def _blurred(chain: Chain, pick: np.ufunc) -> Chain:
    """Return the chain with each far probability replaced by the least, or greatest, in its neighbourhood."""
    stop = chain.stop.copy()
    far = np.flatnonzero(np.minimum(np.diff(chain.wealth)[:-1], np.diff(chain.wealth)[1:]) > 1) + 1
    stop[far] = pick(chain.stop[far], pick(chain.stop[far - 1], chain.stop[far + 1]))
    return replace(chain, stop=stop)


def moves(wealth: Array, p: float) -> tuple[Array, Array]:
    """From each of the rising `wealth`: the probability of moving up next, and the bets a move takes."""
    gaps = np.diff(wealth).astype(float)
    below = np.append(1, gaps)
    above = np.append(gaps, 1)
    up = reach(below, above, p)
    if p == 0.5:
        bets = below * above
    else:
        bets = (up * above - (1 - up) * below) / (2 * p - 1)
    return up, np.where(below * above == 1, 1.0, bets)


def node_stops(chain: Chain) -> Array:
    """At each node, the probability of stopping before another node is reached, to first order."""
    bets_per_move = moves(chain.wealth, chain.p)[1]
    hazard = chain.stop * bets_per_move
    stop = np.where(bets_per_move == 1, chain.stop, hazard / (hazard + (1 - chain.stop)))
    stop[[0, -1]] = 1
    return stop


def _flow(chain: Chain) -> tuple[Array, Array, float, float]:
    """Return the exit probabilities at the nodes, the tail of the peak, and the mean bets and random
    choices.
    """
    p = chain.p
    up, bets_per_move = moves(chain.wealth, p)
    stop, lost = node_stops(chain), chain.lost
    origin = int(np.searchsorted(chain.wealth, 0))
    arrivals = chain_arrivals(stop, up, origin, lost)
    bets = arrivals * (1 - stop) * bets_per_move
    tossing = (chain.stop > 0) & (stop < 1)
    peak_tail = np.append(1.0, np.cumprod(ladder(stop, up, lost[0])[0][origin:-1]))
    return arrivals * stop, peak_tail, float(bets.sum()), float((bets + arrivals * stop)[tossing].sum())


# The value of tails whose probabilities are too small for a float, computed from their logarithms.
#
# Strong weighting makes them count: prelec(0.2) gives a probability of 1e-300 the weight 0.025.
#
# The step between two nodes is a gambler's ruin with a constant stop probability, which has a closed form.
# The
# bounds let the tail between two nodes be anything between its values at those nodes.
#
# Under Prelec weighting with δ < 1, a power tail has an infinite value. A tail counts as one if its logarithm
# falls no more from 1e9 to 1e12 than from 1e6 to 1e9, to within 5%.

POWER_LIKE = 1.05  # Under a power tail, ln P falls by equal amounts between wealths of equal ratio.


class Bracketed(NamedTuple):
    low: float
    value: float
    high: float


def value_from_logs(chain: Chain, preferences: Preferences) -> Bracketed | None:
    """V of a walk on the chain's nodes. None if gains and losses are both worth infinity."""
    of_gains, of_losses = sides(preferences)
    gains = _gains(chain, of_gains)
    losses = _gains(_mirrored(chain), of_losses)
    if math.isinf(gains.value) and math.isinf(losses.value):
        return None
    return Bracketed(gains.low - losses.high, gains.value - losses.value, gains.high - losses.low)


def log_exits(chain: Chain) -> Array:
    """ln P(S = wealth) at each node."""
    return np.append(_log_gains(_mirrored(chain))[:0:-1], _log_gains(chain))


def _mirrored(chain: Chain) -> Chain:
    return Chain(-chain.wealth[::-1], chain.stop[::-1].copy(), 1 - chain.p, chain.endless[::-1])


def _gains(chain: Chain, side: Side) -> Bracketed:
    """Return the size of Σ Δu(n) w(P(S ≥ n)) over the chain's positive wealths."""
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
    low = float(steps @ after)
    value = float(terms.sum())
    high = float(steps @ before)
    if wealth[-1] < MAX_WEALTH or log_tails[-1] == -math.inf:
        return Bracketed(low, value, high)
    rest = extrapolated_rest([float(terms[wealth[1:] <= cut].sum()) for cut in CUTS])
    if side.weight.order == 0 and side.utility is None:
        first, second, third = np.interp([1e6, 1e9, 1e12], wealth, log_tails)
        growth = 1.0
        if first > second:
            growth = (second - third) / (first - second)
        if growth < POWER_LIKE:  # w falls more slowly than any power, so the sum diverges.
            return Bracketed(math.inf, math.inf, math.inf)
        if _rises_again(side, third, second - third, growth):
            rest = math.inf
    return Bracketed(low, value + (rest if rest < math.inf else 0), high + 2 * rest)


def _rises_again(side: Side, log_tail: float, last_fall: float, growth: float) -> bool:
    """Tell whether wealths past the last node would count, if the fall of ln P keeps growing as it has."""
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
    falls = ladder(stop, wins, lost_below)[1]
    rises = ladder(stop[::-1].copy(), expit(log_down - log_up)[::-1].copy(), lost_above)[1][::-1]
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
    below = np.append(1, gaps)
    above = np.append(gaps, 1)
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
