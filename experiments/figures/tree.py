"""The first bets of a policy, as a tree of stops, bets and random choices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from casino_env import CasinoError, HouseRules, Scenario
from casino_env.common.checks import whole
from casino_env.problem import Problem
from experiments.figures.canvas import INK, REFERENCE, kind_of_picture, literal, make_figure, save_figure
from policies import Solution, tabulate
from policies.reading.recognition import find_problem
from policies.tables.base import MemorylessPolicy, Policy

MAX_DEPTH = 8
DIFFERENT = 1e-3  # Two stop probabilities that are closer count as the same choice.
STOP, BET, TOSS = "stop", "bet", "random choice, with its stop probability"
STYLES = {STOP: ("s", INK, "white"), BET: ("o", "white", "black"), TOSS: ("D", REFERENCE, "black")}
RING: dict[str, Any] = {"marker": "o", "ls": "", "mfc": "none", "mec": "#d55e00", "mew": 2}


@dataclass
class TreeNode:
    """A state on a path, with its stop probability and its height in the picture."""

    time: int
    wealth: int
    stop: float
    children: list["TreeNode"] = field(default_factory=list)
    height: float = 0.0

    @property
    def choice(self) -> str:
        """One of the keys of `STYLES`."""
        if self.stop == 1:
            return STOP
        if self.stop == 0:
            return BET
        return TOSS


def plot_tree(
    policy: Any,
    scenario: str | Scenario | None = None,
    ax: Axes | None = None,
    *,
    depth: int = 5,
    **reading: Any,
) -> Axes:
    """Draw a policy's first bets as a tree.

    Paths that meet share a node, unless the policy has a memory or reads the peak.

    Args:
        policy: Any policy for the casino that `tabulate` takes.
        scenario: A `Scenario`, or the name of a built-in one. By default it is found as in `evaluate`.
        ax: The matplotlib axes to draw in. By default a new pyplot figure is made.
        depth: The number of bets to show, up to 8.
        **reading: Further arguments of `tabulate`, such as `env`.

    Returns:
        The axes.

    Raises:
        CasinoError: If the problem is a game, or the policy has no table.

    Example:
        >>> plot_tree(lambda wealth: wealth < 0, "barberis").get_xlabel()
        'bets made'
    """
    casino = check_casino(find_problem([policy], scenario, reading.get("env")))
    if not isinstance(policy, Policy):
        policy = tabulate(policy, casino, **reading)
    nodes = grow_tree(policy, casino.rules, depth)
    if ax is None:
        ax = make_figure(*_size_for(nodes), for_user=True).subplots()
    _draw(ax, nodes, _is_lattice(policy))
    ax.legend(handles=_list_keys(nodes), loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def save_tree(policy: Policy, rules: HouseRules, path: Path, depth: int, title: str) -> None:
    """Draw one of our policies to a new file."""
    kind_of_picture(path)
    nodes = grow_tree(policy, rules, depth)
    figure = make_figure(*_size_for(nodes))
    axes = figure.subplots()
    _draw(axes, nodes, _is_lattice(policy))
    axes.set_title(literal(title))
    figure.legend(handles=_list_keys(nodes), loc="outside lower center", ncols=3, frameon=False)
    save_figure(figure, path)


def draw_gamblers(solutions: Mapping[str, Solution], rules: HouseRules, depth: int) -> Any:
    """Return a figure with the gamblers' trees side by side.

    Rings mark where the naive one leaves her plan.
    """
    policies: dict[str, Any] = {name: solution.policy for name, solution in solutions.items()}
    trees = {name: grow_tree(policy, rules, depth) for name, policy in policies.items()}
    everything = [node for nodes in trees.values() for node in nodes]
    widths = [max(max(node.time for node in nodes), 2) + 1.5 for nodes in trees.values()]
    figure = make_figure(max(0.7 * sum(widths), 6), _size_for(everything)[1])
    panels = figure.subplots(1, len(trees), sharey=True, squeeze=False, width_ratios=widths)[0]
    keys = _list_keys(everything)
    for axes, (name, nodes) in zip(panels, trees.items(), strict=True):
        _draw(axes, nodes, _is_lattice(policies[name]))
        title = name.replace("precommitted", "pre-committed")
        axes.set_title(f"{title}\nvalue {solutions[name].value:.4g}".replace("-0", "−0"))
        axes.set_ylim(_range_of(everything))
        axes.label_outer()
        if name == "naive" and "precommitted" in trees:
            plan = {(node.time, node.wealth): node.stop for node in trees["precommitted"]}
            left = [n for n in nodes if abs(plan.get((n.time, n.wealth), n.stop) - n.stop) > DIFFERENT]
            axes.plot(
                [node.time for node in left], [node.height for node in left], ms=30, label="rings", **RING
            )
            if left:
                keys.append(Line2D([], [], ms=10, label="she leaves her plan", **RING))
    figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    return figure


def check_casino(problem: Problem) -> Scenario:
    """Return the problem if it is a casino."""
    if not isinstance(problem, Scenario):
        raise CasinoError(
            "a tree shows the casino's bets; the report of compare or evaluate draws a game's policy"
        )
    return problem


def grow_tree(policy: Policy, rules: HouseRules, depth: int) -> list[TreeNode]:
    """Return the nodes that the policy can reach within `depth` bets."""
    depth = whole("depth", depth, 1, MAX_DEPTH)
    nodes: list[TreeNode] = []
    leaves = 0

    def grow(time: int, wealth: int, peak: int, memory: tuple[np.ndarray, ...]) -> TreeNode:
        nonlocal leaves
        if rules.ends(wealth, time):
            stop = 1.0
        elif isinstance(policy, MemorylessPolicy):
            stop = float(policy.stop_probability(wealth, time, peak))
        else:
            stops, memory = policy.decide(np.array([[wealth, time]]), memory)
            stop = float(stops[0])
        node = TreeNode(time, wealth, stop)
        nodes.append(node)
        if stop < 1 and time < depth:
            node.children = [grow(time + 1, x, max(peak, x), memory) for x in (wealth - 1, wealth + 1)]
        leaves += not node.children
        if _is_lattice(policy):
            node.height = wealth
        else:
            node.height = fmean([child.height for child in node.children] or [leaves])
        return node

    grow(0, 0, 0, tuple(np.array([first]) for first in policy.first_memory))
    return list({(node.time, node.height): node for node in nodes}.values())


def _is_lattice(policy: Policy) -> bool:
    return isinstance(policy, MemorylessPolicy) and "peak" not in policy.columns


def _range_of(nodes: Sequence[TreeNode]) -> tuple[float, float]:
    heights = [node.height for node in nodes]
    return min(heights) - 0.8, max(heights) + 0.9


def _size_for(nodes: Sequence[TreeNode]) -> tuple[float, float]:
    low, high = _range_of(nodes)
    return max(1.1 * max(node.time for node in nodes) + 1.6, 5), 0.42 * (high - low) + 1.4


def _draw(axes: Axes, nodes: Sequence[TreeNode], is_lattice: bool) -> None:
    for node in nodes:
        for child in node.children:
            axes.plot([node.time, child.time], [node.height, child.height], color="#888888", lw=1, zorder=1)
        marker, face, ink = STYLES[node.choice]
        place = (node.time, node.height)
        axes.plot(*place, marker, ms=16 if marker == "D" else 18, mfc=face, mec="black", label=node.choice)
        axes.text(
            *place, str(node.wealth).replace("-", "−"), color=ink, ha="center", va="center_baseline", size=9
        )
        if node.choice == TOSS:
            # A choice that is nearly sure must not read as 1.
            text = f"{node.stop:.3g}" if node.stop < 0.9995 else ">0.999"
            axes.annotate(text, place, (0, 17), textcoords="offset points", ha="center", size=8)
    last = max(node.time for node in nodes)
    axes.set(xlabel="bets made", ylabel="wealth" if is_lattice else "paths: a win goes up; nodes show wealth")
    axes.set(xticks=range(last + 1), yticks=[], xlim=(-0.6, last + 0.6), ylim=_range_of(nodes))
    axes.spines[["top", "right", "left"]].set_visible(False)


def _list_keys(nodes: Sequence[TreeNode]) -> list[Line2D]:
    used = {node.choice for node in nodes}
    return [
        Line2D([], [], ls="", marker=marker, mfc=face, mec="black", label=choice)
        for choice, (marker, face, _) in STYLES.items()
        if choice in used
    ]
