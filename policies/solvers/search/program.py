"""A thin layer over HiGHS: a linear program whose columns come and go between warm starts."""

from collections.abc import Iterator
from contextlib import contextmanager

import highspy
import numpy as np

from casino_env import CasinoError
from casino_env.common.arrays import Array

INFINITY = highspy.kHighsInf
PRIMAL_SIMPLEX, DUAL_SIMPLEX = 4, 1  # The first suits new columns, which leave the last solution feasible.
COST_SCALE = 1e3  # Lifts small costs clear of the solver's tolerance.


def _column_type(width: int) -> np.dtype:
    graph = [("block", int), ("point", float, (width,)), ("worth", float, (width,)), ("entry", float)]
    return np.dtype([*graph, ("policy", object), ("used", int), ("open", bool)])


class Program:
    """Maximises. `columns` says what each column stands for: points on `width` terms' graphs, or a policy."""

    def __init__(self, width: int = 1) -> None:
        self._highs = highspy.Highs()
        options = {
            "output_flag": False,
            "threads": 1,
            "presolve": "off",
            "primal_feasibility_tolerance": 1e-9,
            "dual_feasibility_tolerance": 1e-8,
            "small_matrix_value": 1e-12,
        }
        for name, value in options.items():
            _check(self._highs.setOptionValue(name, value))
        _check(self._highs.changeObjectiveSense(highspy.ObjSense.kMaximize))
        self.columns: Array = np.zeros(0, _column_type(width))
        self.primal = np.zeros(0)
        self.dual = np.zeros(0)
        self.objective = 0.0
        self.work = 0  # The entries that the simplex method has looked at, roughly.
        self._solves = 0

    def add_rows(self, lower: Array, upper: Array) -> Array:
        first = self._highs.getNumRow()
        none = np.zeros(0, np.int32)
        _check(
            self._highs.addRows(
                len(lower), lower, upper, 0, np.zeros(len(lower), np.int32), none, np.zeros(0)
            )
        )
        return first + np.arange(len(lower))

    def add_columns(self, costs: Array, rows: Array, entries: Array, **labels: object) -> Array:
        """Non-negative columns, a line of `rows` and `entries` each. Unlabelled ones stay for good."""
        count = len(costs)
        kept = np.abs(entries) > 1e-12
        starts = np.append(0, np.cumsum(kept.sum(axis=1))[:-1]).astype(np.int32)
        bounds = np.zeros(count), np.full(count, INFINITY)
        if count:
            matrix = int(kept.sum()), starts, rows[kept].astype(np.int32), entries[kept]
            _check(self._highs.addCols(count, costs * COST_SCALE, *bounds, *matrix))
        new: Array = np.zeros(count, self.columns.dtype)
        defaults = {"block": -1, "policy": None, "used": self._solves, "open": True}
        for name, value in (defaults | labels).items():
            new[name] = value
        self.columns = np.concatenate([self.columns, new])
        self.primal = np.append(self.primal, np.zeros(count))
        return len(self.columns) - count + np.arange(count)

    def allow(self, which: Array, allowed: Array) -> None:
        """Let these columns be used, or hold them at 0."""
        differs = self.columns["open"][which] != allowed
        changed = which[differs].astype(np.int32)
        upper = np.where(allowed[differs], INFINITY, 0)
        _check(self._highs.changeColsBounds(len(changed), changed, np.zeros(len(changed)), upper))
        self.columns["open"][which] = allowed

    def forget_idle(self, solves: int) -> None:
        """Drop the labelled columns that have been out of the basis for that many solves."""
        labelled = (self.columns["block"] >= 0) | self.columns["policy"].astype(bool)
        idle = labelled & (self.columns["used"] < self._solves - solves)
        if idle.sum() > max(100, len(idle) / 4):
            _check(self._highs.deleteCols(int(idle.sum()), np.flatnonzero(idle).astype(np.int32)))
            self.columns, self.primal = self.columns[~idle], self.primal[~idle]

    def solve(self, seconds: float) -> bool:
        """Tell whether it was solved.

        A failure is tried once more, from a cold start and by the other method.
        """
        for strategy in (PRIMAL_SIMPLEX, DUAL_SIMPLEX):
            _check(self._highs.setOptionValue("simplex_strategy", strategy))
            _check(self._highs.setOptionValue("time_limit", self._highs.getRunTime() + max(seconds, 0.05)))
            with _own_thread_pool():
                ran = self._highs.run() != highspy.HighsStatus.kError
            status = self._highs.getModelStatus()
            self.work += self._highs.getInfo().simplex_iteration_count * self._highs.getNumNz()
            if ran and status == highspy.HighsModelStatus.kOptimal:
                solution = self._highs.getSolution()
                self.primal = np.maximum(solution.col_value, 0)
                self.dual = np.array(solution.row_dual) / COST_SCALE
                self.objective = self._highs.getObjectiveValue() / COST_SCALE
                self._solves += 1
                found, basic = self._highs.getBasicVariables()
                _check(found)
                self.columns["used"][basic[basic >= 0]] = self._solves
                return True
            if status == highspy.HighsModelStatus.kTimeLimit:
                break
            _check(self._highs.clearSolver())
        return False


@contextmanager
def _own_thread_pool() -> Iterator[None]:
    """HiGHS keeps its pool between runs, and refuses one that wants another size: ours, or the user's."""
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def _check(status: highspy.HighsStatus) -> None:
    if status == highspy.HighsStatus.kError:
        raise CasinoError(
            "HiGHS refused a linear program, whose numbers may be too extreme; "
            "use milder preferences or a smaller casino"
        )
