"""`evaluate`: score any policy against the optimum."""

from collections.abc import Mapping
from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

from casino_env import Distribution, HouseRules, Preferences, Scenario
from casino_env.arrays import Array
from casino_env.checks import assumptions_line, whole
from casino_env.grid import TooManyStates
from casino_env.meter import note_model_use
from casino_env.preferences import sure_amount
from casino_env.scenarios import scenario_assumption
from policies.adapters.function import FunctionPolicy
from policies.adapters.generators import seeded_globals
from policies.adapters.outsider import Outsider
from policies.adapters.subject import Subject, prepare
from policies.base import MemorylessPolicy, NotTabular
from policies.embeddings.azema_yor import AzemaYor
from policies.evaluation.caveats import FAR_STATES, intervals, notes
from policies.evaluation.exact import exact_outcome
from policies.evaluation.outcome import Outcome
from policies.evaluation.simulation import jump_between_peaks, play_in_env, play_outsider, play_table
from policies.evaluation.tabulation import table_of, unmatched_assumption, unmatched_probability
from policies.progress import Progress, ignore
from policies.solvers.solution import Optimum, Solution
from policies.solvers.solve import optimum_of

DEFAULT_EPISODES = 100_000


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
    episodes: int | None  # None unless simulated.
    exit_law: Distribution
    peak_tail: Array = field(repr=False, compare=False)  # P(peak ≥ n) for n = 0, 1, …
    intervals: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # 95%, or a bracket.
    notes: tuple[str, ...] = ()
    method: str = "exact"  # Or "simulated"; or, where play outruns the table, "limit" or "cut off".
    assumptions: Mapping[str, str] = field(default_factory=dict, compare=False)  # A phrase for each topic.
    unmatched: float | None = field(default=0.0, compare=False)  # P(reaching a state that a Q dict lacks).

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"assumptions": {}} | state)  # Those pickled before 1.2 have none.

    def __str__(self) -> str:
        lines = [self.method if self.episodes is None else f"simulated, {self.episodes:,} episodes"]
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
        lines += self.notes
        if self.assumptions:
            lines.append(assumptions_line(self.assumptions))
        return "\n".join(lines)


def evaluate(
    policy: Any,
    scenario: str | Scenario | None = None,
    *,
    env: Any = None,
    observation: str | None = None,
    episodes: int | None = None,
    seed: int | None = 0,
    threads: int = 1,
    normalizer: Any = None,
    deterministic: bool | None = None,
    optimum: Optimum | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """Score a policy in the real game, from the door. docs/evaluation.md lists the kinds of policy.

    `env` is the env that it was trained on, wrappers and all; by default, a live model's own.
    `scenario` is by default that env's, or else table-limit. The result is exact wherever the
    chances of stopping can be read and depend only on the state. Otherwise, or if `episodes` is
    given, it is simulated. With no env, `observation` says what the policy reads, and `normalizer`
    is a loaded model's `VecNormalize`. `deterministic` is passed to the agent's `predict`; by default it is
    True for a DQN and False for all others. `optimum` replaces the default solution.
    """
    note_model_use(scenario)
    episodes = None if episodes is None else whole("episodes", episodes, 1, 10**12)
    threads = whole("threads", threads, 1, 1024)
    subject = prepare(
        policy,
        scenario,
        env=env,
        observation=observation,
        normalizer=normalizer,
        deterministic=deterministic,
        seed=seed,
    )
    outcome, reasons = _outcome(subject, episodes, seed, threads, progress or ignore)
    scenario, law = subject.scenario, outcome.exit_law
    preferences, best = scenario.preferences, optimum or optimum_of(scenario)
    figures: dict[str, Any] = dict.fromkeys(("regret", "share", "total_variation", "wasserstein"))
    figures["value"] = value = _value(outcome, preferences)
    peer = None
    if isinstance(best, Solution) and not _is_outside_the_bound(outcome, scenario):
        peer = best
        figures["regret"] = best.value - value
        figures["share"] = value / best.value if best.value else None
        figures["total_variation"] = law.total_variation(best.exit_law)
        figures["wasserstein"] = law.wasserstein(best.exit_law)
    return Evaluation(
        **figures,
        certainty_equivalent=sure_amount(preferences, value),
        expected_bets=outcome.expected_bets,
        expected_tosses=outcome.expected_tosses,
        unfinished=outcome.unfinished,
        episodes=outcome.episodes,
        exit_law=law,
        peak_tail=outcome.peak_tail,
        intervals=intervals(outcome, preferences, peer, seed),
        notes=(*subject.notes, *reasons, *notes(outcome, scenario, best)),
        method=outcome.method,
        assumptions=_assumptions(subject, outcome),
        unmatched=outcome.unmatched,
    )


def _assumptions(subject: Subject, outcome: Outcome) -> dict[str, str]:
    policy = subject.policy
    found = dict(policy.assumptions)
    if isinstance(policy, Outsider):
        found["actions"] = policy.description(was_read=outcome.expected_tosses is not None)
        found |= unmatched_assumption(outcome.unmatched)
        if policy.misses:
            found["unmatched"] = (
                f"the Q-table's default holds in the states that it lacks, which were "
                f"{policy.misses / policy.lookups:.1%} of those played"
            )
    if outcome.far_states:
        found["far_states"] = FAR_STATES
    return found | dict(subject.assumptions) | scenario_assumption(subject.scenario)


def value_of_policy(policy: Any, scenario: Scenario, observation: str) -> float:
    """The value alone, for learning curves: no solver is run."""
    outcome, _ = _outcome(prepare(policy, scenario, observation=observation), None, 0, 1, ignore)
    return _value(outcome, scenario.preferences)


def _value(outcome: Outcome, preferences: Preferences) -> float:
    return preferences.value(outcome.exit_law) if outcome.value is None else outcome.value


def _is_outside_the_bound(outcome: Outcome, scenario: Scenario) -> bool:
    return outcome.leans_on_credit and not scenario.rules.max_win


def _outcome(
    subject: Subject, episodes: int | None, seed: int | None, threads: int, progress: Progress
) -> tuple[Outcome, list[str]]:
    """The outcome by the best method that applies, and a note if that is an unasked-for simulation."""
    policy, scenario, reasons = subject.policy, subject.scenario, []
    is_foreign = isinstance(policy, (FunctionPolicy, Outsider))
    with seeded_globals(seed) if is_foreign else nullcontext():
        try:
            if episodes is None:
                return exact_outcome(policy, scenario.rules, scenario.preferences), []
            is_wrapped = isinstance(policy, Outsider) and policy.stack.inner_layers
            if isinstance(policy, MemorylessPolicy) and not is_wrapped:
                table = table_of(policy, scenario.rules)
                sample = play_table(table, episodes, seed, threads, progress)
                return replace(sample, unmatched=unmatched_probability(policy, table)), []
        except (NotTabular, TooManyStates) as error:
            reasons = [] if episodes else [f"It was simulated, since {error}."]
        episodes = episodes or DEFAULT_EPISODES
        if isinstance(policy, Outsider):
            sample = play_outsider(policy, episodes, seed, progress)
            return replace(sample, unmatched=None if policy.misses else 0.0), reasons
        if isinstance(policy, AzemaYor) and _can_jump(policy, scenario.rules):
            return jump_between_peaks(policy, episodes, seed), reasons
        policy = copy(policy)  # An evaluation depends on its own seed alone.
        policy.seed(seed)
        # Our policies read only the entries that they need.
        return play_in_env(policy, scenario, "drawdown", episodes, seed, progress=progress), reasons


def _can_jump(rule: AzemaYor, rules: HouseRules) -> bool:
    deep_losses = rule.law.at_most(rule.target.window[0] - 1) > 1e-20
    return rules == HouseRules(win_probability=rule.target.p) and not rule.mirror and not deep_losses
