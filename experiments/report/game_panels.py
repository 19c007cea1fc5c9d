"""The report's plots for a finite game."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, NullLocator

from casino_env import Game
from casino_env.common.arrays import Array
from casino_env.cpt.preferences import form_of
from experiments.report.canvas import BOUND, INK, REFERENCE, legend, literal, panel
from experiments.results import Comparison, Score
from policies import Solution

RARE = 1e-4  # The plots leave out tails and states that are rarer.
SHOWN_STATES, MOST_CELLS, WIDEST_MAP = 3, 60, 30
COLOURS = (REFERENCE, INK, "#e69f00", "#56b4e9", "#009e73", "#cc79a7", "#f0e442", "#d55e00")


def plots(
    comparison: Comparison, scores: Mapping[str, Score], best: Solution | None
) -> dict[str, dict[str, Axes]]:
    game = cast(Game, comparison.scenario)
    laws = [score.evaluation.exit_law for score in scores.values()]
    ends = np.concatenate([_likely(*law.atoms()) for law in laws])
    margin = 0.04 * np.ptp(ends) or 1
    window = ends.min() - margin, ends.max() + margin
    level = getattr(form_of(game.preferences), "level", None)
    totals = {
        name: _totals(score.evaluation.exit_law, best, window, level)
        for name, score in scores.items()
        if name != "the optimum"
    }
    visits = {
        name: game._world.visits(score.table._sure_probabilities)
        for name, score in scores.items()
        if score.table
    }
    grid = _grid_of(game)
    if grid:
        return {"totals": totals, "maps": {name: _map(game, *grid, *own) for name, own in visits.items()}}
    return {"totals": totals, "actions": {name: _actions(game, *own) for name, own in visits.items()}}


def _likely(totals: Array, masses: Array) -> Array:
    return totals[np.searchsorted(masses.cumsum(), [RARE, 1 - RARE])]


def _totals(law: Any, best: Solution | None, window: tuple[float, float], level: float | None) -> Axes:
    axes = panel("total", "P(total ≤ x)")

    def draw(law: Any, **style: Any) -> None:
        totals, masses = law.atoms()
        x = np.concatenate([[min(window[0], totals[0])], totals, [max(window[1], totals[-1])]])
        axes.step(x, np.concatenate([[0], masses.cumsum(), [1]]).clip(RARE, 1 - RARE), where="post", **style)

    if best:
        draw(best.exit_law, color=REFERENCE, lw=6, solid_capstyle="butt", label="optimum")
    draw(law, color=INK, lw=1.3, label="this policy")
    if level and level < 1:
        axes.axhline(level, color=BOUND, ls="--", lw=1, label=f"level {level:g}")
    axes.set(yscale="logit", xlim=window, ylim=(RARE / 2, 1 - RARE / 2))
    ticks = (RARE, 0.01, 0.1, 0.5, 0.9, 0.99, 1 - RARE)
    axes.set_yticks(ticks, ["0", *map(str, ticks[1:-1]), "1"])
    axes.yaxis.set_minor_locator(NullLocator())
    legend(axes)
    return axes


def _grid_of(game: Game) -> tuple[Array, Array] | None:
    """Return the row and column of each state and the mean move of each action, if play moves between
    neighbours.
    """
    dynamics, count = game.dynamics, len(game.actions)
    if game._map:
        cells = np.column_stack(np.divmod(np.arange(len(game.states)), len(game._map[0])))
    elif all(isinstance(state, tuple) and [*map(type, state)] == [int, int] for state in game.states):
        cells = np.array(game.states)
    else:
        return None
    steps = cells[dynamics.target] - cells[dynamics.pair // count]
    is_near = np.abs(steps).max(axis=1) <= 1
    if is_near.mean() < 0.8 or count > 9 or np.ptp(cells, axis=0).max() >= WIDEST_MAP:
        return None
    moves = np.zeros((count, 2))
    np.add.at(moves, dynamics.pair % count, steps * (dynamics.probability * is_near)[:, None])
    return cells, np.round(moves / np.abs(moves).max(axis=1, keepdims=True).clip(1e-9))


def _map(
    game: Game, cells: Array, moves: Array, positions: Array, visits: Array, probabilities: Array
) -> Axes:
    axes = panel("", "")
    flows = np.zeros((len(cells), len(moves)))
    np.add.at(flows, positions[0].astype(int), visits[:, None] * probabilities)
    by_state = flows.sum(axis=1)
    cells = cells - cells.min(axis=0)
    shades = np.full(cells.max(axis=0) + 1, np.nan)
    shades[*cells.T] = np.where(by_state > RARE, by_state, np.nan)
    picture = axes.imshow(shades, LinearSegmentedColormap.from_list("visits", ["#eef3f9", "#4f94cd"]), vmin=0)
    axes.figure.colorbar(picture, label="visits in an episode", location="bottom", shrink=0.7)
    states, actions = np.nonzero((flows > 0.1 * by_state[:, None]) & (by_state[:, None] > RARE))
    arrows = moves[actions] * (0.25 + 0.5 * flows[states, actions] / by_state[states])[:, None]
    tails = cells[states] - arrows / 2 * (np.bincount(states)[states, None] == 1)
    axes.quiver(
        *tails.T[::-1], *arrows.T[::-1], angles="xy", scale_units="xy", scale=1, color=INK, width=0.008
    )
    for (row, column), mark in zip(cells, "".join(game._map), strict=False):
        axes.text(column - 0.45, row - 0.45, literal(mark.strip("F.")), color="black", size=7, va="top")
    for axis, size in zip((axes.yaxis, axes.xaxis), shades.shape, strict=True):
        axis.set_ticks(np.arange(size + 1) - 0.5, [])
    axes.grid(color=REFERENCE, lw=0.5)
    axes.tick_params(length=0)
    return axes


def _actions(game: Game, positions: Array, visits: Array, probabilities: Array) -> Axes:
    """In a betting game the total shows the state, so one panel holds them all."""
    states = positions[0].astype(int) * (not game.stakes)
    by_state = np.bincount(states, visits)
    shown = np.sort(np.argsort(-by_state)[: min(SHOWN_STATES, np.count_nonzero(by_state))])
    is_kept = np.isin(states, shown) & (visits > RARE / 100 * visits.max())
    used = np.sort(np.argsort(-(visits * is_kept) @ probabilities)[: len(COLOURS)])
    used = used[(visits * is_kept) @ probabilities[:, used] > 0]
    figure = Figure(figsize=(3.7, 1.4 + 1.1 * len(shown)), layout="constrained")
    edges = [_edges(values[is_kept]) for values in positions[1:]]
    for axes, state in zip(figure.subplots(len(shown), sharex=True, squeeze=False).flat, shown, strict=True):
        own = is_kept & (states == state)
        flows = [
            np.histogramdd(positions[1:, own].T, edges, weights=(visits * probabilities[:, a])[own])[0]
            for a in used
        ]
        cells = np.where(np.any(flows, axis=0), np.argmax(flows, axis=0), np.nan)
        axes.pcolormesh(
            *edges, cells.T, cmap=ListedColormap(COLOURS), vmin=0, vmax=len(COLOURS), rasterized=True
        )
        axes.set_ylabel("total so far")
        axes.set_title("" if game.stakes else literal(f"state {game.states[state]}"), size=9, pad=2)
    axes.set_xlabel("time")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    names = [f"stake {game.stakes[a]:g}" if game.stakes else literal(str(game.actions[a])[:20]) for a in used]
    patches = [Patch(color=colour) for colour in COLOURS[: len(used)]]
    figure.legend(patches, names, loc="outside upper center", ncols=4, frameon=False, fontsize=8)
    return axes


def _edges(values: Array) -> Array:
    """Of a cell for each value, or of equal cells if those are many."""
    distinct = np.unique(values)
    step = max(np.diff(distinct).min(initial=max(np.ptp(distinct), 1)), np.ptp(distinct) / MOST_CELLS)
    return np.arange(distinct[0] - step / 2, distinct[-1] + step, step)
