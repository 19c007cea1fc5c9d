"""From the runs of one agent to its scores, as plain data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.meter import OVER_BUDGET
from casino_env.common.seeding import stream
from experiments.results import Failure, Score
from experiments.studies.suite_tasks import Edition

OVERRUN = 1.05  # Version 1 lets a learner finish its last batch. A track stops it at the budget.
RESAMPLES = 10_000
PROFILE_LEVELS = range(0, 100, 5)


def agent_scores(name: str, results: Sequence[Score | Failure], edition: Edition) -> dict[str, Any]:
    """`results` come task by task, within a task seed by seed, and within a seed budget by budget."""
    budgets = edition.budgets
    runs = [_run(result, budgets[at % len(budgets)]) for at, result in enumerate(results)]
    scores = np.reshape([run["score"] for run in runs], (len(edition.tasks), -1, len(budgets)))
    each = scores[0].size
    tasks = [
        {
            "name": task.scenario.name,
            "group": task.group,
            "score": float(scores[at].mean()),
            "runs": runs[at * each : (at + 1) * each],
        }
        for at, task in enumerate(edition.tasks)
    ]
    by_stratum = scores.reshape(edition.strata, -1, len(budgets))
    stratum_groups = np.array([task.group for task in edition.tasks[:: len(tasks) // edition.strata]])
    groups = {
        group: _mean(by_stratum[stratum_groups == group]) for group in dict.fromkeys(stratum_groups.tolist())
    }
    flags = {flag: any(run.get(flag) for run in runs) for flag in ("model_based", "overrun", "uncounted")}
    spread = _spread(by_stratum.mean(axis=2).T, runs) if edition.track else {}
    return {"name": name, **_mean(by_stratum), **spread, **flags, "groups": groups, "tasks": tasks}


def interval(scores: Array) -> list[float] | None:
    """A 95% interval for the mean of `scores`, with shape (strata, samples), from a stratified bootstrap."""
    strata, samples = scores.shape
    if samples == 1:
        return None
    picks = stream(0, "bootstrap").integers(samples, size=(RESAMPLES, strata, samples))
    means = np.take_along_axis(scores[None], picks, axis=2).mean(axis=(1, 2))
    return list(np.quantile(means, [0.025, 0.975]).tolist())


def _run(result: Score | Failure, budget: int) -> dict[str, Any]:
    run = {"seed": result.seed, "budget": budget}
    if isinstance(result, Failure):
        overrun = OVER_BUDGET in result.error
        return run | {"score": 0.0, "model_based": False, "overrun": overrun, "error": result.error}
    evaluation, steps = result.evaluation, result.settings["env_steps"]
    share = evaluation.share or 0.0  # A strategy that relies on unlimited credit has none.
    return run | {
        "score": 100 * float(np.clip(share, 0, 1)),
        "share": evaluation.share,
        "method": evaluation.method,
        "env_steps": steps,
        "model_based": result.settings["model_based"],
        "overrun": steps > OVERRUN * budget,
        "uncounted": "uncounted_processes" in result.settings,
    }


def _mean(scores: Array) -> dict[str, Any]:
    """Of scores with shape (strata, samples, budgets)."""
    return {
        "score": float(scores.mean()),
        "interval": interval(scores.mean(axis=2)),
        "by_budget": scores.mean(axis=(0, 1)).tolist(),
    }


def _spread(matrix: Array, runs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """What a mean of floored scores hides.

    `matrix` has a row for each task of a family, and a column for each family.
    """
    from scipy.stats import trim_mean

    shares = [run["share"] for run in runs if run.get("share") is not None]
    return {
        "interquartile_mean": float(trim_mean(matrix, 0.25, axis=None)),
        "runs_below_zero": sum(share < 0 for share in shares),
        "worst_share": min(shares, default=None),
        "failed_runs": sum("error" in run for run in runs),
        "profile": [[level, float((matrix > level).mean())] for level in PROFILE_LEVELS],
        "matrix": matrix.tolist(),
    }
