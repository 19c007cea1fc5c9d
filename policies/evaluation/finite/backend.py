"""The evaluator's work in a finite game."""

from collections import Counter
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from casino_env import Game
from casino_env.common.seeding import stream
from casino_env.distributions.lottery import distribution_of
from casino_env.finite.game import nodes_of
from policies.evaluation import simulation
from policies.evaluation.backend import Backend
from policies.evaluation.finite.tables import read_table
from policies.evaluation.outcome import Outcome
from policies.evaluation.simulation import Counts, Request, play_in_turn, play_through_wrappers
from policies.reading.agent_policy import AgentReading, Options
from policies.reading.base import Reading, Recognised
from policies.reading.finite.recognition import in_game
from policies.reading.isolation.generators import seeded_globals
from policies.reading.wrappers.stack import Stack
from policies.solvers.solution import Solution
from policies.tables.actions import GameTable


@dataclass
class GameBackend(Backend):
    problem: Game

    def recognise(self, agent: Any, stack: Stack | None, options: Options) -> Recognised:
        return in_game(agent, self.problem, stack, options)

    def read(self, policy: Reading) -> GameTable:
        return read_table(policy, self.problem, everywhere=False)

    def read_all(self, policy: Reading) -> GameTable:
        return read_table(policy, self.problem, everywhere=True)

    def table_of(self, policy: GameTable) -> GameTable:
        table = copy(policy)
        table.game = self.problem
        return table

    def outcome(self, policy: GameTable) -> Outcome:
        nodes = nodes_of(self.problem)
        reached, masses = nodes.reach(policy.probabilities)
        tosses = float(reached @ ((policy.probabilities > 0).sum(axis=1) > 1))
        return Outcome(distribution_of(nodes.outcomes, masses), np.zeros(0), float(reached.sum()), tosses)

    def may_sample(self, policy: Reading) -> bool:
        return policy.keeps_no_memory and not policy.is_wrapped

    def sample(self, policy: GameTable, request: Request) -> Outcome:
        """The totals and the lengths are drawn from their exact distributions."""
        nodes, rng = nodes_of(self.problem), stream(request.seed, "simulation")
        reached, masses = nodes.reach(policy.probabilities)
        totals = rng.multinomial(request.wanted, masses / masses.sum())
        ending = np.maximum(-np.diff(np.bincount(nodes.time, reached), append=0), 0)
        lengths, steps = (
            rng.multinomial(request.wanted, ending / ending.sum()),
            np.arange(1.0, len(ending) + 1),
        )
        counts = Counts(Counter(dict(zip(nodes.outcomes.tolist(), totals.tolist(), strict=True))))
        tosses = (self.outcome(policy).expected_tosses or 0) * request.wanted
        return counts.outcome(0, np.array([lengths @ steps, lengths @ steps**2]), tosses)

    def play(self, policy: Reading, request: Request) -> Outcome:
        if isinstance(policy, AgentReading) and policy.is_wrapped:
            return play_through_wrappers(policy, request)
        with seeded_globals(request.seed):
            return play_in_turn(policy, request, simulation.AGENT_CALLS)

    def references(self, best: Solution) -> dict[str, Recognised]:
        nodes = nodes_of(self.problem)
        neutral = GameTable(self.problem, nodes.surely(nodes.risk_neutral_actions()))
        return {"the optimum": Recognised(best.policy), "the risk-neutral optimum": Recognised(neutral)}
