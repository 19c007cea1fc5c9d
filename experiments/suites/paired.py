"""Paired comparisons: two agents on the same tasks, so that the tasks' own difficulty cancels."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from casino_env.common.arrays import Array
from experiments.suites.track import AgentScores, Edition, TextTable, interval_text

MOST_OF_A_LEAD = 2 / 3


def mean_difference(differences: Array, families: Array) -> dict[str, Any]:
    """Return the mean, with a 95% t interval.

    The variance is taken within each family if each has two tasks.
    """
    from scipy.special import stdtrit

    strata = [differences[families == family] for family in np.unique(families)]
    if min(map(len, strata)) < 2:
        strata = [differences]
    mean = float(differences.mean())
    if len(differences) < 2:
        return {"difference": mean, "interval": None}
    sizes = np.array([*map(len, strata)])
    variances = sizes * np.array([stratum.var(ddof=1) for stratum in strata]) / len(differences) ** 2
    # Satterthwaite's degrees of freedom, since the families differ much in their spread.
    freedom = 1
    if variances.sum() > 1e-100:
        freedom = variances.sum() ** 2 / (variances**2 / (sizes - 1)).sum()
    radius = float(stdtrit(freedom, 0.975) * np.sqrt(variances.sum()))
    return {"difference": mean, "interval": [mean - radius, mean + radius]}


def all_pairs(
    own: Sequence[AgentScores], others: Sequence[AgentScores], edition: Edition
) -> list[dict[str, Any]]:
    pairs = [*combinations(own, 2), *((agent, other) for agent in own for other in others)]
    return [found for agent, other in pairs if (found := paired(agent, other, edition))]


def paired(agent: AgentScores, other: AgentScores, edition: Edition) -> dict[str, Any] | None:
    """Over the tasks to which both apply. None if there is none."""
    differences = _by_task_and_budget(agent, edition) - _by_task_and_budget(other, edition)
    shared = ~np.isnan(differences).any(axis=1)
    if not shared.any():
        return None
    differences = differences[shared]
    families = np.array([task.group for task in edition.tasks])[shared]
    by_task = differences.mean(axis=1)
    by_family = {
        name: mean_difference(by_task[families == name], families[families == name])
        for name in dict.fromkeys(families.tolist())
    }
    return {
        "agent": agent["name"],
        "other": other["name"],
        "tasks": len(by_task),
        **_lead(by_task, families),
        "probability_of_improvement": float(np.mean((np.sign(by_task.round(2)) + 1) / 2)),
        "by_budget": [
            {"budget": budget} | _lead(column, families)
            for budget, column in zip(edition.budgets, differences.T, strict=True)
        ],
        "by_family": by_family,
    }


def _by_task_and_budget(agent: AgentScores, edition: Edition) -> Array:
    """nan where the agent does not apply. Stored agents keep only one score for each budget."""
    tasks = {task["name"]: task for task in agent["tasks"]}
    scores = np.full((len(edition.tasks), len(edition.budgets)), np.nan)
    for row, task in enumerate(tasks[task.scenario.name] for task in edition.tasks):
        if task["score"] is not None and "runs" in task:
            by_seed = np.reshape([run["score"] for run in task["runs"]], (-1, len(edition.budgets)))
            scores[row] = by_seed.mean(axis=0)
        elif task["score"] is not None:
            scores[row] = 100 * np.clip([share or 0 for share in task["shares"]], 0, 1)
    return scores


def _lead(differences: Array, families: Array) -> dict[str, Any]:
    """`lead_from` names one or two families that give most of a lead, which is not clear without them."""
    found = mean_difference(differences, families)
    sign = _clear_sign(found)
    if not sign:
        return found | {"lead_from": []}
    names = np.unique(families).tolist()
    ranked = sorted(names, key=lambda name: -sign * differences[families == name].sum())
    for count in range(1, min(3, len(names) - 1)):
        rest = ~np.isin(families, ranked[:count])
        is_most = differences[~rest].sum() / differences.sum() > MOST_OF_A_LEAD
        if is_most and _clear_sign(mean_difference(differences[rest], families[rest])) != sign:
            return found | {"lead_from": ranked[:count]}
    return found | {"lead_from": []}


def _clear_sign(found: Mapping[str, Any]) -> int:
    low, high = found["interval"] or (-1, 1)
    return int(low > 0) - int(high < 0)


def _cell(found: Mapping[str, Any]) -> str:
    difference = f"{found['difference']:+.1f}"
    if found["interval"]:
        return f"{difference} ({interval_text(found)})"
    return difference


def paired_table(pairs: Sequence[Mapping[str, Any]]) -> TextTable:
    budgets = [f"at {part['budget']:,} steps" for part in pairs[0]["by_budget"]]
    rows = [
        [
            pair["agent"],
            pair["other"],
            str(pair["tasks"]),
            _cell(pair),
            f"{pair['probability_of_improvement']:.2f}",
            *map(_cell, pair["by_budget"]),
        ]
        for pair in pairs
    ]
    return ["agent", "against", "tasks", "difference (95% interval)", "P(improvement)", *budgets], rows


def family_table(pairs: Sequence[Mapping[str, Any]]) -> TextTable:
    families = [*dict.fromkeys(name for pair in pairs for name in pair["by_family"])]
    rows = [
        [
            pair["agent"],
            pair["other"],
            *(_cell(pair["by_family"][name]) if name in pair["by_family"] else "n/a" for name in families),
        ]
        for pair in pairs
    ]
    return ["agent", "against", *families], rows


def narrow_leads(pairs: Sequence[Mapping[str, Any]]) -> list[str]:
    lines = []
    for pair in pairs:
        by_budget = {f" at {part['budget']:,} steps": part for part in pair["by_budget"]}
        if pair["lead_from"]:
            parts = {"": pair}
        else:
            parts = by_budget
        for where, part in parts.items():
            if part["lead_from"]:
                ahead, behind = pair["agent"], pair["other"]
                if part["difference"] < 0:
                    ahead, behind = behind, ahead
                families = " and ".join(f'"{name}"' for name in part["lead_from"])
                lines.append(
                    f"The lead of {ahead} over {behind}{where} comes from {families}. "
                    "Elsewhere it is not clear."
                )
    return lines
