"""One student's version of a teacher's own assignment."""

import random
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast

import numpy as np

from casino_env import CasinoError, Distribution, Scenario
from casino_env.common.checks import prefix_errors, shown
from casino_env.problem import Problem, world_of
from experiments.files.games import label_of
from experiments.files.policy_files import read_policy
from experiments.files.scenario_files import changed, find_game, find_scenario
from experiments.files.spreadsheets.cells import to_number
from experiments.teaching.own_file import DEFINITION, OPTIMAL, Definition, filled, share_scale
from experiments.teaching.questions import (
    RIGHT,
    TOLERANCE,
    Assignment,
    Mark,
    Question,
    completed_policy,
    number_question,
    policy_from,
    table_question,
)
from policies import MarkovianCoin, Solution, root_rule, solve, tabulate
from policies.evaluation.evaluate import backend_of
from policies.evaluation.outcome import Outcome
from policies.tables.actions import Lookup

NEAR = 10  # Within so many tolerances in total variation, a policy reaches its target.


def build(definition: Definition, rng: random.Random) -> Assignment:
    drawn = definition.drawn(rng)
    settings = filled(definition.settings, drawn)
    parameters = {definition.kind: definition.problem, "settings": settings}
    with prefix_errors(str(definition.folder / DEFINITION)):
        version = Version(definition, _problem(definition, settings, drawn))
        questions, targets = [], {}
        for key, given in filled(definition.questions, drawn).items():
            with prefix_errors(f"questions.{key}"):
                if given["kind"] == "target":
                    targets[key] = version.target(given)
                questions.append(version.question(key, given, targets.get(key)))
    return Assignment(parameters | {"drawn": drawn, "targets": targets}, tuple(questions), version.problem)


def _problem(definition: Definition, settings: dict[str, Any], drawn: dict[str, Any]) -> Problem:
    name = definition.problem
    folder = definition.folder
    others = dict(settings)
    with prefix_errors(f"{definition.kind} or its settings"), TemporaryDirectory() as scratch:
        template = definition.template
        if template:
            folder = Path(scratch)
            name = Path(name).name
            (folder / name).write_text(filled(template, drawn), "utf-8")
        if definition.kind == "game":
            game = find_game(name, others.pop("start", None), others.pop("horizon", None), others, folder)
            if game.horizon is None and not game._world.is_small:
                raise CasinoError(
                    "this game has no horizon, and exact marks need one; add it under [settings]"
                )
            return game
        scenario = changed(find_scenario(name, folder), others)
        rules = scenario.rules
        if scenario.preferences.peak_weight or not (rules.deadline or (rules.max_win and rules.max_loss)):
            raise CasinoError("marks need a deadline or both table limits, and no peak_weight; change it")
        return scenario


class Version:
    """Makes the questions on one student's casino or game."""

    def __init__(self, definition: Definition, problem: Problem) -> None:
        self.folder = definition.folder
        self.is_students_copy = definition.student is not None
        self.problem = problem
        self.world = world_of(problem)
        self.optimum = cache(self._solved)  # Only an answer that needs it waits for it.

    def question(self, key: str, given: dict[str, Any], target: dict[float, float] | None) -> Question:
        if given["kind"] == "share":
            return self._share_question(key, *share_scale(given), given["tolerance"])
        if target is not None:
            return self._target_question(key, given, target)
        if given["kind"] == "value":
            value = self._value(self._policy(given["policy"]))
            hint = "Find the distribution of the outcome first, and then apply the preferences to it."
            return number_question(key, value, hint, tolerance=given["tolerance"])
        if given["policy"] == OPTIMAL:
            raise CasinoError("policy is optimal, and several distributions may be; ask for its value")
        law = self._chances(self._policy(given["policy"]))
        hint = "Follow the probability of each state, step by step."
        return table_question(key, law, hint, is_whole=True, tolerance=given["tolerance"])

    def target(self, given: dict[str, Any]) -> dict[float, float]:
        if "policy" in given:
            return self._chances(self._policy(given["policy"]))
        if self.is_students_copy:
            return {label_of(outcome): mass for outcome, mass in given["target"].items()}
        with prefix_errors("target"):
            if self.world.kind != "scenario" or not isinstance(given["target"], dict):
                raise CasinoError(
                    "this must be a table of probabilities by wealth, in a casino; or give a policy"
                )
            probabilities = {
                to_number(wealth): to_number(probability) for wealth, probability in given["target"].items()
            }
            law = Distribution.from_arrays([*probabilities], [*probabilities.values()])
            return {wealth: probability for wealth, probability in law.to_dict().items() if probability}

    def _share_question(self, key: str, zero_at: float, full_at: float, tolerance: float) -> Question:
        def mark(answer: Any) -> Mark:
            policy, remark = completed_policy(answer, self.problem, tolerance)
            value = self._value(policy)
            best = self.optimum().value
            if abs(best) <= TOLERANCE:  # A share of such an optimum means nothing.
                is_best = value >= best - TOLERANCE
                if is_best:
                    return RIGHT
                return (0.0, f"It is worth {value:.4f}, and more is possible.{remark}")
            share = 1 - (best - value) / abs(best)
            if share >= full_at - TOLERANCE:
                return 1.0, f"Right: {share:.1%} of the optimal value.{remark}"
            credit = 0.0
            if zero_at < full_at:
                credit = max(share - zero_at, 0) / (full_at - zero_at)
            return (
                credit,
                f"{share:.1%} of the optimal value; {full_at:.1%} is needed for all points.{remark}",
            )

        def model() -> Any:
            return self._policy(OPTIMAL).to_columns()

        return Question(key, mark, model=model, plain_answers=self._constant_policies)

    def _target_question(self, key: str, given: dict[str, Any], target: dict[float, float]) -> Question:
        def miss(policy: Any) -> float:
            law = self._chances(policy)
            return sum(abs(law.get(total, 0) - target.get(total, 0)) for total in {*law, *target}) / 2

        def mark(answer: Any) -> Mark:
            distance = miss(policy_from(answer, self.problem, rounding=given["tolerance"]))
            if distance <= NEAR * given["tolerance"]:
                return RIGHT
            return (0.0, f"It misses the target by {distance:.3g} in total variation.")

        if self.is_students_copy:
            return Question(key, mark)
        with prefix_errors("target"):
            if "policy" in given:
                policy = self._policy(given["policy"])
            else:
                policy = self._embedding(target)
            if miss(policy) > TOLERANCE:
                raise CasinoError("no policy reaches it under these rules; choose another")
        return Question(key, mark, model=policy.to_columns, plain_answers=self._constant_policies)

    def _embedding(self, target: dict[float, float]) -> Any:
        law = Distribution.from_arrays([*target], [*target.values()])
        casino = cast(Scenario, self.problem)
        if casino.rules.deadline:
            return root_rule(law, casino)
        return tabulate(MarkovianCoin(law, win_probability=casino.rules.win_probability), casino)

    def _policy(self, given: Any) -> Any:
        """Return the optimum, the table in a file, or one answer that is given in every state."""
        with prefix_errors("policy"):
            if given == OPTIMAL:
                return tabulate(self.optimum().policy, self.problem)
            if given in self.world.plain_answers:
                answer = given
            else:
                answer = label_of(given)
            if isinstance(given, str) and answer not in self.world.plain_answers:
                return read_policy(self.folder / given, self.problem)
            try:
                self.world.probabilities_of(answer)
            except (CasinoError, TypeError):
                raise CasinoError(
                    f'{shown(given)} is no policy; give one {self.world.answer_name}, a file or "optimal"'
                ) from None
            constant = Lookup.always(answer)
            constant.follows_the_env = True  # A state that lacks the action takes its first one.
            return tabulate(constant, self.problem)

    def _constant_policies(self) -> list[Any]:
        return [self._policy(answer).to_columns() for answer in self.world.plain_answers]

    def _solved(self) -> Solution:
        best = solve(self.problem, gap=TOLERANCE / 100)
        if best.upper_bound is None or best.upper_bound - best.value > TOLERANCE / 2:
            raise CasinoError("the optimum is not proved closely enough to mark by; make the problem smaller")
        return best

    def _outcome(self, policy: Any) -> Outcome:
        outcome = backend_of(self.problem).outcome(policy)
        if outcome.notes:
            raise CasinoError("this game has too many totals for exact marks; use a shorter horizon")
        return outcome

    def _value(self, policy: Any) -> float:
        return self._outcome(policy).value_to(self.problem.preferences)

    def _chances(self, policy: Any) -> dict[float, float]:
        outcomes, probabilities = self._outcome(policy).exit_law.atoms()
        return {
            label_of(str(np.round(x, 9))): float(p)
            for x, p in zip(outcomes, probabilities, strict=True)
            if p > 0
        }
