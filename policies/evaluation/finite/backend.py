"""The evaluator's work in a finite game."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from casino_env import CasinoError, Game
from casino_env.common.arrays import Array, draw_from_rows, first_true
from casino_env.common.seeding import stream
from casino_env.finite.induction import positions_at, visits
from casino_env.finite.judge import Judge
from casino_env.finite.nodes import Ask, Nodes, cells_of
from casino_env.finite.rounded import Precision
from policies.evaluation.backend import Backend
from policies.evaluation.confirmation import confirm
from policies.evaluation.finite.sampling import Budget, sample, sample_table
from policies.evaluation.outcome import SMALLEST, Outcome, bracket_underflow
from policies.evaluation.simulation import (
    FUNCTION_CALLS,
    FUNCTION_SECONDS,
    Counts,
    Request,
    play_in_turn,
    play_through_wrappers,
)
from policies.reading.agent_policy import AgentReading, Options
from policies.reading.base import Reading, Recognised, reset_of, unmatched_assumption
from policies.reading.games import judge_env, read_for_game, refuse_another_game
from policies.reading.isolation import evaluation_mode, forbid_writes, seed_globals
from policies.reading.wrappers import Stack
from policies.solvers.solution import Solution
from policies.tables.actions import GameTable
from policies.tables.base import NotTabular, OwnPolicy
from policies.tables.thresholds import ThresholdTable, risk_neutral_table
from policies.tables.totals import SHARE_FOR_A_SCORE, totals_of

MOST_UNREACHED = 100_000  # A policy is asked at no more of the positions that its own play never reaches.


def answers_at(policy: Reading, positions: Array) -> Array:
    """For positions that its play reaches."""
    probabilities = policy.probabilities_at(positions)
    at = first_true(np.isnan(probabilities[:, 0]))
    if at is not None:
        policy.ask(tuple(positions[:, at]))  # It says why there is no answer.
        raise CasinoError(f"the policy had no answer at {policy.world.named(positions[:, at])}")
    return probabilities


def alike_for(policy: Reading, positions: Array) -> tuple[Array, Array]:
    """Return one of each group of positions that the policy cannot tell apart, and the group of each
    position.
    """
    is_read = np.isin(policy.world.coordinates, policy.columns)[:, None]
    _, first, groups = np.unique(cells_of(positions * is_read), return_index=True, return_inverse=True)
    return positions[:, first], groups


class AskedTable(GameTable):
    """A user's policy with no memory, in a game where it reaches too many positions to list."""

    def __init__(self, game: Game, policy: Reading) -> None:
        OwnPolicy.__init__(self, None)
        self.game = game
        self._policy = policy

    def _probabilities_at(self, positions: Array) -> Array:
        """The policy is asked in the order of time, as it will be in play, so that any memory shows."""
        order = np.argsort(positions[1], kind="stable")
        return self._ask(self._policy.probabilities_at, positions[:, order])[np.argsort(order)]

    def _sure_probabilities(self, positions: Array) -> Array:
        return self._ask(partial(answers_at, self._policy), positions)

    def _ask(self, ask: Ask, positions: Array) -> Array:
        if "total" in self._policy.columns:  # Hardly two positions are alike.
            probabilities = ask(positions)
        else:
            asked, groups = alike_for(self._policy, positions)
            probabilities = ask(asked)[groups]
        return self._policy.world.as_taken(probabilities, positions)


def read_table(policy: Reading, game: Game) -> GameTable:
    """Step by step, the policy is asked where its play can get."""
    world, is_timed = game._world, len(policy.columns) > 1
    lacking: list[Array] = []  # For each time and position, the probability of an action that it lacks.
    known = np.full(game.dynamics.allowed.shape, np.nan)

    def ask(positions: Array) -> Array:
        states = positions[0].astype(int)
        if is_timed:
            probabilities = answers_at(policy, positions)
        else:
            is_new = np.isnan(known[states, 0])
            if is_new.any():
                known[states[is_new]] = answers_at(policy, positions[:, is_new])
            probabilities = known[states]
        lacking.append((probabilities * ~game.dynamics.allowed[states]).sum(axis=1))
        return world.as_taken(probabilities, positions)

    def layers() -> Iterator[Array]:
        for states, mass, probabilities in visits(world, ask):
            lacked.append(float(mass @ lacking.pop()))
            layer = np.full(known.shape, np.nan)
            layer[states] = probabilities
            yield layer
        if world.is_endless and len(lacked) == world.steps:
            yield after_the_cut(world.steps - 1, layer)

    def after_the_cut(time: int, layer: Array) -> Array:
        """Endless play may get to further states. The bounds are closer if the choices there are known."""
        positions = positions_at(np.flatnonzero(np.isnan(layer[:, 0]))[:MOST_UNREACHED], time)
        layer = layer.copy()
        if positions.size:
            layer[positions[0]] = world.as_taken(policy.probabilities_at(positions), positions)
        return layer

    def only_layer() -> Array:
        """After a step that reaches no new state, none will. Later steps could only add to `lacked`."""
        unknown = known.size
        for layer in layers():
            known[:] = np.where(np.isnan(known), layer, known)
            before, unknown = unknown, int(np.isnan(known).sum())
            if unknown == before and not any(lacked):
                break
        return world.as_taken(known, positions_at(np.arange(len(known)), 0))

    lacked: list[float] = []
    if "total" in policy.columns:
        nodes = Nodes(world, ask)
        table = GameTable(game, nodes.policy)
        table._own_nodes = nodes
        lacked.append(float(nodes.reach(nodes.policy)[0] @ np.concatenate(lacking)))
    else:
        table = ThresholdTable.by_time(game, layers() if is_timed else [only_layer()])
    table.assumptions = dict(policy.assumptions)
    if sum(lacked):
        table.assumptions |= {
            "missing_actions": f"{sum(lacked):.3g} times an episode it chooses an action that the state "
            "lacks, and the first one that the state has is taken"
        }
    if is_timed and world.is_endless:
        rest = f"after step {world.steps}, it takes no action in a state that it did not take there before"
        table.assumptions |= {"rest": rest}
    if not is_timed and (unmatched := _unmatched(policy, table)):
        table.unmatched = unmatched
        table.assumptions |= unmatched_assumption(unmatched)
    return table


def _unmatched(policy: Reading, table: GameTable) -> float:
    """Return the probability of reaching a state for which a dict has only its default."""
    lacks = policy.lacks(positions_at(np.arange(len(table.game.states)), 0))
    if lacks is None or not lacks.any():
        return 0.0

    def until_then(positions: Array) -> Array:
        return table._probabilities_at(positions) * ~lacks[positions[0], None]

    return float(sum(mass @ lacks[states] for states, mass, _ in visits(table.game._world, until_then)))


def on_all_nodes(table: GameTable, policy: Reading) -> GameTable:
    """Return the table with the policy's choices in the nodes that its own play never reaches, too."""
    nodes = table.game._world.states()
    positions = nodes.positions
    probabilities = table._probabilities_at(positions)
    unknown = np.flatnonzero(np.isnan(probabilities[:, 0]))
    asked, groups = alike_for(policy, positions[:, unknown])
    if 0 < asked.shape[1] <= MOST_UNREACHED:
        probabilities[unknown] = policy.probabilities_at(asked)[groups]
    known = ~np.isnan(probabilities[:, 0])
    probabilities[~known] = np.arange(probabilities.shape[1]) == 0
    whole = GameTable(table.game, policy.world.as_taken(probabilities, positions))
    whole._known, whole.assumptions, whole.unmatched = known, table.assumptions, table.unmatched
    return whole


FOLLOWED_STEPS = 1000
WORK = 2.0  # For the bounds of a score, as in `Limit`.
AGENT_DECISIONS = 4_000_000  # By default, an agent's episodes that are played side by side have so many.


@dataclass
class GameBackend(Backend):
    problem: Game
    _judge: Judge | None = None
    _env_remark = ""

    def recognise(self, agent: Any, stack: Stack | None, options: Options) -> Recognised:
        view, self._env_remark = judge_env(self.problem, stack)
        self._judge = view.judge
        return read_for_game(agent, view, stack, options)

    def assumptions(self) -> dict[str, str]:
        return {"env": self._env_remark}

    def _follow(self, table: GameTable) -> None:
        """The steered check may have missed the paths that this policy takes."""
        judge = self._judge
        if judge:
            rng = stream(0, "check")
            with refuse_another_game(), seed_globals(0), forbid_writes():
                judge.play(
                    lambda at: int(draw_from_rows(table._probabilities_at(np.array(at)[:, None]), rng)[0]),
                    FOLLOWED_STEPS,
                )
            self._env_remark = judge.coverage

    def read(self, policy: Reading) -> GameTable:
        return read_table(policy, self.problem)

    def read_all(self, policy: Reading) -> GameTable:
        table = self.read(policy)
        if self.problem._world.is_small:
            return on_all_nodes(table, policy)
        return table

    def table_of(self, policy: GameTable) -> GameTable:
        table = copy(policy)
        table.game = self.problem
        return table

    def outcome(self, policy: GameTable, effort: float = 1, gap: float | None = None) -> Outcome:
        preferences = self.problem.preferences
        totals = totals_of(policy, preferences, Precision(SHARE_FOR_A_SCORE / effort, effort * WORK, gap))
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
        lengths = rng.multinomial(request.wanted, ending / ending.sum())
        steps = 1.0 + np.arange(len(ending))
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
            with suppress(NotTabular), seed_globals(request.seed):
                table = self.ask_as_needed(policy)
                with evaluation_mode(policy.source, gradients=True):
                    return sample(table._sure_probabilities, self.problem._world, request, budget)
        with seed_globals(request.seed):
            return play_in_turn(policy, request)

    def ask_as_needed(self, policy: Reading) -> GameTable:
        """Return the policy as a table that lists nothing. Raises `NotTabular` if it has a memory."""
        if policy.keeps_no_memory and not policy.is_wrapped:
            return AskedTable(self.problem, policy)
        return cast(GameTable, confirm(policy, partial(AskedTable, self.problem)))

    def references(self, best: Solution) -> dict[str, Recognised]:
        neutral = risk_neutral_table(self.problem)
        return {"the optimum": Recognised(best.policy), "the risk-neutral optimum": Recognised(neutral)}
