"""The numbers in a sheet, with errors that name the row."""

import re
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from casino_env import CasinoError
from casino_env.common.arrays import Array, first_true, mend_rounding
from casino_env.common.checks import shown
from experiments.files.spreadsheets.cells import to_amount, to_chance, to_number
from experiments.files.spreadsheets.csv_sheets import MAX_ROWS
from experiments.files.spreadsheets.json_sheets import sheet_from_json
from experiments.files.spreadsheets.sheets import (
    LISTED,
    Layout,
    Sheet,
    action_pair,
    flag,
    listing,
    missing_columns,
    name_of,
    numbered_columns,
    stem_of,
    wide_layout,
)
from experiments.files.text import check_version

__all__ = ["MAX_ROWS", "Table", "first_clash", "table_from_json"]

NOT_PLAIN = re.compile(r"[^0-9eE+\-.\n]")
MAYBE_GROUPED = re.compile(r"\.\d\d\d$", re.MULTILINE)
SURELY_DECIMAL = re.compile(r"(?<![\d.,])0[.,]\d|[.,](\d{1,2}|\d{4,})(?![\d.,])")


class Table:
    """Reads the columns of a sheet by name, and remembers which it has read."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, layout = sheet, sheet.layout
        self.names = layout.names(sheet.header)
        self._read: dict[int, str] = {}  # What each column was read as.
        if not sheet.places:
            raise CasinoError(f"{sheet.source} has no rows of numbers; add them below the header")
        if any(role not in self.names and name != "none" for role, name in layout.chosen.items()):
            raise missing_columns(sheet.header, layout, sheet.source)
        if "format_version" in self.names:
            for cell in {*map(str, sheet.columns[self.names.index("format_version")])} - {"1", "", "None"}:
                version = self._one("format_version", 0, cell, to_number)
                check_version(version, Path(sheet.source), layout.newest)

    def heading(self, name: str) -> str:
        return self.sheet.header[self.names.index(name)]

    def cells(self, name: str) -> Sequence[Any]:
        self._check_has_no_rival(name)
        self._read.setdefault(self.names.index(name), name)
        return self.sheet.columns[self.names.index(name)]

    def read_as(self, name: str, meaning: str) -> None:
        """Say what a column was taken for, where its name alone does not."""
        self._read[self.names.index(name)] = meaning

    def unread(self) -> list[int]:
        """Return the named columns that have played no part so far."""
        named = (at for at, heading in enumerate(self.sheet.header) if name_of(heading))
        return [
            at for at in named if at not in self._read and self.names[at] not in ("format_version", "problem")
        ]

    @property
    def assumptions(self) -> dict[str, str]:
        header = self.sheet.header
        read = [
            meaning if header[at] == meaning else f"{shown(header[at].strip())} as {meaning}"
            for at, meaning in sorted(self._read.items())
        ]
        phrase = f"read the columns {', '.join(read)}"
        ignored = [header[at].strip() for at in self.unread()]
        if ignored:
            phrase += f", and ignored {listing(ignored)}"
        return {"columns": phrase}

    def _check_has_no_rival(self, name: str) -> None:
        """Two columns may have one role, or be twins such as `prob` and `prob.1`."""
        sheet = self.sheet
        rivals = [heading for heading, own in zip(sheet.header, self.names, strict=True) if own == name]
        if not rivals:
            raise missing_columns(sheet.header, sheet.layout, sheet.source)
        if name in sheet.layout.roles and name not in sheet.layout.chosen:
            rivals += [h for h in sheet.header if h not in rivals and stem_of(h) == name_of(rivals[0])]
        if len(rivals) == 1:
            return
        if len({*map(name_of, rivals)}) < len(rivals):
            fix = "give them different headings, and choose with --column"
        else:
            fix = "choose with " + " or ".join(flag(name, heading) for heading in rivals[:LISTED])
        if not sheet.layout.is_policy and len(numbered_columns(sheet.header)) >= 2:
            raise CasinoError(f"{wide_layout(sheet.header, sheet.source)}. To read one of them, {fix}")
        raise CasinoError(f"{sheet.source} has {len(rivals)} columns that may be the {name}; {fix}")

    @cached_property
    def _decimal_mark(self) -> str:
        """The point or the comma, if the numbers show beyond doubt that only that one marks decimals."""
        roles = {*self.sheet.layout.roles, *(action_pair(self.names) or ())} - {"id"}
        columns = (cells for cells, name in zip(self.sheet.columns, self.names, strict=True) if name in roles)
        text = "\n".join(cell for cells in columns for cell in cells[:1000] if isinstance(cell, str))
        marks = [mark for mark in ".," if mark in text]
        if len(marks) == 1 and SURELY_DECIMAL.search(text):
            return marks[0]
        return ""

    def _with_known_decimals(self, convert: Callable[[Any], float]) -> Callable[[Any], float]:
        """In a file that also has 0.500, the cell 1.000 is one and not a thousand."""

        def converted(cell: Any) -> float:
            mark = self._decimal_mark
            has_decimals = (
                mark and isinstance(cell, str) and re.fullmatch(rf"\s*\S?\d+[{mark}]\d{{3}}\s*", cell)
            )
            return convert(cell.rstrip() + "0" if has_decimals else cell)

        return converted

    def whole(self, name: str, fix: str = "") -> Array:
        convert = self._with_known_decimals(partial(to_number, whole=True, fix=fix))
        values = self._numbers(name, convert, MAYBE_GROUPED)
        row = first_true(values != np.round(values))
        if row is not None:
            self._one(name, row, self.cells(name)[row], convert)
        return values

    def amounts(self, name: str, decimal_commas: bool) -> Array:
        convert = self._with_known_decimals(partial(to_amount, decimal_commas=decimal_commas))
        return self._numbers(name, convert, MAYBE_GROUPED if decimal_commas else None)

    def values(self, name: str, blanks: bool = False) -> Array:
        """With `blanks`, a missing value is nan, and True and False are 1 and 0."""
        self.cells(name)
        percent = "%" in self.heading(name)
        convert = partial(to_chance if blanks else to_number, percent=percent)
        return self._numbers(name, convert, re.compile("") if percent else None)

    def probabilities(self, name: str, blanks: bool = False) -> Array:
        values = mend_rounding(self.values(name, blanks))
        row = first_true((values < 0) | (values > 1))
        if row is not None:
            raise self.error(
                row,
                f"{name} is {values[row]:.12g}; use a number from 0 to 1, or a percentage with its % sign",
            )
        return values

    def error(self, row: Any, message: str) -> CasinoError:
        return CasinoError(f"{self.sheet.source}, {self.sheet.where(row)}: {message}")

    def _numbers(
        self, name: str, convert: Callable[[Any], float], ambiguous: re.Pattern[str] | None
    ) -> Array:
        """Plain numbers are converted at once, and others one by one."""
        cells = self.cells(name)
        kinds = {*map(type, cells)}
        text = "\n".join(cells) if kinds == {str} else ""
        is_plain = not NOT_PLAIN.search(text) and not (ambiguous and ambiguous.search(text))
        if is_plain and (kinds == {str} or kinds <= {int, float}):
            try:
                values = np.array(cells, dtype=float)
                if (np.abs(values) < 1e300).all():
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


def table_from_json(document: Any, layout: Layout, source: str, is_whole: bool = True) -> dict[float, float]:
    """Return a number for each wealth."""
    table = Table(sheet_from_json(document, layout, source))
    if is_whole:
        wealth = table.whole("wealth")
    else:
        wealth = table.amounts("wealth", decimal_commas=False).round(9)
    clash = first_clash([wealth])
    if clash:
        raise table.error(
            clash[1],
            f"wealth {wealth[clash[0]]:.12g} is already on {table.sheet.where(clash[0])}; keep one row",
        )
    return dict(zip(wealth.tolist(), table.values(layout.values).tolist(), strict=True))
