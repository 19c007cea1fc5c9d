"""The pictures of the suite. An agent is the plain data of `Suite.agents`."""

from collections.abc import Mapping, Sequence
from itertools import cycle, product
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from experiments.report.canvas import BOUND, INK, legend, literal, panel

COLOURS, MARKERS = (INK, BOUND, "#1b7837", "#762a83", "#777777"), "os^vDPX"


def by_task(agent: Mapping[str, Any], baselines: Sequence[Mapping[str, Any]]) -> Axes:
    axes = panel("score", "")
    axes.figure.set_size_inches(3.7, 4.6)  # type: ignore[union-attr]
    tasks = agent["tasks"]
    peers = [(t["score"], row) for b in baselines if not b["model_based"] for row, t in enumerate(b["tasks"])]
    own = [(run["score"], row) for row, task in enumerate(tasks) for run in task["runs"]]
    axes.plot(*np.reshape(peers, (-1, 2)).T, "|", color=BOUND, ms=10, label="stored agents")
    axes.plot(*np.array(own).T, "o", color=INK, ms=5, alpha=0.8, label="this agent")
    axes.set_yticks(range(len(tasks)), [task["name"] for task in tasks])
    axes.set(xlim=(-4, 104), ylim=(len(tasks) - 0.5, -0.5), axisbelow=True)
    axes.grid(axis="y", color="#e6e6e6")
    legend(axes)
    return axes


def profile(agents: Sequence[Mapping[str, Any]]) -> Axes:
    axes = panel("score", "% of tasks above it")
    return _lines(axes, agents, [np.transpose(agent["profile"]) * [[1], [100]] for agent in agents])


def by_budget(agents: Sequence[Mapping[str, Any]], family: str, budgets: Sequence[int]) -> Axes:
    axes = panel("budget in steps", "score")
    places = range(len(budgets))
    axes.set_xticks(places, [f"{budget:,}" for budget in budgets])
    return _lines(axes, agents, [(places, agent["groups"][family]["by_budget"]) for agent in agents])


def _lines(axes: Axes, agents: Sequence[Mapping[str, Any]], points: Sequence[Any]) -> Axes:
    styles = zip(points, cycle(product(("-", ":"), COLOURS)), cycle(MARKERS))
    lines = [
        axes.plot(x, y, ls=dashes, color=colour, marker=marker, ms=3.5, lw=1.3)[0]
        for (x, y), (dashes, colour), marker in styles
    ]
    axes.set(ylim=(-4, 104))
    names = [literal(agent["name"]) for agent in agents]
    axes.figure.legend(lines, names, loc="outside upper center", ncols=2, frameon=False, fontsize=8)
    return axes
