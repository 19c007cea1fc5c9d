"""What the one evaluator needs of each kind of problem."""

from abc import ABC, abstractmethod
from typing import Any

from casino_env.problem import Problem
from policies.evaluation.outcome import Outcome
from policies.evaluation.simulation import Request
from policies.reading.agent_policy import Options
from policies.reading.base import Reading, Recognised
from policies.reading.wrappers import Stack
from policies.solvers.solution import Optimum, Solution
from policies.tables.actions import GameTable
from policies.tables.stops import PolicyTable

AnyTable = PolicyTable | GameTable


class Backend(ABC):
    problem: Problem
    needs_a_casino = False  # Whether a model's own env counts only if it holds our casino.

    @abstractmethod
    def recognise(self, agent: Any, stack: Stack | None, options: Options) -> Recognised: ...

    @abstractmethod
    def read(self, policy: Reading) -> AnyTable:
        """Return a user's policy as a table, at least wherever its play can get."""

    def read_all(self, policy: Reading) -> AnyTable:
        """Return the same, and also where its play never gets."""
        return self.read(policy)

    @abstractmethod
    def table_of(self, policy: Any) -> AnyTable:
        """Return one of our policies as a table with the same outcome. Raises `NotTabular` if it has none."""

    @abstractmethod
    def outcome(self, policy: Any, effort: float = 1, gap: float | None = None) -> Outcome:
        """Of one of our policies, with no simulation."""

    @abstractmethod
    def may_sample(self, policy: Reading) -> bool:
        """Tell whether a simulation may play the policy's table in its place."""

    @abstractmethod
    def sample(self, policy: Any, request: Request) -> Outcome:
        """A simulation of one of our policies."""

    @abstractmethod
    def play(self, policy: Reading, request: Request) -> Outcome:
        """A simulation that asks a user's policy for every move."""

    @abstractmethod
    def references(self, best: Solution) -> dict[str, Recognised]:
        """Return the policies that a study shows beside a user's own, by their names."""

    def assumptions(self) -> dict[str, str]:
        return {}

    def notes(self, outcome: Outcome, best: Optimum) -> list[str]:
        return []
