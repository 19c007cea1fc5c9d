"""The report: one HTML file with its pictures inside it, and no script."""

import base64
from collections.abc import Sequence
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.axes import Axes

from casino_env.scenarios import settings_of
from experiments import results
from experiments.report import panels
from experiments.report.canvas import image
from experiments.report.scores import HEADER, SUMMARY_HEADER, cells, headline, summary_cells
from experiments.results import Comparison
from policies import Solution
from policies.services import table_if_any

MAX_PICTURED = 8  # Scenarios. The later ones of a sweep get their tables only.


def render_report(comparisons: Sequence[Comparison]) -> str:
    templates = Environment(
        loader=PackageLoader("experiments.report", "."), autoescape=True, undefined=StrictUndefined
    )
    summary = [row for comparison in comparisons for row in results.summary(comparison)]
    has_many = len(comparisons) > 1 or any(row["seeds"] > 1 for row in summary)
    return templates.get_template("page.html").render(
        sections=[_section(comparison, at < MAX_PICTURED) for at, comparison in enumerate(comparisons)],
        summary=[*map(summary_cells, summary)] if has_many else [],
        header=HEADER,
        summary_header=SUMMARY_HEADER,
        collapsed=results.COLLAPSED,
        floor=panels.FLOOR,
        reach=panels.REACH,
    )


def _section(comparison: Comparison, pictured: bool) -> dict[str, Any]:
    return {
        "name": comparison.scenario.name,
        "settings": {
            key: value for key, value in settings_of(comparison.scenario).items() if value is not None
        },
        "headline": headline(comparison.optimum),
        "rows": [*map(cells, comparison.policies)],
        "notes": [*results.notes(comparison), *map(str, comparison.failures)],
        "plots": _plots(comparison) if pictured else None,
    }


def _plots(comparison: Comparison) -> dict[str, list[tuple[str, str]]]:
    """For each kind of plot, its captions and pictures. Of several seeds, the worst is drawn."""
    groups, shown = results.by_name(comparison), {}
    for name, scores in groups.items():
        worst = min(scores, key=lambda score: score.evaluation.value)
        shown[name + f", worst of {len(scores)} seeds" * (len(scores) > 1)] = worst
    best = comparison.optimum if isinstance(comparison.optimum, Solution) else None
    wealth = panels.window(
        [score.evaluation.exit_law for score in shown.values()] + ([best.exit_law] if best else [])
    )
    tables = {name: score.table for name, score in shown.items() if score.table}
    optimal = table_if_any(best.policy, comparison.scenario) if best else None
    azema_yor = next(
        (score for score in reversed(comparison.policies) if score.name.startswith("azema-yor")), None
    )
    plots = {
        "exits": {
            name: panels.exit_law(score, best.exit_law if best else None, wealth)
            for name, score in shown.items()
        },
        "peaks": {name: panels.peak(score, azema_yor, wealth) for name, score in shown.items()},
        "curves": {
            name: panels.learning_curves(scores, best.value if best else None)
            for name, scores in groups.items()
            if scores[0].curve
        },
    }
    if comparison.scenario.rules.deadline:
        tables = ({"the optimum": optimal} if optimal else {}) | tables
        plots["regions"] = {name: panels.stop_region(table, wealth) for name, table in tables.items()}
    else:
        plots["stops"] = {
            name: panels.stop_probabilities(table, optimal, wealth) for name, table in tables.items()
        }
    return {kind: [(name, _source(axes)) for name, axes in plot.items()] for kind, plot in plots.items()}


def _source(axes: Axes) -> str:
    figure: Any = axes.figure
    return "data:image/svg+xml;base64," + base64.b64encode(image(figure, "svg")).decode()
