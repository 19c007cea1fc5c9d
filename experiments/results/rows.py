"""Scores as the rows of a table, for the terminal and for the page."""

from collections.abc import Callable
from typing import Any

from casino_env.problem import Problem, world_of
from experiments.results.score import Score
from experiments.terminal import figure
from policies import NoOptimum
from policies.for_experiments import Optimum

SUMMARY_HEADER = ("scenario", "policy", "seeds", "mean share", "95% interval", "worst", "collapsed", "failed")


def header(scenario: Problem) -> tuple[str, ...]:
    parts = ("from the exit", "from the peak") if scenario.preferences.peak_weight else ()
    return (
        "policy",
        "seed",
        "value",
        *parts,
        "share",
        "regret",
        "total variation",
        world_of(scenario).steps_name,
        "steps",
        "seconds",
    )


def headline(optimum: Optimum) -> str:
    if isinstance(optimum, NoOptimum):
        return f"no optimum to compare with: {optimum}"
    return f"the optimal value is {optimum.value:.7g}, and no strategy beats {optimum.upper_bound:.7g}"


def cells(score: Score) -> list[str]:
    result = score.evaluation
    ranges = {} if result.episodes or result.method == "cut off" else result.intervals
    return [
        score.name,
        figure(score.seed, "d"),
        *(
            figure(value, ".6f")
            for value in (result.value, result.exit_value, result.peak_value)
            if value is not None
        ),
        _ranged(share_text, result.share, ranges.get("share")),
        _ranged(lambda regret: figure(regret, ".6f"), result.regret, ranges.get("regret")),
        figure(result.total_variation, ".4f"),
        figure(result.expected_bets, ".2f"),
        f"{score.steps / 1e6:.4g}M" if score.steps else figure(None),
        figure(score.seconds if score.steps else None, ".1f"),
    ]


def summary_cells(row: dict[str, Any]) -> list[str]:
    low, high, mean, worst = (share_text(row[f"share_{name}"]) for name in ("low", "high", "mean", "worst"))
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


def share_text(share: float | None) -> str:
    """Far below 0 a share says more about how small the optimum is than about the policy."""
    return "worse than staying out" if share is not None and share < -1 else figure(share, ".2%")


def _ranged(text: Callable[[Any], str], value: float | None, ends: tuple[float, float] | None) -> str:
    return " to ".join(dict.fromkeys(map(text, ends or [value])))
