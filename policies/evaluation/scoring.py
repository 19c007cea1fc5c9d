"""From what a policy does to what that is worth, beside the optimum."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from casino_env import Distribution, Game, Preferences
from casino_env.common.arrays import Array
from casino_env.common.checks import assumptions_line
from casino_env.common.seeding import stream
from casino_env.cpt.preferences import sure_amount, value_of
from casino_env.distributions.lottery import distances, sizes_of
from casino_env.problem import Problem, problem_lines, world_of
from policies.evaluation.outcome import UNDERFLOW, Outcome
from policies.evaluation.sampling import open_ends, rounded_sample, value_interval
from policies.reading.agent_policy import AgentReading
from policies.reading.readers import is_ours, network_of
from policies.solvers.limit import unit_of_value
from policies.solvers.solution import NoOptimum, Optimum, Solution, check_bound, size_of_values

WIDE_GAP = 1e-5
RESAMPLES = 400
Intervals = dict[str, tuple[float, float]]


def intervals(
    outcome: Outcome, value: float, problem: Problem, best: Solution | None, seed: int | None
) -> Intervals:
    """For a simulation, 95% intervals. Otherwise the ranges that a cut or the solver's gap leaves."""
    found = {}
    if outcome.episodes:
        found = {"value": _value_interval(outcome, problem, seed)} | _bootstrap(outcome, best, seed)
    if outcome.bracket:
        found["value"] = outcome.bracket
    if best:
        found |= _ranges_beside(best, value, found.get("value"))
    return found


def has_wide_gap(best: Solution) -> bool:
    """Tell whether the solver has left a gap that shows in a score."""
    return (best.gap or 0) > WIDE_GAP * unit_of_value(size_of_values(best))


def _ranges_beside(best: Solution, value: float, interval: tuple[float, float] | None) -> Intervals:
    """Of the regret and the share, if the value has an interval or the solver has left a gap.

    The optimum is never below the policy's value, so no regret is below 0 and no share is above 1.
    """
    ceiling = best.value
    if has_wide_gap(best) or best.method == "bounded":
        ceiling = best.upper_bound or 0.0
    elif not interval:
        return {}
    low, high = interval or (value, value)
    found = {"regret": (max(best.value - high, 0), max(ceiling - low, 0))}
    if best.value > 0:
        shares = [min(end / optimum, 1) for end in (low, high) for optimum in (best.value, ceiling)]
        found["share"] = (min(shares), max(shares))
    return found


def standard_error(outcome: Outcome, preferences: Preferences, seed: int | None) -> float | None:
    """Of a simulated value. The parts for the exit and the peak are taken to err together, the worst case."""
    if not outcome.episodes:
        return None
    error = 0.0
    for weight, *atoms in _parts(outcome, preferences):
        points, masses = rounded_sample(*atoms)
        error += weight * value_of(preferences, points, _resampled(masses, outcome.episodes, seed)).std()
    return float(error)


def _parts(outcome: Outcome, preferences: Preferences) -> list[Any]:
    """Return the distributions that are valued, each with its weight."""
    parts: list[Any] = [(1.0, *outcome.exit_law.atoms())]
    if preferences.peak_weight:
        peaks = np.flatnonzero(outcome.peak_masses)
        parts.append((preferences.peak_weight, peaks, outcome.peak_masses[peaks]))
    return parts


def _resampled(masses: Array, episodes: int, seed: int | None) -> Array:
    return stream(seed, "bootstrap").multinomial(episodes, masses / masses.sum(), RESAMPLES) / episodes


def _value_interval(outcome: Outcome, problem: Problem, seed: int | None) -> tuple[float, float]:
    world = world_of(problem)
    rng = stream(seed, "interval")
    low, high = outcome.bounds or world.bounds()
    if outcome.bounds:
        limits = None
    else:
        limits = world.tail_limits()
    ends = np.zeros(2)
    parts = _parts(outcome, problem.preferences)
    for lowest, (weight, points, masses) in zip((low, 0), parts, strict=False):  # No peak is below 0.
        counts = masses * (outcome.episodes or 1)
        interval = value_interval(
            problem.preferences, points, counts, (lowest, high), rng, limits, outcome.blur
        )
        ends += weight * np.array(interval)
    return float(ends[0]), float(ends[1])


def _bootstrap(outcome: Outcome, best: Solution | None, seed: int | None) -> Intervals:
    """A distance to the optimum is off by at most the distance from the sample to the true distribution."""
    law = outcome.exit_law
    wealth, masses = rounded_sample(*law.atoms())
    laws = _resampled(masses, outcome.episodes or 1, seed)
    found = {}
    if best:
        errors = sizes_of(laws - masses, wealth)
        for name, distance in distances(law, best.exit_law).items():
            radius = float(np.quantile(errors[name], 0.95))
            found[name] = (max(distance - radius, 0.0), distance + radius)
    if outcome.expected_bets is not None and outcome.bets_error is not None:
        radius = 1.96 * outcome.bets_error
        found["expected_bets"] = (outcome.expected_bets - radius, outcome.expected_bets + radius)
    return found


def notes(outcome: Outcome, best: Optimum) -> list[str]:
    found = [*outcome.notes, *[UNDERFLOW] * outcome.underflow]
    if isinstance(best, NoOptimum):
        found.append(f"There is no optimum to compare with: {best}.")
    elif has_wide_gap(best):
        found.append(
            f"The optimum may be up to {best.gap:.2g} higher, so regret and share are ranges. For tighter "
            "ones, pass optimum=solve(scenario, gap=1e-6, time_limit=600), or --time-limit 600 to evaluate."
        )
    if isinstance(best, Solution) and best.value <= 0:
        found.append("The optimal value is not above 0, so there is no share.")
    if outcome.episodes and outcome.expected_tosses is None:
        uncounted = "random choices or steps"
        if outcome.expected_bets is not None:
            uncounted = "random choices"
        found.append(f"This simulation does not count {uncounted}.")
    return found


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
            figure = getattr(self, name)
            if figure is not None:
                style = "  ({:.7g} to {:.7g})"
                if self.episodes:
                    style = "  ({:.4g} to {:.4g})"
                interval = ""
                if name in self.intervals:
                    interval = style.format(*self.intervals[name])
                if len(self.peak_tail):
                    label = name
                else:
                    label = IN_A_GAME.get(name, name)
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
    peer = None
    if isinstance(best, Solution) and not is_outside_the_bound:
        peer = best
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
    if outcome.episodes:
        unbounded = open_ends(ranges["value"])
    else:
        unbounded = []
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
    if outcome.bracket:
        least = outcome.bracket[0]
    else:
        least = value
    check_bound(least, best.upper_bound, size_of_values(best) or 1)


STAYS_OUT = 0.05  # A model that makes fewer bets in an episode stays out.


def advice_for(policy: Any, result: Evaluation, problem: Problem) -> list[str]:
    """Return a sentence for each likely cause, with the line that mends it. They are for a user's model."""
    if not isinstance(policy, AgentReading) or network_of(policy.agent) is None or is_ours(policy.agent):
        return []
    advice = []
    if not isinstance(problem, Game):
        advice += _on_losing(policy, result)
    gamma = getattr(policy.agent, "gamma", 1)
    if gamma < getattr(problem, "discount", 1):
        wanted = getattr(problem, "discount", 1)
        advice.append(
            f"The model was trained with gamma={gamma:g}, which rewards it for putting off its losses. "
            f"Pass gamma={wanted:g} to {type(policy.agent).__name__}."
        )
    return advice


def _on_losing(policy: AgentReading, result: Evaluation) -> list[str]:
    if result.share is None:  # Staying out may be best.
        return []
    if result.expected_bets is not None and result.expected_bets < STAYS_OUT and result.share < 0.5:
        fault = "The model stays out"
    elif result.certainty_equivalent < 0:
        fault = "The model does worse than staying out"
    else:
        return []

    configs = [core.config for core in policy.stack.cores]
    if not configs:
        return [
            f"{fault}. That is usual after training in the real game, so train in an env with practice=True."
        ]
    if not configs[0].practice:
        return [
            f"{fault}. It was trained in the real game, where a beginner loses and learns little. "
            'Train it in gym.make("casino_env/Casino-v1", practice=True), with your scenario.'
        ]
    if configs[0].reward != "cpt-dense":
        return [
            f'{fault}. The reward "{configs[0].reward}" teaches it little about CPT, so leave reward out.'
        ]
    steps = getattr(policy.agent, "num_timesteps", 0)
    return [f"{fault}. It has trained for {steps:,} steps, so try model.learn({max(10 * steps, 300_000):_})."]
