"""Diagnoses of the runs that a folder holds."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from casino_env import CasinoError
from casino_env.problem import Problem
from experiments.files.output import slug
from experiments.files.records import RECORD, WITHOUT_FUNCTIONS
from experiments.studies.pipeline import solve_once
from experiments.studies.store import load_run
from policies import consistency, diagnose
from policies.solvers.solve import WORK_FOR_A_SCORE


def diagnoses(
    policies: Mapping[str, Any], scenario: Problem, most: int, of_consistency: bool, **reading: Any
) -> dict[str, Any]:
    """Return a `Diagnosis` or a `Consistency` for each policy, under a title."""
    if of_consistency:
        return {
            f"{name}, on {scenario.name}": consistency(policy, scenario, **reading)
            for name, policy in policies.items()
        }
    optimum = solve_once(scenario, True, WORK_FOR_A_SCORE)
    return {
        f"{name}, on {scenario.name}": diagnose(policy, scenario, most=most, optimum=optimum, **reading)
        for name, policy in policies.items()
    }


def of_stored_runs(folder: Path, task: str | None, most: int, of_consistency: bool) -> dict[str, Any]:
    """`folder` is that of one run, or of a study.

    Of a study's runs with one name and seed, the newest counts.
    """
    if (folder / RECORD).exists():
        records = [folder / RECORD]
    elif task is None:
        raise CasinoError(f"{folder} is not a single run; name one of its tasks with --scenario")
    else:
        records = sorted(
            folder.glob(f"runs/*_{slug(task)}_seed*/{RECORD}"), key=lambda path: path.stat().st_mtime
        )
    runs = {f"{run.name}, seed {run.seed}": run for run in (load_run(record.parent) for record in records)}
    ordered = sorted(runs.items(), key=lambda entry: entry[1].steps or 0)
    found: dict[str, Any] = {}
    for name, run in ordered:
        if run.scenario.name.endswith(WITHOUT_FUNCTIONS):
            raise CasinoError(
                f"{name} had preferences with functions of your own; call policies.diagnose with them"
            )
        if run.table:
            found |= diagnoses({name: run.table}, run.scenario, most, of_consistency)
    if not found:
        raise CasinoError(
            f"{folder} holds no policy table for {task or 'its run'}; use a task's name from its results"
        )
    return found
