"""From what a policy does to what that is worth, beside the optimum."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from casino_env import Distribution
from casino_env.common.arrays import Array
from casino_env.common.checks import assumptions_line
from casino_env.cpt.preferences import sure_amount
from casino_env.distributions.lottery import distances
from casino_env.problem import Problem, problem_lines, world_of
from policies.evaluation.outcome import Outcome
from policies.evaluation.sampling import open_ends
from policies.evaluation.uncertainty import intervals, notes, standard_error
from policies.solvers.solution import Optimum, Solution, check_bound, size_of_values

PRINTED = ("value", "standard_error", "exit_value", "peak_value", "regret", "share")
PRINTED_TOO = ("total_variation", "wasserstein", "expected_bets", "expected_tosses")
IN_A_GAME = {"expected_bets": "steps", "expected_tosses": "random choices"}  # A game has no peak.


@dataclass(frozen=True)
class Evaluation:
    """What a policy is worth, as `evaluate` returns it. Print it for a summary.

    A figure that does not exist is None, and `notes` says why.

    Attributes:
        value: The value of the policy under the preferences.
        certainty_equivalent: The sure payment that is worth as much.
        regret: The optimal value minus `value`. It is never below 0.
        share: `value` divided by the optimal value. It is None unless that is above 0.
        total_variation: The total variation distance to the optimal exit distribution.
        wasserstein: The Wasserstein distance to it.
        expected_bets: The mean number of bets in an episode. In a game it is the mean number of steps.
        expected_tosses: The mean number of random choices in an episode. A choice is random if its stop
            probability is strictly between 0 and 1.
        unfinished: The fraction of episodes that were cut off or never end. Each counts as an exit at the
            wealth where it stood.
        episodes: The number of simulated episodes, or None if nothing was simulated.
        exit_law: The distribution of the exit wealth. In a game it is that of the total, and is a `Lottery`
            unless all totals are whole numbers.
        peak_tail: P(peak ≥ n) for n = 0, 1, …, where the peak is the highest wealth of an episode.
        intervals: For some of these figures, a 95% interval of a simulation, or a lower and an upper bound.
        notes: Sentences that say why it was simulated, why a figure is missing, and what was cut off.
        method: "exact", "simulated", or "bounded" if the value is proved to lie in `intervals["value"]`.
            Where no rule limits wealth, it may also be "limit" or "cut off".
        assumptions: A phrase for each thing that had to be assumed.
        unmatched: The probability of reaching a state that a dict of Q-values lacks.
        exit_value: With a peak weight b, the part V(exit wealth) of `value`.
        peak_value: With a peak weight b, the part b · V(peak).
        standard_error: The standard deviation of a simulated `value`. It ignores outcomes that were not seen.
        heading: Two sentences that name the problem: its rules, and its objective.
    """

    value: float
    certainty_equivalent: float
    regret: float | None  # The optimal value, less `value`.
    share: float | None  # `value` over the optimal value.
    total_variation: float | None  # From the optimal exit distribution, like `wasserstein`.
    wasserstein: float | None
    expected_bets: float | None
    expected_tosses: float | None
    unfinished: float  # The share of episodes cut off; each counts as an exit where it stood.
    episodes: int | None  # None unless simulated.
    exit_law: Distribution
    peak_tail: Array = field(repr=False, compare=False)  # P(peak ≥ n) for n = 0, 1, …
    intervals: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # 95%, or a bracket.
    notes: tuple[str, ...] = ()
    method: str = "exact"  # Or "simulated"; or, where play outruns the table, "limit" or "cut off".
    assumptions: Mapping[str, str] = field(default_factory=dict, compare=False)  # A phrase for each topic.
    unmatched: float | None = field(default=0.0, compare=False)  # P(reaching a state that a Q dict lacks).
    exit_value: float | None = None  # With a peak weight b, `value` is this V(exit wealth) ...
    peak_value: float | None = None  # ... and this b · V(peak).
    standard_error: float | None = None
    heading: tuple[str, ...] = field(default=(), repr=False, compare=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"assumptions": {}} | state)  # Those pickled before 1.2 have none.

    def __str__(self) -> str:
        lines = [self.method if self.episodes is None else f"simulated, {self.episodes:,} episodes"]
        lines += self.heading
        for name in PRINTED + PRINTED_TOO:
            if (figure := getattr(self, name)) is not None:
                style = "  ({:.4g} to {:.4g})" if self.episodes else "  ({:.7g} to {:.7g})"
                interval = style.format(*self.intervals[name]) if name in self.intervals else ""
                label = name if len(self.peak_tail) else IN_A_GAME.get(name, name)
                lines.append(f"{label:<16} {figure:.7g}{interval}")
        lines += self.notes
        if self.assumptions:
            lines.append(assumptions_line(self.assumptions))
        return "\n".join(lines)


def score(outcome: Outcome, problem: Problem, best: Optimum, seed: int | None) -> Evaluation:
    """`seed` is for the intervals of a simulation."""
    preferences, law = problem.preferences, outcome.exit_law
    figures: dict[str, Any] = dict.fromkeys(("regret", "share", "total_variation", "wasserstein"))
    parts = outcome.value_parts(preferences)
    figures["value"] = value = sum(parts)
    if preferences.peak_weight:
        figures["exit_value"], figures["peak_value"] = parts
    is_outside_the_bound = outcome.leans_on_credit and world_of(problem).bounds()[1] == math.inf
    peer = best if isinstance(best, Solution) and not is_outside_the_bound else None
    if peer:
        _check_below_the_bound(outcome, value, peer)
        optimum = max(peer.value, value)  # Within its gap, the solver may have missed a better policy.
        figures["regret"] = optimum - value
        figures["share"] = value / optimum if peer.value > 0 else None
        figures |= distances(law, peer.exit_law)
        if "bounded" in (outcome.method, peer.method):  # Rounded totals do not meet, however close they are.
            figures["total_variation"] = None
    ranges = intervals(outcome, value, problem, peer, seed)
    ranges = {name: ends for name, ends in ranges.items() if figures.get(name, 0) is not None}
    unbounded = open_ends(ranges["value"]) if outcome.episodes else []
    return Evaluation(
        **figures,
        certainty_equivalent=sure_amount(preferences, value),
        expected_bets=outcome.expected_bets,
        expected_tosses=outcome.expected_tosses,
        unfinished=outcome.unfinished,
        episodes=outcome.episodes,
        exit_law=law,
        peak_tail=outcome.peak_tail,
        intervals=ranges,
        standard_error=standard_error(outcome, preferences, seed),
        notes=(*notes(outcome, best), *unbounded),
        method=outcome.method,
        unmatched=outcome.unmatched,
        heading=problem_lines(problem),
    )


def _check_below_the_bound(outcome: Outcome, value: float, best: Solution) -> None:
    """Only a sample may beat the solver's upper bound, by luck."""
    if outcome.episodes or best.upper_bound is None:
        return
    least = outcome.bracket[0] if outcome.bracket else value
    check_bound(least, best.upper_bound, size_of_values(best) or 1)
