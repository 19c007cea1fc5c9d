"""The sheets of an .xlsx workbook as CSV text.

python-calamine reads the values. It hides three things that change what a cell means, so those are
looked up in the sheet's XML: errors, formulas that were never computed, and percentage formats.
"""

import csv
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any
from xml.etree import ElementTree

from casino_env import CasinoError
from experiments.files.spreadsheets.cells import UNSAVED_FORMULA
from experiments.files.spreadsheets.csv_sheets import HEADER_WITHIN
from policies.progress import progress_bar

MAX_CELLS = 20_000_000  # Of the rectangle that holds a sheet's values.
BUILT_IN_PERCENTAGES = {"9", "10"}
CELL = re.compile(rb"<(?:\w+:)?c ([^>]*[^>/])>(.*?)</(?:\w+:)?c>", re.DOTALL)
FORMULA = re.compile(rb"[<:]f[ >/]")
VALUE = re.compile(rb"[<:]v(?: [^>]*)?>([^<]+)<")


def worksheets(path: Path) -> dict[str, str]:
    """Each visible sheet, with the saved values of its formulas."""
    from python_calamine import CalamineWorkbook

    texts = {}
    with zipfile.ZipFile(path) as archive, CalamineWorkbook.from_path(path) as book:
        for title, part in _visible_sheets(archive):
            xml = archive.read(part)
            _check_extent(xml, f"{path}, sheet {title}")
            with progress_bar(f"reading {path}", len(xml) > 10**7) as advance:
                rows: list[list[Any]] = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
                advance(0.5, "")
                # A format matters only under a heading with %, where plain numbers are percentages too.
                has_percent = any("%" in str(cell) for row in rows[:HEADER_WITHIN] for cell in row)
                _restore_hidden(rows, xml, _percentage_styles(archive) if has_percent else set())
                texts[title] = _as_csv(rows)
    return texts


def _visible_sheets(archive: zipfile.ZipFile) -> Iterator[tuple[str, str]]:
    """The title of each, and its file in the archive."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {
        link.get("Id"): link.attrib["Target"] for link in links if link.attrib["Type"].endswith("worksheet")
    }
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        if link in targets and sheet.get("state", "visible") == "visible":
            yield sheet.attrib["name"], str(PurePosixPath("xl", targets[link])).lstrip("/")


def _check_extent(xml: bytes, source: str) -> None:
    if last := re.search(rb'dimension ref="(?:\w+:)?(\w+)"', xml[:10_000]):
        row, column = _place(last[1])
        if (row + 1) * (column + 1) > MAX_CELLS:
            raise CasinoError(
                f"{source} reaches out to cell {last[1].decode()}, and the limit is {MAX_CELLS:,} cells; "
                "delete the rows and columns beyond the table"
            )


def _place(reference: bytes) -> tuple[int, int]:
    """The row and column, from 0, of a reference such as AB12."""
    letters = reference.rstrip(b"0123456789")
    column = 0
    for letter in letters:
        column = 26 * column + letter - ord("A") + 1
    return int(reference[len(letters) :]) - 1, column - 1


def _percentage_styles(archive: zipfile.ZipFile) -> set[bytes]:
    if "xl/styles.xml" not in archive.namelist():
        return set()
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    own = {
        form.get("numFmtId") for form in styles.iterfind(".//{*}numFmt") if "%" in form.get("formatCode", "")
    }
    cell_styles = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
    return {b"%d" % at for at, style in cell_styles if style.get("numFmtId") in own | BUILT_IN_PERCENTAGES}


def _restore_hidden(rows: list[list[Any]], xml: bytes, percentage_styles: set[bytes]) -> None:
    if not (percentage_styles or b't="e"' in xml or any(mark in xml for mark in (b"<f>", b"<f ", b":f>"))):
        return
    for cell in CELL.finditer(xml):
        attributes = dict(re.findall(rb'(\w+)="([^"]*)"', cell[1]))
        kind, value = attributes.get(b"t", b"n"), VALUE.search(cell[2])
        if value is None and kind != b"str" and FORMULA.search(cell[2]):
            text = UNSAVED_FORMULA
        elif value and kind == b"e":
            text = value[1].decode()
        elif value and kind == b"n" and attributes.get(b"s") in percentage_styles:
            text = f"{100 * float(value[1])!r}%"
        else:
            continue
        row, column = _place(attributes[b"r"])
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text


def _as_csv(rows: list[list[Any]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(_plain, row) for row in rows)
    return buffer.getvalue()


def _plain(cell: Any) -> Any:
    if type(cell) is float:
        return int(cell) if cell.is_integer() else cell  # A workbook holds every number as a float.
    return str(cell).replace("\n", " ")
