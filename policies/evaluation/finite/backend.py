"""The evaluator's work in a finite game."""

from collections import Counter
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from casino_env import Game
from casino_env.common.arrays import drawn_rows
from casino_env.common.seeding import stream
from casino_env.finite.judge import Judge
from casino_env.finite.rounded import Precision
from policies.evaluation.backend import Backend
from policies.evaluation.confirmation import confirmed
from policies.evaluation.finite.sampling import Budget, sample, sample_table
from policies.evaluation.finite.tables import AskedTable, on_all_nodes, read_table
from policies.evaluation.outcome import Outcome
from policies.evaluation.simulation import (
    FUNCTION_CALLS,
    FUNCTION_SECONDS,
    Counts,
    Request,
    play_in_turn,
    play_through_wrappers,
)
from policies.evaluation.underflow import SMALLEST, bracket_underflow
from policies.reading.agent_policy import AgentReading, Options
from policies.reading.base import Reading, Recognised, reset_of
from policies.reading.finite.recognition import in_game, judged_view
from policies.reading.finite.view import refusing_another_game
from policies.reading.isolation.generators import seeded_globals
from policies.reading.isolation.modes import evaluating
from policies.reading.isolation.writes import forbid_writes
from policies.reading.wrappers.stack import Stack
from policies.solvers.solution import Solution
from policies.tables.actions import GameTable
from policies.tables.base import NotTabular
from policies.tables.thresholds import risk_neutral_table
from policies.tables.totals import SHARE_FOR_A_SCORE, totals_of

FOLLOWED_STEPS = 1000
WORK = 2.0  # For the bounds of a score, as in `Limit`.
AGENT_DECISIONS = 4_000_000  # By default, an agent's episodes that are played side by side have so many.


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
            with refusing_another_game(), seeded_globals(0), forbid_writes():
                judge.play(
                    lambda at: int(drawn_rows(table._chances_at(np.array(at)[:, None]), rng)[0]),
                    FOLLOWED_STEPS,
                )
            self._env_remark = judge.coverage

    def read(self, policy: Reading) -> GameTable:
        return read_table(policy, self.problem)

    def read_all(self, policy: Reading) -> GameTable:
        table = self.read(policy)
        return on_all_nodes(table, policy) if self.problem._world.is_small else table

    def table_of(self, policy: GameTable) -> GameTable:
        table = copy(policy)
        table.game = self.problem
        return table

    def outcome(self, policy: GameTable, effort: float = 1) -> Outcome:
        preferences = self.problem.preferences
        totals = totals_of(policy, preferences, Precision(SHARE_FOR_A_SCORE / effort, effort * WORK))
        self._follow(policy)
        outcome = Outcome(
            totals.law, np.zeros(0), float(totals.lengths.sum()), totals.tosses, value=totals.value
        )
        if totals.note:
            outcome = replace(outcome, notes=(totals.note,))
        if totals.bracket:
            outcome = replace(outcome, method="bounded", bracket=totals.bracket)
        if totals.rarest < SMALLEST:  # A path may have been lost anywhere.
            outcome = replace(outcome, visits=(np.array([-1, 1]), np.full(2, SMALLEST / 2)))
            outcome = bracket_underflow(outcome, self.problem._world.bounds(), preferences)
        return outcome

    def may_sample(self, policy: Reading) -> bool:
        return policy.keeps_no_memory and not policy.is_wrapped

    def sample(self, policy: GameTable, request: Request) -> Outcome:
        """In a small game, the totals and the lengths are drawn from their exact distributions."""
        if not self.problem._world.is_small:
            return sample_table(policy, self.problem, request)
        totals = totals_of(policy, self.problem.preferences, Precision(SHARE_FOR_A_SCORE, WORK))
        rng = stream(request.seed, "simulation")
        self._follow(policy)
        outcomes, masses = totals.law.atoms()
        exits = rng.multinomial(request.wanted, masses / masses.sum())
        ending = np.maximum(-np.diff(totals.lengths, append=0), 0)
        lengths, steps = rng.multinomial(request.wanted, ending / ending.sum()), 1.0 + np.arange(len(ending))
        counts = Counts(Counter(dict(zip(outcomes.tolist(), exits.tolist(), strict=True))))
        tosses = (totals.tosses or 0) * request.wanted
        return counts.outcome(0, np.array([lengths @ steps, lengths @ steps**2]), tosses)

    def play(self, policy: Reading, request: Request) -> Outcome:
        if isinstance(policy, AgentReading) and policy.is_wrapped:
            return play_through_wrappers(policy, request)
        budget = Budget(FUNCTION_CALLS * request.effort**2, FUNCTION_SECONDS)
        if isinstance(policy, AgentReading):
            budget = Budget(AGENT_DECISIONS * request.effort)
        if not reset_of(policy.source):
            # With no memory, many episodes can be played side by side, which is far quicker.
            with suppress(NotTabular), seeded_globals(request.seed):
                table = self.ask_as_needed(policy)
                with evaluating(policy.source, gradients=True):
                    return sample(table._sure_chances, self.problem._world, request, budget)
        with seeded_globals(request.seed):
            return play_in_turn(policy, request)

    def ask_as_needed(self, policy: Reading) -> GameTable:
        """Return the policy as a table that lists nothing. Raises `NotTabular` if it has a memory."""
        if policy.keeps_no_memory and not policy.is_wrapped:
            return AskedTable(self.problem, policy)
        return cast(GameTable, confirmed(policy, partial(AskedTable, self.problem)))

    def references(self, best: Solution) -> dict[str, Recognised]:
        neutral = risk_neutral_table(self.problem)
        return {"the optimum": Recognised(best.policy), "the risk-neutral optimum": Recognised(neutral)}
