"""The report: one HTML file with its pictures inside it, and no script."""

import base64
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import zip_longest
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.axes import Axes

from casino_env import CasinoError, Game
from casino_env.common.checks import assumptions_line
from casino_env.problem import Problem, objective_line, world_of
from experiments.figures import overlays
from experiments.figures.canvas import image
from experiments.figures.game_maps import draw_policies
from experiments.figures.stop_maps import draw_drawdowns, draw_regions
from experiments.results import (
    COLLAPSED,
    SUMMARY_HEADER,
    Comparison,
    by_name,
    headline,
    notes,
    score_table,
    summary,
    summary_cells,
)
from policies import AzemaYor, diagnose
from policies.evaluation.evaluate import table_if_any

MAX_PICTURED = 8  # Scenarios. The later ones of a sweep get their tables only.
DIAGNOSTIC = ("exits", "stops")
Plots = Mapping[str, Axes]  # By kind.


def render_report(comparisons: Sequence[Comparison], plots: Sequence[Plots] = ()) -> str:
    """`plots` are those of the first comparisons, if they have been drawn."""
    rows = [row for comparison in comparisons for row in summary(comparison)]
    has_many = len(comparisons) > 1 or any(row["seeds"] > 1 for row in rows)
    plots = plots or [*map(plots_of, comparisons[:MAX_PICTURED])]
    sections = [_section(*pair) for pair in zip_longest(comparisons, plots)]
    return _render(sections, summary=[*map(summary_cells, rows)] if has_many else [])


def render_suite(
    overview: Mapping[str, Any], agents: Sequence[Mapping[str, Any]], comparisons: Sequence[Comparison]
) -> str:
    """For each agent, the worst task of each family is drawn and diagnosed."""
    by_task = {comparison.scenario.name: comparison for comparison in comparisons}
    worst = []
    for agent in agents:
        scored = [task for task in agent["tasks"] if task["score"] is not None]
        for family in dict.fromkeys(task["group"] for task in scored):
            task = min((task for task in scored if task["group"] == family), key=lambda task: task["score"])
            worst.append(_failing(agent["name"], task, by_task[task["name"]], len(agents) == 1))
    scores = {task["name"]: task["score"] for task in agents[0]["tasks"]}
    ranked = sorted(
        comparisons, key=lambda one: 101 if scores[one.scenario.name] is None else scores[one.scenario.name]
    )
    sections = [_section(comparison, {}) for comparison in ranked]
    return _render(sections, suite={**overview, "plots": _sources(overview["plots"]), "worst": worst})


def _failing(agent: str, task: Mapping[str, Any], comparison: Comparison, pictured: bool) -> dict[str, Any]:
    """Return the agent's worst run."""
    runs = [
        s for s in comparison.policies if s.seed is not None and agent in (s.name, s.name.rpartition(" (")[0])
    ]
    found = {"title": f"{agent} on {task['name']}", "score": task["score"], "rows": [], "pictures": []}
    if not runs:
        return found | {"verdict": "Every run failed."}
    run = min(runs, key=lambda score: score.evaluation.value)
    try:
        diagnosis = diagnose(run.table, comparison.scenario, most=5, optimum=comparison.optimum)
    except CasinoError:
        return found | {"verdict": "Its policy has no finite table, so its states cannot be compared."}
    if pictured:
        found["pictures"] = [*_sources(plots_of(replace(comparison, policies=(run,)), DIAGNOSTIC)).items()]
    return found | {"rows": diagnosis.rows(), "verdict": f"This is {run.name}. {diagnosis.verdict}"}


def _render(sections: list[dict[str, Any]], **parts: Any) -> str:
    loader = PackageLoader("experiments.report", ".")
    templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    return templates.get_template("page.html").render(
        {"summary": [], "suite": None} | parts,
        sections=sections,
        kind=sections[0]["kind"],
        summary_header=SUMMARY_HEADER,
        collapsed=COLLAPSED,
        floor=overlays.FLOOR,
        reach=overlays.REACH,
    )


def _section(comparison: Comparison, plots: Plots | None) -> dict[str, Any]:
    """With None for its plots, it says that they were left out."""
    return {
        "name": comparison.scenario.name,
        "kind": world_of(comparison.scenario).kind,
        "settings": _settings(comparison.scenario),
        "headline": headline(comparison.optimum),
        "table": score_table(comparison.scenario, comparison.policies),
        "notes": [
            *notes(comparison),
            *map(str, comparison.failures),
            assumptions_line(comparison.assumptions),
        ],
        "plots": None if plots is None else _sources(plots),
    }


def _settings(problem: Problem) -> list[str]:
    settings = world_of(problem).settings()
    if settings.pop("table", None):
        first, *others = settings["start"]
        states, actions = map(len, world_of(problem).labels())
        settings |= {
            "start": f"{1 + len(others):,} states" if others else first,
            "states": states,
            "actions": actions,
        }
    return [
        objective_line(problem.preferences),
        *(f"{key} {value}" for key, value in settings.items() if value is not None),
    ]


def plots_of(
    comparison: Comparison, kinds: Sequence[str] = (*overlays.KINDS, "far_exits", "far_stops")
) -> Plots:
    """Return a figure of each of the `kinds` that the comparison has data for, and its maps."""
    overlay = overlays.Overlay(comparison.scenario, comparison.optimum, by_name(comparison))
    plots = {}
    for kind in kinds:
        with suppress(overlays.NothingToPlot):
            plots[kind] = overlay.draw(kind)
    return plots | _draw_maps(overlay)


def _draw_maps(overlay: overlays.Overlay) -> dict[str, Axes]:
    """Draw a panel for each policy. Of several seeds, it shows the worst."""
    problem, best = overlay.problem, overlay.best
    tables = {}
    if best and not isinstance(problem, Game):
        tables["the optimum"] = table_if_any(best.policy, problem)
    for name, scores in overlay.groups.items():
        title = f"{name}\nworst of {len(scores)} seeds" if len(scores) > 1 else name
        tables[title] = min(scores, key=lambda score: score.evaluation.value).table
    tables = {title: table for title, table in tables.items() if table}
    if not tables:
        return {}
    if isinstance(problem, Game):
        return draw_policies(problem, tables)

    maps = {}
    if problem.rules.deadline:
        maps["regions"] = draw_regions(tables, overlay.list_wealths())
    if best and problem.preferences.peak_weight:
        rule = AzemaYor(best.exit_law, win_probability=problem.rules.win_probability)
        maps["drawdowns"] = draw_drawdowns(tables, rule, overlay.list_wealths())
    return maps


def _sources(plots: Plots) -> dict[str, str]:
    return {kind: _source(axes) for kind, axes in plots.items()}


def _source(axes: Axes) -> str:
    figure: Any = axes.figure
    return "data:image/svg+xml;base64," + base64.b64encode(image(figure, "svg")).decode()
