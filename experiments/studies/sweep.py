"""A sweep: agents × rewards × scenarios × a grid of settings × seeds, from a TOML file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

from casino_env import CasinoError
from casino_env.common.checks import assumptions_line, choice, prefix_errors, shown, whole
from casino_env.problem import problem_lines, settings_of
from casino_env.walk.scenarios import default_scenario
from experiments.files.output import claim, new_folder, write_file, write_json, write_records
from experiments.files.records import FIGURES, PARTS
from experiments.files.scenario_files import changed, find_scenario
from experiments.files.text import read_toml
from experiments.results import SUMMARY_HEADER, Comparison, Failure, Score, summary, summary_cells
from experiments.studies.pipeline import cores, study
from experiments.studies.planned import MAX_SEEDS, PlannedRun, planned_runs
from experiments.studies.store import versions
from experiments.terminal import text_table

KEYS = ("agents", "rewards", "scenarios", "grid", "seeds", "steps", "observation")
MARKER, FILES = "sweep.json", ("results.csv", "summary.csv", "report.html", "runs")
MAX_RUNS = 100_000


@dataclass(frozen=True)
class Sweep:
    """A comparison for each scenario."""

    comparisons: tuple[Comparison, ...]
    folder: Path
    assumptions: Mapping[str, str] = field(default_factory=dict)

    @property
    def failures(self) -> tuple[Failure, ...]:
        return tuple(failure for comparison in self.comparisons for failure in comparison.failures)

    def to_dict(self) -> dict[str, Any]:
        rows = [row for comparison in self.comparisons for row in summary(comparison)]
        failures = [
            {"scenario": c.scenario.name, **vars(failure)} for c in self.comparisons for failure in c.failures
        ]
        return {"summary": rows, "failures": failures, "assumptions": self.assumptions}

    def __str__(self) -> str:
        table = text_table(SUMMARY_HEADER, map(summary_cells, self.to_dict()["summary"]), left=2)
        failures = [f"{c.scenario.name}: {failure}" for c in self.comparisons for failure in c.failures]
        problems = [line for comparison in self.comparisons for line in problem_lines(comparison.scenario)]
        return "\n".join([*problems, "", table, *failures, assumptions_line(self.assumptions)])


def sweep(
    path: str | Path,
    out: str | Path | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    fresh: bool = False,
    resume: bool = False,
) -> Sweep:
    """Train a grid of agents, scenarios and seeds. Runs that were finished before are not done again.

    Args:
        path: A TOML file that lists the agents, and any rewards, scenarios, seeds, steps and grid.
        out: The folder for the runs, the tables and the report. By default it is "<name of the
            file>-results". The tables and the report are made anew from the runs.
        jobs: The number of runs to do at once. By default it is one for each core.
        scheduler: The address of a Dask scheduler, to run there.
        progress: Whether to show progress.
        fresh: Move the stored runs to `earlier-runs`, and do them again.
        resume: Reuse the stored runs of your own learners too. Those of our agents need no such word.

    Returns:
        A sweep, which prints as a table. It has `comparisons`, one for each scenario, and any `failures`.

    Raises:
        CasinoError: If the file is invalid, or asks for too many runs.
    """
    from experiments.report.page import render_report

    path = Path(path)
    runs = read_sweep(path)
    jobs = cores(jobs)
    folder = Path(f"{path.stem}-results" if out is None else out)
    if not (folder / MARKER).exists():
        write_json(new_folder(folder, FILES) / MARKER, {"versions": versions()})
    with claim(folder):
        results, comparisons, assumptions = study(
            runs, folder, jobs, scheduler, progress, fresh, resume=resume
        )
    done = Sweep(tuple(comparisons), folder, assumptions)
    write_records(folder / "results.csv", [_record(run, results[run.folder]) for run in runs], replace=True)
    write_records(folder / "summary.csv", done.to_dict()["summary"], replace=True)
    write_file(folder / "report.html", render_report(comparisons), replace=True)
    return done


def read_sweep(path: Path) -> list[PlannedRun]:
    document = read_toml(path)
    with prefix_errors(path):
        return _plan_runs(document, path.parent)


def _plan_runs(document: dict[str, Any], folder: Path) -> list[PlannedRun]:
    for key in document:
        choice("key", key, KEYS)
    if "agents" not in document:
        raise CasinoError('there are no agents; add a line such as agents = ["ppo"]')
    agents = _names(document, "agents", "")
    rewards = _names(document, "rewards", "")
    grid = document.get("grid", {})
    if not isinstance(grid, dict):
        raise CasinoError("grid must be a section; write [grid], then lines such as loss_aversion = [1.5, 2]")
    bases = [find_scenario(name, folder) for name in _names(document, "scenarios", default_scenario(grid))]
    axes = [_listed(key, values) for key, values in grid.items()]
    seeds: Any = document.get("seeds", 5)
    if isinstance(seeds, list):
        seeds = _listed("seeds", seeds)
    else:
        seeds = list(range(whole("seeds", seeds, 1, MAX_SEEDS)))
    count = len(agents) * len(rewards) * len(bases) * len(seeds) * math.prod(map(len, axes))
    if count > MAX_RUNS:
        raise CasinoError(f"this is {count:,} runs and the limit is {MAX_RUNS:,}; split the sweep")
    steps = document.get("steps")
    if isinstance(steps, dict):
        budgets = {choice("agent", key, agents): n for key, n in steps.items()}
    else:
        budgets = dict.fromkeys(agents, steps)
    scenarios = [
        changed(base, dict(zip(grid, point, strict=True))) for base in bases for point in product(*axes)
    ]
    observation, runs = document.get("observation", "wealth"), []
    for scenario, agent, reward in product(scenarios, agents, rewards):
        name = f"{agent}:{reward}" if reward else agent
        runs += planned_runs(name, scenario, observation, budgets.get(agent), seeds, folder)
    return list({run.folder: run for run in runs}.values())


def _listed(key: str, value: Any) -> list[Any]:
    if value == []:
        raise CasinoError(f"{key} is empty; list at least one")
    if isinstance(value, list):
        return value
    return [value]


def _names(document: dict[str, Any], key: str, default: str) -> list[str]:
    names = _listed(key, document.get(key, default))
    if not all(isinstance(name, str) for name in names):
        raise CasinoError(f"{key} is {shown(names)}; list names in quotes")
    return names


def _record(run: PlannedRun, result: Score | Failure) -> dict[str, Any]:
    job = run.job
    record = {
        "scenario": job.scenario.name,
        "name": run.name,
        "agent": run.identity["agent"],
        "reward": job.reward,
    }
    if isinstance(result, Score):
        data = result.to_dict()
    else:
        data = {"error": result.error}
    figures = {key: data.get(key) for key in ("steps", "seconds", "steps_to_90", *FIGURES, "error")}
    figures |= {key: data[key] for key in PARTS if key in data}
    return record | {"observation": job.observation, "seed": job.seed} | figures | settings_of(job.scenario)
