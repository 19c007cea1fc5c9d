"""The reachable distributions for the search, as a linear program that grows by columns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from casino_env.common.arrays import Array
from policies.solvers.search.program import Program
from policies.solvers.search.terms import Terms

ROUNDING = 1e-13  # Relative allowance on the sums in a bound.
WORK_PER_ENTRY, WORK_PER_ROUND, WORK_PER_TERM = 2e-9, 4e-3, 4e-6
Moves = tuple[tuple[int, int, bool], ...]  # Fixed moves: (time, wealth index, whether to bet).


@dataclass(order=True)
class SearchNode:
    """The strategies whose tails lie between `low` and `high`, and that make these `moves`."""

    priority: float  # Minus the bound, so that a heap yields the most promising node.
    low: Array = field(compare=False)
    high: Array = field(compare=False)
    prices: Array = field(compare=False)  # Those that gave the bound.
    moves: Moves = field(default=(), compare=False)
    entry: float = field(default=1.0, compare=False)  # None of them makes the first bet more often.


@dataclass(frozen=True)
class DeterministicPolicy:
    """A strategy with no random choice. In a casino, `choices` is a packed table of where it bets."""

    choices: Array
    masses: Array

    @cached_property
    def key(self) -> bytes:
        return self.masses.tobytes()


@dataclass(frozen=True)
class Mixture:
    """A reachable distribution. It mixes `policies`, or else `weights` are its masses."""

    masses: Array
    weights: Array
    policies: tuple[DeterministicPolicy, ...] = ()


@dataclass(frozen=True)
class Proposal:
    """The program's solution. It mixes points of each term's graph, so `claims` can overstate the terms."""

    value: float
    prices: Array
    mixture: Mixture
    tails: Array
    claims: Array


class Reach(NamedTuple):
    """The least and the most that each tail can be, and the tails from which the program measures."""

    floor: Array
    ceiling: Array
    at_start: Array


class Relaxation(ABC):
    root: SearchNode
    initial: Mixture  # The search's first candidate. In a casino it stays out.
    work = 0.0  # What it has done so far, in about the seconds that one core needs, but by counting.

    can_shrink = False  # Whether thousands of best replies are quick enough for `shrinking`.

    def __init__(self, reach: Reach, terms: Terms) -> None:
        self.terms = terms
        self.floor, self.ceiling, self.at_start = reach
        # Breaking a row is dear but possible, so an empty node gets a low bound, not a failed program.
        self.penalty = 1e3 * float(np.abs(terms.at(self.ceiling)).sum())

    def narrowed(self, node: SearchNode, low: Array, high: Array) -> SearchNode:
        """Return the part of a node within these bounds."""
        low, high = self.terms.tightened(low, high)
        return replace(node, low=low, high=high)

    def is_playable(self, mixture: Mixture) -> bool:
        """Tell whether a table of floats can hold it."""
        return True

    def most_random(self, mixture: Mixture) -> tuple[int, int] | None:
        """Return the state whose move to fix next, in a search for deterministic policies."""
        return None

    def refine(self) -> bool:
        """Make the program finer, if it is coarse. The node must then be entered again."""
        return False

    def rebuild(self) -> bool:
        """Return the same, to be rid of the columns on which HiGHS has failed."""
        return False

    def resolve(self, gap: float) -> bool:
        """Return the same, if the program leaves out terms that now matter, with this much of the gap
        left.
        """
        return False

    def _solve(self, program: Program, seconds: float) -> bool:
        before = program.work
        is_solved = program.solve(seconds)
        self.work += (
            (program.work - before) * WORK_PER_ENTRY + WORK_PER_ROUND + len(self.floor) * WORK_PER_TERM
        )
        return is_solved

    @abstractmethod
    def best_payoff(self, payoff: Array, moves: Moves) -> tuple[float, DeterministicPolicy | None]:
        """Return the largest E payoff(S) of any strategy, path-dependent ones too, and a policy that gets
        it.
        """

    @abstractmethod
    def enter(self, node: SearchNode) -> None:
        """Restrict the program to a node."""

    @abstractmethod
    def offer(self, tails: Array, policy: DeterministicPolicy | None) -> bool:
        """Add columns for these points of the terms' graphs, and for the policy. Says if any is new."""

    @abstractmethod
    def propose(self, seconds: float) -> Proposal | None:
        """Solve the program; None if that fails."""

    @abstractmethod
    def face(self, mixture: Mixture) -> tuple[Array, Array, Array]:
        """Return the face around a mixture: its pieces' masses, their weights, and rows that those must
        keep.
        """

    @abstractmethod
    def table(self, mixture: Mixture) -> Array:
        """Return one randomized policy with the mixture's distribution."""
