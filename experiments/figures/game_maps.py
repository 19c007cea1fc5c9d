"""What each policy does in a game: arrows on a grid, or actions by time and total."""

from collections.abc import Mapping
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.patches import Patch

from casino_env import Game
from casino_env.common.arrays import Array
from experiments.figures.canvas import FONT, INK, REFERENCE, literal, make_panels, use_whole_ticks
from policies import GameTable

RARE = 1e-4  # The plots leave out tails and states that are rarer.
SHOWN_STATES, MOST_CELLS, WIDEST_MAP = 3, 60, 30
COLOURS = (REFERENCE, INK, "#e69f00", "#56b4e9", "#009e73", "#cc79a7", "#f0e442", "#d55e00")


def draw_policies(game: Game, tables: Mapping[str, GameTable]) -> dict[str, Axes]:
    """Return the one figure that suits the game, by its kind: "maps" or "actions"."""
    visits = {name: game._world.visits(table._sure_probabilities) for name, table in tables.items()}
    grid = _grid_of(game)
    if grid is None:
        return {"actions": _draw_actions(game, visits)}
    height, width = np.ptp(grid[0], axis=0) + 1
    columns = 1 if width > 1.5 * height else 2
    panels = make_panels([*tables], 0.25 + min(3 / columns * height / width, 2), columns)
    for axes, own in zip(panels, visits.values(), strict=True):
        _draw_map(axes, game, *grid, *own)
    most = max(axes.images[0].get_clim()[1] for axes in panels)
    for axes in panels:
        axes.images[0].set_clim(0, most)
    bar = panels[0].figure.colorbar(panels[0].images[0], ax=panels, location="bottom", aspect=35, shrink=0.8)
    bar.set_label("visits in an episode", size=FONT - 1)
    bar.ax.tick_params(labelsize=FONT - 1)
    return {"maps": panels[0]}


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


def _draw_map(
    axes: Axes, game: Game, cells: Array, moves: Array, positions: Array, visits: Array, probabilities: Array
) -> None:
    flows = np.zeros((len(cells), len(moves)))
    np.add.at(flows, positions[0].astype(int), visits[:, None] * probabilities)
    by_state = flows.sum(axis=1)
    cells = cells - cells.min(axis=0)
    shades = np.full(cells.max(axis=0) + 1, np.nan)
    shades[*cells.T] = np.where(by_state > RARE, by_state, np.nan)
    axes.imshow(shades, LinearSegmentedColormap.from_list("visits", ["#eef3f9", "#4f94cd"]), vmin=0)
    states, actions = np.nonzero((flows > 0.1 * by_state[:, None]) & (by_state[:, None] > RARE))
    arrows = moves[actions] * (0.25 + 0.5 * flows[states, actions] / by_state[states])[:, None]
    tails = cells[states] - arrows / 2 * (np.bincount(states)[states, None] == 1)
    axes.quiver(
        *tails.T[::-1], *arrows.T[::-1], angles="xy", scale_units="xy", scale=1, color=INK, width=0.008
    )
    for (row, column), mark in zip(cells, "".join(game._map), strict=False):
        axes.text(column - 0.45, row - 0.45, literal(mark.strip("F.")), color="black", size=5, va="top")
    for axis, size in zip((axes.yaxis, axes.xaxis), shades.shape, strict=True):
        axis.set_ticks(np.arange(size + 1) - 0.5, [])
    axes.grid(color=REFERENCE, lw=0.5)
    axes.tick_params(length=0)


def _draw_actions(game: Game, played: Mapping[str, tuple[Array, Array, Array]]) -> Axes:
    """Draw a row of panels for each policy, with one for each of the most visited states.

    In a betting game the total shows the state, so one panel holds them all.
    """
    positions = np.hstack([own[0] for own in played.values()])
    visits = np.concatenate([own[1] for own in played.values()])
    flows = visits[:, None] * np.concatenate([own[2] for own in played.values()])
    owners = np.repeat([*played], [len(own[1]) for own in played.values()])
    states = positions[0].astype(int) * (not game.stakes)
    by_state = np.bincount(states, visits)
    shown = np.sort(np.argsort(-by_state)[: min(SHOWN_STATES, np.count_nonzero(by_state))])
    is_kept = np.isin(states, shown) & (visits > RARE / 100 * visits.max())
    by_action = flows[is_kept].sum(axis=0)
    used = np.sort(np.argsort(-by_action)[: min(len(COLOURS), np.count_nonzero(by_action))])
    edges = [_edges(values[is_kept]) for values in positions[1:]]

    cases = [*product(played, shown)]
    titles = [name if game.stakes else f"{name}, state {game.states[state]}" for name, state in cases]
    columns = max(len(shown), 2)
    panels = make_panels(titles, 1.3, columns)
    for number, (axes, (name, state)) in enumerate(zip(panels, cases, strict=True)):
        own = is_kept & (owners == name) & (states == state)
        counts = [np.histogramdd(positions[1:, own].T, edges, weights=flows[own, a])[0] for a in used]
        cells = np.where(np.any(counts, axis=0), np.argmax(counts, axis=0), np.nan)
        axes.pcolormesh(
            *edges, cells.T, cmap=ListedColormap(COLOURS), vmin=0, vmax=len(COLOURS), rasterized=True
        )
        use_whole_ticks(axes.xaxis)
        if number % columns == 0:
            axes.set_ylabel("total so far", size=FONT - 1, labelpad=1)
        else:
            axes.tick_params(labelleft=False)
        if number >= len(panels) - columns:
            axes.set_xlabel("time", size=FONT - 1, labelpad=1)
    names = [f"stake {game.stakes[a]:g}" if game.stakes else literal(str(game.actions[a])[:20]) for a in used]
    patches = [Patch(color=colour) for colour in COLOURS[: len(used)]]
    figure = panels[0].figure
    figure.legend(patches, names, loc="outside upper center", ncols=3, frameon=False, fontsize=FONT - 1)
    return panels[0]


def _edges(values: Array) -> Array:
    """Of a cell for each value, or of equal cells if those are many."""
    distinct = np.unique(values)
    step = max(np.diff(distinct).min(initial=max(np.ptp(distinct), 1)), np.ptp(distinct) / MOST_CELLS)
    return np.arange(distinct[0] - step / 2, distinct[-1] + step, step)
