"""Policies as plain tables: the form in which they are evaluated, saved and exchanged."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from casino_env import CasinoError, Scenario, get_scenario
from casino_env.common.arrays import Array, mend_rounding
from casino_env.common.checks import choice
from casino_env.envs.config import Discrete, observed
from casino_env.walk.grid import Grid
from casino_env.walk.rules import MAX_RULE
from policies.tables.base import MemorylessPolicy, NoChoice

COLUMNS = ("wealth", "time", "peak", "stop_probability")


class Far(NamedTuple):
    """The probability of stopping at some rising wealths, from a table's open edges outward."""

    wealth: Array
    stop: Array


class PolicyTable(MemorylessPolicy):
    """A policy given by a stop probability for each state of one casino.

    Make one with `tabulate` or `from_columns`. The arguments here are for the library's own use.

    Args:
        grid: The states of the casino.
        stop: The stop probability of each state.
        seed: Seeds the policy's random choices.
        far: The stop probabilities beyond the grid, where no rule limits wealth.

    Raises:
        CasinoError: If a probability is out of range, or a state that play can reach has none.

    Example:
        >>> columns = {"wealth": [-1, 0, 1], "stop_probability": [1, 0.5, 1]}
        >>> evaluate(PolicyTable.from_columns(columns, "barberis"), "barberis").exit_law.to_dict()
        {-1: 0.25, 0: 0.5, 1: 0.25}
    """

    far: Far | None = None

    def __init__(self, grid: Grid, stop: Array, seed: int | None = None, far: Far | None = None) -> None:
        super().__init__(seed)
        self.far = far
        self.grid, self.by_peak = grid, stop.ndim > grid.free.ndim
        self.columns = observed(grid.rules, "drawdown" if self.by_peak else "wealth")
        if self.by_peak:
            self._free = grid.free_by_peak()
        else:
            self._free = grid.free
        stop = np.where(self._free, mend_rounding(stop), 1.0)
        undefined = np.isnan(stop)
        self.stop = np.where(undefined, 1.0, stop)
        bad = (self.stop < 0) | (self.stop > 1)
        if bad.any():
            raise CasinoError(
                f"the stop probability at {self._name(bad)} is {stop[bad][0]}; use one from 0 to 1"
            )
        if undefined.any() and (bad := undefined & (grid.arrivals(self.stop) > 0)).any():
            error = NoChoice(
                f"the policy can reach {self._name(bad)} but has no stop probability there; add one"
            )
            raise error.at(**{name: int(parts[0]) for name, parts in grid.states(bad).items()})

    @classmethod
    def from_columns(
        cls, columns: Mapping[str, ArrayLike], scenario: str | Scenario, seed: int | None = None
    ) -> Self:
        """Make a table from lists of equal length.

        Args:
            columns: The lists "wealth" and "stop_probability", and also "time" and "peak" if the policy reads
                those. Without "time", a row holds at all times.
            scenario: A name in `SCENARIOS`, or a `Scenario`.
            seed: Seeds the policy's random choices.

        Returns:
            The table.

        Raises:
            CasinoError: If a list is missing or invalid, or a state that play can reach has no row.
        """
        scenario = get_scenario(scenario)
        rules = scenario.rules
        data = _checked(columns)
        if "time" in data and not rules.deadline:
            raise CasinoError(
                "the policy has a time column but the scenario has no deadline; set one or drop it"
            )
        # Two beyond the table, so that a missing neighbour is still a state with a choice.
        grid = Grid(rules, int(np.abs(data["wealth"]).max()) + 2)
        stop = np.full((grid.free_by_peak() if "peak" in data else grid.free).shape, np.nan)
        axes = [name for name in ("peak", "time", "wealth") if name in data]
        index = np.stack([data[name] + grid.origin * (name == "wealth") for name in axes])
        # Without a time column, a row holds at all times.
        if rules.deadline and "time" not in data:
            view = np.moveaxis(stop, -2, -1)
        else:
            view = stop[..., None]
        inside = ((index >= 0) & (index < np.array(view.shape[:-1])[:, None])).all(axis=0)
        where = tuple(index[:, inside])
        values = data["stop_probability"][inside]
        view[where] = values[:, None]
        clash = np.abs(view[(*where, 0)] - values) > 0
        if clash.any():
            state = ", ".join(f"{name} {data[name][inside][clash][0]}" for name in reversed(axes))
            raise CasinoError(f"{state} is listed with two stop probabilities; keep one")
        table = cls(grid, stop, seed)
        table.problem = scenario
        return table

    @property
    def cut_share(self) -> float:
        """The fraction of episodes that reach an edge where the table ends but the casino does not."""
        return float(self.grid.exits(self.stop)[[0, -1]] @ self.grid.open_ends)

    @property
    def reached_edges(self) -> tuple[bool, bool]:
        """For losses and for gains: whether play can get to such an edge, however small the probability."""
        if self.stop.ndim > 1:
            low, high = self.grid.exits(self.stop)[[0, -1]] > 0
        else:
            origin = self.grid.origin
            low = (self.stop[1 : origin + 1] < 1).all()
            high = (self.stop[origin:-1] < 1).all()
        open_low, open_high = self.grid.open_ends
        return bool(low and open_low), bool(high and open_high)

    def to_columns(self) -> dict[str, list[Any]]:
        """Convert the table to plain data.

        Returns:
            The lists that `from_columns` takes.
        """
        mask = self._free.copy()
        if not self.grid.rules.is_bounded:
            mask[..., [0, -1]] = True  # Here it is the table that stops, and not the house.
        states = self.grid.states(mask)
        states["peak"] = np.where(
            states["wealth"] == self.grid.wealth[-1], states["peak"] + 1, states["peak"]
        )
        columns = {name: states[name] for name in self.columns} | {"stop_probability": self.stop[mask]}
        return {name: values.tolist() for name, values in columns.items()}

    def stop_probability(self, wealth: ArrayLike, time: ArrayLike = 0, peak: ArrayLike = 0) -> Array:
        index = [np.asarray(wealth) + self.grid.origin]
        if self.grid.rules.deadline:
            index.insert(0, np.asarray(time))
        if self.by_peak:
            index.insert(0, np.asarray(peak))
        stop = self.stop.take(np.ravel_multi_index(tuple(index), self.stop.shape, mode="clip"))
        if self.far is None:
            return stop
        low, high = self.grid.wealth[[0, -1]]
        below = (np.asarray(wealth) <= low) & (self.far.wealth[0] < 0)
        above = (np.asarray(wealth) >= high) & (self.far.wealth[-1] > 0)
        return np.where(below | above, np.interp(np.asarray(wealth), *self.far), stop)

    def _probabilities_at(self, positions: Array) -> Array:
        """A row is nan where play has left the table."""
        wealth, _, peak = positions
        is_listed = (wealth > self.grid.wealth[0]) & (peak < self.grid.wealth[-1])
        stop = np.where(is_listed, self.stop_probability(*positions), np.nan)
        return np.column_stack([stop, 1 - stop])

    def _could_be_state_numbers(self, batch: Array) -> bool:
        most = self._numbering(observed(self.grid.rules, "drawdown")).sizes.prod()
        return bool(((batch >= 0) & (batch < most)).all())

    def _could_be_one_state(self, batch: Array) -> bool:
        widths = (len(self.columns), len(observed(self.grid.rules, "drawdown")))
        fits = super()._could_be_one_state(batch) and len(batch) in widths
        return fits and bool(batch[0] <= self.grid.wealth[-1])

    def _numbered_rows(self, numbers: Array) -> Array:
        """A table knows its casino, but on an open side the numbers also depend on the env's safety cap."""
        if not self.grid.rules.is_bounded:
            return super()._numbered_rows(numbers)
        numbering = self._numbering(self.columns)
        states = numbering.decode(numbers % numbering.sizes.prod())  # Any peak is the highest digit.
        return states[numbering.rows].T

    def _numbering(self, columns: tuple[str, ...]) -> Discrete:
        return Discrete(columns, *self.grid.rules.wealth_range(), self.grid.rules.deadline)

    def _name(self, mask: Array) -> str:
        states = self.grid.states(mask)
        return ", ".join(f"{name} {states[name][0]}" for name in self.columns)

    def __repr__(self) -> str:
        return f"PolicyTable({int(self._free.sum())} states of {', '.join(self.columns)})"


def _checked(columns: Mapping[str, ArrayLike]) -> dict[str, Array]:
    data = {
        choice("column", name, COLUMNS): np.asarray(values, dtype=float) for name, values in columns.items()
    }
    for name in ("wealth", "stop_probability"):
        if name not in data:
            raise CasinoError(f"the policy has no {name} column; add one")
    if (
        len({values.shape for values in data.values()}) > 1
        or data["wealth"].ndim != 1
        or not data["wealth"].size
    ):
        raise CasinoError("the policy's columns are empty or differ in length; give each one entry per state")
    for name in data.keys() - {"stop_probability"}:
        values, low = data[name], -MAX_RULE if name == "wealth" else 0
        bad = (values != np.round(values)) | (values < low) | (values > MAX_RULE)
        if bad.any():
            raise CasinoError(f"{name} {values[bad][0]:g} is not a whole number from {low:,} to {MAX_RULE:,}")
        data[name] = values.astype(np.int64)
    return data
