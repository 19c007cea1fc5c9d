"""The reachable distributions as mixtures of deterministic policies. Only wide tables use another form.

The best value found comes from such a mixture. A local search adds the best reply to the present slopes, and
reweights the mixture by Newton's method.
"""

import math
from abc import abstractmethod

import numpy as np

from casino_env.common.arrays import Array
from policies.solvers.search.knots import Knots
from policies.solvers.search.program import INFINITY, Program
from policies.solvers.search.relaxation import (
    DeterministicPolicy,
    Mixture,
    Moves,
    Proposal,
    Reach,
    Relaxation,
    SearchNode,
)
from policies.solvers.search.terms import Terms

COARSE_GAP = 1e-3  # Of the largest term. A long deadline is first solved as if for this gap.
# A column that has been idle for this many solves is dropped. Many small boxes need a lean program.
IDLE_AT_THE_ROOT, IDLE_IN_A_BOX = 30, 8
COARSE_FROM = 64  # A shorter deadline than this has a price for every term from the start.


class Mixtures(Relaxation):
    """Each block of terms has a row that mixes its points, and each knot one that links them to the policies.

    Tails are measured in units of their ceiling, or 2^−T would drown in the solver's tolerance.
    """

    def __init__(self, reach: Reach, terms: Terms, gap: float, steps: int, first_payoff: Array) -> None:
        """`steps` says how far apart the knots may be. The best reply to `first_payoff` is tried first."""
        super().__init__(reach, terms)
        most = terms.at(self.ceiling)
        self.root = SearchNode(-math.inf, self.floor, self.ceiling, most / self.ceiling)
        self._chords, self._sizes = self.root.prices, np.abs(most)
        first = self.best_payoff(first_payoff, ())[1]
        self.initial = Mixture(first.masses, np.ones(1), (first,))
        self._steps = steps
        self._spacing = float(self._steps > COARSE_FROM)
        self._resolution = max(gap, COARSE_GAP * self._sizes.max() * self._spacing)
        self._gap = gap
        self._build()

    def _build(self) -> None:
        # A term too small to matter keeps the price of its chord and stays out of the program.
        priced = self._sizes > self._resolution / (20 * len(self._sizes))
        self._knots = knots = Knots(self.terms, priced, self._chords, self._spacing, self._steps)
        self._units = np.maximum(knots.gathered(self.ceiling), 1e-300)
        count = len(knots.members)
        self._program = program = Program(knots.members.shape[1])
        self._links = program.add_rows(np.full(count, -INFINITY), np.zeros(count))
        self._mixes = program.add_rows(np.ones(count), np.ones(count))
        self._policy_rows = np.append(self._links, program.add_rows(np.ones(1), np.ones(1)))
        program.add_columns(np.full(count, -self.penalty), self._links[:, None], -np.ones((count, 1)))

    def refine(self) -> bool:
        if self._knots.are_all_terms:
            return False
        self._spacing /= 2
        return self.rebuild()

    def resolve(self, gap: float) -> bool:
        if self._resolution <= max(gap, self._gap):
            return False
        self._resolution = max(gap / 30, self._gap)
        return self.rebuild()

    def rebuild(self) -> bool:
        policies = [policy for policy in self._program.columns["policy"] if policy]
        self._build()
        for policy in policies:
            self._add_policy(policy)
        return True

    @abstractmethod
    def best_payoff(self, payoff: Array, moves: Moves) -> tuple[float, DeterministicPolicy]: ...

    @abstractmethod
    def best_payoffs(self, payoffs: Array) -> Array:
        """Only the expectation, for each row of `payoffs`."""

    def _obey(self, policies: Array, moves: Moves) -> Array:
        """Tell whether each of the policies makes the fixed moves."""
        return np.ones(len(policies), dtype=bool)

    def enter(self, node: SearchNode) -> None:
        columns = self._program.columns
        points = np.flatnonzero(columns["block"] >= 0)
        policies = np.flatnonzero(columns["policy"])
        terms = self._knots.members[columns["block"][points]]
        point = columns["point"][points]
        inside = ((point >= node.low[terms]) & (point <= node.high[terms])).all(axis=1)
        self._program.allow(points, inside & (columns["entry"][points] == node.entry))
        self._entry = node.entry
        if node.high is self.root.high:
            self._idle = IDLE_AT_THE_ROOT
        else:
            self._idle = IDLE_IN_A_BOX
        self._program.allow(policies, self._obey(columns["policy"][policies], node.moves))
        self.offer(node.low, None)
        self.offer(node.high, None)

    def offer(self, tails: Array, policy: DeterministicPolicy | None) -> bool:
        has_new_points = self._add_points(tails)
        columns = self._program.columns
        known = columns["policy"][columns["open"] & (columns["block"] < 0)]
        if policy is None or any(old and old.key == policy.key for old in known):
            return has_new_points
        self._add_policy(policy)
        return True

    def _add_points(self, tails: Array) -> bool:
        knots, columns = self._knots, self._program.columns
        points = tails[knots.members]
        old = np.flatnonzero((columns["block"] >= 0) & (columns["entry"] == self._entry))
        blocks = columns["block"][old]
        new = np.ones(len(points), dtype=bool)
        new[blocks[(columns["point"][old] == points[blocks]).all(axis=1)]] = False
        units = np.maximum(self._entry * self._units, 1e-300)
        own, following = knots.parts(self.terms.sign * (tails - self.at_start))
        rows = np.column_stack([self._links, self._links[knots.following], self._mixes])
        entries = np.column_stack([own / units, following / units[knots.following], np.ones(len(own))])
        worth = (self.terms.at(tails)[knots.members] * knots.real)[new]
        labels = {"block": np.flatnonzero(new), "point": points[new], "worth": worth, "entry": self._entry}
        self._program.add_columns(worth.sum(axis=1), rows[new], entries[new], **labels)
        return bool(new.any())

    def _add_policy(self, policy: DeterministicPolicy) -> None:
        outward = self.terms.sign * (self.terms.tails(policy.masses) - self.at_start)
        entries = np.append(-self._knots.gathered(outward) / self._units, 1)
        self._program.add_columns(np.zeros(1), self._policy_rows[None], entries[None], policy=policy)

    def propose(self, seconds: float) -> Proposal | None:
        program, terms, knots = self._program, self.terms, self._knots
        if not self._solve(program, seconds):
            return None
        at_knots = np.maximum(program.dual[self._links], 0) / np.maximum(self._entry * self._units, 1e-300)
        prices, priced = self._chords.copy(), knots.members[knots.real]
        prices[priced] = terms.sign[priced] * knots.spread(at_knots)
        used = program.columns[program.primal > 0]
        weights = program.primal[program.primal > 0]
        is_policy = used["policy"].astype(bool)
        shares = weights[is_policy] / weights[is_policy].sum()
        policies = tuple(used["policy"][is_policy])
        if self._entry < 1:
            shares = np.append(self._entry * shares, 1 - self._entry)
            policies += self.initial.policies
        mixture = Mixture(shares @ np.stack([policy.masses for policy in policies]), shares, policies)
        points = used[used["block"] >= 0]
        mixed = weights[used["block"] >= 0, None] * knots.real[points["block"]]
        owners = knots.members[points["block"]].ravel()
        tails = np.bincount(owners, (mixed * points["point"]).ravel(), len(prices))
        claims = np.bincount(owners, (mixed * points["worth"]).ravel(), len(prices))
        program.forget_idle(self._idle)
        return Proposal(program.objective + terms.constant, prices, mixture, tails, claims)

    def face(self, mixture: Mixture) -> tuple[Array, Array, Array]:
        return (
            np.stack([policy.masses for policy in mixture.policies]),
            mixture.weights,
            np.ones((1, len(mixture.policies))),
        )
