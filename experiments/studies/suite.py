"""`suite`: fixed tasks, budgets and seeds, and one score from 0 to 100."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from casino_env import CasinoError
from casino_env.common.arrays import Array
from casino_env.common.seeding import stream
from experiments.files.output import new_folder, to_json, write_file, write_json
from experiments.files.text import parse_json, read_text
from experiments.report.suite import suite_text
from experiments.results import Comparison, Failure, Score
from experiments.studies.pipeline import cores, study
from experiments.studies.plans import make_plans
from experiments.studies.store import versions
from experiments.studies.suite_tasks import SEEDS, STEPS, TASKS, VERSION
from policies.for_experiments import AgentSpec

MARKER, FILES = "suite.json", ("results.json", "report.html", "runs")
OVERRUN = 1.05  # A learner may finish its last batch.
RESAMPLES = 10_000


@dataclass(frozen=True)
class Suite:
    """`agents` holds each agent's scores as plain data, and `baselines` the stored ones of ours."""

    agents: tuple[dict[str, Any], ...]
    baselines: tuple[dict[str, Any], ...]
    seeds: tuple[int, ...]
    comparisons: tuple[Comparison, ...]
    folder: Path | None
    assumptions: Mapping[str, str] = field(default_factory=dict)

    @property
    def score(self) -> float:
        """That of the first agent."""
        return float(self.agents[0]["score"])

    @property
    def failures(self) -> tuple[Failure, ...]:
        return tuple(failure for comparison in self.comparisons for failure in comparison.failures)

    def to_dict(self) -> dict[str, Any]:
        """The first agent's keys stand at the top."""
        header = {"suite_version": VERSION, "steps": STEPS, "seeds": self.seeds}
        return header | self.agents[0] | {"agents": self.agents, "assumptions": self.assumptions}

    def __str__(self) -> str:
        return suite_text(self.to_dict(), self.baselines)


def suite(
    agents: AgentSpec | Sequence[AgentSpec] = "ppo",
    out: str | Path | None = None,
    *,
    quick: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    fresh: bool = False,
) -> Suite:
    """Train each agent on every task and seed, or with `quick` on the first seed only.

    Agents are as for `compare`. Runs that `out` already holds are not done again, unless `fresh`
    moves them to `earlier-runs`.
    """
    distinct = dict.fromkeys([agents] if isinstance(agents, str) or callable(agents) else agents)
    seeds = SEEDS[:1] if quick else SEEDS
    plans = [
        p for agent in distinct for t in TASKS for p in make_plans(agent, t.scenario, "wealth", STEPS, seeds)
    ]
    names = [*dict.fromkeys(plan.name for plan in plans)]
    if not names or len(names) < len(distinct):
        raise CasinoError(
            "the suite needs agents with names of their own; give at least one, and no two alike"
        )
    jobs = 1 if jobs is None and any(map(callable, distinct)) else cores(jobs)
    folder = None if out is None else Path(out)
    if folder and not (folder / MARKER).exists():
        write_json(new_folder(folder, FILES) / MARKER, {"suite_version": VERSION, "versions": versions()})
    results, comparisons, assumptions = study(plans, folder, jobs, scheduler, progress, fresh)
    each = len(TASKS) * len(seeds)
    scored = [_agent(name, results[at * each : (at + 1) * each]) for at, name in enumerate(names)]
    done = Suite(tuple(scored), baselines(), seeds, tuple(comparisons), folder, assumptions)
    if folder:
        from experiments.report.page import render_suite

        write_file(folder / "results.json", to_json(done.to_dict() | {"versions": versions()}), replace=True)
        write_file(
            folder / "report.html", render_suite(done.to_dict(), done.baselines, comparisons), replace=True
        )
    return done


def baselines() -> tuple[dict[str, Any], ...]:
    path = Path(str(files("experiments.studies") / "suite_baselines.json"))
    return tuple(parse_json(read_text(path), path)["agents"])


def _agent(name: str, results: Sequence[Score | Failure]) -> dict[str, Any]:
    """From the runs of one agent, task by task and within that seed by seed."""
    count = len(results) // len(TASKS)
    tasks: list[dict[str, Any]] = []
    for at, task in enumerate(TASKS):
        runs = [*map(_run, results[at * count : (at + 1) * count])]
        score = float(np.mean([run["score"] for run in runs]))
        tasks.append({"name": task.scenario.name, "group": task.group, "score": score, "runs": runs})
    runs = [run for task in tasks for run in task["runs"]]
    scores = np.reshape([run["score"] for run in runs], (len(TASKS), count))
    groups = {
        group: _mean(scores[[task.group == group for task in TASKS]])
        for group in dict.fromkeys(task.group for task in TASKS)
    }
    flags = {flag: any(run.get(flag) for run in runs) for flag in ("model_based", "overrun", "uncounted")}
    return {"name": name, **_mean(scores), **flags, "groups": groups, "tasks": tasks}


def _run(result: Score | Failure) -> dict[str, Any]:
    if isinstance(result, Failure):
        return {
            "seed": result.seed,
            "score": 0.0,
            "model_based": False,
            "overrun": False,
            "error": result.error,
        }
    evaluation, steps = result.evaluation, result.settings["env_steps"]
    share = evaluation.share or 0.0  # A strategy that leans on unlimited credit has none.
    return {
        "seed": result.seed,
        "score": 100 * float(np.clip(share, 0, 1)),
        "share": evaluation.share,
        "method": evaluation.method,
        "env_steps": steps,
        "model_based": result.settings["model_based"],
        "overrun": steps > OVERRUN * STEPS,
        "uncounted": "uncounted_processes" in result.settings,
    }


def _mean(scores: Array) -> dict[str, Any]:
    """Of shape (tasks, seeds). The 95% interval resamples the seeds within each task."""
    tasks, seeds = scores.shape
    interval = None
    if seeds > 1:
        picks = stream(0, "bootstrap").integers(seeds, size=(RESAMPLES, tasks, seeds))
        means = np.take_along_axis(scores[None], picks, axis=2).mean(axis=(1, 2))
        interval = np.quantile(means, [0.025, 0.975]).tolist()
    return {"score": float(scores.mean()), "interval": interval}
