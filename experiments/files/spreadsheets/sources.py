"""`read_sheet`: a text file, a workbook, NumPy's arrays or a DataFrame as a sheet."""

import csv
import io
import json
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path, PurePosixPath
from typing import Any
from xml.etree import ElementTree

import numpy as np

from casino_env import CasinoError
from casino_env.common.checks import blame, shown
from experiments.files.spreadsheets.cells import UNSAVED_FORMULA
from experiments.files.spreadsheets.csv_sheets import HEADER_WITHIN, sheet_from_text
from experiments.files.spreadsheets.json_sheets import sheet_from_json
from experiments.files.spreadsheets.sheets import UNNAMED, Layout, NoHeader, Sheet
from experiments.files.text import MAX_BYTES, NEWEST_VERSION, check_version, parse_json, read_text
from policies.progress import progress_bar

# The sheets of an .xlsx workbook as CSV text.
#
# python-calamine reads the values. It hides three things that change what a cell means, so those are
# looked up in the sheet's XML: errors, formulas that were never computed, and percentage formats.

MAX_CELLS = 20_000_000  # Of the rectangle that holds a sheet's values.
BUILT_IN_PERCENTAGES = {"9", "10"}
CELL = re.compile(rb"<(?:\w+:)?c ([^>]*[^>/])>(.*?)</(?:\w+:)?c>", re.DOTALL)
FORMULA = re.compile(rb"[<:]f[ >/]")
VALUE = re.compile(rb"[<:]v(?: [^>]*)?>([^<]+)<")


def worksheets(path: Path) -> dict[str, str]:
    """Return each visible sheet, with the saved values of its formulas."""
    from python_calamine import CalamineWorkbook

    texts = {}
    with zipfile.ZipFile(path) as archive, CalamineWorkbook.from_path(path) as book:
        for title, part in _visible_sheets(archive):
            xml = archive.read(part)
            _check_extent(xml, f"{path}, sheet {title}")
            with progress_bar(f"reading {path}", len(xml) > 10**7) as advance:
                sheet = book.get_sheet_by_name(title, load_merged_cells=False)
                rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
                advance(0.5, "")
                # A format matters only under a heading with %, where plain numbers are percentages too.
                has_percent = any("%" in str(cell) for row in rows[:HEADER_WITHIN] for cell in row)
                _restore_hidden(rows, xml, _percentage_styles(archive) if has_percent else set())
                texts[title] = _as_csv(rows)
    return texts


def _visible_sheets(archive: zipfile.ZipFile) -> Iterator[tuple[str, str]]:
    """Yield the title of each, and its file in the archive."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {
        link.get("Id"): link.attrib["Target"] for link in links if link.attrib["Type"].endswith("worksheet")
    }
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        if link in targets and sheet.get("state", "visible") == "visible":
            yield sheet.attrib["name"], str(PurePosixPath("xl", targets[link])).lstrip("/")


def _check_extent(xml: bytes, source: str) -> None:
    last = re.search(rb'dimension ref="(?:\w+:)?(\w+)"', xml[:10_000])
    if last:
        row, column = _place(last[1])
        if (row + 1) * (column + 1) > MAX_CELLS:
            raise CasinoError(
                f"{source} reaches out to cell {last[1].decode()}, and the limit is {MAX_CELLS:,} cells; "
                "delete the rows and columns beyond the table"
            )


def _place(reference: bytes) -> tuple[int, int]:
    """Return the row and column, from 0, of a reference such as AB12."""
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
        kind = attributes.get(b"t", b"n")
        value = VALUE.search(cell[2])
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
        if cell.is_integer():  # A workbook holds every number as a float.
            return int(cell)
        return cell
    return str(cell).replace("\n", " ")


MAX_UNPACKED = 4 * MAX_BYTES


def read_sheet(source: Any, layout: Layout) -> Sheet:
    """`source` is a path, or a pandas DataFrame or Series."""
    if hasattr(source, "to_csv"):
        return _from_frame(source, layout)
    if not isinstance(source, (str, Path)) and not hasattr(source, "__fspath__"):
        raise CasinoError(f"{shown(source)} is not a table; give the path of a file, or a DataFrame")
    path = Path(source)
    reader = {".xlsx": _from_workbook, ".xlsm": _from_workbook, ".npy": _from_arrays, ".npz": _from_arrays}
    if path.suffix.lower() in reader and path.is_file():
        _check_size(path)
        return reader[path.suffix.lower()](path, layout)
    text = read_text(path, encoding=layout.encoding)
    if path.suffix.lower() == ".json" or re.match(r'\s*(\{\s*["}]|\[\s*[{\[\]])', text):
        if re.match(r"\s*\{.*\}\s*\n\{", text):  # One row on each line.
            text = "[" + ",\n".join(filter(str.strip, text.split("\n"))) + "]"
        document = parse_json(text, path, NEWEST_VERSION, keep_version=True)
        version = 1
        if isinstance(document, dict):
            version = document.pop("format_version", 1)
        sheet = sheet_from_json(document, layout, str(path))
        check_version(version, path, layout.newest)  # Only now is it known to be this kind of file.
        return sheet
    return sheet_from_text(text, layout, str(path))


def _from_frame(frame: Any, layout: Layout) -> Sheet:
    if not hasattr(frame, "columns"):
        frame = frame.to_frame(frame.name or UNNAMED)
    if frame.columns.name and frame.index.nlevels == 1:  # A pivot, whose corner names both axes.
        frame = frame.rename_axis(f"{frame.index.name or ''}/{frame.columns.name}")
    sheet = sheet_from_text(frame.to_csv(lineterminator="\n"), layout, "the DataFrame")
    return replace(sheet, places=[line - 1 for line in sheet.places], unit="row")


def _check_size(path: Path) -> None:
    unpacked = 0
    if zipfile.is_zipfile(path):
        with blame(f"opening {path}", "save it again"), zipfile.ZipFile(path) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
    if path.stat().st_size > MAX_BYTES or unpacked > MAX_UNPACKED:
        raise CasinoError(
            f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB, or {MAX_UNPACKED // 10**6} MB "
            "unpacked; use a smaller file"
        )


def _from_arrays(path: Path, layout: Layout) -> Sheet:
    with blame(f"reading {path}", "save plain numbers, with no objects"), path.open("rb") as file:
        saved = np.load(file, allow_pickle=False)
        if hasattr(saved, "files"):
            names = saved.files
        else:
            names = saved.dtype.names
        columns = {name: saved[name].tolist() for name in names or ()}
    if not columns:
        raise CasinoError(
            f"{path} does not name its columns; use np.savez(file, wealth=…, {layout.values}=…)"
        )
    return sheet_from_json(json.loads(json.dumps(columns, default=str)), layout, str(path))


def _from_workbook(path: Path, layout: Layout) -> Sheet:
    if not find_spec("python_calamine"):
        raise CasinoError(
            f"{path} is a workbook; install casino-env with its [excel] extra, or save it as CSV"
        )
    with blame(f"reading the workbook {path}", "save it again as .xlsx, or as CSV"):
        texts = worksheets(path)
    found, faults = {}, []
    for title, text in texts.items():
        try:
            found[title] = sheet_from_text(text, layout, f"{path}, sheet {title}", "row")
        except NoHeader as error:
            faults.append(error)
    if len(found) > 1:
        raise CasinoError(f"{path} has a table in each of the sheets {', '.join(found)}; keep one")
    if not found:
        raise faults[0] if faults else CasinoError(f"{path} has no visible sheet; show one")
    return next(iter(found.values()))
