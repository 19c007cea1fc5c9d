"""Assignment (d): why an RL agent misses the optimum, and how to mend it."""

import random
from dataclasses import replace
from typing import Any

import numpy as np

from casino_env import Distribution, get_scenario
from casino_env.preferences import expansion_of
from casino_env.scenarios import settings_of
from experiments.teaching.questions import (
    RIGHT,
    Assignment,
    Mark,
    Question,
    pick,
    policy_from,
    same_play,
    table_question,
    tosses_coins,
)
from policies import evaluate, solve, tabulate
from policies.services import exact_outcome

TARGET = 0.95


def build(rng: random.Random) -> Assignment:
    limit = pick(rng, 8, 12)
    tastes = {
        "alpha_gain": pick(rng, 58, 62) / 100,
        "alpha_loss": pick(rng, 78, 82) / 100,
        "loss_aversion": pick(rng, 100, 104) / 100,
    }
    scenario = get_scenario("table-limit", max_win=limit, max_loss=limit, **tastes)
    preferences, unweighted = scenario.preferences, replace(scenario.preferences, delta_gain=1, delta_loss=1)
    plain = solve(replace(scenario, preferences=unweighted))
    percents = {
        -2: pick(rng, 5, 15),
        -1: pick(rng, 30, 40),
        1: pick(rng, 15, 25),
        2: pick(rng, 5, 10),
        3: pick(rng, 1, 4),
    }
    chances = {
        wealth: percent / 100
        for wealth, percent in sorted((percents | {0: 100 - sum(percents.values())}).items())
    }
    wealth, masses = Distribution(chances).atoms()

    def mark_utility(answer: Any) -> Mark:
        law = exact_outcome(policy_from(answer, scenario), scenario.rules).exit_law
        if (value := unweighted.value(law)) >= plain.value - 1e-6:
            return RIGHT
        return (
            0.0,
            f"Its expected utility is {value:.4f}, and more is possible. "
            "Use no discount, and iterate until nothing changes.",
        )

    def mark_policy(answer: Any) -> Mark:
        result = evaluate(table := policy_from(answer, scenario), scenario)
        if (share := result.share or 0.0) >= TARGET:
            return 1.0, f"Right: {share:.1%} of the optimal value."
        if result.exit_law[0] > 0.99:
            hint = "It stays out, and so gathers no data. Force the first bet early in training."
        elif same_play(table, tabulate(plain.policy, scenario)):
            hint = "It maximises expected utility. Pay φ, computed from its own exit law, in place of v."
        elif not tosses_coins(table):
            hint = (
                "This policy is greedy: it never tosses a coin, and the optimum does. "
                "Submit the action probabilities, not their argmax."
            )
        else:
            hint = "Refresh φ as the policy changes, and lower the step size towards the end."
        credit = 0.8 * max(share, 0) * tosses_coins(table)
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
        Question("utility_policy", 25, mark_utility),
        table_question(
            "gradient", 25, right, "Sum Δu(n) w′(tail at n) outward from 0; losses carry −λ.", slips
        ),
        Question("policy", 50, mark_policy),
    )
    return Assignment({"scenario": settings_of(scenario), "law": chances}, questions)
