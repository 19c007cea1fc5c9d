"""Training runs, done here, on local cores or on a Dask cluster, with the same results."""

import hashlib
import io
import json
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from casino_env import CasinoError, Scenario
from casino_env.checks import describe, shown
from casino_env.grid import TooManyStates
from experiments.files.code import load_function, split_reference
from experiments.files.output import slug
from experiments.files.text import SMALL, read_text
from experiments.terminal import progress_bar
from policies import tabulate
from policies.base import NotTabular
from policies.learners import Job, Run, train
from policies.learners.job import identity_of
from policies.learners.training import DEFAULT_REWARD, Agent, Progress, make_job


@dataclass(frozen=True)
class FileLearner:
    """A learner in a user's file. It carries its source, so a worker needs no copy of the file."""

    path: Path
    name: str | None
    source: str

    def load(self) -> Callable[[Job], Any]:
        return load_function(self.path, self.name, ("learner",), self.source)

    def __call__(self, job: Job) -> Any:
        return self.load()(job)


@dataclass(frozen=True)
class Task:
    name: str
    agent: Agent
    job: Job

    @property
    def identity(self) -> dict[str, Any]:
        agent = self.agent if isinstance(self.agent, str) else self.name
        if isinstance(self.agent, FileLearner):
            agent = f"{self.agent.path.name}:{self.agent.name or 'learner'}@{_digest(self.agent.source)}"
        return identity_of(agent, self.job)

    @cached_property
    def folder(self) -> str:
        digest = _digest(json.dumps(self.identity, sort_keys=True))
        return f"{slug(self.name)}_{slug(self.job.scenario.name)}_seed{self.job.seed}_{digest}"


@dataclass(frozen=True)
class Trained:
    """A run whose policy has become a table if it can, and its stable-baselines3 zip if it has one."""

    run: Run
    model: bytes | None


Finished = Iterator[tuple[Task, Trained | str]]  # A text says why the run failed.


def make_tasks(
    agent: Agent,
    scenario: Scenario,
    observation: str,
    steps: int | None,
    seeds: Sequence[int],
    folder: Path = Path(),
) -> list[Task]:
    """One for each seed. `agent` is "NAME[:REWARD]", "FILE.py[:FUNCTION][:REWARD]" or a function."""
    name, reward = getattr(agent, "__name__", str(agent)), DEFAULT_REWARD
    if isinstance(agent, str):
        own = re.fullmatch(r"(.+\.py(?::(?!cpt\b|utility\b|wealth\b)\w+)?)(?::([^:]*))?", agent)
        agent, *rest = (own[1], *filter(None, [own[2]])) if own else agent.split(":", 1)
        reward = rest[0] if rest else reward
        if reference := split_reference(agent):
            agent = FileLearner(folder / reference[0], reference[1], read_text(folder / reference[0], SMALL))
            agent.load()  # A broken file is better found before the other runs than after.
    elif not callable(agent):
        raise CasinoError(
            f"{shown(agent)} is not an agent; give a name such as 'ppo', or a function of a Job"
        )
    return [Task(name, agent, make_job(agent, scenario, reward, observation, steps, seed)) for seed in seeds]


def perform(task: Task, checkpoint: Path | None = None, progress: Progress | None = None) -> Trained:
    job = task.job
    options: dict[str, Any] = {key: value for key, value in vars(job).items() if key != "scenario"}
    run, model = train(task.agent, job.scenario, **options, checkpoint=checkpoint, progress=progress), None
    if isinstance(task.agent, str) and hasattr(run.policy, "save"):
        run.policy.save(buffer := io.BytesIO())
        model = buffer.getvalue()
    with suppress(NotTabular, TooManyStates):
        run = replace(run, policy=tabulate(run.policy, job.scenario))
    return Trained(run, model)


def perform_all(
    tasks: Sequence[Task], jobs: int = 1, scheduler: str | None = None, progress: bool = True
) -> Finished:
    """Each task with its result, as they finish."""
    if not scheduler and (jobs == 1 or len(tasks) <= 1):
        yield from _here(tasks, progress)
        return
    with progress_bar(f"{len(tasks)} runs", progress) as advance:
        finished = _on_dask(tasks, scheduler) if scheduler else _on_cores(tasks, jobs)
        for done, (task, result) in enumerate(finished, 1):
            advance(done / len(tasks), f"{task.name}, seed {task.job.seed} ended")
            yield task, result


def _attempt(task: Task, progress: Progress | None = None) -> Trained | str:
    try:
        with redirect_stdout(sys.stderr):  # Standard output may be a JSON document.
            return perform(task, progress=progress)
    except (Exception, SystemExit) as error:
        return describe(error)


def _here(tasks: Sequence[Task], progress: bool) -> Finished:
    def watched(task: Task, label: str) -> Trained | str:
        with progress_bar(label, progress) as advance:
            return _attempt(task, lambda steps, value: advance(steps / task.job.steps, f"value {value:.5f}"))

    for number, task in enumerate(tasks, 1):
        yield task, watched(task, f"[{number}/{len(tasks)}] {task.name}, seed {task.job.seed}")


def _numbered(number: int, task: Task) -> tuple[int, Trained | str]:
    return number, _attempt(task)


def _on_cores(tasks: Sequence[Task], jobs: int) -> Finished:
    from joblib import Parallel, delayed
    from joblib.externals.loky import BrokenProcessPool

    left, suspects = dict(enumerate(tasks)), 0
    while left:
        # A worker that dies takes the pool with it, so the runs that were under way go one by one.
        batch = list(left)[:1] if suspects else list(left)
        pool = Parallel(min(jobs, len(tasks)), return_as="generator_unordered", batch_size=1, max_nbytes=None)
        try:
            for number, result in pool(delayed(_numbered)(number, left[number]) for number in batch):
                yield left.pop(number), result
        except BrokenProcessPool:
            if not suspects:
                suspects = jobs + 1
            else:
                yield left.pop(batch[0]), "its process died, perhaps for lack of memory"
        suspects = max(suspects - 1, 0)


def _on_dask(tasks: Sequence[Task], scheduler: str) -> Finished:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise CasinoError("a scheduler needs Dask; install casino-env with its [dask] extra") from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise CasinoError(
            f"no Dask scheduler answers at {scheduler} ({error}); start one or correct the address"
        ) from None
    with client:
        futures = {client.submit(_attempt, task, pure=False): task for task in tasks}
        for future in as_completed(list(futures), loop=client.loop):
            try:
                result = future.result()
            except Exception as error:
                result = f"{type(error).__name__}: {error}"
            yield futures.pop(future), result


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:10]
