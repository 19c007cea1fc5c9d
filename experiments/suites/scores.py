"""From the runs of one agent to its scores, as plain data."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.seeding import stream
from experiments.files.output import write_records
from experiments.report.paper import latex, write_table
from experiments.results import Failure, Score
from experiments.suites.track import AgentScores, Edition, RunKey, is_partial, score_text
from policies.learners.counting import OverBudget
from policies.learners.training import NotApplicable

RESAMPLES = 10_000
DECLINED = "it returned NotImplemented, though it covers this task in other runs"


def agent_scores(
    name: str,
    results: Mapping[RunKey, Score | Failure],
    edition: Edition,
    spread_of: Callable[..., dict[str, Any]],
) -> dict[str, Any]:
    by_task: dict[str, list[dict[str, Any]]] = {task.scenario.name: [] for task in edition.tasks}
    for key, task in edition.runs(name):
        by_task[key.task].append(_run(results[key], key.budget, task.zero))
    for runs in by_task.values():  # Declining only the hard budgets must not raise a score.
        for run in runs if any(run["score"] is not None for run in runs) else ():
            run |= {"score": 0.0, "error": DECLINED} if run["score"] is None else {}
    return sum_scores(name, by_task, edition, spread_of)


def sum_scores(
    name: str, by_task: Mapping[str, list[dict[str, Any]]], edition: Edition, spread_of: Callable[..., Any]
) -> dict[str, Any]:
    runs = [run for own in by_task.values() for run in own]
    tasks = [
        {"name": task, "group": group, "score": _mean_of([run["score"] for run in own]), "runs": own}
        for (task, own), group in zip(by_task.items(), (task.group for task in edition.tasks), strict=True)
    ]
    by_stratum = np.array([run["score"] for run in runs], dtype=float).reshape(
        edition.strata, -1, len(edition.budgets)
    )
    stratum_groups = np.array([task.group for task in edition.tasks[:: len(tasks) // edition.strata]])
    groups = {
        group: _mean(by_stratum[stratum_groups == group]) for group in dict.fromkeys(stratum_groups.tolist())
    }
    flags = {flag: any(run.get(flag) for run in runs) for flag in ("model_based", "overrun")}
    spread = spread_of({"tasks": tasks}, edition)
    return {"name": name, **_mean(by_stratum), **spread, **flags, "groups": groups, "tasks": tasks}


def interval(scores: Array) -> list[float] | None:
    """Return a 95% interval for the mean of `scores`, with shape (strata, samples), from a stratified
    bootstrap.

    A score is nan where the agent does not apply.
    """
    strata = [own for stratum in scores if (own := stratum[~np.isnan(stratum)]).size]
    if max(map(len, strata), default=0) < 2:
        return None
    rng = stream(0, "bootstrap")
    sums = sum(rng.choice(stratum, (RESAMPLES, len(stratum))).sum(axis=1) for stratum in strata)
    return list((np.quantile(sums, [0.025, 0.975]) / sum(map(len, strata))).tolist())


def _run(result: Score | Failure, budget: int, zero: float) -> dict[str, Any]:
    run = {"seed": result.seed, "budget": budget}
    if isinstance(result, Failure) and result.kind == NotApplicable.__name__:
        return run | {"score": None, "model_based": False, "overrun": False}
    if isinstance(result, Failure):
        overrun = result.kind == OverBudget.__name__
        return run | {"score": 0.0, "model_based": False, "overrun": overrun, "error": result.error}
    evaluation, steps = result.evaluation, result.settings["env_steps"]
    share = evaluation.share  # A strategy that relies on unlimited credit has none.
    if zero and evaluation.regret is not None:
        share = (evaluation.value - zero) / (evaluation.value + evaluation.regret - zero)
    return run | {
        "score": score_of_share(share),
        "share": share,
        "share_of_optimum": evaluation.share,
        "method": evaluation.method,
        "env_steps": steps,
        "model_based": result.settings["model_based"],
        "overrun": False,
    }


def score_of_share(share: float | None) -> float:
    return 100 * float(np.clip(share or 0, 0, 1))


def _mean(scores: Array) -> dict[str, Any]:
    """Of scores with shape (strata, samples, budgets)."""
    return {
        "score": _mean_of(scores),
        "interval": interval(scores.mean(axis=2)),
        "by_budget": [_mean_of(at_budget) for at_budget in scores.T],
    }


def _mean_of(scores: Any) -> float | None:
    """Over the runs to which the agent applies."""
    scores = np.array(scores, dtype=float)
    if np.isnan(scores).all():
        return None
    return float(np.nanmean(scores))


RUN_KEYS = (
    "seed",
    "budget",
    "score",
    "share",
    "env_steps",
    "model_based",
    "error",
    "method",
    "share_of_optimum",
)


def write_scores(path: Path, agents: Sequence[AgentScores]) -> None:
    records = [
        {"agent": agent["name"], "task": task["name"], "family": task["group"]}
        | {key: run.get(key) for key in RUN_KEYS}
        for agent in agents
        for task in agent["tasks"]
        for run in task["runs"]
    ]
    write_records(path, records, replace=True)


def write_main_table(path: Path, title: str, agents: Sequence[AgentScores], edition: Edition) -> None:
    def row(agent: AgentScores) -> list[str]:
        if agent["interval"]:
            interval = "{:.1f}--{:.1f}".format(*agent["interval"])
        else:
            interval = "--"
        score, *others = map(score_text, (agent["score"], *agent.get("by_budget", [agent["score"]])))
        return [latex(agent["name"]) + r"$^\dagger$" * is_partial(agent), score, interval, *others]

    rows = []
    for heading, is_model_based in (("Model-free", False), ("Model-based", True)):
        own = [row(agent) for agent in agents if agent["model_based"] == is_model_based]
        if own:
            rows += [[heading], *own]
    budgets = [f"$2^{{{n.bit_length() - 1}}}$" if n.bit_count() == 1 else f"{n:,}" for n in edition.budgets]
    footnote = r" $^\dagger$Only on the tasks to which the agent applies." * any(map(is_partial, agents))
    caption = f"{latex(title)} The last columns give the score at each budget.{footnote}"
    write_table(path, caption, ["Agent", "Score", r"95\% interval", *budgets], rows)
