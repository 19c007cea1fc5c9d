"""The scores in one scenario, and their summary over seeds."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casino_env.common.checks import assumptions_line
from casino_env.common.seeding import stream
from casino_env.problem import Problem, problem_lines, scenario_assumption
from experiments.files.records import scenario_data, solution_data
from experiments.results.rows import SUMMARY_HEADER, headline, score_table, summary_cells
from experiments.results.score import Failure, Score
from experiments.terminal import text_table
from policies import Evaluation
from policies.solvers.solution import Optimum

COLLAPSED = 0.5  # A seed with less than this share of the optimal value has collapsed.


@dataclass(frozen=True)
class Comparison:
    """Policies in one scenario. Where there is no optimum, `optimum` is a `NoOptimum` that says why."""

    scenario: Problem
    optimum: Optimum
    policies: tuple[Score, ...]
    failures: tuple[Failure, ...] = ()
    folder: Path | None = None

    @property
    def assumptions(self) -> dict[str, str]:
        """Where the scenario came from, and how each policy was read."""
        phrases: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
        for score in self.policies:
            for topic, phrase in score.evaluation.assumptions.items():
                phrases[topic][phrase].append(score.name)
        merged = {
            topic: "; ".join(
                f"for {', '.join(dict.fromkeys(names))}, {phrase}" for phrase, names in own.items()
            )
            for topic, own in phrases.items()
        }
        return merged | scenario_assumption(self.scenario)

    def to_dict(self) -> dict[str, Any]:
        return {
            "scenario": scenario_data(self.scenario),
            "optimum": solution_data(self.optimum),
            "policies": [score.to_dict() for score in self.policies],
            "summary": summary(self),
            "failures": [vars(failure) for failure in self.failures],
            "notes": notes(self),
            "assumptions": self.assumptions,
        }

    def __str__(self) -> str:
        parts = [
            "\n".join([*problem_lines(self.scenario), f"{self.scenario.name}: {headline(self.optimum)}"]),
            text_table(*score_table(self.scenario, self.policies)),
        ]
        rows = summary(self)
        if any(row["seeds"] > 1 for row in rows):
            parts.append(text_table(SUMMARY_HEADER[1:], (summary_cells(row)[1:] for row in rows)))
        return "\n\n".join(
            [*parts, *notes(self), *map(str, self.failures), assumptions_line(self.assumptions)]
        )


def notes(comparison: Comparison) -> list[str]:
    owners = defaultdict(list)
    for score in comparison.policies:
        for note in (*_sampling(score.evaluation), *score.evaluation.notes):
            owners[note].append(score.name)
    everyone = len(comparison.policies)
    return [
        note if len(names) == everyone else f"{', '.join(dict.fromkeys(names))}: {note}"
        for note, names in owners.items()
    ]


def _sampling(result: Evaluation) -> list[str]:
    if result.episodes is None and result.method != "bounded":
        return []
    low, high = result.intervals["value"]
    if result.episodes is None:
        return [f"The value is proved to lie from {low:.6f} to {high:.6f}."]
    return [
        f"Simulated with {result.episodes:,} episodes. "
        f"The 95% interval of the value is {low:.6f} to {high:.6f}."
        + (f" Its standard error is {result.standard_error:.2g}." if result.standard_error else "")
    ]


def by_name(comparison: Comparison) -> dict[str, list[Score]]:
    groups = defaultdict(list)
    for score in comparison.policies:
        groups[score.name].append(score)
    return groups


def summary(comparison: Comparison) -> list[dict[str, Any]]:
    """For each learner, over its seeds. The interval is a 95% percentile bootstrap of the mean."""
    groups = {name: scores for name, scores in by_name(comparison).items() if scores[0].seed is not None}
    rows = []
    for name in dict.fromkeys([*groups, *(failure.name for failure in comparison.failures)]):
        scores = groups.get(name, [])
        row: dict[str, Any] = {"scenario": comparison.scenario.name, "name": name, "seeds": len(scores)}
        row["failed"] = sum(failure.name == name for failure in comparison.failures)
        row["worst_seed"] = min(scores, key=lambda score: score.evaluation.value).seed if scores else None
        values = [score.evaluation.value for score in scores]
        shares = [score.evaluation.share for score in scores if score.evaluation.share is not None]
        row |= _statistics("value", values) | _statistics("share", shares)
        row["collapsed"] = float(np.mean(np.less(shares, COLLAPSED))) if shares else None
        rows.append(row)
    return rows


def _statistics(name: str, values: list[float]) -> dict[str, float | None]:
    result: dict[str, float | None] = dict.fromkeys(("mean", "low", "high", "median", "worst"))
    if values:
        result |= {"mean": float(np.mean(values)), "median": float(np.median(values)), "worst": min(values)}
    if len(values) > 1:
        means = stream(0, "bootstrap").choice(values, (10_000, len(values))).mean(axis=1)
        # A value can be infinite, and then nothing can be interpolated.
        result["low"], result["high"] = np.quantile(means, [0.025, 0.975], method="nearest").tolist()
    return {f"{name}_{statistic}": figure for statistic, figure in result.items()}
