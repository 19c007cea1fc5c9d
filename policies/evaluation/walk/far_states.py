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

import numpy as np

from casino_env import Distribution, Preferences
from casino_env.common.arrays import Array
from casino_env.cpt.preferences import sides, value_of
from casino_env.distributions.distribution import MAX_WEALTH
from casino_env.walk import flows
from policies.embeddings import walk
from policies.evaluation.outcome import Outcome
from policies.evaluation.underflow import NEGLIGIBLE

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
    """The sizes of wealth from `edge` outward at which a policy is read."""
    count = math.ceil(math.log(MAX_WEALTH / edge) / math.log(spacing))
    return np.unique(
        np.geomspace(edge, MAX_WEALTH, count + 1).round().astype(np.int64).clip(edge, MAX_WEALTH)
    )


def cut_matters(preferences: Preferences, wealth: int, mass: float) -> bool:
    """Whether `mass` at the table's edge `wealth` has any weight in V."""
    return mass > 1e-20 or abs(preferences.value(Distribution({0: 1, wealth: mass}))) > NEGLIGIBLE


def limit_outcome(chain: Chain, preferences: Preferences, reach: int) -> Outcome | None:
    """The outcome with no cut, and a bracket of its value. The peak is followed up to `reach`.

    None if she wanders for ever at fair odds, where V has no limit.
    """
    masses, peak_tail, bets, tosses = _flow(chain)
    law = Distribution.from_arrays(chain.wealth, masses / masses.sum())
    outcome = Outcome(law, peak_tail[: reach + 1], bets, tosses, method="limit", far_states=True)
    values = [_value(chain.within(cut), preferences) for cut in CUTS]
    if unfinished := float(masses[[0, -1]] @ chain.endless):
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
    """What lies beyond the last cut, if the steps between the cuts shrink geometrically (Aitken)."""
    first, second = np.diff(values).tolist()
    if abs(second) <= NEGLIGIBLE * max(abs(values[-1]), 1):
        return 0.0
    ratio = second / first if first else math.inf
    return second * ratio / (1 - ratio) if abs(ratio) < 0.9 else math.copysign(math.inf, second)


def _blurred(chain: Chain, pick: np.ufunc) -> Chain:
    """The chain with each far probability replaced by the least, or greatest, in its neighbourhood."""
    stop = chain.stop.copy()
    far = np.flatnonzero(np.minimum(np.diff(chain.wealth)[:-1], np.diff(chain.wealth)[1:]) > 1) + 1
    stop[far] = pick(chain.stop[far], pick(chain.stop[far - 1], chain.stop[far + 1]))
    return replace(chain, stop=stop)


def moves(wealth: Array, p: float) -> tuple[Array, Array]:
    """From each of the rising `wealth`: the probability of moving up next, and the bets a move takes."""
    gaps = np.diff(wealth).astype(float)
    below, above = np.append(1, gaps), np.append(gaps, 1)
    up = walk.reach(below, above, p)
    bets = below * above if p == 0.5 else (up * above - (1 - up) * below) / (2 * p - 1)
    return up, np.where(below * above == 1, 1.0, bets)


def node_stops(chain: Chain) -> Array:
    """At each node, the probability of stopping before another node is reached, to first order."""
    bets_per_move = moves(chain.wealth, chain.p)[1]
    hazard = chain.stop * bets_per_move
    stop = np.where(bets_per_move == 1, chain.stop, hazard / (hazard + (1 - chain.stop)))
    stop[[0, -1]] = 1
    return stop


def _flow(chain: Chain) -> tuple[Array, Array, float, float]:
    """The exit probabilities at the nodes, the tail of the peak, and the mean bets and random choices."""
    p = chain.p
    up, bets_per_move = moves(chain.wealth, p)
    stop, lost = node_stops(chain), chain.lost
    origin = int(np.searchsorted(chain.wealth, 0))
    arrivals = flows.chain_arrivals(stop, up, origin, lost)
    bets = arrivals * (1 - stop) * bets_per_move
    tossing = (chain.stop > 0) & (stop < 1)
    peak_tail = np.append(1.0, np.cumprod(flows.ladder(stop, up, lost[0])[0][origin:-1]))
    return arrivals * stop, peak_tail, float(bets.sum()), float((bets + arrivals * stop)[tossing].sum())
