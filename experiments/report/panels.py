"""The report's plots for the casino. Each shows one policy against the optimum."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from casino_env import CasinoError, Distribution, Scenario
from casino_env.common.arrays import Array
from experiments.report.canvas import BOUND, INK, REFERENCE, legend, logarithmic, panel
from experiments.results import Comparison, Score
from policies import AzemaYor, PolicyTable, Solution, peak_bound
from policies.evaluation.evaluate import table_if_any

FLOOR = 1e-7  # Smaller probabilities are left out of the plots.
RARE_STOP = 1e-4  # A smaller probability of stopping is drawn as about 0.
PLOT_REACH = 60
FAR = np.unique(np.geomspace(1, 10**6, 200).round().astype(int))


def plots(
    comparison: Comparison, shown: Mapping[str, Score], best: Solution | None
) -> dict[str, dict[str, Axes]]:
    scenario = cast(Scenario, comparison.scenario)
    wealth = window(
        [score.evaluation.exit_law for score in shown.values()] + ([best.exit_law] if best else [])
    )
    tables = {name: score.table for name, score in shown.items() if score.table}
    optimal = None
    if best:
        optimal = table_if_any(best.policy, scenario)
    azema_yor = next(
        (score for score in reversed(comparison.policies) if score.name.startswith("azema-yor")), None
    )
    found = {
        "exits": {
            name: exit_law(score, best.exit_law if best else None, wealth) for name, score in shown.items()
        },
        "peaks": {name: peak(score, azema_yor, wealth) for name, score in shown.items()},
    }
    if scenario.rules.deadline:
        tables = ({"the optimum": optimal} if optimal else {}) | tables
        found["regions"] = {name: stop_region(table, wealth) for name, table in tables.items()}
    elif not scenario.preferences.peak_weight:
        found["stops"] = {name: stop_probabilities(table, optimal, wealth) for name, table in tables.items()}
    if best and scenario.preferences.peak_weight:
        rule = AzemaYor(best.exit_law, win_probability=scenario.rules.win_probability)
        found["drawdowns"] = {name: drawdown_region(table, rule, wealth) for name, table in tables.items()}
    if best and optimal and best.exit_law.gain_tail:
        found["far_exits"] = {name: far_exits(s, best.exit_law) for name, s in shown.items()}
        flat = {name: table for name, table in tables.items() if not table.by_peak}
        found["far_coins"] = {name: far_coins(table, optimal) for name, table in flat.items()}
    return found


def window(laws: Sequence[Distribution]) -> Array:
    """Return the wealths worth showing, the same for every panel."""
    wealth = np.arange(-PLOT_REACH, PLOT_REACH + 1)
    seen = wealth[np.max([law.probability(wealth) for law in laws], axis=0) > FLOOR]
    return np.arange(seen.min(initial=-1), seen.max(initial=1) + 1)


def exit_law(score: Score, best: Distribution | None, wealth: Array) -> Axes:
    axes = _log_panel("exit wealth", "probability", wealth)
    if best:
        axes.bar(wealth, best.probability(wealth), 0.9, color=REFERENCE, label="optimum")
    _dots(axes, wealth, score.evaluation.exit_law.probability(wealth))
    legend(axes)
    return axes


def stop_probabilities(table: PolicyTable, coin: PolicyTable | None, wealth: Array) -> Axes:
    axes = _log_panel("wealth", "stop probability", wealth, RARE_STOP / 2)
    if coin:
        axes.bar(wealth, np.nan_to_num(_stops(coin, wealth)), 0.9, color=REFERENCE, label="Markovian coin")
    stops = _stops(table, wealth)
    _dots(axes, wealth, np.where(stops > RARE_STOP, stops, np.nan))
    never = stops <= RARE_STOP
    if never.any():
        heights = np.full(never.sum(), 0.7 * RARE_STOP)
        axes.plot(wealth[never], heights, "v", color=INK, mfc="white", ms=4, label="about 0")
    legend(axes)
    return axes


def stop_region(table: PolicyTable, wealth: Array) -> Axes:
    axes = panel("bets made", "wealth")
    stops = _stops(table, wealth)
    # Wealth has the parity of time, so each state also fills the empty cell after it.
    stops[1:] = np.fmax(stops[1:], stops[:-1])
    _shade(axes, stops, (-0.5, len(stops) - 0.5, wealth[0] - 0.5, wealth[-1] + 0.5))
    return axes


def drawdown_region(table: PolicyTable, rule: AzemaYor, wealth: Array) -> Axes:
    axes = panel("peak so far", "wealth")
    grid, stop = table.grid, table.grid.by_peak(table.stop)
    arrivals = grid.arrivals(stop)
    visits, exits = (
        flow.sum(axis=1) if grid.rules.deadline else flow for flow in (arrivals, arrivals * stop)
    )
    stops = np.divide(exits, visits, out=np.full(visits.shape, np.nan), where=visits > FLOOR)
    top = min(int(wealth[-1]), len(stops))  # No choice is made at the highest wealth.
    shown = np.arange(max(wealth[0], grid.wealth[0]), top)
    _shade(axes, stops[:top, shown + grid.origin], (-0.5, top - 0.5, shown[0] - 0.5, top - 0.5))
    levels = {peak: pairs for peak, pairs in rule.levels().items() if peak < top and pairs}
    outline = [withStroke(linewidth=3, foreground="white")]
    floors = [pairs[-1][0] for pairs in levels.values()]
    edges, label = np.arange(len(floors) + 1) - 0.5, "Azéma–Yor's floor"
    axes.stairs(floors, edges, baseline=None, color=BOUND, lw=1.6, path_effects=outline, label=label)
    tossed = [(peak, level) for peak, pairs in levels.items() for level, _ in pairs[:-1]]
    axes.plot(*np.reshape(tossed, (-1, 2)).T, "o", color=BOUND, mfc="white", ms=5, label="its random stops")
    legend(axes)
    return axes


def _shade(axes: Axes, stops: Array, extent: tuple[float, float, float, float]) -> None:
    shades = LinearSegmentedColormap.from_list("stops", ["#d5e3f1", INK])
    picture = axes.imshow(
        stops.T, shades, vmin=0, vmax=1, origin="lower", extent=extent, aspect="auto", interpolation="nearest"
    )
    axes.figure.colorbar(picture, label="stop probability")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))


def peak(score: Score, azema_yor: Score | None, wealth: Array) -> Axes:
    n = wealth[wealth >= 0]
    result = score.evaluation
    ideal = (azema_yor or score).evaluation.peak_tail[: len(n)]
    axes = _log_panel("peak n", "P(peak ≥ n)", n, max(ideal[ideal > 0].min() / 10, FLOOR))
    with suppress(CasinoError):  # A sampled distribution is not exactly centred, so it has no bound.
        bound = peak_bound(result.exit_law, n, win_probability=score.scenario.rules.win_probability)
        axes.plot(
            n, np.maximum(bound, FLOOR / 100), color=REFERENCE, lw=5, solid_capstyle="butt", label="its bound"
        )
    if azema_yor:
        axes.plot(
            n[: len(ideal)], np.maximum(ideal, FLOOR / 100), "--", color=BOUND, lw=1.2, label="Azéma–Yor"
        )
    _dots(axes, n[: len(result.peak_tail)], result.peak_tail[: len(n)])
    legend(axes)
    return axes


def learning_curves(scores: Sequence[Score], optimum: float | None) -> Axes:
    axes = panel("training steps", "value")
    for at, score in enumerate(scores):
        steps, values = np.array(
            [point for point in score.curve if point[0]] or [(1, score.evaluation.value)]
        ).T
        axes.plot(
            steps, values, "o-", color=INK, lw=1.1, ms=4, markevery=[-1], label=None if at else "one seed"
        )
    logarithmic(axes.xaxis)
    if optimum is not None:
        axes.axhline(optimum, color=BOUND, ls="--", lw=1.2, label="optimum")
        lowest = min(-optimum, 1.25 * min(score.evaluation.value for score in scores))
        if optimum > 0 and -np.inf < lowest and axes.get_ylim()[0] < lowest:
            axes.set_ylim(lowest, optimum + 0.1 * (optimum - lowest))
    legend(axes)
    return axes


def far_exits(score: Score, best: Distribution) -> Axes:
    return _far_panel("P(exit ≥ wealth)", best.at_least(FAR), score.evaluation.exit_law.at_least(FAR))


def far_coins(table: PolicyTable, coin: PolicyTable) -> Axes:
    return _far_panel("stop probability", coin.stop_probability(FAR), table.stop_probability(FAR))


def _far_panel(ylabel: str, best: Array, own: Array) -> Axes:
    axes = panel("wealth", ylabel, measured=False)
    axes.plot(FAR, best, color=REFERENCE, lw=6, solid_capstyle="butt", label="optimum")
    axes.plot(FAR, np.where(own > 0, own, np.nan), color=INK, lw=1.3, label="this policy")
    for axis in (axes.xaxis, axes.yaxis):
        logarithmic(axis)
    axes.set_ylim(best.min() / 100, 2)
    legend(axes)
    return axes


def _log_panel(xlabel: str, ylabel: str, x: Array, lowest: float = FLOOR) -> Axes:
    axes = panel(xlabel, ylabel, measured=False)
    axes.set(ylim=(lowest, 1.6), xlim=(x[0] - 1, x[-1] + 1))
    logarithmic(axes.yaxis)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return axes


def _dots(axes: Axes, x: Array, y: Array) -> None:
    axes.plot(
        x, np.where(y > FLOOR, y, np.nan), "o", color=INK, ms=3.5 if len(x) < 60 else 2, label="this policy"
    )


def _stops(table: PolicyTable, wealth: Array) -> Array:
    """Return the stop probability by (time and) wealth, averaged over the peak. NaN in very rare states."""
    grid = table.grid
    arrivals = grid.arrivals(table.stop)
    visits, exits = (
        flow.sum(axis=0) if table.by_peak else flow for flow in (arrivals, arrivals * table.stop)
    )
    stops = np.divide(exits, visits, out=np.full(visits.shape, np.nan), where=visits > FLOOR)
    return np.where(
        np.isin(wealth, grid.wealth), stops.take(wealth + grid.origin, axis=-1, mode="clip"), np.nan
    )
