"""Shrinking a node's box, by dropping the tails at which no strategy can beat the best one found.

The search's bound holds for any prices. So it can be taken again with another price for one term, and with
that term held at a given tail. Where it then falls to the `target`, that tail is of no further interest.
"""

import math
import time

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.compiled import compiled_above
from policies.solvers.search.mixtures import Mixtures
from policies.solvers.search.relaxation import ROUNDING, SearchNode
from policies.solvers.search.terms import Terms

CELLS = 16  # In each of these parts of its range, a term is bounded by a line.
SHIFTS = np.concatenate([[0], 2.0 ** np.arange(-1, 7), -(2.0 ** np.arange(-1, 7))])  # Of a term's price.
SCALINGS = np.array([0, 0.3, -0.3, 1, -1, 3, -3])  # Of all gains' prices, which decide the first bet.
MOST_TERMS = 64  # At most this many terms are shrunk at once.
PROBED_AT_ONCE = 16_000  # Those terms times all terms, between two looks at the clock.


def gap_to_chord(terms: Terms, low: Array, high: Array) -> Array:
    """For each term, how far it lies below its chord. That is what the bound can overstate."""
    values = terms.at(np.linspace(low, high, CELLS + 1))
    return (np.linspace(values[0], values[-1], CELLS + 1) - values).max(axis=0)


def shrunk(
    model: Mixtures, node: SearchNode, target: float, deadline: float = math.inf
) -> tuple[Array, Array]:
    """Bounds on the tails of every strategy in `node` that is worth more than `target`.

    Once `time.monotonic` has passed the `deadline`, the other terms keep their bounds.
    """
    terms = model.terms
    low = node.low.copy()
    high = node.high.copy()
    lead = -node.priority - target
    gaps = gap_to_chord(terms, low, high)
    chosen = np.argsort(-gaps, kind="stable")[:MOST_TERMS]
    chosen = chosen[gaps[chosen] > lead / 1000]
    if not chosen.size:
        return low, high
    edges = np.linspace(low, high, CELLS + 1)
    slopes = np.diff(terms.at(edges), axis=0) / np.maximum(np.diff(edges, axis=0), 1e-300)
    intercepts = terms.best_response(slopes, edges[:-1], edges[1:])[0]
    at_once = max(PROBED_AT_ONCE // len(low), 1)
    for begin in range(0, len(chosen), at_once):
        if time.monotonic() > deadline:
            break
        some = chosen[begin : begin + at_once]
        prices, bounds = _probes(model, node, some, lead)
        for column, term in enumerate(some):
            lines = (array[:, term].copy() for array in (edges, slopes, intercepts))
            leads = bounds[..., column].ravel() - target
            low[term], high[term] = _surviving(*lines, prices[..., column].ravel(), leads)
    return low, high


def _probes(model: Mixtures, node: SearchNode, chosen: Array, lead: float) -> tuple[Array, Array]:
    """Other prices for each chosen term, and the bound without that term's own maximum.

    Both have shape (scalings, shifts, chosen). The changes are sized by `lead`, which is what must be shed.
    """
    terms = model.terms
    size = np.abs(terms.at(node.high)).sum()
    scalings = np.exp(SCALINGS * min(np.sqrt(lead / size), 0.3))
    bases = np.where(terms.sign > 0, scalings[:, None], 1) * node.prices
    shifts = SHIFTS[:, None] * lead / (node.high - node.low)[chosen]
    prices = bases[:, None, chosen] + shifts

    units = terms.payoff((np.arange(len(node.low)) == chosen[:, None]).astype(float))
    payoffs = terms.payoff(bases)[:, None, None] + shifts[..., None] * units
    entering = model.best_payoffs(payoffs.reshape(prices.size, -1)).reshape(prices.shape)
    staying_out = (bases @ model.at_start)[:, None, None] + shifts * model.at_start[chosen]
    best_payoff = node.entry * entering + (1 - node.entry) * staying_out

    surplus, tails = terms.best_response(bases, node.low, node.high)
    of_others = surplus.sum(axis=1)[:, None] - surplus[:, chosen]
    magnitude = size + np.abs(best_payoff) + np.abs(prices) * node.high[chosen] + np.abs(bases * tails).sum()
    return prices, terms.constant + best_payoff + of_others[:, None] + ROUNDING * magnitude


@compiled_above(1_000)
def _surviving(
    edges: Array, slopes: Array, intercepts: Array, prices: Array, leads: Array
) -> tuple[float, float]:
    """Return the first and last z at which line(z) − price · z + lead is at least 0 for every price."""
    first, last = np.inf, -np.inf
    for cell in range(len(slopes)):
        start, end = edges[cell], edges[cell + 1]
        for k in range(len(prices)):
            tilt, height = slopes[cell] - prices[k], intercepts[cell] + leads[k]
            if tilt > 0:
                start = max(start, -height / tilt)
            elif tilt < 0:
                end = min(end, -height / tilt)
            elif height < 0:
                end = -np.inf
        if start <= end:
            first, last = min(first, start), max(last, end)
    return first, last
