"""Questions, and the marking of answers that are numbers, tables or policies."""

import json
import math
import random
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casino_env import CasinoError, Game
from casino_env.problem import Problem, world_of
from experiments.files.game_policies import game_table_in
from experiments.files.policy_files import table_format
from experiments.files.spreadsheets.cells import to_number
from experiments.files.spreadsheets.json_sheets import sheet_from_json
from experiments.files.spreadsheets.sheets import Layout
from experiments.files.spreadsheets.tables import table_from_json
from policies import PolicyTable
from policies.tables.base import NoChoice

FULL_MARKS = 100
TOLERANCE = 1e-4
MOST_MISSING_ROWS = 10
Mark = tuple[float, str]  # The share of the points, and a hint.
RIGHT: Mark = (1.0, "Right.")


@dataclass(frozen=True)
class Question:
    key: str
    mark: Callable[[Any], Mark]
    credit: Callable[[Any], float] | None = None  # The share that a wrong answer earns with partial credit.
    model: Callable[[], Any] = lambda: None  # A right answer.
    plain_answers: Callable[[], list[Any]] = list  # Those that take no work.


@dataclass(frozen=True)
class Assignment:
    """One student's version."""

    parameters: dict[str, Any]
    questions: tuple[Question, ...]
    problem: Any = None  # Of an assignment in TOML.

    def key(self) -> dict[str, Any]:
        """Return a right answer to each question. A table or a policy is in JSON."""
        answers = {question.key: question.model() for question in self.questions}
        tables = {
            key: json.dumps(one, default=float) for key, one in answers.items() if isinstance(one, dict)
        }
        return answers | tables


def marked(question: Question, answer: Any, partial_credit: bool) -> Mark:
    try:
        share, hint = question.mark(answer)
        return question.credit(answer) if partial_credit and question.credit and share < 1 else share, hint
    except CasinoError as error:
        return 0.0, f"Cannot be marked: {error}."


def pick(rng: random.Random, low: int, high: int) -> int:
    """From `low` to `high`. Python keeps `random()`, and no other method, the same in every version."""
    return low + int(rng.random() * (high - low + 1))


def decimal(rng: random.Random, low: float, high: float, digits: int = 3) -> float:
    return pick(rng, round(low * 10**digits), round(high * 10**digits)) / 10**digits


def number_question(
    key: str, right: float, hint: str, slips: Mapping[str, float] | None = None, tolerance: float = TOLERANCE
) -> Question:
    """`slips` maps a hint to the number that its mistake gives."""

    def mark(answer: Any) -> Mark:
        value = to_number(answer)
        if math.isclose(value, right, abs_tol=tolerance):
            return RIGHT
        known = (
            text for text, wrong in (slips or {}).items() if math.isclose(value, wrong, abs_tol=tolerance)
        )
        return 0.0, next(known, _near_miss(value, right, tolerance) or hint)

    return Question(key, mark, model=lambda: right, plain_answers=lambda: [0])


def _near_miss(value: float, right: float, tolerance: float) -> str | None:
    """Return a hint if the method seems right."""
    if math.isclose(-value, right, abs_tol=tolerance):
        return "The size is right, but the sign is wrong."
    if value and any(value in (round(right, n), math.trunc(right * 10**n) / 10**n) for n in range(2, 10)):
        return f"It is rounded too much. Give it to within {tolerance:g}."
    return None


def table_question(
    key: str,
    right: Mapping[Any, float],
    hint: str,
    slips: Mapping[str, Mapping[Any, float]] | None = None,
    is_whole: bool = False,
    tolerance: float = TOLERANCE,
) -> Question:
    """The answer is an object of numbers keyed by outcome.

    If `right` is the whole table, all others are 0.
    """

    model = dict(right)
    has_whole_outcomes = all(outcome == int(outcome) for outcome in right)
    if not has_whole_outcomes:
        right = _merge_near(model, [*model], tolerance)

    def misses(given: Mapping[Any, float], expected: Mapping[Any, float], unlisted: float) -> list[Any]:
        if is_whole:
            outcomes = sorted({*expected, *given})
        else:
            outcomes = list(expected)
        return [
            k
            for k in outcomes
            if not math.isclose(given.get(k, unlisted), expected.get(k, 0), abs_tol=tolerance)
        ]

    def read(answer: Any) -> dict[float, float]:
        table = table_from_json(answer, Layout(key), "the answer", is_whole=has_whole_outcomes)
        if has_whole_outcomes:
            return table
        return _merge_near(table, [*model], tolerance)

    def mark(answer: Any) -> Mark:
        given = read(answer)
        unlisted = 0 if is_whole else math.nan
        wrong = misses(given, right, unlisted)
        if not wrong:
            return RIGHT
        near = [_near_miss(given.get(k, 0), right.get(k, 0), tolerance) for k in wrong]
        known = (text for text, values in (slips or {}).items() if not misses(given, values, unlisted))
        text = next(known, near[0] if all(near) else hint)
        return 0.0, f"The entry for {wrong[0]:g} is {'wrong' if wrong[0] in given else 'missing'}. {text}"

    def credit(answer: Any) -> float:
        # A 0 is no work, and earns nothing.
        counted = sum(abs(value) > TOLERANCE for value in right.values())
        return max(1 - len(misses(read(answer), right, 0)) / max(counted, 1), 0)

    return Question(key, mark, credit, lambda: model, lambda: [{"0": 1}])


def _merge_near(table: Mapping[float, float], outcomes: list[float], tolerance: float) -> dict[float, float]:
    """Move each entry to the outcome from which it was rounded.

    Outcomes that rounding can confuse count as one, the lowest of them.
    """
    known = np.sort(outcomes)
    is_apart = np.diff(known, prepend=-np.inf) > 2 * tolerance
    lowest = known[is_apart][np.cumsum(is_apart) - 1]
    merged: dict[float, float] = defaultdict(float)
    for outcome, probability in table.items():
        nearest = np.abs(known - outcome).argmin()
        if abs(known[nearest] - outcome) <= tolerance:
            outcome = float(lowest[nearest])
        merged[outcome] += probability
    return dict(merged)


def policy_from(answer: Any, problem: Problem, is_sure: bool = False, rounding: float = TOLERANCE) -> Any:
    """Return the answer as a table.

    If the right one `is_sure`, probabilities near 0 and 1 are read as those. A game's totals may be off by
    `rounding`.
    """
    try:
        return _policy_in(_within_tolerance(answer, is_sure), problem, rounding)
    except CasinoError:  # A probability just below 1 may lead to states that the answer rightly leaves out.
        return _policy_in(_within_tolerance(answer, is_sure=True), problem, rounding)


def _policy_in(
    answer: Any, problem: Problem, rounding: float, added: Sequence[Mapping[str, Any]] = ()
) -> Any:
    layout, read = table_format(problem)
    layout = replace(layout, trusts_unnamed=True)  # The handouts say which probabilities they ask for.
    sheet = sheet_from_json(answer, layout, "the answer")
    names = layout.names(sheet.header)
    columns = [
        [*cells, *(row.get(name) for row in added)] for name, cells in zip(names, sheet.columns, strict=True)
    ]
    sheet = replace(sheet, columns=columns, places=[*sheet.places, *[0] * len(added)])
    if isinstance(problem, Game):  # A stake that the student cannot afford leaves, as the handouts say.
        return game_table_in(sheet, problem, follows_the_env=True, rounding=rounding)
    return read(sheet, problem)


def completed_policy(answer: Any, problem: Any, rounding: float) -> tuple[Any, str]:
    """Return the same, where each of a few missing rows takes the state's first action.

    A remark names them.
    """
    world = world_of(problem)
    added = list[dict[str, Any]]()
    try:
        return policy_from(answer, problem, rounding=rounding), ""
    except NoChoice as error:
        first = missing = error
    while len(added) < MOST_MISSING_ROWS:
        state = missing.position.get("state")
        action = 0
        if state is not None:
            action = problem.actions[problem.dynamics.taken[problem.states.index(state), 0]]
        added.append(
            {
                **missing.position,
                "action": action,
                "probability": 1,
                "stop_probability": 1,
                "bet_probability": 0,
            }
        )
        try:
            policy = _policy_in(_within_tolerance(answer, is_sure=True), problem, rounding, added)
        except NoChoice as error:
            missing = error
        except CasinoError:  # The answer is not in rows, so none can be added.
            break
        else:
            where = ", ".join(f"{name} {first.position[name]}" for name in world.coordinates[:2])
            return policy, f" {len(added)} missing row(s) took the first action, beginning with {where}."
    raise first


def _within_tolerance(answer: Any, is_sure: bool) -> Any:
    """A probability may miss 0 or 1 by as much as any other number, also on the outside."""
    if isinstance(answer, dict):
        return {
            key: part if key == "total" else _within_tolerance(part, is_sure) for key, part in answer.items()
        }
    if isinstance(answer, list):
        return [_within_tolerance(part, is_sure) for part in answer]
    if isinstance(answer, float) and (is_sure or not 0 <= answer <= 1):
        return next((end for end in (0, 1) if abs(answer - end) <= TOLERANCE), answer)
    return answer


def first_difference(table: PolicyTable, right: PolicyTable) -> str | None:
    """Name a state that the right policy reaches, and where the stop probability is beyond the tolerance."""
    is_off = (np.abs(table.stop - right.stop) > TOLERANCE) & (right.grid.arrivals(right.stop) > 0)
    if not is_off.any():
        return None
    states = right.grid.states(is_off)
    at = int(np.argmin(states["peak"] * 100 + np.abs(states["wealth"])))
    names = ("wealth", "peak") if right.by_peak else ("wealth",)
    return ", ".join(f"{name} {states[name][at]}" for name in names)


def same_play(table: PolicyTable, other: PolicyTable) -> bool:
    """Tell whether the two end with the same distribution."""
    return bool(np.abs(table.grid.exits(table.stop) - other.grid.exits(other.stop)).sum() < 10 * TOLERANCE)


def tosses_coins(table: PolicyTable) -> bool:
    return bool((table.grid.arrivals(table.stop) * np.minimum(table.stop, 1 - table.stop)).sum() > 1e-9)


def refuse_coins(table: PolicyTable) -> None:
    if tosses_coins(table):
        raise CasinoError("this gambler's policy is deterministic; use stop probabilities of 0 and 1 only")
