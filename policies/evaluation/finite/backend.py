"""The evaluator's work in a finite game."""

from collections import Counter
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casino_env import Game
from casino_env.common.arrays import drawn_rows
from casino_env.common.meter import UNCOUNTED, metered
from casino_env.common.seeding import stream
from casino_env.cpt.preferences import value_of
from casino_env.distributions.lottery import distribution_of
from casino_env.finite.game import nodes_of
from casino_env.finite.judge import Disagreement, Judge
from policies.evaluation import simulation
from policies.evaluation.backend import Backend
from policies.evaluation.finite.tables import read_table
from policies.evaluation.outcome import Outcome
from policies.evaluation.simulation import Counts, Request, play_in_turn, play_through_wrappers
from policies.evaluation.underflow import SMALLEST, bracket_underflow
from policies.reading.agent_policy import AgentReading, Options
from policies.reading.base import Reading, Recognised
from policies.reading.finite.recognition import in_game, judged_view
from policies.reading.finite.view import doubt_the_game
from policies.reading.isolation.generators import seeded_globals
from policies.reading.isolation.writes import watching_writes
from policies.reading.wrappers.stack import Stack
from policies.solvers.solution import Solution
from policies.tables.actions import GameTable

FOLLOWED_STEPS = 1000


@dataclass
class GameBackend(Backend):
    problem: Game
    _judge: Judge | None = None
    _env_remark = ""

    def recognise(self, agent: Any, stack: Stack | None, options: Options) -> Recognised:
        view, self._env_remark = judged_view(self.problem, stack)
        self._judge = view.judge
        return in_game(agent, view, stack, options)

    def assumptions(self) -> dict[str, str]:
        return {"env": self._env_remark}

    def _follow(self, table: GameTable) -> None:
        """The steered check may have missed the paths that this policy takes."""
        if judge := self._judge:
            rng = stream(0, "check")
            try:
                with seeded_globals(0), metered(UNCOUNTED), watching_writes():
                    judge.play(
                        lambda at: int(drawn_rows(table._chances_at(np.array(at)[:, None]), rng)[0]),
                        FOLLOWED_STEPS,
                    )
                self._env_remark = judge.coverage
            except Disagreement as error:
                doubt_the_game(error)
                self._env_remark = "its env disagrees with the table"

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
        outcome = Outcome(distribution_of(nodes.outcomes, masses), np.zeros(0), float(reached.sum()), tosses)
        self._follow(policy)
        preferences, dynamics = self.problem.preferences, nodes.dynamics
        if slack := dynamics.error * self.problem.horizon:
            low, high = (
                float(value_of(preferences, nodes.outcomes + shift, masses)) for shift in (-slack, slack)
            )
            outcome = replace(outcome, method="bounded", bracket=(low, high))
        rarest_step = dynamics.probability.min() * policy.probabilities[policy.probabilities > 0].min()
        if reached[reached > 0].min() * rarest_step < SMALLEST:  # A path may have been lost anywhere.
            outcome = replace(outcome, visits=(np.array([-1, 1]), np.full(2, SMALLEST / 2)))
            outcome = bracket_underflow(outcome, nodes.outcomes[[0, -1]], preferences)
        return outcome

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
