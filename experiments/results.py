"""The outcome of a comparison or a sweep, and its summary over seeds."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casino_env import Scenario
from casino_env.seeding import stream
from experiments.scores import Score, scenario_data, solution_data
from experiments.terminal import figure, text_table
from policies import Evaluation, Solution

COLLAPSED = 0.5  # A seed with less than this share of the optimal value has collapsed.
HEADER = ("policy", "seed", "value", "share", "regret", "total variation", "bets", "steps", "seconds")
SUMMARY_HEADER = ("scenario", "policy", "seeds", "mean share", "95% interval", "worst", "collapsed", "failed")


@dataclass(frozen=True)
class Failure:
    name: str
    seed: int
    error: str

    def __str__(self) -> str:
        return f"{self.name}, seed {self.seed} failed: {self.error}"


@dataclass(frozen=True)
class Comparison:
    """Policies in one scenario. `optimum` is a text if there is none, and says why."""

    scenario: Scenario
    optimum: Solution | str
    policies: tuple[Score, ...]
    failures: tuple[Failure, ...] = ()
    folder: Path | None = None

    def to_dict(self) -> dict[str, Any]:
        return {
            "scenario": scenario_data(self.scenario),
            "optimum": solution_data(self.optimum),
            "policies": [score.to_dict() for score in self.policies],
            "summary": summary(self),
            "failures": [vars(failure) for failure in self.failures],
            "notes": notes(self),
        }

    def __str__(self) -> str:
        parts = [
            f"{self.scenario.name}: {headline(self.optimum)}",
            text_table(HEADER, map(cells, self.policies)),
        ]
        rows = summary(self)
        if any(row["seeds"] > 1 for row in rows):
            parts.append(text_table(SUMMARY_HEADER[1:], (summary_cells(row)[1:] for row in rows)))
        return "\n\n".join([*parts, *notes(self), *map(str, self.failures)])


def headline(optimum: Solution | str) -> str:
    if isinstance(optimum, str):
        return f"no optimum to compare with: {optimum}"
    return f"the optimal value is {optimum.value:.7g}, and no strategy beats {optimum.upper_bound:.7g}"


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
    if result.episodes is None:
        return []
    low, high = result.intervals["value"]
    return [
        f"Simulated with {result.episodes:,} episodes. "
        f"The 95% interval of the value is {low:.6f} to {high:.6f}."
    ]


def cells(score: Score) -> list[str]:
    result = score.evaluation
    return [
        score.name,
        figure(score.seed, "d"),
        figure(result.value, ".6f"),
        figure(result.share, ".2%"),
        figure(result.regret, ".6f"),
        figure(result.total_variation, ".4f"),
        figure(result.expected_bets, ".2f"),
        figure(score.steps and score.steps / 1e6, ".4g") + "M" * bool(score.steps),
        figure(score.seconds if score.steps else None, ".1f"),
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
        for key in ("value", "share"):
            values = [value for score in scores if (value := getattr(score.evaluation, key)) is not None]
            row |= {f"{key}_{statistic}": value for statistic, value in _statistics(values).items()}
        row["collapsed"] = float(np.mean(np.less(values, COLLAPSED))) if values else None
        rows.append(row)
    return rows


def summary_cells(row: dict[str, Any]) -> list[str]:
    low, high, mean, worst = (
        figure(row[f"share_{name}"], ".2%") for name in ("low", "high", "mean", "worst")
    )
    interval = "–" if row["share_low"] is None else f"{low} to {high}"
    return [
        row["scenario"],
        row["name"],
        row["seeds"],
        mean,
        interval,
        worst,
        figure(row["collapsed"], ".0%"),
        row["failed"],
    ]


def _statistics(values: list[float]) -> dict[str, float | None]:
    result: dict[str, float | None] = dict.fromkeys(("mean", "low", "high", "median", "worst"))
    if values:
        result |= {"mean": float(np.mean(values)), "median": float(np.median(values)), "worst": min(values)}
    if len(values) > 1:
        means = stream(0, "bootstrap").choice(values, (10_000, len(values))).mean(axis=1)
        result["low"], result["high"] = np.quantile(means, [0.025, 0.975]).tolist()
    return result
