"""Assignment (a): CPT, and why a loss-averse gambler plays."""

import random
from dataclasses import replace
from typing import Any

import numpy as np

from casino_env import Distribution, Preferences, Scenario, get_scenario
from casino_env.cpt.preferences import sides
from casino_env.problem import settings_of
from experiments.teaching.questions import (
    RIGHT,
    Assignment,
    Mark,
    Question,
    decimal,
    number_question,
    pick,
    policy_from,
)
from policies import solve, tabulate
from policies.evaluation.walk.exact import exact_outcome
from policies.evaluation.walk.tables import table_of_rule

# Without a course key, and with one.
POINTS = {
    "one_bet": (15, 15),
    "lottery": (25, 25),
    "certainty_equivalent": (15, 15),
    "loss_exit": (25, 25),
    "plan": (20, 20),
}


def barberis_gambler(rng: random.Random, digits: int = 2) -> Scenario:
    """Preferences near those of Barberis (2012), all of which make the first bet worthwhile."""
    alpha = decimal(rng, 0.90, 0.98, digits)
    delta = decimal(rng, 0.42, 0.52, digits)
    preferences = {"alpha_gain": alpha, "alpha_loss": alpha, "delta_gain": delta, "delta_loss": delta}
    return get_scenario("barberis", **preferences, loss_aversion=decimal(rng, 1.3, 1.6, digits))


def build(rng: random.Random, varied: bool) -> Assignment:
    scenario = barberis_gambler(rng, 4 if varied else 2)
    preferences = scenario.preferences
    rare = pick(rng, 2, 9)
    unlucky = pick(rng, 10, 20)
    outcomes = [-pick(rng, 4, 7), -pick(rng, 1, 3), pick(rng, 1, 4), pick(rng, 8, 20)]
    probabilities = dict(
        zip(outcomes, (unlucky / 100, (50 - unlucky) / 100, (50 - rare) / 100, rare / 100), strict=True)
    )
    lottery = Distribution(probabilities)
    leave_at_a_loss = table_of_rule(lambda wealth: wealth < 0, scenario.rules)
    loss_exit = exact_outcome(leave_at_a_loss, scenario.rules).exit_law

    def mark_policy(answer: Any) -> Mark:
        law = exact_outcome(policy_from(answer, scenario), scenario.rules).exit_law
        value = preferences.value(law)
        if value > preferences.value(loss_exit) + 1e-6:
            return RIGHT
        if value > 0:
            return (
                0.5,
                f"Worth {value:.4f}: she makes the first bet, but this does not beat loss_exit. "
                "Which late bets add no large gain?",
            )
        return (
            0.0,
            f"Worth {value:.4f}, so she would stay out. She overweights rare extremes: "
            "make gains rare and large, losses small.",
        )

    equivalent = preferences.certainty_equivalent(lottery)
    slips = {"That is the value. Turn it back into money with the inverse of v.": preferences.value(lottery)}
    questions = (
        _value_question("one_bet", preferences, Distribution({-1: 0.5, 1: 0.5})),
        _value_question("lottery", preferences, lottery),
        number_question(
            "certainty_equivalent", equivalent, "Solve v(c) = V. If V is negative, v includes λ.", slips
        ),
        _value_question("loss_exit", preferences, loss_exit),
        Question(
            "plan",
            mark_policy,
            model=lambda: tabulate(solve(scenario, coins=False).policy, scenario).to_columns(),
        ),
    )
    return Assignment({"scenario": settings_of(scenario), "lottery": probabilities}, questions)


def _value_question(key: str, preferences: Preferences, law: Distribution) -> Question:
    wealth, masses = law.atoms()
    worth = preferences.sure_value(wealth)
    weight = sides(preferences)[0].weight
    upper = law.at_least(wealth)
    from_above = -np.diff(weight(upper, 1 - upper), append=0)
    slips: dict[str, Any] = {
        (
            "You weighted each single probability. CPT weights tails: "
            "use w(P(S ≥ k)) − w(P(S > k)) for a gain k."
        ): weight(masses, 1 - masses) @ worth,
        "That is the expected utility: the probabilities have not been weighted.": masses @ worth,
        "Losses are not multiplied by the loss aversion λ.": replace(preferences, loss_aversion=1).value(law),
        "Losses are ranked from the worst one: their tail is P(S ≤ k).": from_above @ worth,
    }
    hint = (
        "Check that the distribution sums to 1, then weight the tails outward from 0, "
        "gains and losses separately."
    )
    return number_question(key, preferences.value(law), hint, slips)
