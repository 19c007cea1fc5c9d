"""Scores as the rows of a table, for the terminal and for the page."""

from collections.abc import Callable, Sequence
from typing import Any

from casino_env.problem import Problem, world_of
from experiments.results.score import Score
from experiments.terminal import figure
from policies import NoOptimum
from policies.solvers.solution import Optimum

SUMMARY_HEADER = ("scenario", "policy", "seeds", "mean share", "95% interval", "worst", "collapsed", "failed")


def score_table(scenario: Problem, scores: Sequence[Score]) -> tuple[list[str], list[list[str]]]:
    """A header and rows, without the columns that are empty."""
    parts = ("from the exit", "from the peak") if scenario.preferences.peak_weight else ()
    figures = ("share", "regret", "total variation", world_of(scenario).steps_name, "steps", "seconds")
    columns = zip(("policy", "seed", "value", *parts, *figures), *map(_cells, scores), strict=True)
    kept = [column for column in columns if {*column[1:]} != {figure(None)}]
    header, *rows = map(list, zip(*kept, strict=True))
    return header, rows


def headline(optimum: Optimum) -> str:
    if isinstance(optimum, NoOptimum):
        return f"no optimum to compare with: {optimum}"
    at_least = "at least " * (optimum.method == "bounded")
    return (
        f"the optimal value is {at_least}{optimum.value:.7g}, and no strategy beats {optimum.upper_bound:.7g}"
    )


def _cells(score: Score) -> list[str]:
    result = score.evaluation
    ranges = {} if result.episodes or result.method == "cut off" else result.intervals
    is_optimal = score.seed is None and result.regret is not None and abs(result.regret) < 1e-9
    return [
        score.name + " (optimal)" * (is_optimal and "optim" not in score.name),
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
    collapsed = figure(row["collapsed"], ".0%")
    return [row["scenario"], row["name"], row["seeds"], mean, interval, worst, collapsed, row["failed"]]


def share_text(share: float | None) -> str:
    """Far below 0 a share says more about how small the optimum is than about the policy."""
    return "worse than staying out" if share is not None and share < -1 else figure(share, ".2%")


def _ranged(text: Callable[[Any], str], value: float | None, ends: tuple[float, float] | None) -> str:
    return " to ".join(dict.fromkeys(map(text, ends or [value])))
