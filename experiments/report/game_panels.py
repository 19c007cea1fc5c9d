"""The report's plots for a finite game."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator, NullLocator

from casino_env import Game
from casino_env.common.arrays import Array
from casino_env.finite.game import nodes_of
from experiments.report.canvas import INK, REFERENCE, legend, panel
from experiments.results import Comparison, Score
from policies import GameTable, Solution

RARE = 1e-4  # The plots leave out tails and states that are rarer.


def plots(
    comparison: Comparison, scores: Mapping[str, Score], best: Solution | None
) -> dict[str, dict[str, Axes]]:
    game = cast(Game, comparison.scenario)
    laws = [score.evaluation.exit_law for score in scores.values()]
    ends = np.concatenate([_likely(*law.atoms()) for law in laws])
    margin = 0.04 * np.ptp(ends) or 1
    window = ends.min() - margin, ends.max() + margin
    found = {"totals": {name: _totals(law, best, window) for name, law in zip(scores, laws, strict=True)}}
    if game.stakes:
        found["stakes"] = {name: _stakes(game, score.table) for name, score in scores.items() if score.table}
    return found


def _likely(totals: Array, masses: Array) -> Array:
    return totals[np.searchsorted(masses.cumsum(), [RARE, 1 - RARE])]


def _totals(law: Any, best: Solution | None, window: tuple[float, float]) -> Axes:
    axes = panel("total", "P(total ≤ x)")

    def draw(law: Any, **style: Any) -> None:
        totals, masses = law.atoms()
        x = np.concatenate([[min(window[0], totals[0])], totals, [max(window[1], totals[-1])]])
        axes.step(x, np.concatenate([[0], masses.cumsum(), [1]]).clip(RARE, 1 - RARE), where="post", **style)

    if best:
        draw(best.exit_law, color=REFERENCE, lw=6, solid_capstyle="butt", label="optimum")
    draw(law, color=INK, lw=1.3, label="this policy")
    axes.set(yscale="logit", xlim=window, ylim=(RARE / 2, 1 - RARE / 2))
    ticks = (RARE, 0.01, 0.1, 0.5, 0.9, 0.99, 1 - RARE)
    axes.set_yticks(ticks, ["0", *map(str, ticks[1:-1]), "1"])
    axes.yaxis.set_minor_locator(NullLocator())
    legend(axes)
    return axes


def _stakes(game: Game, table: GameTable) -> Axes:
    axes, nodes = panel("bets made", "money"), nodes_of(game)
    reached = np.flatnonzero(nodes.reach(table.probabilities)[0] > RARE / 100)
    money = np.array(game.states, dtype=float)[: nodes.state[reached].max() + 2]
    cells = np.full((len(money), game._world.steps), np.nan)
    cells[nodes.state[reached], nodes.time[reached]] = table.probabilities[reached] @ game.stakes
    step = np.diff(money).min() if len(money) > 1 else 1
    edges = np.column_stack([money - step / 2, money + step / 2]).ravel()
    rows = np.insert(cells, np.arange(1, len(cells)), np.nan, axis=0)  # Money may skip values.
    shades = LinearSegmentedColormap.from_list("stakes", ["#d5e3f1", INK])
    mesh = axes.pcolormesh(
        np.arange(game._world.steps + 1) - 0.5,
        edges,
        rows,
        cmap=shades,
        vmin=0,
        vmax=max(game.stakes or [1]),
        rasterized=True,
    )
    axes.figure.colorbar(mesh, label="mean stake")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return axes
