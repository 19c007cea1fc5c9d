"""The numbers in a sheet, with errors that name the row."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from casino_env import CasinoError
from casino_env.arrays import Array
from experiments.files.cells import to_amount, to_chance, to_number
from experiments.files.csv_sheets import MAX_ROWS
from experiments.files.json_sheets import sheet_from_json
from experiments.files.sheets import Layout, Sheet, names_of
from experiments.files.text import check_version

__all__ = ["MAX_ROWS", "Table", "first_clash", "table_from_json"]

NOT_PLAIN = re.compile(r"[^0-9eE+\-.\n]")
MAYBE_GROUPED = re.compile(r"\.\d\d\d$", re.MULTILINE)


class Table:
    """Reads the columns of a sheet by name."""

    def __init__(self, sheet: Sheet, newest: int = 1) -> None:
        self.sheet = sheet
        self.names = names_of(sheet.header)
        if not sheet.places:
            raise CasinoError(f"{sheet.source} has no rows of numbers; add them below the header")
        if "format_version" in self.names:
            for cell in {*map(str, self.cells("format_version"))} - {"1", "", "None"}:
                check_version(self._one("format_version", 0, cell, to_number), Path(sheet.source), newest)

    def cells(self, name: str) -> Sequence[Any]:
        if (count := self.names.count(name)) != 1:
            raise CasinoError(f"{self.sheet.source} has {count} columns named {name}; it needs one")
        return self.sheet.columns[self.names.index(name)]

    def whole(self, name: str, mend: str = "") -> Array:
        convert = partial(to_number, whole=True, mend=mend)
        values = self._numbers(name, convert, MAYBE_GROUPED)
        for row in np.flatnonzero(values != np.round(values))[:1]:
            self._one(name, row, self.cells(name)[row], convert)
        return values

    def amounts(self, name: str, decimal_commas: bool) -> Array:
        convert = partial(to_amount, decimal_commas=decimal_commas)
        return self._numbers(name, convert, MAYBE_GROUPED if decimal_commas else None)

    def values(self, name: str, blanks: bool = False) -> Array:
        """With `blanks`, a missing value is nan, and True and False are 1 and 0."""
        self.cells(name)
        percent = "%" in self.sheet.header[self.names.index(name)]
        convert = partial(to_chance if blanks else to_number, percent=percent)
        return self._numbers(name, convert, re.compile("") if percent else None)

    def probabilities(self, name: str, blanks: bool = False) -> Array:
        values = self.values(name, blanks)
        for row in np.flatnonzero((values < 0) | (values > 1))[:1]:
            raise self.error(
                row,
                f"{name} is {values[row]:.12g}; use a number from 0 to 1, or a percentage with its % sign",
            )
        return values

    def error(self, row: Any, message: str) -> CasinoError:
        return CasinoError(f"{self.sheet.source}, {self.sheet.where(row)}: {message}")

    def _numbers(self, name: str, convert: Callable[[Any], float], doubtful: re.Pattern[str] | None) -> Array:
        """Plain numbers are converted at once, and others one by one."""
        cells = self.cells(name)
        kinds = {*map(type, cells)}
        text = "\n".join(cells) if kinds == {str} else ""
        is_plain = not NOT_PLAIN.search(text) and not (doubtful and doubtful.search(text))
        if is_plain and (kinds == {str} or kinds <= {int, float}):
            try:
                if (np.abs(values := np.array(cells, dtype=float)) < 1e300).all():
                    return values
            except (ValueError, OverflowError):
                pass
        known: dict[str, float] = {}
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            key = repr(cell)
            if key not in known:
                known[key] = self._one(name, row, cell, convert)
            values[row] = known[key]
        return values

    def _one(self, name: str, row: Any, cell: Any, convert: Callable[[Any], float]) -> float:
        try:
            return convert(cell)
        except CasinoError as error:
            raise self.error(row, f"{name} {error}") from None


def first_clash(keys: Sequence[Array], values: Array | None = None) -> tuple[int, int] | None:
    """Two rows with the same keys and, if `values` are given, other values. The earlier comes first."""
    order = np.lexsort(tuple(keys))
    same = np.all([np.diff(key[order]) == 0 for key in keys], axis=0)
    if values is not None:
        same &= np.diff(values[order]) != 0
    if not same.any():
        return None
    at = np.flatnonzero(same)[order[1:][same].argmin()]
    return int(order[at]), int(order[at + 1])


def table_from_json(document: Any, layout: Layout, source: str) -> dict[float, float]:
    """A number for each wealth."""
    table = Table(sheet_from_json(document, layout, source))
    wealth = table.whole("wealth")
    if clash := first_clash([wealth]):
        raise table.error(
            clash[1],
            f"wealth {wealth[clash[0]]:.0f} is already on {table.sheet.where(clash[0])}; keep one row",
        )
    return dict(zip(wealth.tolist(), table.values(layout.values).tolist(), strict=True))
