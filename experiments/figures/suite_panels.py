"""The pictures of the suite. An agent is the plain data of `Suite.agents`."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.figures.canvas import BOUND, INK, SUPERSCRIPTS, literal

COLOURS, MARKERS = (INK, BOUND, "#1b7837", "#762a83", "#777777", "#4393c3"), "os^vDPX"
COLUMN_INCHES, FONT = 3.3, 7


def profile(agents: Sequence[Mapping[str, Any]], everyone: Sequence[Mapping[str, Any]]) -> Axes:
    """An agent has the same style in every figure, by its place among `everyone`."""
    axes = _figure(1, 1, 2.0, len(agents))[0]
    lines = [
        axes.plot(
            *np.transpose(agent["profile"]) * [[1], [100]], **_style(everyone.index(agent)), markevery=2
        )[0]
        for agent in agents
    ]
    axes.set(xlabel="score", ylabel="% of tasks above it")
    return _with_legend(axes, lines, agents)


def by_budget(agents: Sequence[Mapping[str, Any]], families: Sequence[str], budgets: Sequence[int]) -> Axes:
    rows = -(-len(families) // 3)
    panels = _figure(rows, 3, 1.05 * rows + 0.3, len(agents))
    labels = [
        f"2{str(n.bit_length() - 1).translate(SUPERSCRIPTS)}" if n.bit_count() == 1 else f"{n:,}"
        for n in budgets
    ]
    for axes, family in zip(panels, families, strict=False):
        scores = np.array([agent["groups"][family]["by_budget"] for agent in agents], dtype=float)
        lines = [axes.plot(own, **_style(at))[0] for at, own in enumerate(scores)]
        axes.set_title(textwrap.fill(family, 17), fontsize=FONT, pad=2)
        axes.set_xticks(range(len(budgets)), labels)
    for axes in panels[len(families) :]:
        axes.set_visible(False)
    figure: Any = panels[0].figure
    figure.supylabel("score", fontsize=FONT + 1)
    figure.supxlabel("budget in steps", fontsize=FONT + 1)
    return _with_legend(panels[0], lines if agents else [], agents)


def _figure(rows: int, columns: int, height: float, agents: int) -> list[Axes]:
    """As wide as a column of a paper, so that its text keeps its size there."""
    figure = Figure(figsize=(COLUMN_INCHES, height + 0.14 * -(-agents // 2)), layout="constrained")
    panels = list(figure.subplots(rows, columns, sharey=True, squeeze=False).flat)
    for axes in panels:
        axes.set(ylim=(-5, 105))
        axes.tick_params(labelsize=FONT, length=2, pad=1.5)
        axes.spines[["top", "right"]].set_visible(False)
        for label in (axes.xaxis.label, axes.yaxis.label):
            label.set_fontsize(FONT + 1)
    return panels


def _style(place: int) -> dict[str, Any]:
    dashes = ("-", ":", "--")[place // len(COLOURS) % 3]
    return {
        "color": COLOURS[place % len(COLOURS)],
        "marker": MARKERS[place % len(MARKERS)],
        "ls": dashes,
        "ms": 2.5,
        "lw": 1.6 if place == 0 else 0.9,
    }


def _label(agent: Mapping[str, Any]) -> str:
    name = literal(agent["name"] if len(agent["name"]) < 25 else "…" + agent["name"][-23:])
    if any(task["score"] is None for task in agent["tasks"]):
        return f"{name}, in part"
    return name


def _with_legend(axes: Axes, lines: Sequence[Any], agents: Sequence[Mapping[str, Any]]) -> Axes:
    names = [*map(_label, agents)]
    if names:
        axes.figure.legend(
            lines,
            names,
            loc="outside upper center",
            ncols=2,
            frameon=False,
            fontsize=FONT,
            labelspacing=0.2,
            columnspacing=1,
        )
    return axes
