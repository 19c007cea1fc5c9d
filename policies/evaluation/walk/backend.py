"""The evaluator's work in the casino."""

import math
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casino_env import CasinoError, HouseRules, Scenario
from casino_env.common.arrays import Array
from casino_env.common.seeding import stream
from casino_env.cpt.preferences import sides
from casino_env.envs.config import EnvConfig
from casino_env.envs.vector import EnvBatch
from casino_env.problem import TooManyStates, world_of
from casino_env.walk.rules import MAX_RULE, SAFETY_CAP
from policies.embeddings.azema_yor import AzemaYor
from policies.embeddings.coin import MarkovianCoin
from policies.embeddings.root import root_rule
from policies.evaluation.backend import Backend
from policies.evaluation.outcome import Outcome
from policies.evaluation.simulation import (
    Request,
    play_in_envs,
    play_in_turn,
    play_through_wrappers,
)
from policies.evaluation.walk.exact import exact_outcome
from policies.evaluation.walk.kernels import jump_between_peaks, play_table
from policies.evaluation.walk.tables import Stops, exact_form, read_table, table_of
from policies.reading.agent_policy import AgentReading, Options
from policies.reading.base import Reading, Recognised
from policies.reading.casino import CasinoView, read_for_casino
from policies.reading.wrappers import Stack
from policies.solvers.solution import Optimum, Solution
from policies.tables.base import MemorylessPolicy, Policy
from policies.tables.stops import PolicyTable

ENDLESS_BETS = "The expected number of bets is infinite: the exit wealth has no finite variance."
FAR_STATES = (
    f"beyond wealth ±{SAFETY_CAP:,} the policy changes smoothly, "
    "since it was read only at wealths 0.1% apart "
    "(the bracket misses a rule that singles out a far wealth; set max_win and max_loss to have all read)"
)


def notes(outcome: Outcome, scenario: Scenario, best: Optimum) -> list[str]:
    found = _on_the_cut(outcome, scenario)
    if outcome.leans_on_credit:
        beside = ", so the optimum leaves it out and it has no regret or share"
        if scenario.rules.max_win:
            beside = ""
        found.append(
            "This strategy relies on unlimited credit: "
            "it plays on through losses of any depth until it wins them back, "
            f"and makes infinitely many bets on average. It is not uniformly integrable{beside}."
        )
    elif outcome.expected_bets == math.inf and not outcome.unfinished:
        found.append(
            ENDLESS_BETS
            if outcome.exit_law.second_moment > 1e6
            else "It makes infinitely many bets on average."
        )
    is_cut = outcome.method == "cut off" or outcome.episodes
    if is_cut and isinstance(best, Solution) and (tail := best.exit_law.gain_tail):
        reach = max(len(outcome.peak_tail) - 1, tail.start)
        hidden = sides(scenario.preferences)[0].beyond(tail.starting_at(reach))
        found.append(
            f"Wealth was followed up to {reach:,}. "
            f"The optimum earns {hidden:.3g} of its {best.value:.3g} beyond that, "
            "so the cut can hide that much."
        )
    return found


def _on_the_cut(outcome: Outcome, scenario: Scenario) -> list[str]:
    share = f"A fraction of {outcome.unfinished:.3g} of episodes"
    is_infinite = outcome.value is not None and math.isinf(outcome.value)
    if outcome.underflow:
        return []
    if outcome.method == "limit" and outcome.unfinished and outcome.expected_bets == math.inf:
        effect = "which these preferences give a finite value"
        if is_infinite:
            effect = "so the value is infinite"
        return [f"{share} never ends: the odds carry her away for ever, {effect}."]
    if outcome.method == "limit" and is_infinite:
        return ["These preferences give this tail of the exits an infinite value, like every power tail."]
    if outcome.method == "limit":
        return [f"Play goes beyond wealth ±{SAFETY_CAP:,}. The value is its limit with no cut, in a bracket."]
    if outcome.method == "cut off":
        return [
            f"{share} was cut off at the edge of the table, and counts as leaving there. "
            "The value is that of the cut game; set max_win and max_loss for a game that ends."
        ]
    if outcome.episodes and outcome.unfinished:
        if scenario.rules.is_bounded:
            cause = "by a wrapper"
        else:
            cause = f"after {SAFETY_CAP:,} bets"
        return [
            f"{share} was cut off {cause}, and counts as leaving there. The value is that of the cut game."
        ]
    return []


NUM_ENVS = 1024


@dataclass
class CasinoBackend(Backend):
    problem: Scenario
    needs_a_casino = True

    def recognise(self, agent: Any, stack: Stack | None, options: Options) -> Recognised:
        return read_for_casino(agent, self.problem, stack, options)

    def read(self, policy: Reading) -> PolicyTable:
        return read_table(Stops(policy, self.problem.rules), self.problem.rules)

    def table_of(self, policy: Policy) -> PolicyTable:
        return table_of(policy, self.problem.rules)

    def outcome(self, policy: Policy, effort: float = 1, gap: float | None = None) -> Outcome:
        rules = self.problem.rules
        outcome = exact_outcome(exact_form(policy, rules), rules, self.problem.preferences)
        if outcome.far_states:
            return replace(outcome, assumptions={"far_states": FAR_STATES})
        return outcome

    def may_sample(self, policy: Reading) -> bool:
        return not policy.is_wrapped

    def sample(self, policy: Policy, request: Request) -> Outcome:
        if isinstance(policy, MemorylessPolicy):
            with suppress(TooManyStates):
                table = self.table_of(policy)
                return play_table(table, request.wanted, request.seed, request.threads, request.progress)
        if isinstance(policy, AzemaYor) and _can_jump(policy, self.problem.rules):
            return jump_between_peaks(policy, request.wanted, request.seed)
        policy = copy(policy)  # An evaluation depends on its own seed alone.
        policy.seed(request.seed)
        return play_in_env(policy, self.problem, "drawdown", request)  # It reads the entries that it needs.

    def play(self, policy: Reading, request: Request) -> Outcome:
        if not isinstance(policy, AgentReading):
            return play_in_turn(policy, request)
        if policy.may_interleave and not policy.is_wrapped and isinstance(policy.view, CasinoView):
            envs = BareEnvs(policy.view.config, min(NUM_ENVS, request.wanted), request.seed)
            return play_in_envs(policy.act, envs, policy.world, request)
        return play_through_wrappers(policy, request)

    def references(self, best: Solution) -> dict[str, Recognised]:
        """A deadline cuts off the two embeddings that do not watch the clock, and adds the Root rule."""
        rules, found = self.problem.rules, {}
        cut = (
            f"The house ends play after {rules.deadline} bets, before this rule has finished embedding the "
            "distribution."
        )
        suffix = ""
        remarks: tuple[str, ...] = ()
        if rules.deadline:
            suffix = " (cut off)"
            remarks = (cut,)
        for name, rule in (("coin", MarkovianCoin), ("azema-yor", AzemaYor)):
            with suppress(CasinoError):  # An optimum that needs unlimited credit has no embedding.
                found[name + suffix] = Recognised(
                    rule(best.exit_law, win_probability=rules.win_probability), remarks
                )
        if rules.deadline:
            with suppress(CasinoError):
                found["root"] = Recognised(root_rule(best.exit_law, self.problem))
        return found

    def notes(self, outcome: Outcome, best: Optimum) -> list[str]:
        return notes(outcome, self.problem, best)


def _can_jump(rule: AzemaYor, rules: HouseRules) -> bool:
    deep_losses = rule.law.at_most(rule.target.window[0] - 1) > 1e-20
    return rules == HouseRules(win_probability=rule.target.p) and not rule.mirror and not deep_losses


def play_in_env(
    policy: Policy, scenario: Scenario, observation: str, request: Request, num_envs: int = NUM_ENVS
) -> Outcome:
    """Ask one of our policies for every move."""

    def act(observations: Array, masks: None, memory: Any, starts: Array) -> tuple[Array, Any]:
        return policy.predict(observations, memory, starts)

    config = EnvConfig(scenario, "utility", observation, max_episode_steps=MAX_RULE)
    envs = BareEnvs(config, min(num_envs, request.wanted), request.seed)
    return play_in_envs(act, envs, world_of(scenario), request)


class BareEnvs:
    """Casinos with no wrappers, as `Envs`."""

    def __init__(self, config: EnvConfig, count: int, seed: int | None) -> None:
        self._batch, self.count = EnvBatch(config, count), count
        self._rng = stream(seed, "simulation")

    def reset(self) -> None:
        self._starts = np.ones(self.count, dtype=bool)

    def observe(self) -> Array:
        return self._batch.observe()

    def masks(self) -> None:
        return None

    def starts(self) -> Array:
        return self._starts

    def step(self, actions: Array) -> None:
        self._cut = self._batch.step(actions, self._rng).truncated

    def finished(self) -> tuple[Array, Array, Array]:
        self._starts = self._batch.over.copy()
        positions = self._batch.states[:, self._starts].astype(np.int64)
        is_cut = self._cut[self._starts]
        self._batch.restart(self._rng, self._starts)
        return np.flatnonzero(self._starts), positions, is_cut
