"""Between table limits, with no deadline, exits S are reachable if the martingale h(S) has mean 0."""

import math
from itertools import pairwise

import numpy as np
from scipy.optimize import isotonic_regression

from casino_env import Distribution
from casino_env.common.arrays import Array
from casino_env.walk.grid import Grid
from policies.embeddings.target import Target, scale
from policies.solvers.search.program import INFINITY, Program
from policies.solvers.search.relaxation import DeterministicPolicy, Mixture, Moves, Proposal, SearchNode
from policies.solvers.search.terms import Terms
from policies.solvers.walk.induction import concave_majorants
from policies.solvers.walk.on_grid import OnGrid


class WithinLimits(OnGrid):
    """Neighbouring terms with the same bounds form a block, and a column holds all of a block's tails.

    So the program has a row for the mean, and two for each block, however wide the table is.
    """

    def __init__(self, grid: Grid, terms: Terms) -> None:
        super().__init__(self._walk_on(grid, terms), terms)
        self._height = scale(grid.wealth, self.p)
        self._rise = terms.sign * ((1 - self.p) / self.p) ** grid.wealth[:-1].astype(float)
        # These ceilings never bind. They keep the columns of unfair bets within the solver's range.
        high = np.minimum(1e3 * self.ceiling, 1)
        self.root = SearchNode(-math.inf, self.floor, high, self._rise)
        at_start = (grid.wealth == 0).astype(float)
        self.initial = Mixture(at_start, at_start)

    def best_payoff(self, payoff: Array, moves: Moves) -> tuple[float, None]:
        return float(concave_majorants(payoff[None], self._height, self.grid.origin)[0]), None

    def enter(self, node: SearchNode) -> None:
        origin, self._entry = self.grid.origin, node.entry
        high = np.where(node.high == node.entry * self.root.high, 1, node.high)
        changes = np.flatnonzero((np.diff(node.low) != 0) | (np.diff(high) != 0)) + 1
        self._edges = edges = np.unique([0, origin, len(high), *changes])
        # Row 0 is the mean. Row 1 + j keeps the mass at edge j from going negative.
        self._program = program = Program()
        self._rows = program.add_rows(np.full(len(edges) + 1, -INFINITY), np.append(0.0, edges == origin))
        self._mixes = program.add_rows(np.ones(len(edges) - 1), np.ones(len(edges) - 1))
        program.add_columns(
            np.full(len(self._rows), -self.penalty), self._rows[:, None], -np.ones((len(self._rows), 1))
        )
        self._offered: list[Array] = []
        self.offer(node.low, None)

    def offer(self, tails: Array, policy: DeterministicPolicy | None) -> bool:
        tails = tails.copy()
        starts = self._edges[:-1]
        sign = self.terms.sign
        for start, end in pairwise(self._edges):
            outward = tails[start:end][:: int(sign[start])]
            np.minimum.accumulate(outward, out=outward)
        if any(np.array_equal(tails, old) for old in self._offered):
            return False
        self._offered.append(tails)
        rows = [np.zeros_like(starts), self._rows[1:-1], self._rows[2:], self._mixes]
        scaled = tails / self._entry
        ends = (sign * scaled)[starts], -(sign * scaled)[self._edges[1:] - 1]
        entries = [np.add.reduceat(self._rise * scaled, starts), *ends, np.ones(len(starts))]
        costs = np.add.reduceat(self.terms.at(tails), starts)
        self._program.add_columns(costs, np.stack(rows, axis=1), np.stack(entries, axis=1))
        return True

    def propose(self, seconds: float) -> Proposal | None:
        program = self._program
        terms = self.terms
        edges = self._edges
        origin = self.grid.origin
        if not self._solve(program, seconds):
            return None
        duals = np.maximum(program.dual[self._rows], 0) / self._entry
        prices = duals[0] * self._rise
        prices[edges[:-1]] += duals[1:-1] * terms.sign[edges[:-1]]
        prices[edges[1:] - 1] -= duals[2:] * terms.sign[edges[:-1]]
        # Pooling neighbouring prices makes each block's best tails fall outward.
        size = np.maximum(np.abs(terms.step), 1e-100)
        for block in (slice(start, end) for start, end in pairwise(edges)):
            step = (terms.sign * size)[block]
            prices[block] = step * isotonic_regression(prices[block] / step, weights=size[block]).x
        weights = program.primal[len(self._rows) :].reshape(len(self._offered), -1)
        used = weights.any(axis=1)
        weights = np.repeat(weights[used], np.diff(edges), axis=1)
        points = np.array(self._offered)[used]
        tails = (weights * points).sum(axis=0)
        claims = (weights * terms.at(points)).sum(axis=0)
        down, up = np.split(tails / self._entry, [origin])
        masses = np.concatenate([np.diff(down, prepend=0), [1 - down[-1] - up[0]], -np.diff(up, append=0)])
        exits = self._entry * self.reachable(masses) + (1 - self._entry) * self.initial.masses
        return Proposal(program.objective, prices, Mixture(exits, exits), tails, claims)

    def reachable(self, masses: Array) -> Array:
        """Return the Markovian coin's exits for `masses`, which the program's tolerance may have spoilt."""
        stops, bets = self.flows(Mixture(masses, masses))
        return self.grid.exits(np.divide(stops, stops + bets, out=np.ones(len(bets)), where=bets > 0))

    def face(self, mixture: Mixture) -> tuple[Array, Array, Array]:
        used = mixture.masses > 0
        pieces = (np.flatnonzero(used)[:, None] == np.arange(len(used))).astype(float)
        return pieces, mixture.masses[used], np.stack([np.ones(len(pieces)), self._height[used]])

    def flows(self, mixture: Mixture) -> tuple[Array, Array]:
        """Return those of the Markovian coin. Masses that are only rounding are dropped."""
        origin = self.grid.origin
        tails = self.terms.tails(np.abs(mixture.masses))
        masses = np.where(mixture.masses > 1e-13 * np.insert(tails, origin, 1), mixture.masses, 0)
        law = Distribution.from_arrays(self.grid.wealth, masses / masses.sum())
        bets = Target(law, self.p, tolerance=1).visits(self.grid.wealth)
        return masses / masses.sum(), bets * self.grid.free
