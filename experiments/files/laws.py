"""Distribution files, and the repair of a distribution that was rounded."""

import re
import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from casino_env import CasinoError, Distribution, Lottery
from casino_env.common.arrays import Array
from casino_env.common.checks import shown
from casino_env.distributions.distribution import TOLERANCE
from experiments.files.code import load_function, split_reference
from experiments.files.spreadsheets.cells import to_amount
from experiments.files.spreadsheets.sheets import SAMPLES_ADVICE, Layout, flag, name_of
from experiments.files.spreadsheets.sources import read_sheet
from experiments.files.spreadsheets.tables import Table
from experiments.files.text import read_text
from policies.embeddings.target import fault_of, nearest_reachable

LAW = Layout("probability", ("wealth", "probability", "id"), json_key="exit_law")
IDS = ("id", "lottery", "gamble", "problem", "option")
MAX_REPAIR = 0.05  # The total of the changes in probability that can pass for rounding.


class Repaired(UserWarning):
    """Says what a repair changed."""


def read_law(
    path: Any,
    *,
    win_probability: float | None = None,
    repair: bool = False,
    tolerance: float = 1e-12,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
) -> Any:
    """Read one distribution from a file or a DataFrame.

    Policies, games and rosters are read in the same way. These forms are accepted:

    - Text in UTF-8, UTF-16, UTF-32 or a Windows code page, with any line ending. Commas, semicolons, tabs,
      bars or spaces may separate the cells. A title, empty rows, comments and a row of totals are skipped.
    - What pandas writes with `to_csv`, `to_excel`, `to_string`, and `to_json` in every orient that names its
      columns. A workbook's formulas are read by their saved values.
    - NumPy's `savetxt` with a header, .npz and structured .npy files. R's `write.csv`, `write.csv2`,
      `write.table` and jsonlite.
    - JSON as a list of rows, an object of columns, an object keyed by wealth, the layout of the choices13k
      collection, or the output of one of our commands.
    - Headings such as outcome, payoff, prob, p_stop and t, in any order and letter case. A heading with %
      holds percentages.
    - Numbers such as 0.25, 0,25, 1/4, 25%, 2.5e-1, −1 and (1).

    Args:
        path: A table, or a Python file with the function `probability(wealth)`.
        win_probability: If given, bets with these odds must be able to reach the distribution.
        repair: Correct a sum or a mean that rounding has spoilt, and tell what changed in a warning.
        tolerance: The total variation by which a distribution given as a function may be cut.
        columns: The heading to read as "wealth", "probability" or "id", as in `{"wealth": "amount"}`.
            The heading "none" leaves a role empty.
        encoding: The text encoding, such as "cp1252". By default it is Unicode.

    Returns:
        A `Distribution`, or a `Lottery` if an amount is not whole. Its `assumptions` say how it was read.

    Raises:
        CasinoError: If the table is invalid, or can be read in two ways.
    """
    laws = read_lotteries(
        path,
        win_probability=win_probability,
        repair=repair,
        tolerance=tolerance,
        columns=columns,
        encoding=encoding,
    )
    if len(laws) > 1:
        raise CasinoError(f"the table holds {len(laws):,} lotteries; keep one, or value them all")
    return next(iter(laws.values()))


def read_lotteries(
    path: Any,
    *,
    win_probability: float | None = None,
    repair: bool = False,
    tolerance: float = 1e-12,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
) -> dict[str, Distribution | Lottery]:
    """Read many distributions from one table, in which a column `id` tells them apart.

    Args:
        path: A table or a DataFrame.
        win_probability: If given, bets with these odds must be able to reach each distribution.
        repair: Correct a sum or a mean that rounding has spoilt, and tell what changed in a warning.
        tolerance: The total variation by which a distribution given as a function may be cut.
        columns: The heading to read as "wealth", "probability" or "id", as in `{"wealth": "amount"}`.
        encoding: The text encoding, such as "cp1252". By default it is Unicode.

    Returns:
        A `Distribution` or a `Lottery` for each id. In a table without ids, the only id is "".

    Raises:
        CasinoError: If the table is invalid, or can be read in two ways.
    """
    if isinstance(path, (str, Path)) and (reference := split_reference(str(path))):
        function = load_function(*reference, usual=("probability",))
        return {
            "": Distribution.from_function(function, tolerance, mean=0 if win_probability == 0.5 else None)
        }
    sheet = read_sheet(path, LAW.choosing(columns, encoding))
    table = Table(sheet)
    table.cells("wealth")
    _check_outcomes_are_amounts(table)
    if win_probability is None:
        commas = sheet.has_semicolons or any("," in str(cell) for cell in table.cells("probability")[:1000])
        wealth = table.amounts("wealth", commas)
    else:
        wealth = table.whole("wealth", "bets are ±1, so embedding needs whole numbers: change the unit")
    counts = table.values("probability")
    if counts.max() > 1 and counts.min() >= 0 and (counts == np.round(counts)).all():
        raise table.error(
            np.argmax(counts > 1),
            f"probability is {counts[counts > 1][0]:g}; use a number from 0 to 1, or a percentage with its % "
            f"sign. {SAMPLES_ADVICE} {flag('count', table.heading('probability'))}",
        )
    masses = table.probabilities("probability")
    rows_by_id = _rows_by_id(table, masses)
    assumptions = table.assumptions
    laws = {}
    for name, rows in rows_by_id.items():
        if name:
            source = f"{sheet.source}, lottery {shown(name)}"
        else:
            source = sheet.source
        amounts, places = np.unique(wealth[rows], return_inverse=True)
        laws[name] = _law(amounts, np.bincount(places, masses[rows]), source, win_probability, repair)
        laws[name].assumptions = assumptions
    return laws


def _check_outcomes_are_amounts(table: Table) -> None:
    """A column headed `outcome` may only label the outcomes, if another column holds numbers too."""
    heading = table.heading("wealth")
    if name_of(heading) != "outcome" or "wealth" in table.sheet.layout.chosen:
        return
    for at in table.unread():
        is_known = table.names[at] in ("probability", *_id_names(table)) or table.names[at].startswith(
            "unnamed"
        )
        if not is_known and _is_amount(table.sheet.columns[at][0]):
            other = table.sheet.header[at]
            raise CasinoError(
                f"{table.sheet.source}: the amounts may be under {shown(heading)} or under {shown(other)}; "
                f"choose with {flag('wealth', heading)} or {flag('wealth', other)}"
            )


def _is_amount(cell: Any) -> bool:
    try:
        to_amount(cell, decimal_commas=False)
    except CasinoError as error:
        return "could be" in str(error)
    return True


def _id_names(table: Table) -> list[str]:
    if "id" in table.sheet.layout.chosen:
        return [name for name in table.names if name == "id"]
    return [name for name in table.names if name in IDS or name.endswith("_id")]


def _rows_by_id(table: Table, masses: Array) -> dict[str, Any]:
    """Return the rows of each lottery. A lone one has the id ""."""
    names = _id_names(table)
    rows = defaultdict(list)
    for row, parts in enumerate(zip(*(_ids(table, name) for name in names), strict=True)):
        rows[" ".join(parts).strip()].append(row)
    if len(rows) <= 1:
        return {"": slice(None)}
    if abs(masses.sum() - 1) > MAX_REPAIR:
        return rows
    counting = [[str(first + row) for row in range(len(masses))] for first in (0, 1)]
    if names == ["id"] and list(rows) in counting and "id" not in table.sheet.layout.chosen:
        table.read_as("id", "the row's number")
        return {"": slice(None)}
    raise CasinoError(
        f"{table.sheet.source} may hold one lottery, whose probabilities sum to 1, or the {len(rows):,} that "
        f"{shown(table.heading(names[0]))} names; for one, pass --column id=none. For several, list every "
        "outcome of each, 0 too, so that its own probabilities sum to 1"
    )


def _ids(table: Table, name: str) -> list[str]:
    """A blank continues the id above it, as merged cells do."""
    ids = [""]
    for cell in table.cells(name):
        text = "" if cell is None else str(cell).strip()
        ids.append(text or ids[-1])
    table.read_as(name, "id")
    return ids[1:]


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
            "name the column that tells them apart id, or pass --column id=HEADING. " + SAMPLES_ADVICE
        )
    fault = win_probability and fault_of(Distribution.from_arrays(wealth, masses / total), win_probability)
    if not fault and abs(total - 1) <= TOLERANCE:
        return _made(wealth, masses)
    facts = (
        f"{source}: the probabilities sum to {total:.12g} and the mean is "
        f"{round(float(wealth @ masses), 14):.6g}"
    )
    if fault and win_probability:
        repaired = nearest_reachable(wealth, masses, win_probability)
    else:
        repaired = masses / total
    demand = str(fault)
    if win_probability in (None, 0.5) or not fault:
        demand = "the sum must be 1"
        if win_probability == 0.5:
            demand = "the sum must be 1 and the mean 0"
    shifts = np.abs(repaired - masses)
    moved = shifts.sum()
    if not moved <= MAX_REPAIR:
        raise CasinoError(
            f"{facts}; {demand}. That is too far off to be rounding, so correct the probabilities, "
            "and list an outcome of 0 too"
        )
    if not repair:
        raise CasinoError(
            f"{facts}; {demand}. Use exact fractions such as 1/3, or --repair if the distribution was rounded"
        )
    most = np.argsort(-shifts, kind="stable")[:8]
    changes = ", ".join(
        f"{masses[at]:.6g} to {repaired[at]:.9g} at wealth {wealth[at]:.15g}" for at in sorted(most)
    )
    warnings.warn(
        Repaired(f"{facts}. Repaired by changes that total {moved:.3g}; the largest: {changes}."),
        stacklevel=2,
    )
    return _made(wealth, repaired)


SAMPLES = Layout("return", ("return", "count"), keys=())
# Such a column may say how often a row occurs.
WEIGHTS = ("n", "episodes", "number", "weight", "probability")


class Samples(NamedTuple):
    returns: Array
    counts: Array | None
    assumptions: dict[str, str]


def read_samples(path: Any, heading: str, columns: Mapping[str, str], encoding: str | None) -> Samples:
    """`heading` names the column of the returns, which is "r" in a monitor.csv of stable-baselines3."""
    sheet = read_sheet(path, SAMPLES.choosing({**columns, "return": heading}, encoding))
    remarks, cells = {}, Table(sheet).cells("return")
    if all(isinstance(cell, list) for cell in cells):  # The evaluations.npz of stable-baselines3.
        remarks["rows"] = f"the returns are those of the last of {len(cells):,} evaluations"
        sheet = replace(sheet, header=[heading], columns=[cells[-1]], places=range(1, len(cells[-1]) + 1))
    elif (
        len(cells) > 1
        and sheet.columns[-1][-1] == ""
        and "" not in sheet.columns[-1][:-1]
        and len(sheet.columns) > 1
    ):
        remarks["rows"] = f"{sheet.where(-1)} was cut short, and is left out"
        sheet = replace(sheet, columns=[column[:-1] for column in sheet.columns], places=sheet.places[:-1])
    table = Table(sheet)
    returns = table.amounts("return", sheet.has_semicolons)
    if name_of(heading) == "r":
        _check_returns_are_raw(path, table, returns, encoding)
    if "count" in table.names:
        return Samples(returns, table.whole("count", "give numbers of episodes"), table.assumptions | remarks)
    is_undecided = "count" not in sheet.layout.chosen
    for at in table.unread():
        if is_undecided and {table.names[at], name_of(sheet.header[at])} & {*WEIGHTS}:
            raise CasinoError(
                f"{sheet.source}: the column {shown(sheet.header[at])} may count the episodes of each row; "
                f"choose with {flag('count', sheet.header[at])} or --column count=none"
            )
    return Samples(returns, None, table.assumptions | remarks)


def _check_returns_are_raw(path: Any, table: Table, returns: Array, encoding: str | None) -> None:
    """Refuse a monitor's log of our casino, unless it paid the wealth.

    Its other rewards are values already.
    """
    fix = 'log the real game with info_keywords=("exit_wealth",), and value that column'
    header = ""
    if Path(path).suffix.lower() == ".csv":
        header = read_text(Path(path), encoding=encoding).partition("\n")[0]
    env_id = re.search(r"casino_env/(?!Game-)[\w-]+", header)
    if env_id and "Practice" in env_id[0]:
        raise CasinoError(f"{path} is a log of practice mode, whose episodes do not start at 0; {fix}")
    is_raw = not env_id or (returns == returns.round()).all()
    if "exit_wealth" in table.names:
        logged = Table(table.sheet).values("exit_wealth", blanks=True)
        is_raw = ((returns == logged) | np.isnan(logged)).all()
    if not is_raw:
        raise CasinoError(
            f"{path} holds rewards of the casino that are values already, and would be valued twice; {fix}"
        )
