"""The first bets of a rule, as a tree of stops, bets and random choices."""

from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from casino_env import CasinoError, HouseRules
from casino_env.common.checks import whole
from experiments.files.output import write_file
from experiments.report.canvas import INK, REFERENCE, image
from policies.tables.base import MemorylessPolicy, Policy

STYLES = {"stop": ("s", INK, "white"), "continue": ("o", "white", "black"), "toss": ("D", REFERENCE, "black")}
KINDS = ("png", "svg", "pdf")


@dataclass
class TreeNode:
    time: int
    wealth: int
    stop: float
    children: list["TreeNode"] = field(default_factory=list)
    height: float = 0.0


def draw_tree(policy: Policy, rules: HouseRules, path: Path, depth: int, title: str) -> None:
    """A rule with memory gets a branch for each path. Otherwise paths that meet share a node."""
    kind = path.suffix.lower()[1:]
    if kind not in KINDS:
        raise CasinoError(f"cannot draw {path}; end the name in .png, .svg or .pdf")
    depth = whole("depth", depth, 1, 8)
    lattice = isinstance(policy, MemorylessPolicy)
    nodes = list[TreeNode]()
    leaves = 0

    def grow(time: int, wealth: int, memory: tuple[np.ndarray, ...]) -> TreeNode:
        nonlocal leaves
        stop, memory = policy.decide(np.array([[wealth, time]]), memory)
        if rules.ends(wealth, time):
            probability = 1.0
        else:
            probability = float(stop[0])
        node = TreeNode(time, wealth, probability)
        nodes.append(node)
        if node.stop < 1 and time < depth:
            node.children = [grow(time + 1, wealth + step, memory) for step in (-1, 1)]
        leaves += not node.children
        if lattice:
            node.height = wealth
        else:
            node.height = fmean([child.height for child in node.children] or [leaves])
        return node

    grow(0, 0, tuple(np.array([first]) for first in policy.first_memory))
    distinct = {(node.time, node.height): node for node in nodes}
    figure = _figure(list(distinct.values()), lattice, title)
    write_file(path, image(figure, kind))


def _figure(nodes: list[TreeNode], lattice: bool, title: str) -> Figure:
    heights = [node.height for node in nodes]
    last = max(node.time for node in nodes)
    figure = Figure(
        figsize=(max(1.2 * last + 2, 5), 0.5 * (max(heights) - min(heights)) + 2.2), layout="constrained"
    )
    axes = figure.subplots()
    for node in nodes:
        for child in node.children:
            axes.plot([node.time, child.time], [node.height, child.height], color="#888888", lw=1, zorder=1)
        marker, face, ink = STYLES["stop" if node.stop == 1 else "toss" if node.stop else "continue"]
        axes.plot(node.time, node.height, marker, ms=17 if marker == "D" else 19, mfc=face, mec="black")
        axes.text(
            node.time,
            node.height,
            str(node.wealth).replace("-", "−"),
            color=ink,
            ha="center",
            va="center_baseline",
            size=9,
        )
        if marker == "D":
            place = (node.time, node.height)
            axes.annotate(f"{node.stop:.3g}", place, (0, 14), textcoords="offset points", ha="center", size=8)
    labels = {"toss": "random choice, with its stop probability"}
    keys = [
        Line2D([], [], ls="", marker=m, mfc=face, mec="black", label=labels.get(k, k))
        for k, (m, face, _) in STYLES.items()
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    axes.set(
        title=title,
        xlabel="bets made",
        ylabel="wealth" if lattice else "paths: a win goes up; nodes show wealth",
    )
    axes.set(
        xticks=range(last + 1),
        yticks=[],
        xlim=(-0.6, last + 0.4),
        ylim=(min(heights) - 0.7, max(heights) + 0.9),
    )
    axes.spines[["top", "right", "left"]].set_visible(False)
    return figure
