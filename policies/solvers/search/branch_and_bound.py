"""Branch and bound for the pre-committed optimum of a bounded casino or a finite game.

A node is a box of tail probabilities. For any prices, no strategy within it is worth more than

    max E φ(S) + Σ max (term − price · tail),

with the first maximum over all strategies and the others over the box. Only this bound closes a
node. The linear program merely suggests prices and strategies, so its failures cannot mislead.
"""

import heapq
import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from casino_env.common.arrays import Array
from casino_env.cpt.preferences import sides
from casino_env.cpt.weighting import CustomWeighting
from policies.solvers.limit import Limit
from policies.solvers.search.mixtures import Mixtures
from policies.solvers.search.polish import climb, polish
from policies.solvers.search.relaxation import ROUNDING, Mixture, Moves, Proposal, Relaxation, SearchNode
from policies.solvers.search.shrinking import gap_to_chord, shrunk

CLIMB_EVERY, CLIMB_ROUNDS = 20, 30  # A local search starts from every so many proposals.
# A box that shrinks to this share of its gap to the chord is solved again, and not split.
WORTH_RESOLVING = 0.9


class Search:
    def __init__(self, model: Relaxation, gap: float, moves: Moves = ()) -> None:
        """With `moves` that must be made, only deterministic policies are allowed."""
        self._model = model
        self._terms = terms = model.terms
        self._gap, self._coins = gap, not moves
        self.failed_programs = 0
        self.best = self._model.initial
        self.value = self._playable = terms.value(self.best.masses)
        root = replace(model.root, moves=moves)  # A copy, since it shrinks.
        self._open = [root]
        self._closed = -math.inf
        if moves:  # Boxes that hold no deterministic policy but staying out are dropped.
            self._closed = self.value
        self._proposals = 0
        self._last_failed: SearchNode | None = None

    @property
    def upper_bound(self) -> float:
        # The first node's bound falls while it is explored, perhaps below its two children's in the heap.
        return max([self._closed, *(-node.priority for node in self._open[:3])])

    def run(self, limit: Limit, done: Callable[["Search"], object] = lambda search: False) -> None:
        """Search until the gap closes, the limit is reached or `done` says so.

        `best` is then the best distribution.
        """
        self._limit, self._done = limit, done
        self._started = time.monotonic()
        while self._open and -self._open[0].priority > self.value + self._gap:
            node = self._open[0]  # It stays in the heap meanwhile, so `upper_bound` holds throughout.
            children = self._explore(node)
            heapq.heappop(self._open)
            if not children:
                self._closed = max(self._closed, -node.priority)
            for child in children:
                heapq.heappush(self._open, child)
            if self._must_stop():
                break

    def table(self) -> Array:
        """Return the policy of the best distribution, with its last digits polished."""
        if self._coins:
            self._consider(polish(self._model, self.best), margin=-1e-14)
        return self._model.table(self.best)

    @property
    def spent(self) -> float:
        """The share of the limit that has been used."""
        return self._limit.spent(self._started, self._model.work)

    def _must_stop(self) -> bool:
        return self.spent > 1 or bool(self._done(self))

    def _explore(self, node: SearchNode) -> list[SearchNode]:
        """Lower the node's bound by generating columns, then split it if that is not enough."""
        self._model.enter(node)
        self._price(node, node.prices)
        while -node.priority > self.value + self._gap:
            proposal = self._model.propose(self._started + self._limit.seconds - time.monotonic())
            if proposal is None:
                if self._must_stop():
                    return [node]
                if self._last_failed is not node and self._model.rebuild():
                    self._last_failed = node
                    return [node]
                self.failed_programs += 1
                return []
            if self._coins:
                self._consider(proposal.mixture)
            # Prices between the program's and the best so far converge in far fewer rounds.
            news = self._price(node, 0.3 * proposal.prices + 0.7 * node.prices)
            news |= self._price(node, proposal.prices)
            duality_gap = -node.priority - proposal.value
            lead = proposal.value - self.value - self._gap
            if duality_gap + lead <= 0:
                break
            stalled = not news or duality_gap < self._gap / 100
            if self._model.resolve(duality_gap + lead):
                return [node]
            if stalled or duality_gap < lead:
                if self._is_too_coarse(proposal, duality_gap) and self._model.refine():
                    return [node]
                children = self._narrow(node, proposal, 0 if stalled else duality_gap)
                if children is not None:
                    return children
            if self._must_stop():
                return [node]
        return []

    def _narrow(self, node: SearchNode, proposal: Proposal, duality_gap: float) -> list[SearchNode] | None:
        """Return what replaces a node whose program overstates. None if more columns may yet settle it."""
        if time.monotonic() > self._started + self._limit.seconds:
            return [node]
        if self._proposals % CLIMB_EVERY == 0:
            self._climb_from(proposal.mixture)
        self._proposals += 1
        if -node.priority <= self.value + self._gap:
            return []
        if self._shrink(node):
            if self._is_possible(node):
                return [node]
            return []
        children = self._split(node, proposal, duality_gap)
        if children:
            return children
        if duality_gap:
            return None
        self._climb_from(proposal.mixture)  # The last chance for this node to give its value.
        return []

    def _climb_from(self, mixture: Mixture) -> None:
        if self._coins and mixture.policies:
            self._consider(climb(self._model, mixture, CLIMB_ROUNDS, self._gap / 10))

    def _shrink(self, node: SearchNode) -> bool:
        """Drop the parts of the box that cannot beat the best value. Says if that changed much."""
        if not isinstance(self._model, Mixtures) or not self._model.can_shrink:
            return False
        target = self.value + 0.9 * self._gap
        before = gap_to_chord(self._terms, node.low, node.high).sum()
        low, high = shrunk(self._model, node, target, self._started + self._limit.seconds)
        if (low == node.low).all() and (high == node.high).all():
            return False
        self._closed = max(self._closed, target)
        if (low <= high).all():
            smaller = self._model.narrowed(node, low, high)
            low, high, node.entry = smaller.low, smaller.high, smaller.entry
        node.low, node.high = low, high
        if not self._is_possible(node):
            node.priority = -target
            return True
        return bool(gap_to_chord(self._terms, low, high).sum() < WORTH_RESOLVING * before)

    def _is_possible(self, node: SearchNode) -> bool:
        """A deterministic policy cannot make the first bet rarely, and staying out has been considered."""
        return bool((node.low <= node.high).all()) and (self._coins or node.entry == 1)

    def _is_too_coarse(self, proposal: Proposal, duality_gap: float) -> bool:
        """Tell whether the proposal overstates mostly since its policies have other tails than its points."""
        at_points = self._terms.constant + self._terms.at(proposal.tails).sum()
        mismatch = at_points - self._terms.value(proposal.mixture.masses)
        return at_points - self.value > self._gap / 2 and mismatch > max(
            proposal.value - at_points, 4 * duality_gap
        )

    def _price(self, node: SearchNode, prices: Array) -> bool:
        """Bound the node at these prices, and add the columns that they favour. Says if any is new."""
        payoff, policy = self._model.best_payoff(self._terms.payoff(prices), node.moves)
        payoff = node.entry * payoff + (1 - node.entry) * float(prices @ self._model.at_start)
        surplus, tails = self._terms.best_response(prices, node.low, node.high)
        size = abs(payoff) + np.abs(surplus).sum() + np.abs(prices * tails).sum()
        bound = self._terms.constant + payoff + surplus.sum() + ROUNDING * size
        if bound < -node.priority:
            node.priority, node.prices = -float(bound), prices
        if policy:
            self._consider(Mixture(policy.masses, np.ones(1), (policy,)))
        return self._model.offer(tails, policy)

    def _split(self, node: SearchNode, proposal: Proposal, duality_gap: float) -> list[SearchNode]:
        """Two nodes that cut off the proposal, if it overstates by more than `duality_gap`."""
        terms, duality_gap = self._terms, max(duality_gap, self._gap / 100)
        excess = np.maximum(proposal.claims - terms.at(proposal.tails), 0)
        gains_by_chance = not self._coins and terms.value(proposal.mixture.masses) - self.value > excess.sum()
        if gains_by_chance and (state := self._model.most_random(proposal.mixture)):
            return [replace(node, moves=(*node.moves, (*state, bet))) for bet in (False, True)]
        if excess.sum() < duality_gap or node.entry < 1e-150:
            return []
        # Bounds spread along a side, so splitting at the median of its excess halves the duality gap.
        chain = next(chain for chain in terms.chains if np.argmax(excess) in chain)
        excess *= np.isin(np.arange(len(excess)), chain)
        worst = int(np.searchsorted(np.cumsum(excess), excess.sum() / 2))
        low = node.low.copy()
        high = node.high.copy()
        width = node.high[worst] - node.low[worst]
        low[worst] = high[worst] = np.clip(
            proposal.tails[worst], low[worst] + width / 1000, high[worst] - width / 10
        )
        halves = self._model.narrowed(node, node.low, high), self._model.narrowed(node, low, node.high)
        return list(filter(self._is_possible, halves))

    def _consider(self, mixture: Mixture, margin: float = 1e-13) -> None:
        """Keep a better strategy. The margin lets ties go to the earlier one, and so to stopping."""
        value = self._terms.value(mixture.masses)
        if value > self._playable + margin and self._model.is_playable(mixture):
            self._playable, self.best = value, mixture
        self.value = max(self.value, value)


def why_open(search: Search) -> str:
    """Return the cause of a gap that is left. It is empty if the limit was reached."""
    if search.spent > 1:
        return ""
    if any(isinstance(side.weight, CustomWeighting) for side in sides(search._terms.preferences)):
        return "of a function of your own, the bound knows only that it increases"
    if search.failed_programs:
        return f"HiGHS failed on {search.failed_programs} of its linear programs"
    return "the search found no way to tighten it"
