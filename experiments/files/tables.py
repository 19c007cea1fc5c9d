"""The one reader of tables of numbers, from CSV or JSON."""

import csv
import difflib
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from casino_env import CasinoError
from casino_env.checks import shown
from experiments.files.cells import tidy, to_number
from experiments.files.text import check_version, parse_json, read_text
from experiments.progress import progress_bar

MAX_ROWS = 2_000_000
HEADER_WITHIN = 100  # Lines
WHOLE = ("wealth", "time", "peak")
Rows = Iterable[tuple[str, Sequence[Any]]]  # Where each row is, and its cells.


@dataclass(frozen=True)
class Layout:
    """A table has `wealth`, a column of `values`, and perhaps `optional` ones that also identify a row."""

    values: str
    optional: tuple[str, ...] = ()
    json_key: str = ""  # Where our own JSON output holds such a table.
    probabilities: bool = True


def read_table(path: Path, layout: Layout) -> dict[str, list[float]]:
    text = read_text(path)
    if path.suffix.lower() == ".json" or re.match(r'\s*(\{\s*["}]|\[\s*[{\]])', text):
        return table_from_json(parse_json(text, path), layout, str(path))
    if (lines := text.count("\n")) > MAX_ROWS + HEADER_WITHIN:
        raise CasinoError(f"{path} has more than {MAX_ROWS:,} lines, which is the limit; use a smaller table")
    start, delimiter, header = _find_header(text, layout, path)
    with progress_bar(f"reading {path.name}", lines > 100_000) as advance:

        def rows() -> Rows:
            for number, row in enumerate(_csv_rows(text, start, delimiter, header, path), 1):
                if number % 10_000 == 0:
                    advance(number / lines, "")
                yield row

        return _columns(header, rows(), layout, str(path))


def table_from_json(document: Any, layout: Layout, source: str) -> dict[str, list[float]]:
    """From a list of rows, an object of columns, or an object keyed by wealth."""
    if isinstance(document, dict) and isinstance(document.get(layout.json_key), dict):
        document = document[layout.json_key]
    rows: Sequence[Sequence[Any]]
    if isinstance(document, list) and document and all(isinstance(row, dict) for row in document):
        named = [{_name(key): cell for key, cell in row.items()} for row in document]
        header = list(dict.fromkeys(key for row in named for key in row if key in (*WHOLE, layout.values)))
        rows = [[row.get(key) for key in header] for row in named]
    elif isinstance(document, dict) and "wealth" in map(_name, document):
        columns = {key: cells for key, cells in document.items() if _name(key) in (*WHOLE, layout.values)}
        if (
            not all(isinstance(cells, list) for cells in columns.values())
            or len({*map(len, columns.values())}) > 1
        ):
            raise CasinoError(
                f"{source}: the columns must be lists of one length; give each an entry per row"
            )
        header = list(columns)
        rows = list(zip(*columns.values(), strict=True))
    elif isinstance(document, dict):
        header = ["wealth", layout.values]
        rows = list(document.items())
    else:
        raise CasinoError(f'{source} is not a table; use rows like [{{"wealth": 0, "{layout.values}": 0.5}}]')
    if len(rows) > MAX_ROWS:
        raise CasinoError(
            f"{source} has more than {MAX_ROWS:,} rows, which is the limit; use a smaller table"
        )
    return _columns(header, ((f"row {n}", row) for n, row in enumerate(rows, 1)), layout, source)


def _name(heading: str) -> str:
    """`Stop probability (%)` is `stop_probability`."""
    words = re.sub(r"\(.*\)|\[.*\]", "", re.sub("(?<=[a-z])(?=[A-Z])", " ", tidy(heading[:200])))
    return "_".join(re.findall(r"[^\W_]+", words)).casefold()


def _split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_header(text: str, layout: Layout, path: Path) -> tuple[int, str, list[str]]:
    lines = [line[:10_000] for line in islice(io.StringIO(text), HEADER_WITHIN)]
    seen: list[str] = []
    # Spaces come last, or a title such as "wealth and probability" would pass for the header.
    for delimiters in (",;\t|", " "):
        for number, line in enumerate(lines):
            for delimiter in delimiters:
                header: list[str] = next(_split([line], delimiter), [])
                if {"wealth", layout.values} <= {*map(_name, header)}:
                    return number, delimiter, header
                seen += map(_name, header)
    missing = layout.values if "wealth" in seen else "wealth"
    close = difflib.get_close_matches(missing, set(seen) - {missing}, n=1)
    mend = (
        f"rename {shown(close[0])} to {missing!r}"
        if close
        else f"put the line wealth,{layout.values} above the numbers"
    )
    raise CasinoError(f"{path} has no header with the columns wealth and {layout.values}; {mend}")


def _csv_rows(
    text: str, start: int, delimiter: str, header: list[str], path: Path
) -> Iterator[tuple[str, list[str]]]:
    reader = _split(islice(io.StringIO(text), start + 1, None), delimiter)
    names, line = [*map(_name, header)], start + 2
    used = [at for at, name in enumerate(names) if name in WHOLE or name.endswith("probability")]
    try:
        for cells in reader:
            where, line = f"line {line}", start + 2 + reader.line_num
            cells += [""] * (len(header) - len(cells))
            if _is_filler([cells[at].strip() for at in used], [names[at] for at in used], cells[0]):
                continue
            if any(cell.strip() for cell in cells[len(header) :]):
                raise CasinoError(
                    f"{path}, {where}: {len(cells)} cells under {len(header)} headings; "
                    "if a decimal comma split a number, use semicolons between the columns"
                )
            if any("\n" in cell and delimiter in cell for cell in cells) and text.count('"') % 2:
                raise CasinoError(f"{path}, {where}: a quote is never closed; close or remove it")
            yield where, cells
    except csv.Error as error:
        raise CasinoError(f"{path}, line {line}: {error}; check the quotes on that line") from None


def _is_filler(cells: list[str], names: list[str], first: str) -> bool:
    """An empty row, a comment, a rule, a repeated header or a row of totals."""
    if first.startswith("#") and not any(cell.lstrip("-").isdigit() for cell in cells if cell != first):
        return not re.fullmatch(r"#+|#[A-Z/0]+[!?]?", first)  # Those are a spreadsheet's errors.
    if all(cell[-1:].isdigit() for cell in cells) and cells[0][0] in "-0123456789":
        return False
    words = [*map(_name, cells)]
    return (
        not any(words) or words == names or any(word in ("total", "sum") for word in (*words, _name(first)))
    )


def _columns(header: list[str], rows: Rows, layout: Layout, source: str) -> dict[str, list[float]]:
    names = [*map(_name, header)]
    wanted = ["wealth", *(name for name in layout.optional if name in names), layout.values]
    for name in wanted:
        if names.count(name) != 1:
            raise CasinoError(f"{source} has {names.count(name)} columns named {name}; it needs one")
    readers = [(name, names.index(name), name in WHOLE, "%" in header[names.index(name)]) for name in wanted]
    version = names.index("format_version") if "format_version" in names else None
    found: dict[tuple[float, ...], tuple[str, float]] = {}
    for where, cells in rows:
        if version is not None and cells[version] not in ("1", ""):
            check_version(
                _cell(cells[version], False, False, f"{source}, {where}: format_version"), Path(source)
            )
        *state, value = (
            _cell(cells[at], whole, percent, f"{source}, {where}: {name}")
            for name, at, whole, percent in readers
        )
        if layout.probabilities and not 0 <= value <= 1:
            raise CasinoError(
                f"{source}, {where}: {layout.values} is {value:.12g}; "
                "use a number from 0 to 1, or a percentage with its % sign"
            )
        if (key := tuple(state)) in found and (not layout.optional or found[key][1] != value):
            name = ", ".join(f"{name} {number:.0f}" for name, number in zip(wanted, state, strict=False))
            raise CasinoError(f"{source}, {where}: {name} is already on {found[key][0]}; keep one row")
        found[key] = where, value
    if not found:
        raise CasinoError(f"{source} has no rows of numbers; add them below the header")
    columns = [*zip(*found, strict=True), (value for _, value in found.values())]
    return {name: list(column) for name, column in zip(wanted, columns, strict=True)}


def _cell(cell: Any, whole: bool, percent: bool, where: str) -> float:
    try:
        return to_number(cell, whole, percent)
    except CasinoError as error:
        raise CasinoError(f"{where} {error}") from None
