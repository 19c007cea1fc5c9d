"""All the policies of a comparison in one frame, over the optimum. Several seeds become a band."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from casino_env import CasinoError, Game
from casino_env.common.arrays import Array
from casino_env.cpt.preferences import form_of
from experiments.figures.canvas import (
    COLUMN,
    REFERENCE,
    add_legend,
    label,
    make_figure,
    use_log_scale,
    use_whole_ticks,
)
from policies import PolicyTable, Solution, peak_bound
from policies.evaluation.evaluate import table_if_any

KINDS = ("exits", "stops", "peaks", "curves")
FLOOR = 1e-7  # Smaller probabilities are left out.
RARE = 1e-4  # A smaller stop probability is drawn as about 0, and a game's rarer totals are left out.
REACH = 60  # The largest size of wealth that is drawn.
FAR = np.unique(np.geomspace(1, 10**6, 120).round().astype(int))
COLOURS = ("#08306b", "#d55e00", "#009e73", "#cc79a7", "#762a83", "#e69f00", "#56b4e9")
MARKERS = "ox^s+vD1P*"  # They tell the policies apart in grey. Each is hollow, so that it hides no other.
DASHES = ("-", "--", ":", "-.")
WIDE_LINE: dict[str, Any] = {"color": REFERENCE, "lw": 6, "solid_capstyle": "butt", "zorder": 0.5}


class NothingToPlot(CasinoError):
    """A comparison has no data for this kind of figure."""


class Overlay:
    """It draws the `groups` of scores, which are by the name of the policy, with a score for each seed."""

    def __init__(self, problem: Any, optimum: Any, groups: Mapping[str, Sequence[Any]]) -> None:
        self.problem = problem
        self.best = optimum if isinstance(optimum, Solution) else None
        self.groups = groups
        self._entries: list[tuple[Any, str]] = []

    def draw(self, kind: str, axes: Axes | None = None, for_user: bool = False) -> Axes:
        """Draw one of `KINDS`, "far_exits" or "far_stops"."""
        self._check(kind)
        if axes is None:
            rows = (len(self.groups) + 1) / (2 if max(map(len, ["", *self.groups])) <= 26 else 1)
            axes = make_figure(COLUMN, 2.3 + 0.13 * rows, for_user).subplots()
        self._entries = []
        if kind == "exits" and isinstance(self.problem, Game):
            kind = "totals"
        getattr(self, f"_draw_{kind}")(axes)
        add_legend(axes, *zip(*self._entries, strict=True))
        return axes

    def _check(self, kind: str) -> None:
        scores = [score for group in self.groups.values() for score in group]
        if not scores:
            raise NothingToPlot("this comparison has no policy to draw")
        if isinstance(self.problem, Game) and kind not in ("exits", "curves"):
            raise NothingToPlot(f"only a casino has {kind}; in a game, plot exits or curves")
        if kind == "curves" and not any(score.curve for score in scores):
            raise NothingToPlot("no policy here has a learning curve; train some with compare")
        if kind.endswith("stops") and not any(score.table for score in scores):
            raise NothingToPlot("no policy here has a table of stop probabilities; plot exits")
        if kind.startswith("far") and not (self.best and self.best.exit_law.gain_tail):
            raise NothingToPlot("the optimum has no infinite tail")

    def list_wealths(self) -> Array:
        """Return the wealths that are worth showing."""
        laws = [score.evaluation.exit_law for group in self.groups.values() for score in group]
        if self.best:
            laws.append(self.best.exit_law)
        wealth = np.arange(-REACH, REACH + 1)
        seen = wealth[np.max([law.probability(wealth) for law in laws], axis=0) > FLOOR]
        return np.arange(seen.min(initial=-1), seen.max(initial=1) + 1)

    def _draw_exits(self, axes: Axes) -> None:
        wealth = self.list_wealths()
        _set_up_log_frame(axes, "exit wealth", "probability", wealth, FLOOR)
        if self.best:
            self._draw_bars(axes, wealth, self.best.exit_law.probability(wealth), "optimum")
        self._draw_marks(axes, wealth, lambda score: score.evaluation.exit_law.probability(wealth))
        _fit_to_data(axes)

    def _draw_stops(self, axes: Axes) -> None:
        wealth = self.list_wealths()
        name = "exits per visit" if self.problem.rules.deadline else "stop probability"
        _set_up_log_frame(axes, "wealth", name, wealth, RARE / 2)
        axes.set_yticks(10.0 ** np.arange(-4, 1), ["about 0", "0.001", "0.01", "0.1", "1"])

        def by_wealth(table: PolicyTable | None) -> Array | None:
            if table is None:
                return None
            return np.maximum(stop_rates(table, wealth, by_time=False), RARE)

        optimal = by_wealth(self._optimal_table())
        if optimal is not None:
            self._draw_bars(axes, wealth, np.nan_to_num(optimal), "optimum")
        self._draw_marks(axes, wealth, lambda score: by_wealth(score.table))

    def _draw_peaks(self, axes: Axes) -> None:
        n = self.list_wealths()
        n = n[n >= 0]
        _set_up_log_frame(axes, "peak n", "P(peak ≥ n)", n, FLOOR)
        if self.best and self.best.peak_law:
            self._draw_bars(axes, n, self.best.peak_law.at_least(n), "optimum")
        elif self.best:
            with suppress(CasinoError):  # An optimum that needs unlimited credit has no bound.
                bound = peak_bound(self.best.exit_law, n, win_probability=self.problem.rules.win_probability)
                self._draw_bars(axes, n, bound, "bound for optimal exits")
        self._draw_marks(axes, n, lambda score: np.pad(score.evaluation.peak_tail, (0, len(n)))[: len(n)])
        _fit_to_data(axes)

    def _draw_far_exits(self, axes: Axes) -> None:
        assert self.best
        optimal = self.best.exit_law.at_least(FAR)
        self._draw_far(
            axes, "P(exit ≥ wealth)", optimal, lambda score: score.evaluation.exit_law.at_least(FAR)
        )

    def _draw_far_stops(self, axes: Axes) -> None:
        def far_stops(score: Any) -> Array | None:
            if score.table is None or score.table.by_peak:
                return None
            return score.table.stop_probability(FAR)

        assert self.best
        policy: Any = self.best.policy
        self._draw_far(axes, "stop probability", policy.stop_probability(FAR), far_stops)

    def _draw_far(
        self, axes: Axes, name: str, optimal: Array, data_of: Callable[[Any], Array | None]
    ) -> None:
        label(axes, "wealth", name)
        use_log_scale(axes.xaxis)
        use_log_scale(axes.yaxis)
        axes.set_ylim(optimal.min() / 100, 2)
        self._entries.append((axes.plot(FAR, optimal, **WIDE_LINE)[0], "optimum"))
        self._draw_lines(axes, FAR, data_of)

    def _draw_totals(self, axes: Axes) -> None:
        """A game may have thousands of totals, so this is the probability of each or less."""
        laws = [score.evaluation.exit_law for group in self.groups.values() for score in group]
        totals = _list_totals([*laws, self.best.exit_law] if self.best else laws)

        def at_most(law: Any) -> Array:
            outcomes, masses = law.atoms()
            return np.append(0, masses.cumsum())[outcomes.searchsorted(totals, "right")].clip(RARE, 1 - RARE)

        label(axes, "total x", "P(total ≤ x)")
        axes.set(yscale="logit", xlim=totals[[0, -1]], ylim=(RARE / 2, 1 - RARE / 2))
        axes.set_yticks(
            (RARE, 0.01, 0.1, 0.5, 0.9, 0.99, 1 - RARE), ["0", "0.01", "0.1", "0.5", "0.9", "0.99", "1"]
        )
        axes.yaxis.set_minor_locator(NullLocator())
        if self.best:
            [line] = axes.plot(totals, at_most(self.best.exit_law), drawstyle="steps-post", **WIDE_LINE)
            self._entries.append((line, "optimum"))
        level = getattr(form_of(self.problem.preferences), "level", 1)
        if level < 1:
            self._entries.append((axes.axhline(level, color="grey", lw=0.6), f"level {level:g}"))
        self._draw_lines(axes, totals, lambda score: at_most(score.evaluation.exit_law), in_steps=True)

    def _draw_curves(self, axes: Axes) -> None:
        label(axes, "training steps", "value")
        use_log_scale(axes.xaxis)
        if self.best:
            self._entries.append((axes.axhline(self.best.value, **WIDE_LINE), "optimum"))
        finals = []
        for number, (name, scores) in enumerate(self.groups.items()):
            curves = [np.array(score.curve).T for score in scores if score.curve]
            if curves:
                steps = np.unique(np.maximum(np.concatenate([curve[0] for curve in curves]), 1))
                steps = steps[(steps > 1) | (len(steps) == 1)]
                values = np.array([np.interp(steps, *curve) for curve in curves])
                self._draw_line(axes, number, name, steps, values)
                finals += values[:, -1].tolist()
        # A beginner can be so bad that the rest of training would be a flat line.
        if self.best and self.best.value > 0 and math.isfinite(min(finals)):
            lowest = min(-self.best.value, 1.25 * min(finals))
            if axes.get_ylim()[0] < lowest:
                axes.set_ylim(lowest, self.best.value + 0.1 * (self.best.value - lowest))

    def _optimal_table(self) -> PolicyTable | None:
        if self.best is None:
            return None
        return table_if_any(self.best.policy, self.problem)

    def _draw_bars(self, axes: Axes, x: Array, heights: Array, name: str) -> None:
        self._entries.append((axes.bar(x, heights, 0.9, color="#d9d9d9", zorder=0.5), name))

    def _list_series(self, data_of: Callable[[Any], Array | None]) -> list[tuple[int, str, Array]]:
        """Return each policy's number and name, and its data with a row for each seed."""
        series = []
        for number, (name, scores) in enumerate(self.groups.items()):
            rows = [row for row in map(data_of, scores) if row is not None]
            if rows and not (self.best and name == "the optimum"):
                series.append((number, name, np.array(rows)))
        return series

    def _draw_marks(self, axes: Axes, x: Array, data_of: Callable[[Any], Array | None]) -> None:
        """Draw the median over the seeds at whole numbers, and their range behind it."""
        for number, name, rows in self._list_series(data_of):
            style = _style(number)
            style["ls"] = ""
            if len(x) > 30:
                style["ms"] *= 0.7
            low, median, high = _spread(rows)
            [marks] = axes.plot(x, np.where(median > FLOOR, median, np.nan), label=name, **style)
            self._entries.append((marks, name))
            if len(rows) > 1:
                edges = (x[:, None] + [-0.25, 0.25, np.nan]).ravel()
                band = np.maximum(low, FLOOR / 10).repeat(3), np.maximum(high, FLOOR / 10).repeat(3)
                axes.fill_between(edges, *band, color=style["color"], alpha=0.2, lw=0)

    def _draw_lines(
        self, axes: Axes, x: Array, data_of: Callable[[Any], Array | None], in_steps: bool = False
    ) -> None:
        for number, name, rows in self._list_series(data_of):
            self._draw_line(axes, number, name, x, np.where(rows > 0, rows, np.nan), in_steps)

    def _draw_line(
        self, axes: Axes, number: int, name: str, x: Array, rows: Array, in_steps: bool = False
    ) -> None:
        """Draw the median over the seeds as a line, and their range as a band."""
        style = _style(number)
        if len(x) > 2:
            style["markevery"] = (0.03 * number % 0.15, 0.15)
        low, median, high = _spread(rows)
        [line] = axes.plot(x, median, label=name, drawstyle="steps-post" if in_steps else "default", **style)
        self._entries.append((line, name))
        if len(rows) > 1:
            step: Any = "post" if in_steps else None
            axes.fill_between(x, low, high, step=step, color=style["color"], alpha=0.2, lw=0)


def stop_rates(table: PolicyTable, wealth: Array, by_time: bool) -> Array:
    """Return the stops per visit at each wealth, and perhaps time. It is nan in very rare states."""
    grid = table.grid
    arrivals = grid.arrivals(table.stop)
    kept = 2 if by_time else 1
    visits, stops = (
        flow.sum(axis=tuple(range(flow.ndim - kept))) for flow in (arrivals, arrivals * table.stop)
    )
    rates = np.divide(stops, visits, out=np.full(visits.shape, np.nan), where=visits > FLOOR)
    rates = rates.take(wealth + grid.origin, axis=-1, mode="clip")
    return np.where(np.isin(wealth, grid.wealth), rates, np.nan)


def _spread(rows: Array) -> tuple[Array, Array, Array]:
    """Return the least, the median and the most of each column. They are nan where all of it is."""
    median = np.ma.median(np.ma.masked_where(np.isnan(rows), rows), axis=0).filled(np.nan)
    return np.fmin.reduce(rows), median, np.fmax.reduce(rows)


def _style(number: int) -> dict[str, Any]:
    """A policy has the same style in every figure, by its place in the comparison."""
    return {
        "color": COLOURS[number % len(COLOURS)],
        "marker": MARKERS[number % len(MARKERS)],
        "ls": DASHES[number % len(DASHES)],
        "mfc": "none",
        "ms": 4.5,
        "mew": 0.8,
        "lw": 1,
    }


def _set_up_log_frame(axes: Axes, x_name: str, y_name: str, x: Array, lowest: float) -> None:
    label(axes, x_name, y_name)
    use_log_scale(axes.yaxis)
    use_whole_ticks(axes.xaxis)
    axes.set(ylim=(lowest, 1.6), xlim=(x[0] - 1, x[-1] + 1))


def _fit_to_data(axes: Axes) -> None:
    """Begin a logarithmic frame a little below the smallest probability that it shows."""
    heights = [bar.get_height() for bar in axes.patches]  # type: ignore[attr-defined]
    shown = np.concatenate([heights, *(np.ravel(line.get_ydata()) for line in axes.lines)])
    axes.set_ylim(bottom=max(shown[shown > FLOOR].min(initial=0.1) / 4, FLOOR))


def _list_totals(laws: Sequence[Any]) -> Array:
    """Return the totals at which some distribution steps, or 2,000 evenly spaced ones if those are more."""
    atoms = [law.atoms() for law in laws]
    ends = np.concatenate(
        [totals[masses.cumsum().searchsorted([RARE, 1 - RARE])] for totals, masses in atoms]
    )
    margin = 0.04 * np.ptp(ends) or 1
    low, high = ends.min() - margin, ends.max() + margin
    totals = np.unique(np.concatenate([[low, high], *(totals for totals, _ in atoms)]).clip(low, high))
    if len(totals) > 2000:
        return np.linspace(low, high, 2000)
    return totals
