"""`train`: one learner, one seed, and the curve of its exact value."""

import inspect
import itertools
import multiprocessing
import re
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from casino_env import CasinoError, HouseRules, Scenario, get_scenario
from casino_env.common.checks import choice, whole
from casino_env.common.meter import UNCOUNTED, Meter, meter_for, metered
from casino_env.common.seeding import stream
from casino_env.envs.config import OBSERVATIONS, REWARDS
from casino_env.game.grid import Grid
from casino_env.game.scenarios import tagged
from policies.evaluation.evaluate import value_of_policy
from policies.evaluation.tabulation import PEAK_REACH
from policies.learners.averaged_q import AveragedQ
from policies.learners.checkpoint import load_checkpoint, save_checkpoint
from policies.learners.cpt_pg import CptPolicyGradient
from policies.learners.job import Job, Learner, check_qr_dqn, identity_of
from policies.learners.natural_gradient import NaturalGradient
from policies.learners.spsa import Spsa

DEFAULT_STEPS = {
    "ppo": 8_000_000,
    "a2c": 12_000_000,
    "dqn": 3_000_000,
    "natural-gradient": 50_000_000,
    "spsa": 1_000_000_000,
    "averaged-q": 400_000_000,
    "stock-ppo": 4_000_000,
    "cpt-pg": 20_000_000,
    "qr-dqn": 2_000_000,
}
TABULAR: dict[str, Callable[[Job], Learner]] = {
    "natural-gradient": NaturalGradient,
    "spsa": Spsa,
    "averaged-q": AveragedQ,
    "cpt-pg": CptPolicyGradient,
}
AGENTS = tuple(DEFAULT_STEPS)
DEFAULT_REWARD = "cpt-dense"
ON_RAW_RETURNS = ("cpt-pg", "qr-dqn")
OWN_STEPS = 1_000_000  # The budget of a user's learner.
CHECKPOINT_SECONDS = 5.0
AgentSpec = str | Callable[[Job], Any]
CurveCallback = Callable[[int, float], object]
_COUNTING, _PROBES = threading.Lock(), itertools.count(1)


@dataclass(frozen=True)
class Run:
    """A finished training run, as `train` returns it.

    Attributes:
        job: What the learner was told.
        policy: The last policy of the run. It is never chosen by its score.
        steps: The number of env steps taken.
        seconds: How long the run took.
        curve: Pairs of a number of steps and the exact CPT value at that point.
        settings: The learner's settings, with `env_steps` and `model_based`.
    """

    job: Job
    policy: Any
    steps: int
    seconds: float
    curve: tuple[tuple[int, float], ...] = field(repr=False)  # (steps, exact CPT value)
    settings: Mapping[str, Any] = field(repr=False)  # With `env_steps` and `model_based`.


def train(
    agent: AgentSpec = "ppo",
    scenario: str | Scenario = "table-limit",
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
        scenario: A name in `SCENARIOS`, or a `Scenario`.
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
    job = make_job(agent, scenario, reward, observation, steps, seed)
    recorder = _Recorder(job, progress)
    if isinstance(agent, str):
        learner = _built_in(agent, job)
        _learn(learner, recorder, Path(checkpoint) if checkpoint else None, identity_of(agent, job))
        usage = {"env_steps": learner.steps, "model_based": isinstance(learner, NaturalGradient)}
        return recorder.finish(learner.steps, learner.policy(), {**learner.settings, **usage})
    if checkpoint:
        raise CasinoError("only the built-in agents can be checkpointed; leave checkpoint out")
    return _train_own(agent, recorder)


def _train_own(agent: Callable[[Job], Any], recorder: "_Recorder") -> Run:
    """Run a user's learner, and count what it uses."""
    job = recorder.job
    processes_before = _processes_made()
    with tempfile.TemporaryDirectory(prefix="casino-steps-", ignore_cleanup_errors=True) as folder:
        meter = Meter(folder)
        with metered(meter):
            result = agent(replace(job, scenario=tagged(job.scenario, meter=meter)))
            taken = job.steps
            if inspect.isgenerator(result):
                stages: Any = result
                result = None
                for taken, result in stages:
                    recorder.record(taken, result)
        usage = meter.read()
    if outer := meter_for(job.scenario):  # This run is part of another learner's.
        outer.add_steps(usage.steps)
        if usage.used_model:
            outer.add_model_use()
    # A learner that never played can only have used the rules.
    settings = {"env_steps": usage.steps, "model_based": usage.used_model or not usage.steps}
    processes_started = _processes_made() - processes_before
    if processes_started > usage.other_processes:
        settings["uncounted_processes"] = processes_started - usage.other_processes
    return recorder.finish(taken, result, settings)


def _processes_made() -> int:
    """`multiprocessing` numbers its processes in their names, so one that is never started tells how many.

    Those made here are left out, since runs in other threads make them too.
    """
    with _COUNTING:
        return int(re.split("[-:]", multiprocessing.Process().name)[-1]) - next(_PROBES)


def make_job(
    agent: AgentSpec, scenario: str | Scenario, reward: str, observation: str, steps: int | None, seed: int
) -> Job:
    """Check the arguments of `train`, and fill in the agent's budget."""
    scenario = get_scenario(scenario)
    budget = OWN_STEPS if callable(agent) else DEFAULT_STEPS[choice("agent", agent, AGENTS)]
    if agent == "ppo" and reward == "cpt":
        budget *= 2  # A reward at the exit is noisier.
    if agent == "ppo" and reward == "cpt-dense" and not scenario.rules.is_bounded:
        budget //= 2  # In a longer run its tail drifts towards stopping too soon.
    if agent in ON_RAW_RETURNS:
        reward = raw_returns(str(agent), reward)
    if agent == "qr-dqn":
        check_qr_dqn(scenario.preferences)
    job = Job(
        scenario,
        choice("reward", reward, REWARDS),
        choice("observation", observation, OBSERVATIONS),
        whole("steps", budget if steps is None else steps, 1, 10**13),
        whole("seed", seed, 0, 2**32 - 1),
    )
    _check_fits_a_table(job.scenario.rules, observation)
    return job


def raw_returns(learner: str, reward: str) -> str:
    """The reward of a learner that takes only raw returns. It refuses any other that the user asked for."""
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
        with metered(UNCOUNTED):
            value = value_of_policy(policy, self.job.scenario, self.job.observation)
        self.curve[int(steps)] = value
        if self._progress:
            self._progress(steps, value)

    def finish(self, steps: int, policy: Any, settings: Mapping[str, Any]) -> Run:
        if steps not in self.curve:
            self.record(steps, policy)
        seconds = time.perf_counter() - self.started
        return Run(self.job, policy, int(steps), seconds, tuple(self.curve.items()), dict(settings))


def _built_in(agent: str, job: Job) -> Learner:
    if agent == "natural-gradient" and job.observation == "wealth" and not job.scenario.rules.is_bounded:
        from policies.learners.far_gradient import FarNaturalGradient

        return FarNaturalGradient(job)
    if agent in TABULAR:
        return TABULAR[agent](job)
    from policies.learners.deep import DeepLearner

    return DeepLearner(agent, job)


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
        if (passed := int(np.searchsorted(milestones, learner.steps, "right"))) == reached:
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
