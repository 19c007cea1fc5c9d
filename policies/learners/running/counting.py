"""Running a function of a job, and counting what it uses."""

import inspect
import multiprocessing
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from casino_env import CasinoError, Scenario
from casino_env.common.meter import Meter, meter_for, metered
from policies.learners.jobs import Job, TrackJob
from policies.learners.running.answers import policy_from

Stage = Callable[[int, Any], None]  # Takes the steps so far and a policy.
Trained = tuple[int, Any, dict[str, Any]]  # The steps, the last policy, and what was used.
WATCH_SECONDS = 0.02


class NotApplicable(CasinoError):
    def __str__(self) -> str:
        return "the agent does not apply to this task; choose another agent, or preferences that it covers"


def run_on_track(learner: Callable[[Any], Any], job: Job, track: str) -> Trained:
    """The job hands the meter to each env that it makes."""
    with _meter(job, job.steps) as (meter, usage):
        try:
            _, policy = _finished(learner(TrackJob(track, job, meter)), job, lambda *stage: None, True)
        finally:
            # Several processes may pass the budget together, or one may have died of doing so.
            meter.check(meter.read().steps)
    return job.steps, policy, usage


@contextmanager
def _meter(job: Job, budget: int | None) -> Iterator[tuple[Meter, dict[str, Any]]]:
    """A running meter, and a dict that says afterwards what was used."""
    usage: dict[str, Any] = {}
    with tempfile.TemporaryDirectory(prefix="casino-steps-", ignore_cleanup_errors=True) as folder:
        with metered(meter := Meter(folder, budget)):
            yield meter, usage
        counted = meter.read()
    if outer := meter_for(job.scenario):  # This run is part of another learner's.
        outer.add_steps(counted.steps)
        if counted.used_model:
            outer.add_model_use()
    # A learner that never played can only have used the rules.
    usage |= {"env_steps": counted.steps, "model_based": counted.used_model or not counted.steps}


def _finished(result: Any, job: Job, on_stage: Stage, knows_only_numbers: bool) -> tuple[int, Any]:
    """The steps and the policy of a learner's result, which may be a generator of those."""
    if result is NotImplemented:
        raise NotApplicable
    if not inspect.isgenerator(result):
        return job.steps, policy_from(result, job, knows_only_numbers)
    stages: Any = result
    steps, policy = job.steps, None
    for steps, stage in stages:
        policy = policy_from(stage, job, knows_only_numbers)
        on_stage(steps, policy)
    return steps, policy


# Off the tracks, a learner may make its own envs from `job.scenario`. So the meter must travel in that, and
# processes that were given no meter must be noticed.


@dataclass(frozen=True, eq=False)
class CountedScenario(Scenario):
    """It equals the plain scenario. An env that is made from it counts on `meter`, in any process."""

    meter: Meter | None = field(default=None, repr=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and _parts(self) == _parts(other)

    def __hash__(self) -> int:
        return hash(_parts(self))


def _parts(scenario: Scenario) -> tuple[Any, Any, str]:
    return scenario.preferences, scenario.rules, scenario.name


def run_with_scenario(
    learner: Callable[[Job], Any], job: Job, on_stage: Stage, knows_only_numbers: bool
) -> Trained:
    with _meter(job, None) as (meter, usage):
        counted_job = (
            job if job.is_game else replace(job, scenario=CountedScenario(*_parts(job.scenario), meter))
        )
        with _new_processes() as started:
            steps, policy = _finished(learner(counted_job), job, on_stage, knows_only_numbers)
        uncounted = len(started - meter.read().processes)
    return steps, policy, usage | ({"uncounted_processes": uncounted} if uncounted else {})


@contextmanager
def _new_processes() -> Iterator[set[int | None]]:
    """The ids of the children that `multiprocessing` runs meanwhile, as a thread sees them."""
    before, seen, done = {*multiprocessing.active_children()}, set[int | None](), threading.Event()

    def watch() -> None:
        while not done.wait(WATCH_SECONDS):
            seen.update(child.pid for child in multiprocessing.active_children() if child not in before)

    (watcher := threading.Thread(target=watch, daemon=True)).start()
    try:
        yield seen
    finally:
        done.set()
        watcher.join()
