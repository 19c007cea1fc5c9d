"""The scores of policies and runs, and their comparison in one problem."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from casino_env import Scenario
from casino_env.common.checks import assumptions_line, choice
from casino_env.common.seeding import stream
from casino_env.problem import Problem, problem_lines, scenario_assumption, world_of
from casino_env.stored_data import register_earlier_names
from experiments.files.records import evaluation_data, scenario_data, solution_data
from experiments.terminal import figure, text_table
from policies import Evaluation, NoOptimum
from policies.solvers.solution import Optimum

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Score:
    """A policy and what it is worth. `seed` and `steps` are None for one that was not trained."""

    name: str
    scenario: Any  # A Scenario, or a Game.
    evaluation: Evaluation
    table: Any = field(default=None, repr=False)
    seed: int | None = None
    steps: int | None = None
    seconds: float = 0.0
    curve: tuple[tuple[int, float], ...] = field(default=(), repr=False)  # (steps, exact value)
    settings: Mapping[str, Any] = field(default_factory=dict, repr=False)  # The learner's.
    model: bytes | None = field(default=None, repr=False)  # A network's zip, on its way to the disk.
    versions: Mapping[str, str] = field(default_factory=dict, repr=False, compare=False)  # Of a stored run.

    @property
    def steps_to_90(self) -> int | None:
        """The first point of the curve with 90% of the optimal value."""
        result = self.evaluation
        if result.share is None or result.regret is None:
            return None
        enough = 0.9 * (result.value + result.regret)
        return next((steps for steps, value in self.curve if value >= enough), None)

    def to_dict(self) -> dict[str, Any]:
        training = {name: getattr(self, name) for name in ("name", "seed", "steps", "seconds", "steps_to_90")}
        return training | evaluation_data(self.evaluation) | {"curve": self.curve}


@dataclass(frozen=True)
class Failure:
    name: str
    seed: int
    error: str
    kind: str = ""  # The name of the error's class, if there was an error.

    def __str__(self) -> str:
        return f"{self.name}, seed {self.seed} failed: {self.error}"


SUMMARY_HEADER = ("scenario", "policy", "seeds", "mean share", "95% interval", "worst", "collapsed", "failed")


def score_table(
    scenario: Problem, scores: Sequence[Score], only_numbers: bool = False
) -> tuple[list[str], list[list[str]]]:
    """Return a header and rows, without the columns that are empty."""
    # Only in a casino with no reference point is staying out worth 0.
    in_words = not only_numbers and isinstance(scenario, Scenario) and not scenario.preferences.reference
    cells = [_cells(score, share_text if in_words else partial(figure, style=",.2%")) for score in scores]
    if scenario.preferences.peak_weight:
        parts: tuple[str, ...] = ("from the exit", "from the peak")
    else:
        parts = ()
    figures = ("share", "regret", "total variation", world_of(scenario).steps_name, "steps", "seconds")
    columns = zip(("policy", "seed", "value", *parts, *figures), *cells, strict=True)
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


def _cells(score: Score, share: Callable[[Any], str]) -> list[str]:
    result = score.evaluation
    if result.episodes or result.method == "cut off":
        ranges: Mapping[str, tuple[float, float]] = {}
    else:
        ranges = result.intervals
    is_optimal = score.seed is None and result.regret is not None and abs(result.regret) < 1e-9
    return [
        score.name + " (optimal)" * (is_optimal and "optim" not in score.name),
        figure(score.seed, "d"),
        *(
            figure(value, ".6f")
            for value in (result.value, result.exit_value, result.peak_value)
            if value is not None
        ),
        _ranged(share, result.share, ranges.get("share")),
        _ranged(lambda regret: figure(regret, ".6f"), result.regret, ranges.get("regret")),
        figure(result.total_variation, ".4f"),
        figure(result.expected_bets, ".2f"),
        f"{score.steps / 1e6:.4g}M" if score.steps else figure(None),
        figure(score.seconds if score.steps else None, ".1f"),
    ]


def summary_cells(row: dict[str, Any]) -> list[str]:
    low, high, mean, worst = (share_text(row[f"share_{name}"]) for name in ("low", "high", "mean", "worst"))
    if row["share_low"] is None:
        interval = "–"
    else:
        interval = f"{low} to {high}"
    collapsed = figure(row["collapsed"], ".0%")
    return [row["scenario"], row["name"], row["seeds"], mean, interval, worst, collapsed, row["failed"]]


def share_text(share: float | None) -> str:
    """Far below 0 a share says more about how small the optimum is than about the policy."""
    if share is not None and share < -1:
        return "worse than staying out"
    return figure(share, ".2%")


def _ranged(text: Callable[[Any], str], value: float | None, ends: tuple[float, float] | None) -> str:
    return " to ".join(dict.fromkeys(map(text, ends or [value])))


COLLAPSED = 0.5  # A seed with less than this share of the optimal value has collapsed.


@dataclass(frozen=True)
class Comparison:
    """Policies in one scenario or game, as `compare` gives them. Print it for a table.

    Attributes:
        scenario: The scenario or the game.
        optimum: Its `Solution`, or a `NoOptimum` that says why there is none.
        policies: A score for each policy and seed, with its `name`, `evaluation`, `table` and `curve`.
        failures: The runs that failed.
        folder: Where the files were written, or None.
    """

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

    def plot(self, kind: str = "exits", ax: "Axes | None" = None) -> "Axes":
        """Draw all policies in one frame, over the optimum.

        Of several seeds, the marks show the median, and a band their range.

        Args:
            kind: "exits" for the distribution of the exit wealth, or of a game's total. "stops" for the stops
                per visit at each wealth. "peaks" for P(peak ≥ n). "curves" for the value during training.
            ax: The matplotlib axes to draw in. By default a new pyplot figure is made, as wide as a column.

        Returns:
            The axes.

        Raises:
            CasinoError: If the kind is unknown, or there is nothing of that kind to draw.
        """
        from experiments.figures.overlays import KINDS, Overlay

        overlay = Overlay(self.scenario, self.optimum, by_name(self))
        return overlay.draw(choice("kind", kind, KINDS), ax, for_user=True)

    def to_dict(self) -> dict[str, Any]:
        """Convert the comparison to plain data.

        Returns:
            The contents of results.json.
        """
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
        if scores:
            row["worst_seed"] = min(scores, key=lambda score: score.evaluation.value).seed
        else:
            row["worst_seed"] = None
        values = [score.evaluation.value for score in scores]
        shares = [score.evaluation.share for score in scores if score.evaluation.share is not None]
        row |= _statistics("value", values) | _statistics("share", shares)
        if shares:
            row["collapsed"] = float(np.mean(np.less(shares, COLLAPSED)))
        else:
            row["collapsed"] = None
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


register_earlier_names(__name__)
