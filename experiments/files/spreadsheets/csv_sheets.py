"""Sheets from delimited text, as spreadsheets, pandas, NumPy and R write it."""

import csv
import io
import re
from collections.abc import Iterable
from itertools import islice
from typing import Any

from casino_env import CasinoError
from experiments.files.spreadsheets.sheets import Layout, Sheet, is_header, is_pivot, missing_columns, name_of
from policies.progress import progress_bar

MAX_ROWS = 2_000_000
HEADER_WITHIN = 100  # Lines
DELIMITERS = ",;\t|"
TOTALS = frozenset(("Total", "TOTAL", "total", "Sum", "SUM", "sum"))
DIGITS = frozenset("0123456789")


def sheet_from_text(text: str, layout: Layout, source: str, unit: str = "line") -> Sheet:
    count = text.count("\n")
    if count > MAX_ROWS + HEADER_WITHIN:
        raise CasinoError(
            f"{source} has more than {MAX_ROWS:,} lines, which is the limit; use a smaller table"
        )
    lines = [line[:100_000] for line in islice(io.StringIO(text), HEADER_WITHIN + 3)]
    start, delimiter, header = _find_header(lines[:HEADER_WITHIN], layout, source)
    below = [line for line in lines[start + 1 :] if line.strip()][:2]
    if lines[start].startswith("#") and below and len(_cells(below[0], delimiter)) == 1:
        # NumPy writes a header as it is given, whatever parts the numbers.
        delimiter = next((other for other in DELIMITERS if other in below[0]), " ")
    if _has_row_names(header, below, delimiter):
        header = ["", *header]
    reader = _split(islice(io.StringIO(text), start + 1, None), delimiter)
    rows = _Rows(header, layout, delimiter, open_quote=bool(text.count('"') % 2))
    first = start + 2
    with progress_bar(f"reading {source}", count > 100_000) as advance:
        try:
            while rows.read(reader, first):
                advance(reader.line_num / max(count, 1), "")
        except (csv.Error, CasinoError) as error:
            fix = ""
            if isinstance(error, csv.Error):
                fix = "; check the quotes on that line"
            raise CasinoError(f"{source}, {unit} {rows.line}: {error}{fix}") from None
    columns = [rows.cells[at :: len(header)] for at in range(len(header))]
    return Sheet(source, layout, header, columns, rows.places, unit, delimiter == ";")


class _Rows:
    """Collects the cells of the rows that hold data, end to end."""

    def __init__(self, header: list[str], layout: Layout, delimiter: str, open_quote: bool) -> None:
        self.cells: list[str] = []
        self.places: list[int] = []
        self.line = 0
        self._delimiter, self._open_quote = delimiter, open_quote
        self._names = [*map(name_of, header)]
        known = {*layout.roles} - {"id", "q_stop", "q_bet"}
        used = [at for at, name in enumerate(layout.names(header)) if name in known]
        if is_pivot(header):
            self._used = [*range(len(header))]
        else:
            self._used = used
        self._used_names = [self._names[at] for at in self._used]
        self._has_keys = bool(layout.keys)
        self._roles = layout.names(header)
        self._has_labels = "action" in layout.roles and not layout.is_policy  # Any word may name one.

    def read(self, reader: Any, first: int) -> bool:
        """Take some more rows. `first` is the number of the reader's first line."""
        width, key, before = len(self._names), self._used[0], reader.line_num
        self.line = first + before
        for cells in islice(reader, 50_000):
            # Most rows are plain, and looking closely at each would take most of the time.
            is_plain = len(cells) == width and cells[key][-1:] in DIGITS and cells[0][:1] != "#"
            if (is_plain and not self._open_quote and cells[0] not in TOTALS) or self._holds_data(cells):
                self.cells += cells
                self.places.append(self.line)
            self.line = first + reader.line_num
        return bool(reader.line_num > before)

    def _holds_data(self, cells: list[str]) -> bool:
        """Also pads or trims `cells` to the width of the header."""
        width = len(self._names)
        cells += [""] * (width - len(cells))
        used = [cells[at].strip() for at in self._used]
        # With no key to name a row, only a number in another column shows that its value is missing.
        lacks_value = not self._has_keys and not any(used) and any(cell[-1:] in DIGITS for cell in cells)
        is_full = sum(bool(cell.strip("-:=")) for cell in used) >= max(
            len(used) - ("terminated" in self._roles), 2
        )
        is_labelled = (
            self._has_labels and is_full and cells[0][:1] != "#" and [*map(name_of, used)] != self._used_names
        )
        if "student" in self._roles and any(name_of(cell) in ("total", "sum") for cell in cells):
            # It is a family name, unless the rest of the row is only numbers.
            is_labelled = sum(bool(re.search(r"[^\W\d]", cell)) for cell in cells) > 1
        is_remark = cells[0].startswith("#") or cells[0] in TOTALS
        if (
            not is_labelled
            and (is_remark or not lacks_value)
            and _is_filler(used, self._used_names, cells[0])
        ):
            return False
        if any(cell.strip() for cell in cells[width:]):
            raise CasinoError(
                f"{len(cells)} cells under {width} headings; "
                "if a decimal comma split a number, use semicolons between the columns"
            )
        if self._open_quote and any("\n" in cell and self._delimiter in cell for cell in cells):
            raise CasinoError("a quote is never closed; close or remove it")
        del cells[width:]
        return True


def _split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _cells(line: str, delimiter: str) -> list[str]:
    return next(_split([line], delimiter), [])


def _find_header(lines: list[str], layout: Layout, source: str) -> tuple[int, str, list[str]]:
    # Spaces come last, or a title such as "wealth and probability" would pass for the header.
    for pivots, delimiters in ((False, DELIMITERS), (False, " "), (True, DELIMITERS)):
        for number, line in enumerate(lines):
            for delimiter in delimiters:
                header = _cells(re.sub(r"^# +", "", line), delimiter)
                if is_header(header, layout) and is_pivot(header) == pivots:
                    return number, delimiter, header
    raise missing_columns(_likeliest_header(lines, layout), layout, source)


def _likeliest_header(lines: list[str], layout: Layout) -> list[str]:
    """Return the line with the most columns that we know, and then with the most words. "#{" begins a
    Monitor's.
    """

    def merit(cells: list[str]) -> tuple[int, int]:
        words = [name for name in layout.names(cells) if name[:1].isalpha()]
        return sum(name in layout.roles for name in words), len(words)

    for delimiters in (DELIMITERS, " "):
        splits = [_cells(re.sub(r"^# +", "", line), delimiter) for line in lines for delimiter in delimiters]
        tables = [cells for cells in splits if len(cells) > 1 and not cells[0].startswith("#{")]
        if tables:
            best = max(tables, key=merit)
            if merit(best)[1]:
                return best
            return []
    return [line.strip() for line in lines[:1] if line[:1].isalpha()]


def _has_row_names(header: list[str], below: list[str], delimiter: str) -> bool:
    """R's write.table and pandas' to_string put a row's name first, under no heading."""
    rows = [_cells(line, delimiter) for line in below]
    if not rows or any(len(row) != len(header) + 1 or not row[-1].strip() for row in rows):
        return False
    only_first_is_quoted = all(line.startswith('"') and line.count('"') == 2 for line in below)
    counted = [row[0].strip() for row in rows] in (["0", "1"], ["1", "2"])
    return only_first_is_quoted or (counted and delimiter in " \t")


def _is_filler(cells: list[str], names: list[str], first: str) -> bool:
    """An empty row, a comment, a rule, a repeated header or a row of totals."""
    if first.startswith("#") and not any(cell.lstrip("-").isdigit() for cell in cells if cell != first):
        return not re.fullmatch(r"#+|#[A-Z/0]+[!?]?", first)  # Those are a spreadsheet's errors.
    if first in TOTALS:
        return True
    if all(cell[-1:].isdigit() for cell in cells) and cells[0][0] in "-0123456789":
        return False
    words = [*map(name_of, cells)]
    is_total = any(word in ("total", "sum") for word in (*words, name_of(first)))
    is_empty = not any(words) and not any(map(str.isdigit, "".join(cells)))  # (2) is a number, and no word.
    return is_empty or words == names or is_total
