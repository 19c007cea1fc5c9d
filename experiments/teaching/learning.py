"""Assignment (d): why an RL agent misses the optimum, and how to fix it."""

import random
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from casino_env import Distribution, Scenario, get_scenario
from casino_env.cpt.preferences import expansion_of
from casino_env.problem import settings_of
from experiments.teaching.questions import (
    RIGHT,
    Assignment,
    Mark,
    Question,
    decimal,
    pick,
    policy_from,
    same_play,
    table_question,
    tosses_coins,
)
from policies import PolicyTable, Solution, evaluate, solve, tabulate
from policies.evaluation.walk.exact import exact_outcome

# Without a course key, and with one.
POINTS = {"utility_policy": (25, 15), "gradient": (25, 45), "policy": (50, 40)}
TARGET = 0.95
SWAPPED = "These look like the probabilities of betting. Give those of stopping, which are 1 minus these."


def _usual_gambler(rng: random.Random) -> Scenario:
    limit = pick(rng, 8, 12)
    ranges = {"alpha_gain": (0.58, 0.62), "alpha_loss": (0.78, 0.82), "loss_aversion": (1, 1.04)}
    preferences = {key: decimal(rng, low, high, 2) for key, (low, high) in ranges.items()}
    return get_scenario("table-limit", max_win=limit, max_loss=limit, **preferences)


def _varied_gambler(rng: random.Random) -> Scenario:
    """Preferences with which playing is only just worthwhile, with weighting and without."""
    while True:
        limit = pick(rng, 6, 16)
        delta = decimal(rng, 0.55, 0.8)
        ranges = {"alpha_gain": (0.4, 0.8), "alpha_loss": (delta + 0.08, 0.92), "loss_aversion": (0.85, 1.5)}
        preferences = {key: decimal(rng, low, high) for key, (low, high) in ranges.items()}
        scenario = get_scenario(
            "table-limit", max_win=limit, max_loss=limit, delta_gain=delta, delta_loss=delta, **preferences
        )
        if _unweighted(scenario).value > 0.01 and _has_optimum_between(scenario, 0.02, 0.08):
            return scenario


def _has_optimum_between(scenario: Scenario, low: float, high: float) -> bool:
    """A rough solution settles most cases, far sooner than a fine one."""
    for gap in (1e-2, 1e-6):
        best = solve(scenario, gap=gap)
        if best.value >= high or best.value + gap <= low:
            return False
        if low + 1e-6 < best.value < high - gap:
            return True
    return best.value > low


def _unweighted(scenario: Scenario) -> Solution:
    return solve(get_scenario(scenario, delta_gain=1, delta_loss=1))


def _swapped(table: PolicyTable) -> PolicyTable:
    """Return the policy that bets where this one stops."""
    return PolicyTable(table.grid, 1 - table.stop)


def build(rng: random.Random, varied: bool) -> Assignment:
    if varied:
        scenario = _varied_gambler(rng)
    else:
        scenario = _usual_gambler(rng)
    preferences = scenario.preferences
    plain = cache(lambda: _unweighted(scenario))
    unweighted = replace(preferences, delta_gain=1, delta_loss=1)
    percents = {
        -2: pick(rng, 5, 15),
        -1: pick(rng, 30, 40),
        1: pick(rng, 15, 25),
        2: pick(rng, 5, 10),
        3: pick(rng, 1, 4),
    }
    probabilities = {
        wealth: percent / 100
        for wealth, percent in sorted((percents | {0: 100 - sum(percents.values())}).items())
    }
    wealth, masses = Distribution(probabilities).atoms()

    def utility(table: PolicyTable) -> float:
        return unweighted.value(exact_outcome(table, scenario.rules).exit_law)

    def mark_utility(answer: Any) -> Mark:
        table = policy_from(answer, scenario, is_sure=True)
        best = plain().value - 1e-6
        value = utility(table)
        if value >= best:
            return RIGHT
        hint = "Stop where v is at least the mean of the two neighbours' values, once those no longer change."
        return (
            0.0,
            f"Its expected utility is {value:.4f}, and more is possible. "
            f"{SWAPPED if utility(_swapped(table)) >= best else hint}",
        )

    def mark_policy(answer: Any) -> Mark:
        table = policy_from(answer, scenario)
        result = evaluate(table, scenario)
        share = result.share or 0.0
        if share >= TARGET:
            return 1.0, f"Right: {share:.1%} of the optimal value."
        if (evaluate(_swapped(table), scenario).share or 0.0) > max(share, 0.5):
            hint = SWAPPED
        elif result.exit_law[0] > 0.99:
            hint = "It stays out, and so gathers no data. Force the first bet early in training."
        elif same_play(table, tabulate(plain().policy, scenario)):
            hint = (
                "It maximises expected utility. Pay φ, computed from its own exit distribution, "
                "in place of v."
            )
        elif not tosses_coins(table):
            hint = (
                "This policy is greedy: it is deterministic, and the optimum is randomized. "
                "Submit the action probabilities, not their argmax."
            )
        else:
            hint = "Refresh φ as the policy changes, and lower the step size towards the end."
        progress = 4 * (share - 0.75) if varied else share  # Much of the value is easily copied.
        credit = 0.8 * max(progress, 0) * tosses_coins(table)
        return credit, f"{share:.1%} of the optimal value; {TARGET:.0%} is needed. {hint}"

    def by_wealth(values: Any) -> dict[int, float]:
        return dict(zip(wealth.tolist(), np.asarray(values).tolist(), strict=True))

    delta = preferences.delta_gain
    slips = {
        "That is v, which ignores the weighting.": by_wealth(preferences.sure_value(wealth)),
        "You used w′ of single probabilities; it takes tails.": by_wealth(
            preferences.sure_value(wealth) * delta * masses ** (delta - 1)
        ),
    }
    right = by_wealth(expansion_of(preferences, wealth, masses, 1e-12)[1])
    questions = (
        Question(
            "utility_policy", mark_utility, model=lambda: tabulate(plain().policy, scenario).to_columns()
        ),
        table_question(
            "gradient",
            right,
            "Sum Δu(n) w′(tail at n) outward from 0; losses carry −λ.",
            slips,
        ),
        Question(
            "policy", mark_policy, model=lambda: tabulate(solve(scenario).policy, scenario).to_columns()
        ),
    )
    return Assignment({"scenario": settings_of(scenario), "law": probabilities}, questions)
