"""The built-in agents. All that the library knows of one is in its record here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from casino_env import CasinoError, Game, Preferences, Scenario
from casino_env.cpt.published import NAMED_PREFERENCES
from casino_env.problem import Problem, world_of
from policies.learners.jobs import BaseJob, Job, for_our_agent
from policies.learners.resumable import TABLE_REACH, Learner, Stepwise
from policies.reading.isolation import alone_with_torch


def _as_it_is(make: Callable[..., Any], job: Any) -> Learner:
    return make(job)


def _deep(make: Callable[..., Any], job: Any) -> Learner:
    from policies.learners.deep import DeepLearner  # It loads torch.

    return DeepLearner(lambda: make(job), job.steps)


@dataclass(frozen=True)
class Agent:
    """How to run an agent, and where it may run. Its module is imported only when it is needed."""

    module: str  # Within `policies`. If it has the `function` of a job, that is the agent.
    steps: int | Callable[[Scenario, str], int]  # Its own budget, perhaps by the scenario and the reward.
    learns_from: str = "returns"  # Raw "returns", or "any" reward that it is asked for.
    on_track: str | None = "returns"  # The kind of track on which it is a baseline, if any.
    maker: str | None = None  # What in the module makes a form of it that can be paused ...
    adapter: Callable[[Any, Any], Learner] = Stepwise  # ... and what makes a `Learner` of that.
    env_options: Mapping[str, Any] = field(default_factory=dict)  # Off the tracks.
    refusal: Callable[[Problem], str | None] = lambda problem: None
    plays_games: bool = False
    takes_a_discount: bool = False
    needs: str | None = None  # A package of the extra [contrib].
    function: str = "learner"

    def budget(self, scenario: Any, reward: str) -> int:
        if callable(self.steps):
            return self.steps(scenario, reward)
        return self.steps

    def objection(self, problem: Problem) -> str | None:
        """Why the agent does not apply to a task, if it does not."""
        if isinstance(problem, Game) and not self.plays_games:
            names = ", ".join(name for name, agent in CATALOG.items() if agent.plays_games)
            return f"plays only the casino; for a game, choose from {names}"
        if getattr(problem, "discount", 1) < 1 and not self.takes_a_discount:
            return "adds up rewards with no discount; use risk-ppo"
        if not world_of(problem).is_bounded and not self.maker and self.on_track != "shaped":
            return "needs episodes that end; set a deadline, or both max_win and max_loss"
        return self.refusal(problem)

    def check(self, name: str, problem: Problem) -> None:
        reason = self.objection(problem)
        if reason:
            raise CasinoError(f"{name} {reason}")
        if self.needs and not find_spec(self.needs):
            raise CasinoError(f"{name} needs {self.needs}; install casino-env with its [contrib] extra")

    def learner(self, job: BaseJob) -> Any:
        """Train to the end of the budget, as a user's learner does."""
        module = import_module(f"policies.{self.module}")
        if hasattr(module, self.function):
            with alone_with_torch():
                return getattr(module, self.function)(job)
        learner = self.adapter(getattr(module, self.maker or ""), job)
        learner.learn(lambda: None)
        return learner.policy()

    def resumable(self, job: Job) -> Learner:
        options = dict(self.env_options)
        if self.adapter is Stepwise:
            options["safety_cap"] = TABLE_REACH[job.observation]
        if self.learns_from == "any" and self.adapter is Stepwise:
            job = replace(job, scenario=replace(job.scenario, preferences=_sought(job)), reward="wealth")
        make = getattr(import_module(f"policies.{self.module}"), self.maker or "")
        return self.adapter(make, for_our_agent(job, **options))


def _sought(job: Job) -> Preferences:
    """Return the preferences whose value is the mean of the job's reward."""
    if job.reward == "utility":
        return replace(job.preferences, weighting="power", delta_gain=1, delta_loss=1, measure=None)
    if job.reward == "wealth":
        return NAMED_PREFERENCES["risk-neutral"]
    return job.preferences


def _budget_of_ppo(scenario: Scenario, reward: str) -> int:
    if reward == "cpt":
        return 16_000_000  # A reward at the exit is noisier.
    # In a longer run on an open side, its tail drifts towards stopping too soon.
    if reward == "cpt-dense" and not scenario.rules.is_bounded:
        return 4_000_000
    return 8_000_000


def _without_the_peak(problem: Problem) -> str | None:
    cause = "learns only the distribution of the exit, so it cannot value the peak"
    if not (problem.preferences.peak_weight):
        return None
    return f"{cause}; set peak_weight to 0, or use cpt-pg"


def _recipe(maker: str, steps: Any) -> Agent:
    return Agent("baselines.recipes", steps, "any", "shaped", maker, _deep)


CATALOG = {
    "ppo": _recipe("ppo", _budget_of_ppo),
    "a2c": _recipe("a2c", 12_000_000),
    "dqn": _recipe("dqn", 3_000_000),
    "natural-gradient": Agent(
        "baselines.far_gradient",
        50_000_000,
        "any",
        None,
        "natural_gradient",
        _as_it_is,
    ),
    "spsa": Agent("baselines.spsa", 1_000_000_000, "any", maker="Spsa"),
    "averaged-q": Agent(
        "baselines.averaged_q",
        400_000_000,
        "any",
        None,
        "AveragedQ",
        _as_it_is,
    ),
    "stock-ppo": _recipe("stock_ppo", 4_000_000),
    "cpt-pg": Agent("baselines.cpt_pg", 20_000_000, maker="CptPolicyGradient"),
    "qr-dqn": Agent(
        "baselines.qr_dqn",
        2_000_000,
        maker="make_model",
        adapter=_deep,
        env_options={"practice": True},
        refusal=_without_the_peak,
        needs="sb3_contrib",
    ),
    "threshold-q": Agent("baselines.threshold_q", 2**20),
    "count-and-plan": Agent("baselines.count_and_plan", 2**20, plays_games=True),
    "replay-pg": Agent("baselines.replay_pg", 2**20),
    "cvar-pg": Agent("baselines.cvar_pg", 2**20, plays_games=True),
    "qr-srm": Agent("baselines.qr_srm", 2**20, plays_games=True),
    "risk-ppo": Agent("baselines.risk_ppo", 2**21, plays_games=True, takes_a_discount=True),
    "raw-ppo": Agent(
        "baselines.risk_ppo",
        2**21,
        on_track=None,
        plays_games=True,
        takes_a_discount=True,
        function="on_raw_rewards",
    ),
    "no-lookahead": Agent("baselines.no_lookahead", 2**20, "any", "shaped"),
}
