"""`train`: one learner, one seed, and the curve of its exact value."""

import hashlib
import inspect
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Any

import numpy as np

from casino_env import CasinoError, Game, HouseRules, Preferences
from casino_env.common.checks import choice, whole
from casino_env.common.seeding import stream
from casino_env.cpt.preferences import own_functions
from casino_env.envs.config import OBSERVATIONS, REWARDS, EnvConfig
from casino_env.finite.named import get_problem
from casino_env.finite.world import Finite
from casino_env.problem import Problem, settings_of
from casino_env.walk.grid import Grid
from policies.evaluation.evaluate import value_of_policy
from policies.evaluation.walk.tables import PEAK_REACH
from policies.learners.catalog import CATALOG
from policies.learners.counting import Meter
from policies.learners.jobs import BaseJob, Job, TrackJob, counted_on
from policies.learners.resumable import Learner, load_checkpoint, save_checkpoint
from policies.model_use import note_model_use, watch_model_use
from policies.reading.agent_policy import reads_observations
from policies.reading.base import FOLLOWS_THE_ENV, reset_of
from policies.reading.function import Binding
from policies.reading.game_tables import policy_table
from policies.reading.recognition import mark_problem
from policies.tables.base import OwnPolicy


def policy_from(answer: Any, job: Job, knows_only_numbers: bool) -> Any:
    """Return the policy for a learner's answer.

    A learner that `knows_only_numbers` calls a game's states and actions as its env does, and not by name.
    """
    if reads_observations(answer) or isinstance(answer, OwnPolicy) or hasattr(answer, "state_dict"):
        return answer
    if job.is_game:
        return _in_game(answer, job.scenario, knows_only_numbers)
    if callable(answer) and signature(answer).parameters.keys() & {"state", "total"}:
        return _in_casino(answer, job)
    return answer


def _in_game(answer: Any, game: Game, knows_only_numbers: bool) -> Any:
    if not callable(answer):
        table = policy_table(answer, game, by_numbers=knows_only_numbers)
        table.follows_the_env = True
        return table

    numbers = tuple(range(len(game.states))), tuple(range(len(game.actions)))
    if not knows_only_numbers and (game.states, game.actions) != numbers:
        raise CasinoError(
            "a learner's function may call this game's states and actions by their names, "
            "or by their numbers "
            "in the env; return tabulate(function, job.scenario) for names, or ActionProbabilities or Greedy "
            "for numbers"
        )
    binding = Binding(answer, Finite.coordinates)

    def by_names(state: Any, time: int = 0, total: float = 0.0) -> Any:
        action = binding(game.dynamics.state_number[state], time, total)
        if isinstance(action, Mapping):
            return {game.actions[number]: probability for number, probability in action.items()}
        if action is None or np.ndim(action):
            return action
        if action not in numbers[1]:
            raise CasinoError(f"its answer is {action}; return an action from 0 to {len(game.actions) - 1}")
        return game.actions[int(action)]

    read = [Finite.coordinates[place] for place in sorted({0, *binding.places.values()})]
    setattr(by_names, FOLLOWS_THE_ENV, True)
    return _reading_only(read, by_names, answer)


def _in_casino(answer: Callable[..., Any], job: Job) -> Callable[..., float]:
    """A learner may return a function of the `state`, the `time` and the `total` in the casino too."""
    if [*signature(answer).parameters] == ["state"]:
        raise CasinoError(
            "a learner's function of the state alone may take the wealth and give a stop probability, "
            "or take "
            "the state's number and give an action; write (wealth) for the one, or (state, "
            "time) for the other"
        )
    binding = Binding(answer, Finite.coordinates)
    numbering = EnvConfig(job.scenario, observation=job.observation).numbering
    _, per_time, per_peak = numbering.strides.tolist()
    lowest = int(numbering.lowest[0])

    def stop_probability(wealth: int, time: int = 0, peak: int = 0) -> float:
        time *= bool(job.deadline)
        action = binding(wealth - lowest + time * per_time + peak * per_peak, time, float(wealth))
        return float(action[0] if np.ndim(action) else action == 0)

    if per_peak:
        read = ["wealth", "time", "peak"]
    else:
        read = ["wealth", "time"]
    return _reading_only(read, stop_probability, answer)


def _reading_only(names: list[str], function: Any, original: Any) -> Any:
    """Let a function show only these of its parameters, and share the `reset` of the original."""
    function.__signature__ = Signature([Parameter(name, Parameter.KEYWORD_ONLY) for name in names])
    function.reset = reset_of(original)
    return function


AGENTS = tuple(CATALOG)
DEFAULT_REWARD = "cpt-dense"
OWN_STEPS = 1_000_000  # The budget of a user's learner.
CHECKPOINT_SECONDS = 5.0
AgentSpec = str | Callable[[Job], Any]
CurveCallback = Callable[[int, float], object]


class NotApplicable(CasinoError):
    """A learner does not cover its task."""

    def __str__(self) -> str:
        return "the agent does not apply to this task; choose another agent, or preferences that it covers"


@dataclass(frozen=True)
class Run:
    """A finished training run, as `train` returns it.

    Attributes:
        job: What the learner was told.
        policy: The last policy of the run. It is never chosen by its score.
        steps: The number of env steps taken.
        seconds: How long the run took.
        curve: Pairs of a number of steps and the exact CPT value at that point.
        settings: The learner's settings. `env_steps` counts the steps in the envs that the job made, and
            `model_based` says whether it used a model.
    """

    job: Job
    policy: Any
    steps: int
    seconds: float
    curve: tuple[tuple[int, float], ...] = field(repr=False)  # (steps, exact CPT value)
    settings: Mapping[str, Any] = field(repr=False)


def train(
    agent: AgentSpec = "ppo",
    scenario: str | Problem = "table-limit",
    *,
    reward: str = DEFAULT_REWARD,
    observation: str = "wealth",
    steps: int | None = None,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    progress: CurveCallback | None = None,
) -> Run:
    """Train one of our agents, or a learner of your own.

    Args:
        agent: A name in `AGENTS`, or a function that takes a `Job`. The function returns a policy, or yields
            pairs of the steps so far and a policy.
        scenario: A `Scenario`, a `Game`, or the name of a built-in one.
        reward: "cpt-dense", "cpt", "utility" or "wealth", as for `CasinoEnv`.
        observation: "wealth", or "drawdown" to see the peak as well.
        steps: The budget of env steps. By default it is the agent's own.
        seed: Seeds the agent and its envs.
        checkpoint: A file to which our agents save every few seconds. If it exists, the run resumes from it,
            and ends as an unbroken run would.
        progress: A function that is called with the steps so far and the exact value.

    Returns:
        The last policy and its learning curve.

    Raises:
        CasinoError: If an argument is wrong, or the checkpoint is of another run.

    Example:
        >>> run = train("natural-gradient", "barberis", steps=100_000)
        >>> evaluate(run.policy, "barberis").share > 0.99
        True
    """
    return run_job(
        agent, make_job(agent, scenario, reward, observation, steps, seed), None, checkpoint, progress
    )


def run_job(
    agent: AgentSpec,
    job: Job,
    track: str | None = None,
    checkpoint: str | Path | None = None,
    progress: CurveCallback | None = None,
) -> Run:
    """`train` for a job that has been checked, which may be on a track of the suite."""
    recorder = _Recorder(job, progress)
    if not isinstance(agent, str):
        return _run_function(agent, recorder, track, checkpoint, is_ours=False)

    record = CATALOG[agent]
    if track and record.objection(job.scenario):
        raise NotApplicable
    record.check(agent, job.scenario)
    if record.maker and not track:
        with watch_model_use() as used_model:
            learner = record.resumable(job)
        _learn(learner, recorder, Path(checkpoint) if checkpoint else None, identity_of(agent, job))
        usage = {"env_steps": learner.steps, "model_based": used_model.is_set()}
        run = recorder.finish(learner.steps, learner.policy(), {**learner.settings, **usage})
    else:
        run = _run_function(record.learner, recorder, track, checkpoint, is_ours=True)
    if run.settings["model_based"]:  # This run may be part of another learner's.
        note_model_use()
    mark_problem(run.policy, job.scenario)
    return run


def _run_function(
    learner: Callable[[Any], Any], recorder: "_Recorder", track: str | None, checkpoint: Any, is_ours: bool
) -> Run:
    """Call `learner(job)`, and count what it uses."""
    if checkpoint:
        raise CasinoError("this agent cannot be checkpointed; leave checkpoint out")
    job = recorder.job
    folder = tempfile.TemporaryDirectory(prefix="casino-steps-", ignore_cleanup_errors=True)
    with folder, watch_model_use() as used_model:
        meter = Meter(folder.name, job.steps if track else None)
        if track:
            given: BaseJob = TrackJob(track, job, meter)
        else:
            given = counted_on(job, meter)
        steps, policy = job.steps, None
        try:
            for stage, answer in _list_stages(learner(given), job.steps):
                policy = policy_from(answer, job, knows_only_numbers=is_ours or bool(track))
                if not track:  # A track scores only the last policy.
                    steps = stage
                    recorder.record(steps, policy)
        finally:
            # Several processes may pass the budget together, or one may have died of doing so.
            env_steps = meter.count_steps()
            meter.check(env_steps)
        is_model_based = used_model.is_set() or meter.model_mark.exists()
    if track and not env_steps:  # A learner that never played can only have used the rules.
        is_model_based = True
    return recorder.finish(steps, policy, {"env_steps": env_steps, "model_based": is_model_based})


def _list_stages(result: Any, budget: int) -> Iterable[Any]:
    """Return a learner's result as pairs of the steps so far and a policy."""
    if result is NotImplemented:
        raise NotApplicable
    if inspect.isgenerator(result):
        return result
    return [(budget, result)]


def make_job(
    agent: AgentSpec | None,
    scenario: str | Problem,
    reward: str,
    observation: str,
    steps: int | None,
    seed: int,
) -> Job:
    """Check the arguments of `train`, and fill in the agent's budget."""
    scenario, budget = get_problem(scenario), OWN_STEPS
    if agent is not None and not callable(agent):
        record = CATALOG[choice("agent", agent, CATALOG)]
        record.check(agent, scenario)
        budget = record.budget(scenario, reward)
        if record.learns_from == "returns":
            reward = raw_returns(agent, reward)
    job = Job(
        scenario,
        choice("reward", reward, REWARDS),
        choice("observation", observation, OBSERVATIONS),
        whole("steps", budget if steps is None else steps, 1, 10**13),
        whole("seed", seed, 0, 2**32 - 1),
    )
    if not job.is_game:
        _check_fits_a_table(job.scenario.rules, observation)
        return job
    return replace(job, reward=raw_returns("an agent in a game", reward), observation="wealth")


def identity_of(agent: str, job: Job) -> dict[str, Any]:
    """Return all that decides a run's result, as plain data."""
    identity = {"agent": agent, **vars(job), "scenario": settings_of(job.scenario)}
    if own_functions(job.preferences):  # The settings hold only their names.
        identity["curves"] = _digest_of_curves(job.preferences)
    return identity


def _digest_of_curves(preferences: Preferences) -> str:
    """Return a digest of the values that the utility and the weightings have at many points."""
    probabilities = np.union1d(np.linspace(0, 1, 201), np.geomspace(1e-12, 0.01, 50))
    amounts = np.sinh(np.linspace(-10, 10, 201)).round()
    curves = (
        preferences.sure_value(amounts),
        preferences.weight(probabilities),
        preferences.weight(probabilities, "loss"),
    )
    return hashlib.sha256(np.concatenate(curves).astype(np.float32).tobytes()).hexdigest()[:10]


def raw_returns(learner: str, reward: str) -> str:
    """Return the reward of a learner that takes only raw returns.

    It refuses any other that the user asked for.
    """
    if reward not in (DEFAULT_REWARD, "wealth"):
        raise CasinoError(f"{learner} learns from raw returns, not from {reward}; leave the reward out")
    return "wealth"


@lru_cache(maxsize=256)  # A sweep asks once for each seed.
def _check_fits_a_table(rules: HouseRules, observation: str) -> None:
    """The learning curve evaluates a table, so a casino too large for one is refused before training."""
    grid = Grid(rules, PEAK_REACH)
    if observation == "drawdown":
        grid.free_by_peak()


class _Recorder:
    def __init__(self, job: Job, progress: CurveCallback | None) -> None:
        self.job, self._progress = job, progress
        self.curve: dict[int, float] = {}
        self.started = time.perf_counter()

    def record(self, steps: int, policy: Any) -> None:
        value = value_of_policy(policy, self.job.scenario, self.job.observation)
        self.curve[int(steps)] = value
        if self._progress:
            self._progress(steps, value)

    def finish(self, steps: int, policy: Any, settings: Mapping[str, Any]) -> Run:
        if steps not in self.curve:
            self.record(steps, policy)
        seconds = time.perf_counter() - self.started
        return Run(self.job, policy, int(steps), seconds, tuple(self.curve.items()), dict(settings))


def _learn(learner: Learner, recorder: _Recorder, path: Path | None, identity: dict[str, Any]) -> None:
    job = recorder.job
    reached = 0
    saved = time.perf_counter()
    milestones = job.steps * np.union1d(np.linspace(0, 1, 51), np.geomspace(1e-4, 1, 41))
    if path and path.exists():
        state = load_checkpoint(path, identity)
        learner.restore(state)
        recorder.curve = {int(steps): value for steps, value in state["curve"].tolist()}
        recorder.started -= float(state["seconds"])

    def between_updates() -> None:
        nonlocal reached, saved
        passed = int(np.searchsorted(milestones, learner.steps, "right"))
        if passed == reached:
            return
        reached = passed
        learner.reseed(stream(job.seed, "training", reached))
        if path and (not learner.steps or time.perf_counter() - saved >= CHECKPOINT_SECONDS):
            saved = time.perf_counter()
            so_far = {
                "curve": np.array(list(recorder.curve.items())),
                "seconds": np.array(saved - recorder.started),
            }
            save_checkpoint(path, identity, learner.state() | so_far)
        recorder.record(learner.steps, learner.policy())

    learner.learn(between_updates)
