"""What a score says about open sides: cuts, limits and unlimited credit."""

import math

from casino_env import Scenario
from casino_env.cpt.preferences import sides
from casino_env.walk.rules import SAFETY_CAP
from policies.evaluation.outcome import Outcome
from policies.solvers.solution import Optimum, Solution

ENDLESS_BETS = "The expected number of bets is infinite: the exit wealth has no finite variance."
FAR_STATES = (
    f"beyond wealth ±{SAFETY_CAP:,} the policy changes smoothly, "
    "since it was read only at wealths 0.1% apart "
    "(the bracket misses a rule that singles out a far wealth; set max_win and max_loss to have all read)"
)


def notes(outcome: Outcome, scenario: Scenario, best: Optimum) -> list[str]:
    found = _on_the_cut(outcome, scenario)
    if outcome.leans_on_credit:
        beside = (
            "" if scenario.rules.max_win else ", so the optimum leaves it out and it has no regret or share"
        )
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
        effect = "so the value is infinite" if is_infinite else "which these preferences give a finite value"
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
        cause = "by a wrapper" if scenario.rules.is_bounded else f"after {SAFETY_CAP:,} bets"
        return [
            f"{share} was cut off {cause}, and counts as leaving there. The value is that of the cut game."
        ]
    return []
