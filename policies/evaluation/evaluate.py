"""`evaluate`: score any policy against the optimum."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from casino_env import Distribution, Preferences, Scenario, get_scenario
from casino_env.arrays import Array
from casino_env.checks import choice, whole
from casino_env.envs.game import OBSERVATIONS
from casino_env.preferences import sides, value_of
from casino_env.rules import SAFETY_CAP, HouseRules
from casino_env.seeding import stream
from policies.adapters import adapt
from policies.base import MemorylessPolicy, Policy
from policies.embeddings.azema_yor import AzemaYor
from policies.evaluation.exact import exact_outcome
from policies.evaluation.outcome import Outcome
from policies.evaluation.simulation import jump_between_peaks, play_in_env, play_table
from policies.evaluation.tabulation import NotTabular, table_of
from policies.grid import TooManyStates
from policies.solvers.solution import Solution
from policies.solvers.solve import optimum_of

DEFAULT_EPISODES = 100_000
ENDLESS_BETS = "The expected number of bets is infinite: the exit wealth has no finite variance."


@dataclass(frozen=True)
class Evaluation:
    """What a policy is worth. A figure that does not exist is None, and `notes` says why."""

    value: float
    certainty_equivalent: float
    regret: float | None  # The optimal value, less `value`.
    share: float | None  # `value` over the optimal value.
    total_variation: float | None  # From the optimal exit law, like `wasserstein`.
    wasserstein: float | None
    expected_bets: float | None
    expected_tosses: float | None
    unfinished: float  # The share of episodes cut off; each counts as an exit where it stood.
    episodes: int | None  # None if the figures are exact.
    exit_law: Distribution
    peak_tail: Array = field(repr=False, compare=False)  # P(peak ≥ n) for n = 0, 1, …
    intervals: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # 95%, if simulated.
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        lines = ["exact" if self.episodes is None else f"simulated, {self.episodes:,} episodes"]
        for name in (
            "value",
            "regret",
            "share",
            "total_variation",
            "wasserstein",
            "expected_bets",
            "expected_tosses",
        ):
            if (figure := getattr(self, name)) is not None:
                interval = (
                    "  ({:.4g} to {:.4g})".format(*self.intervals[name]) if name in self.intervals else ""
                )
                lines.append(f"{name:<16} {figure:.7g}{interval}")
        return "\n".join([*lines, *self.notes])


def evaluate(
    policy: Any,
    scenario: str | Scenario = "table-limit",
    *,
    observation: str = "wealth",
    episodes: int | None = None,
    seed: int | None = 0,
    threads: int = 1,
    normalizer: Any = None,
    optimum: Solution | None = None,
) -> Evaluation:
    """Score one of our policies, a stable-baselines3 model, a function or anything with `predict`.

    The result is exact wherever the chances of stopping can be read. Otherwise, or if `episodes`
    is given, it is simulated. A function takes `wealth`, and `time` or `peak` if it likes, and
    returns the chance of stopping. `observation` matters only to a bare `predict`. `normalizer` is
    the `VecNormalize` of a model that was loaded without it. `optimum` replaces the default solution.
    """
    scenario = get_scenario(scenario)
    choice("observation", observation, OBSERVATIONS)
    episodes = None if episodes is None else whole("episodes", episodes, 1, 10**12)
    policy = adapt(policy, scenario.rules, seed, normalizer)
    outcome = _outcome(policy, scenario, observation, episodes, seed, whole("threads", threads, 1, 1024))
    law, preferences, best = outcome.exit_law, scenario.preferences, optimum or optimum_of(scenario)
    figures: dict[str, Any] = dict.fromkeys(("regret", "share", "total_variation", "wasserstein"))
    figures["value"] = value = preferences.value(law)
    if isinstance(best, Solution):
        figures["regret"], figures["share"] = best.value - value, value / best.value if best.value else None
        figures["total_variation"] = law.total_variation(best.exit_law)
        figures["wasserstein"] = law.wasserstein(best.exit_law)
    return Evaluation(
        **figures,
        certainty_equivalent=preferences.certainty_equivalent(law),
        expected_bets=outcome.expected_bets,
        expected_tosses=outcome.expected_tosses,
        unfinished=outcome.unfinished,
        episodes=outcome.episodes,
        exit_law=law,
        peak_tail=outcome.peak_tail,
        intervals=_intervals(outcome, preferences, figures, seed),
        notes=_notes(outcome, scenario, best),
    )


def value_of_policy(policy: Any, scenario: Scenario, observation: str) -> float:
    """The value alone, for learning curves: no solver is run."""
    outcome = _outcome(adapt(policy, scenario.rules, 0), scenario, observation, None, 0, 1)
    return scenario.preferences.value(outcome.exit_law)


def _outcome(
    policy: Any, scenario: Scenario, observation: str, episodes: int | None, seed: int | None, threads: int
) -> Outcome:
    rules = scenario.rules
    try:
        if episodes is None and isinstance(policy, Policy):
            return exact_outcome(policy, rules)
        if episodes and isinstance(policy, MemorylessPolicy):
            return play_table(table_of(policy, rules), episodes, seed, threads)
    except (NotTabular, TooManyStates):
        pass
    episodes = episodes or DEFAULT_EPISODES
    if isinstance(policy, AzemaYor) and _can_jump(policy, rules):
        return jump_between_peaks(policy, episodes, seed)
    if isinstance(policy, Policy):
        policy = copy(policy)  # An evaluation depends on its own seed alone.
        policy.seed(seed)
        observation = "drawdown"  # Ours read only the entries that they need.
    return play_in_env(policy, scenario, observation, episodes, seed)


def _can_jump(rule: AzemaYor, rules: HouseRules) -> bool:
    deep_losses = rule.law.at_most(rule.target.window[0] - 1) > 1e-20
    return rules == HouseRules(win_probability=rule.target.p) and not rule.mirror and not deep_losses


def _intervals(
    outcome: Outcome, preferences: Preferences, figures: dict[str, Any], seed: int | None
) -> dict[str, tuple[float, float]]:
    """By the bootstrap. A distance is off by at most the distance from the sample to the true law."""
    if outcome.episodes is None:
        return {}
    wealth, masses = outcome.exit_law.atoms()
    laws = (
        stream(seed, "bootstrap").multinomial(outcome.episodes, masses / masses.sum(), 400) / outcome.episodes
    )
    low, high = np.quantile(value_of(preferences, wealth, laws), [0.025, 0.975]).tolist()
    intervals = {"value": (low, high)}
    if figures["regret"] is not None:
        best = figures["regret"] + figures["value"]
        intervals["regret"] = (best - high, best - low)
        if figures["share"] is not None:
            intervals["share"] = (low / best, high / best)
        errors = {
            "total_variation": np.abs(laws - masses).sum(axis=1) / 2,
            "wasserstein": np.abs(np.cumsum(laws - masses, axis=1))[:, :-1] @ np.diff(wealth),
        }
        for name, error in errors.items():
            radius = float(np.quantile(error, 0.95))
            intervals[name] = (max(figures[name] - radius, 0.0), figures[name] + radius)
    if outcome.expected_bets is not None and outcome.bets_error is not None:
        radius = 1.96 * outcome.bets_error
        intervals["expected_bets"] = (outcome.expected_bets - radius, outcome.expected_bets + radius)
    return intervals


def _notes(outcome: Outcome, scenario: Scenario, best: Solution | str) -> tuple[str, ...]:
    notes = []
    if isinstance(best, str):
        notes.append(f"There is no optimum to compare with: {best}.")
    elif best.value == 0:
        notes.append("The optimum is to stay out, worth 0, so there is no share.")
    elif best.gap and best.gap > 1e-5:
        notes.append(
            f"The optimum may be up to {best.gap:.2g} higher than the one used for regret and share."
        )
    if outcome.expected_bets == np.inf:
        notes.append(ENDLESS_BETS)
    if outcome.expected_tosses is None:
        notes.append(
            "This simulation does not count coin tosses"
            + (" or bets." if outcome.expected_bets is None else ".")
        )
    if outcome.unfinished > 1e-20:
        where = (
            f"after {SAFETY_CAP:,} bets or at the edge of the table"
            if outcome.episodes
            else "at the edge of the table"
        )
        notes.append(
            f"A share of {outcome.unfinished:.3g} of episodes was cut off {where}, "
            "and counts as leaving there."
        )
    if isinstance(best, Solution) and (tail := best.exit_law.gain_tail) and outcome.exit_law.is_finite:
        reach = max(len(outcome.peak_tail) - 1, tail.start)
        hidden = sides(scenario.preferences)[0].beyond(tail.starting_at(reach))
        notes.append(
            f"Wealth was followed up to {reach:,}. "
            f"The optimum earns {hidden:.3g} of its {best.value:.3g} beyond that, "
            "so the cut can hide that much."
        )
    return tuple(notes)
