"""What the search needs to know of the ±1 walk."""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from casino_env.common.arrays import Array
from casino_env.walk.grid import Grid
from policies.embeddings.target import fall, scale
from policies.solvers.search.mixtures import Mixtures
from policies.solvers.search.relaxation import (
    DeterministicPolicy,
    Mixture,
    Moves,
    Reach,
    Relaxation,
    SearchNode,
)
from policies.solvers.search.terms import Terms
from policies.solvers.walk.induction import best_reply, best_values, concave_majorants

WORK_PER_STATE, WORK_PER_BATCHED_STATE = 2e-9, 2e-10
RAREST_ENTRY = 1e-14  # A stop probability cannot hold a rarer one.


class OnGrid(Relaxation):
    def _walk_on(self, grid: Grid, terms: Terms) -> Reach:
        self.grid, self.p = grid, grid.rules.win_probability
        down, up = grid.crossings()
        crossing = np.append(down, up)[terms.gaps]
        direction = np.where(terms.gaps < len(down), -1, 1)
        if terms.objective.peaks.size:
            crossing = np.append(crossing, up)
            direction = np.append(direction, np.ones(len(up)))
        crossing = np.clip(crossing * (1 + 1e-12), 1e-300, 1)
        outward = direction == terms.sign
        at_start = np.where(outward, 0.0, 1.0)  # The tails of staying out.
        floor = np.where(outward, 0, 1 - crossing)
        ceiling = np.where(outward, crossing, 1)
        return Reach(floor, ceiling, at_start)

    @cached_property
    def least_risk(self) -> float:
        """The least probability of a loss after a sure first bet: that of never stopping while behind."""
        grid = self.grid
        if not grid.rules.deadline:
            return (1 - self.p) * float(fall(np.array(grid.origin - 1), self.p))
        chasing = grid.free & ((grid.wealth < 0) | (grid.time == 0))
        return float(grid.exits(1.0 - chasing)[: grid.origin].sum())

    def narrowed(self, node: SearchNode, low: Array, high: Array) -> SearchNode:
        """Return the part of a node within these bounds.

        Every first bet risks a loss, so a small bound on the probability of losing also bounds `entry`, the
        probability of the first bet. Weighting gives value even to such strategies, so the program measures
        tails in units of `entry`, or they would drown in its tolerance.
        """
        low, high = self.terms.tightened(low, high)
        below = int(np.searchsorted(self.terms.gaps, self.grid.origin - 1))
        at_start, entry = self.at_start, node.entry
        if at_start[below]:
            risk = 1 - low[below]
        else:
            risk = high[below]
        if 0 < risk < self.least_risk:
            entry = max(16.0 ** math.ceil(math.log(risk / self.least_risk, 16) + 1e-9), 16.0**-125)
        low = np.maximum(low, at_start * (1 - entry))
        high = np.minimum(high, np.maximum(at_start, entry * self.root.high))
        return replace(node, low=low, high=high, entry=entry)

    def is_playable(self, mixture: Mixture) -> bool:
        entering = np.delete(self.terms.objective.split(mixture.masses)[0], self.grid.origin).sum()
        return not 0 < entering < RAREST_ENTRY

    def most_random(self, mixture: Mixture) -> tuple[int, int] | None:
        tossed = np.minimum(*self.flows(mixture))
        if tossed.max() > 0:
            return divmod(int(tossed.argmax()), tossed.shape[1])
        return None

    def table(self, mixture: Mixture) -> Array:
        stops, bets = self.flows(mixture)
        return np.divide(stops, stops + bets, out=np.ones(stops.shape), where=bets > 0)

    @abstractmethod
    def flows(self, mixture: Mixture) -> tuple[Array, Array]:
        """Return the expected numbers of stops, and of bets, in each state."""


class CasinoMixtures(OnGrid, Mixtures):
    def __init__(self, grid: Grid, terms: Terms, gap: float) -> None:
        self.can_shrink = not terms.objective.peaks.size
        nothing = np.zeros(len(terms.objective.staying_out()))  # Ties stop, so its best reply stays out.
        super().__init__(self._walk_on(grid, terms), terms, gap, (grid.rules.deadline or 0) + 1, nothing)

    def best_payoff(self, payoff: Array, moves: Moves) -> tuple[float, DeterministicPolicy]:
        fixed = np.array(moves, dtype=np.int64).reshape(-1, 3)
        value, bets, masses = best_reply(self.grid, self.terms.objective, payoff, fixed)
        self.work += bets.size * WORK_PER_STATE
        return value, DeterministicPolicy(np.packbits(bets), masses)

    def best_payoffs(self, payoffs: Array) -> Array:
        """Only that expectation for each row of `payoffs`, which has no part for the peak."""
        if not self.grid.rules.deadline:
            return concave_majorants(payoffs, scale(self.grid.wealth, self.p), self.grid.origin)
        self.work += len(payoffs) * self._steps**2 * WORK_PER_BATCHED_STATE
        # Fixed moves could only lower them.
        return best_values(self._steps, payoffs, self.p, self.grid.origin)

    def _obey(self, policies: Array, moves: Moves) -> Array:
        if not moves or not len(policies):
            return super()._obey(policies, moves)
        time, x, bet = np.array(moves).T
        byte, bit = np.divmod(time * len(self.grid.wealth) + x, 8)
        played = np.stack([policy.choices[byte] for policy in policies]) >> (7 - bit) & 1
        return (played == bet).all(axis=1)

    def flows(self, mixture: Mixture) -> tuple[Array, Array]:
        if self.terms.objective.peaks.size:
            free = self.grid.free_by_peak()
        else:
            free = self.grid.free
        stops, bets = np.zeros((2, *free.shape))
        for weight, policy in zip(mixture.weights, mixture.policies, strict=True):
            betting = np.unpackbits(policy.choices, count=stops.size).reshape(stops.shape).astype(float)
            arrivals = weight * self.grid.arrivals(1 - betting)
            stops = stops + arrivals * (1 - betting)
            bets = bets + arrivals * betting
        return stops, bets
