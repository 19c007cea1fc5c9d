"""Maps of a casino's stop probabilities. One frame cannot hold two of them, so each policy has a panel."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from casino_env.common.arrays import Array
from experiments.figures.canvas import BOUND, FONT, INK, make_panels, use_whole_ticks
from experiments.figures.overlays import FLOOR, stop_rates
from policies import AzemaYor, PolicyTable

SHADES = LinearSegmentedColormap.from_list("stops", ["#cfe0f1", INK])
HOUSE = "#f0b060"


def draw_regions(tables: Mapping[str, PolicyTable], wealth: Array) -> Axes:
    """Draw each table by time and wealth, with a cell for each state."""
    panels = make_panels([*tables], 1.35)
    for axes, table in zip(panels, tables.values(), strict=True):
        stops = stop_rates(table, wealth, by_time=True)
        is_over = table.grid.rules.ends(wealth, np.arange(len(stops))[:, None])
        extent = (-0.5, len(stops) - 0.5, wealth[0] - 0.5, wealth[-1] + 0.5)
        _shade(axes, np.where(is_over, np.nan, stops), extent, SHADES)
        _shade(axes, np.where(is_over, stops, np.nan), extent, ListedColormap([HOUSE]))
    return _finish(panels, "bets made", [Patch(color=HOUSE, label="the house ends play")])


def draw_drawdowns(tables: Mapping[str, PolicyTable], rule: AzemaYor, wealth: Array) -> Axes:
    """Draw each table by peak and wealth, under the floor of the Azéma–Yor rule."""
    panels = make_panels([*tables], 1.35)
    for axes, table in zip(panels, tables.values(), strict=True):
        grid = table.grid
        stop = grid.by_peak(table.stop)
        visits = grid.arrivals(stop)
        exits = visits * stop
        if grid.rules.deadline:
            visits, exits = visits.sum(axis=1), exits.sum(axis=1)
        stops = np.divide(exits, visits, out=np.full(visits.shape, np.nan), where=visits > FLOOR)
        top = min(int(wealth[-1]), len(stops))  # No choice is made at the highest wealth.
        shown = np.arange(max(wealth[0], grid.wealth[0]), top)
        _shade(axes, stops[:top, shown + grid.origin], (-0.5, top - 0.5, shown[0] - 0.5, top - 0.5), SHADES)
        keys = _draw_floor(axes, rule, top)
    return _finish(panels, "peak so far", keys)


def _draw_floor(axes: Axes, rule: AzemaYor, top: int) -> list[object]:
    levels = {peak: pairs for peak, pairs in rule.levels().items() if peak < top and pairs}
    floors = [pairs[-1][0] for pairs in levels.values()]
    outline = [withStroke(linewidth=2, foreground="white")]
    edges = np.arange(len(floors) + 1) - 0.5
    line = axes.stairs(
        floors, edges, baseline=None, color=BOUND, lw=1, path_effects=outline, label="Azéma–Yor's floor"
    )
    tossed = [(peak, level) for peak, pairs in levels.items() for level, _ in pairs[:-1]]
    [rings] = axes.plot(
        *np.reshape(tossed, (-1, 2)).T,
        "o",
        color=BOUND,
        mfc="white",
        ms=2.5,
        mew=0.7,
        label="its random stops",
    )
    return [line, rings]


def _shade(
    axes: Axes,
    stops: Array,
    extent: tuple[float, float, float, float],
    shades: ListedColormap | LinearSegmentedColormap,
) -> None:
    axes.imshow(
        stops.T, shades, vmin=0, vmax=1, origin="lower", extent=extent, aspect="auto", interpolation="nearest"
    )
    use_whole_ticks(axes.xaxis, axes.yaxis)


def _finish(panels: Sequence[Axes], x_name: str, keys: Sequence[object]) -> Axes:
    for axes in panels[::2]:
        axes.set_ylabel("wealth", size=FONT - 1, labelpad=1)
    for axes in panels[-2:]:
        axes.set_xlabel(x_name, size=FONT - 1, labelpad=1)
    figure = panels[0].figure
    bar = figure.colorbar(panels[0].images[0], ax=panels, location="bottom", aspect=35, shrink=0.8, pad=0.02)
    bar.set_label("stop probability", size=FONT - 1, labelpad=1)
    bar.ax.tick_params(labelsize=FONT - 1)
    figure.legend(handles=keys, loc="outside upper center", ncols=2, frameon=False, fontsize=FONT - 1)
    return panels[0]
