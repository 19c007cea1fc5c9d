"""Assignment (b): the two embeddings."""

import random
from dataclasses import replace
from fractions import Fraction
from itertools import compress
from typing import Any

import numpy as np

from casino_env import CasinoError, Distribution, get_scenario
from experiments.files.spreadsheets.cells import to_number
from experiments.teaching.questions import (
    RIGHT,
    TOLERANCE,
    Assignment,
    Mark,
    Question,
    first_difference,
    number_question,
    pick,
    policy_from,
    same_play,
    table_question,
)
from policies import AzemaYor, MarkovianCoin, PolicyTable, peak_bound, tabulate
from policies.evaluation.walk.exact import exact_outcome
from policies.evaluation.walk.tables import table_of_rule
from policies.tables.base import NoChoice

# Without a course key, and with one.
POINTS = {
    "expected_bets": (10, 10),
    "coin": (25, 25),
    "levels": (30, 30),
    "peak_tail": (15, 15),
    "drawdown_table": (20, 20),
}
# The limits are wider than any student's distribution, so that she never meets them.
TABLE = replace(get_scenario("table-limit", max_win=6, max_loss=6), name="the fair walk")
EVERY_VISIT = (
    "These are Azéma–Yor's stop probabilities, but a table uses them on every visit, "
    "and the rule uses each only once. "
    "Find the distribution of how each peak ends, and embed that with the Markovian formula."
)


def _on_every_visit(rule: AzemaYor) -> PolicyTable:
    floors = rule.floors(6, -6)
    return table_of_rule(lambda wealth, peak: floors.coin_at(np.array(wealth), np.array(peak)), TABLE.rules)


def build(rng: random.Random, varied: bool) -> Assignment:
    while True:
        probabilities = _centred_law(rng, 12 if varied else 5)
        law = Distribution(probabilities)
        rule = AzemaYor(law)
        repeated = _on_every_visit(rule)
        # The usual mistake must give a wrong result.
        if exact_outcome(repeated, TABLE.rules).exit_law.total_variation(law) > 0.02:
            break
    peaks = np.arange(1, max(probabilities) + 1)
    bound = peak_bound(law, peaks)
    levels = rule.levels()

    coin = tabulate(MarkovianCoin(law), TABLE)
    drawdown = tabulate(rule, TABLE)

    def read(answer: Any) -> PolicyTable:
        try:
            return policy_from(answer, TABLE)
        except NoChoice as error:
            wealth = error.position["wealth"]
            end = min(max(wealth, min(probabilities)), max(probabilities))
            if wealth != end:
                raise CasinoError(f"it bets on at wealth {end}, where μ ends; stop there for sure") from None
            raise

    def mark_coin(answer: Any) -> Mark:
        table = read(answer)
        if table.by_peak:
            return 0.0, "The Markovian coin reads only the wealth."
        miss = exact_outcome(table, TABLE.rules).exit_law.total_variation(law)
        state = first_difference(table, coin)
        if miss < 5 * TOLERANCE or not state:
            return RIGHT
        return 0.0, f"It is off at {state}. A wealth is visited many times: use μ(x) / (μ(x) + g(x))."

    def mark_levels(answer: Any) -> Mark:
        given = _levels(answer)
        wrong = [
            peak for peak in range(max(probabilities)) if not _same(given.get(peak, {}), dict(levels[peak]))
        ]
        hint = (
            "Its levels are the atoms x with ψ(x) below peak + 1, down to the highest one with ψ(x) ≤ peak."
        )
        if wrong:
            return (1 - len(wrong) / max(probabilities), f"Peak {wrong[0]} is wrong. {hint}")
        return RIGHT

    def mark_table(answer: Any) -> Mark:
        table = read(answer)
        outcome = exact_outcome(table, TABLE.rules)
        if table.by_peak and not first_difference(table, drawdown):
            return RIGHT
        if outcome.exit_law.total_variation(law) > 5 * TOLERANCE:
            if not table.by_peak:
                return 0.0, f"It is off at {first_difference(table, coin)}, and it has to read the peak."
            hint = EVERY_VISIT if same_play(table, repeated) else "Check how the time under this peak ends."
            return 0.0, f"It is off at {first_difference(table, drawdown)}. {hint}"
        if np.abs(outcome.peak_tail[peaks] - bound).max() > 5 * TOLERANCE:
            return (
                0.25,
                "It embeds μ, but its peak falls short of Azéma–Yor's. The table has to read the peak.",
            )
        return RIGHT

    def model_of(table: PolicyTable) -> dict[str, list[Any]]:
        columns = table.to_columns()
        is_listed = [
            min(probabilities) <= wealth <= max(probabilities) and peak <= max(probabilities)
            for wealth, peak in zip(columns["wealth"], columns.get("peak", columns["wealth"]), strict=True)
        ]
        return {name: [*compress(cells, is_listed)] for name, cells in columns.items()}

    exits = dict(zip(peaks.tolist(), law.at_least(peaks), strict=True))
    tails = {"That is P(S ≥ n). She can reach n and still leave with less.": exits}
    questions = (
        number_question("expected_bets", law.second_moment, "Wealth² − time is a martingale."),
        Question("coin", mark_coin, model=lambda: model_of(coin)),
        Question(
            "levels", mark_levels, model=lambda: {peak: levels[peak] for peak in range(max(probabilities))}
        ),
        table_question(
            "peak_tail",
            dict(zip(peaks.tolist(), bound, strict=True)),
            "Use the Blackwell–Dubins bound.",
            tails,
        ),
        Question("drawdown_table", mark_table, model=lambda: model_of(drawdown)),
    )
    return Assignment(
        {"law": {wealth: str(probability) for wealth, probability in probabilities.items()}}, questions
    )


def _centred_law(rng: random.Random, most: int) -> dict[int, Fraction]:
    while True:
        counts = {wealth: pick(rng, 0, most) for wealth in range(-4, 5)}
        if counts[4] and sum(wealth * count for wealth, count in counts.items()) == 0:
            return {
                wealth: Fraction(count, sum(counts.values())) for wealth, count in counts.items() if count
            }


def _levels(answer: Any) -> dict[int, dict[int, float]]:
    try:
        return {
            int(to_number(peak, whole=True)): {
                int(to_number(level, whole=True)): to_number(coin) for level, coin in pairs
            }
            for peak, pairs in answer.items()
        }
    except (AttributeError, TypeError, ValueError):
        raise CasinoError('write the levels like {"0": [[-1, 0.5], [-3, 1]], "1": [[-1, 1]]}') from None


def _same(given: dict[int, float], right: dict[int, float]) -> bool:
    """Levels with a probability of 0, and those below the last, make no difference."""
    return all(
        abs(given.get(k, 0) - right.get(k, 0)) <= TOLERANCE for k in {*given, *right} if k >= min(right)
    )
