"""Assignment (c): the pre-committed, the naive and the sophisticated gambler."""

import random
from typing import Any

import numpy as np

from casino_env import Distribution, Scenario, get_scenario
from casino_env.problem import settings_of
from experiments.teaching.cpt import barberis_gambler
from experiments.teaching.questions import (
    RIGHT,
    Assignment,
    Mark,
    Question,
    decimal,
    number_question,
    policy_from,
    refuse_coins,
    same_play,
)
from policies import PolicyTable, Solution, solve, tabulate
from policies.evaluation.walk.exact import exact_outcome
from policies.evaluation.walk.tables import table_of_rule

# Without a course key, and with one.
POINTS = {"precommitted": (30, 20), "naive": (30, 20), "naive_value": (15, 40), "sophisticated": (25, 20)}
GREEDY = (
    "This policy is greedy: it weighs one more bet alone. "
    "A gambler values the distribution of her final wealth, after all later bets."
)


def _solved(scenario: Scenario, gambler: str) -> Solution:
    return solve(scenario, gambler=gambler, coins=False, gap=1e-9)


def _varied_gambler(rng: random.Random) -> Scenario:
    """Preferences and odds with which all three gamblers bet, and the pre-committed one differs."""
    while True:
        ranges = {
            "alpha_gain": (0.4, 1),
            "alpha_loss": (0.4, 1),
            "delta_gain": (0.4, 0.9),
            "delta_loss": (0.4, 0.9),
        }
        ranges |= {"loss_aversion": (0.8, 2.2), "win_probability": (0.4, 0.7)}
        scenario = get_scenario("barberis", **{key: decimal(rng, *ends) for key, ends in ranges.items()})
        wise = _solved(scenario, "sophisticated")
        if wise.value < 0.01:
            continue
        best = _solved(scenario, "precommitted")
        if best.value > wise.value + 0.01 and _solved(scenario, "naive").value < best.value - 0.01:
            return scenario


def build(rng: random.Random, varied: bool) -> Assignment:
    if varied:
        scenario = _varied_gambler(rng)
    else:
        scenario = barberis_gambler(rng)
    preferences = scenario.preferences
    best, naive, wise = (_solved(scenario, name) for name in ("precommitted", "naive", "sophisticated"))
    committed, naive_table, wise_table = (
        tabulate(solution.policy, scenario) for solution in (best, naive, wise)
    )

    def one_step(wealth: int) -> bool:
        bet = Distribution({wealth - 1: 0.5, wealth + 1: 0.5})
        return preferences.value(bet) <= float(preferences.sure_value(wealth))

    greedy = table_of_rule(one_step, scenario.rules)

    def read(answer: Any) -> PolicyTable:
        table = policy_from(answer, scenario, is_sure=True)
        refuse_coins(table)
        return table

    def unless_greedy(table: PolicyTable, hint: str) -> str:
        if np.array_equal(table.stop, greedy.stop):
            return GREEDY
        return hint

    def mark_policy(answer: Any) -> Mark:
        table = read(answer)
        value = preferences.value(exact_outcome(table, scenario.rules).exit_law)
        if value >= best.value - 1e-6:
            return RIGHT
        hint = "Backward induction fails here, since V is not an expectation. Try every deterministic policy."
        hint = f"Worth {value:.4f}, and a better policy exists. {hint}"
        return 0.5 * (value > 0.9 * best.value and not varied), unless_greedy(table, hint)

    def mark_naive(answer: Any) -> Mark:
        table = read(answer)
        if same_play(table, naive_table):
            return RIGHT
        if same_play(table, committed):
            return (
                0.0,
                "That is the policy that she chooses at the start. She chooses again in every state, "
                "and plays only the first move.",
            )
        hint = "When she chooses again, her reference point stays 0: add her wealth so far to each exit."
        return 0.0, unless_greedy(table, hint)

    def mark_sophisticated(answer: Any) -> Mark:
        table = read(answer)
        if not table.by_peak and np.array_equal(table.stop, wise_table.stop):
            return RIGHT
        hint = (
            "Work back from the last bet, valuing the exit distribution that her later selves produce. "
            "List every state, reached or not."
        )
        return 0.0, unless_greedy(table, hint)

    slips = {"That is what her first policy promised. Value what she really does.": best.value}
    questions = (
        Question("precommitted", mark_policy, model=committed.to_columns),
        Question("naive", mark_naive, model=naive_table.to_columns),
        number_question(
            "naive_value",
            naive.value,
            "Value the naive gambler's exit distribution, as seen from the start.",
            slips,
        ),
        Question("sophisticated", mark_sophisticated, model=wise_table.to_columns),
    )
    return Assignment({"scenario": settings_of(scenario)}, questions)
