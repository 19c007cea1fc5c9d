"""How far a score can be trusted: its intervals, and the notes that go with it."""

from typing import Any

import numpy as np

from casino_env import Preferences
from casino_env.common.arrays import Array
from casino_env.common.seeding import stream
from casino_env.cpt.preferences import value_of
from casino_env.distributions.lottery import distances, sizes_of
from casino_env.problem import Problem, world_of
from policies.evaluation.outcome import Outcome
from policies.evaluation.sampling import rounded_sample, value_interval
from policies.evaluation.underflow import UNDERFLOW
from policies.solvers.limit import unit_of_value
from policies.solvers.solution import NoOptimum, Optimum, Solution, size_of_values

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
    """The distributions that are valued, each with its weight."""
    parts: list[Any] = [(1.0, *outcome.exit_law.atoms())]
    if preferences.peak_weight:
        peaks = np.flatnonzero(outcome.peak_masses)
        parts.append((preferences.peak_weight, peaks, outcome.peak_masses[peaks]))
    return parts


def _resampled(masses: Array, episodes: int, seed: int | None) -> Array:
    return stream(seed, "bootstrap").multinomial(episodes, masses / masses.sum(), RESAMPLES) / episodes


def _value_interval(outcome: Outcome, problem: Problem, seed: int | None) -> tuple[float, float]:
    world, rng = world_of(problem), stream(seed, "interval")
    low, high = outcome.bounds or world.bounds()
    limits = None if outcome.bounds else world.tail_limits()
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
        uncounted = "random choices" if outcome.expected_bets is not None else "random choices or steps"
        found.append(f"This simulation does not count {uncounted}.")
    return found
