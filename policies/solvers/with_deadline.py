"""With a deadline, the reachable laws are the mixtures of plans, which backward induction finds."""

import math

import numpy as np
from numba import njit

from casino_env.arrays import Array
from casino_env.grid import Grid
from policies.solvers.program import INFINITY, Program
from policies.solvers.relaxation import Mixture, Moves, Node, Plan, Proposal, Relaxation
from policies.solvers.terms import Terms


class WithDeadline(Relaxation):
    """Each term has a row that mixes its points, and a row that links them to the plans' tail.

    Tails are measured in units of their ceiling, or 2^−T would drown in the solver's tolerance.
    """

    def __init__(self, grid: Grid, terms: Terms, gap: float) -> None:
        super().__init__(grid, terms)
        most = terms.at(self.ceiling)
        self.root = Node(-math.inf, self.floor, self.ceiling, most / self.ceiling)
        # A term too small to matter keeps the price of its chord and stays out of the program.
        self._chords = self.root.prices
        self._priced = np.abs(most) > gap / (20 * len(most))
        count = int(self._priced.sum())
        self._program = Program()
        self._links = self._program.add_rows(np.full(count, -INFINITY), np.zeros(count))
        self._mixes = self._program.add_rows(np.ones(count), np.ones(count))
        self._plan_rows = np.append(self._links, self._program.add_rows(np.ones(1), np.ones(1)))
        self._program.add_columns(np.full(count, -self.penalty), self._links[:, None], -np.ones((count, 1)))
        stay = self.best_payoff(np.zeros(len(grid.wealth)), ())[1]
        self.staying_out = Mixture(stay.masses, np.ones(1), (stay,))
        chasing = grid.free & ((grid.wealth < 0) | (grid.time == 0))
        self.least_risk = grid.exits(1.0 - chasing)[: grid.door].sum()

    def best_payoff(self, payoff: Array, moves: Moves) -> tuple[float, Plan]:
        fixed = np.array(moves, dtype=np.int64).reshape(-1, 3)
        value, bets, masses = _backward_induction(self.grid.free, payoff, self.p, self.grid.door, fixed)
        return value, Plan(np.packbits(bets), masses)

    def enter(self, node: Node) -> None:
        columns = self._program.columns
        points = np.flatnonzero(columns["term"] >= 0)
        plans = np.flatnonzero(columns["plan"])
        term, point = columns["term"][points], columns["point"][points]
        inside = (point >= node.low[term]) & (point <= node.high[term])
        self._program.allow(points, inside & (columns["entry"][points] == node.entry))
        self._entry, self._unit = node.entry, self.terms.sign * np.maximum(node.entry * self.ceiling, 1e-300)
        if node.moves and len(plans):
            time, x, bet = np.array(node.moves).T
            byte, bit = np.divmod(time * len(self.grid.wealth) + x, 8)
            played = np.stack([plan.bets[byte] for plan in columns["plan"][plans]]) >> (7 - bit) & 1
            self._program.allow(plans, (played == bet).all(axis=1))
        else:
            self._program.allow(plans, np.ones(len(plans), dtype=bool))
        self.offer(node.low, None)
        self.offer(node.high, None)

    def offer(self, tails: Array, plan: Plan | None) -> bool:
        program, terms = self._program, self.terms
        term, point = program.columns["term"], program.columns["point"]
        new = self._priced.copy()
        new[term[(term >= 0) & (point == tails[term]) & (program.columns["entry"] == self._entry)]] = False
        rows = np.stack([self._links, self._mixes], axis=1)[new[self._priced]]
        entries = np.stack([(tails - self.home) / self._unit, np.ones(len(tails))], axis=1)[new]
        labels = {"term": np.flatnonzero(new), "point": tails[new], "entry": self._entry}
        program.add_columns(terms.at(tails)[new], rows, entries, **labels)
        known = program.columns["plan"][program.columns["open"] & (program.columns["term"] < 0)]
        if plan is None or plan.masses.tobytes() in {old.masses.tobytes() for old in known if old}:
            return bool(new.any())
        links = -(terms.sign * (terms.tails(plan.masses) - self.home) / self.ceiling)[self._priced]
        program.add_columns(np.zeros(1), self._plan_rows[None], np.append(links, 1)[None], plan=plan)
        return True

    def propose(self, seconds: float) -> Proposal | None:
        program, terms = self._program, self.terms
        if not program.solve(seconds):
            return None
        prices = self._chords.copy()
        prices[self._priced] = np.maximum(program.dual[self._links], 0) / self._unit[self._priced]
        used, weights = program.columns[program.primal > 0], program.primal[program.primal > 0]
        is_plan, is_point = used["plan"].astype(bool), used["term"] >= 0
        shares = weights[is_plan] / weights[is_plan].sum()
        plans = tuple(used["plan"][is_plan])
        if self._entry < 1:
            shares, plans = np.append(self._entry * shares, 1 - self._entry), plans + self.staying_out.plans
        mixture = Mixture(shares @ np.stack([plan.masses for plan in plans]), shares, plans)
        tails, claims = (
            np.bincount(used["term"][is_point], (weights * used[name])[is_point], len(prices))
            for name in ("point", "cost")
        )
        program.forget_idle(30)
        return Proposal(program.objective + terms.constant, prices, mixture, tails, claims)

    def face(self, mixture: Mixture) -> tuple[Array, Array, Array]:
        return (
            np.stack([plan.masses for plan in mixture.plans]),
            mixture.weights,
            np.ones((1, len(mixture.plans))),
        )

    def flows(self, mixture: Mixture) -> tuple[Array, Array]:
        stops, bets = np.zeros((2, *self.grid.free.shape))
        for weight, plan in zip(mixture.weights, mixture.plans, strict=True):
            betting = np.unpackbits(plan.bets, count=stops.size).reshape(stops.shape).astype(float)
            arrivals = weight * self.grid.arrivals(1 - betting)
            stops, bets = stops + arrivals * (1 - betting), bets + arrivals * betting
        return stops, bets


@njit(cache=True)
def _backward_induction(
    free: Array, payoff: Array, p: float, door: int, fixed: Array
) -> tuple[float, Array, Array]:
    """The best expected payoff, where to bet for it, and the resulting exit law. Ties stop."""
    steps, width = free.shape
    forced = np.full(free.shape, -1, np.int8)
    for time, x, bet in fixed:
        forced[time, x] = bet
    bets = np.zeros(free.shape, np.bool_)
    values = payoff.copy()
    for t in range(steps - 2, -1, -1):
        for x in range(max(door - t, 2 - (door + t) % 2), min(width - 1, door + t + 1), 2):
            onward = p * values[x + 1] + (1 - p) * values[x - 1]
            bets[t, x] = onward > payoff[x] if forced[t, x] < 0 else forced[t, x] == 1
            values[x] = onward if bets[t, x] else payoff[x]
    here = np.zeros(width)
    masses = np.zeros(width)
    here[door] = 1.0
    for t in range(steps):
        for x in range(max(door - t, (door + t) % 2), min(width, door + t + 1), 2):
            if bets[t, x]:
                here[x + 1] += p * here[x]
                here[x - 1] += (1 - p) * here[x]
            else:
                masses[x] += here[x]
            here[x] = 0.0
    return values[door], bets, masses
