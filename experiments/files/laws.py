"""Law files, and the repair of a law that was rounded."""

import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from casino_env import CasinoError, Distribution, Lottery
from casino_env.arrays import Array
from casino_env.checks import shown
from casino_env.distribution import TOLERANCE
from experiments.files.code import load_function, split_reference
from experiments.files.sheets import Layout
from experiments.files.sources import read_sheet
from experiments.files.tables import Table
from policies.services import fault_of, nearest_reachable

LAW = Layout("probability", json_key="exit_law")
IDS = ("id", "lottery", "gamble", "problem", "option")
MAX_REPAIR = 0.05  # The total of the changes in probability that can pass for rounding.


class Repaired(UserWarning):
    """Says what a repair changed."""


def read_law(
    path: Any, *, win_probability: float | None = None, repair: bool = False, tolerance: float = 1e-12
) -> Any:
    """The law in a table file or a DataFrame: a `Distribution`, or a `Lottery` if an amount is not whole.

    With `win_probability`, bets of those odds must be able to reach it. `repair=True` mends a sum or a
    mean that rounding has spoilt, and tells what changed in a warning. A Python file gives the law
    as its function `probability(wealth)`, which is cut within `tolerance`.
    """
    laws = read_lotteries(path, win_probability=win_probability, repair=repair, tolerance=tolerance)
    if len(laws) > 1:
        raise CasinoError(f"the table holds {len(laws):,} lotteries; keep one, or value them all")
    return next(iter(laws.values()))


def read_lotteries(
    path: Any, *, win_probability: float | None = None, repair: bool = False, tolerance: float = 1e-12
) -> dict[str, Distribution | Lottery]:
    """The laws in a table with an `id` column, by id. A lone law has the id "". See `read_law`."""
    if isinstance(path, (str, Path)) and (reference := split_reference(str(path))):
        function = load_function(*reference, usual=("probability",))
        return {
            "": Distribution.from_function(function, tolerance, mean=0 if win_probability == 0.5 else None)
        }
    table = Table(sheet := read_sheet(path, LAW))
    if win_probability is None:
        commas = sheet.has_semicolons or any("," in str(cell) for cell in table.cells("probability")[:1000])
        wealth = table.amounts("wealth", commas)
    else:
        wealth = table.whole("wealth", "bets are ±1, so embedding needs whole numbers: change the unit")
    masses = table.probabilities("probability")
    laws = {}
    for name, rows in _rows_by_id(table, masses).items():
        source = f"{sheet.source}, lottery {shown(name)}" if name else sheet.source
        amounts, places = np.unique(wealth[rows], return_inverse=True)
        laws[name] = _law(amounts, np.bincount(places, masses[rows]), source, win_probability, repair)
    return laws


def _rows_by_id(table: Table, masses: Array) -> dict[str, Any]:
    """Where all the probabilities sum to about 1, an id only numbers the rows."""
    columns = [table.cells(name) for name in table.names if name in IDS or name.endswith("_id")]
    if not columns or masses.sum() < 1.5:
        return {"": slice(None)}
    rows, name = defaultdict(list), ""
    for row, parts in enumerate(zip(*columns, strict=True)):
        # A blank continues the lottery above it, as merged cells do.
        name = " ".join(str(part).strip() for part in parts if part is not None).strip() or name
        rows[name].append(row)
    return rows


def _made(wealth: Array, masses: Array) -> Distribution | Lottery:
    if (wealth == np.round(wealth)).all():
        return Distribution.from_arrays(wealth, masses)
    return Lottery(zip(wealth.tolist(), masses.tolist(), strict=True))


def _law(wealth: Array, masses: Array, source: str, win_probability: float | None, repair: bool) -> Any:
    total = float(masses.sum())
    if total == 0:
        raise CasinoError(f"{source}: the probabilities sum to 0; make them sum to 1")
    if total > 1.5:
        raise CasinoError(
            f"{source}: the probabilities sum to {total:.12g}; make them sum to 1 or, for many lotteries, "
            "name the column that tells them apart id"
        )
    fault = win_probability and fault_of(Distribution.from_arrays(wealth, masses / total), win_probability)
    if not fault and abs(total - 1) <= TOLERANCE:
        return _made(wealth, masses)
    facts = (
        f"{source}: the probabilities sum to {total:.12g} and the mean is "
        f"{round(float(wealth @ masses), 14):.6g}"
    )
    mended = (
        nearest_reachable(wealth, masses, win_probability) if fault and win_probability else masses / total
    )
    demand = str(fault)
    if win_probability in (None, 0.5) or not fault:
        demand = "the sum must be 1" + " and the mean 0" * (win_probability == 0.5)
    shifts = np.abs(mended - masses)
    if not (moved := shifts.sum()) <= MAX_REPAIR:
        raise CasinoError(f"{facts}; {demand}. That is too far off to be rounding, so correct the law")
    if not repair:
        raise CasinoError(
            f"{facts}; {demand}. Use exact fractions such as 1/3, or --repair if the law was rounded"
        )
    most = np.argsort(-shifts, kind="stable")[:8]
    changes = ", ".join(
        f"{masses[at]:.6g} to {mended[at]:.9g} at wealth {wealth[at]:.15g}" for at in sorted(most)
    )
    warnings.warn(
        Repaired(f"{facts}. Repaired by changes that total {moved:.3g}; the largest: {changes}."),
        stacklevel=2,
    )
    return _made(wealth, mended)
