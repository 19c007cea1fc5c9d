"""Sheets from JSON: ours, each orient of pandas, R's jsonlite, and collections of lotteries."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from casino_env import CasinoError
from casino_env.common.checks import prefix_errors, shown
from experiments.files.spreadsheets.csv_sheets import MAX_ROWS
from experiments.files.spreadsheets.sheets import (
    ROW_LABELS,
    UNNAMED,
    Layout,
    Sheet,
    action_pair,
    is_header,
    is_pivot,
    missing_columns,
    name_of,
)

Columns = dict[str, Sequence[Any]]


def sheet_from_json(document: Any, layout: Layout, source: str) -> Sheet:
    with prefix_errors(source):
        columns = _columns(document, layout)
    count = max(map(len, columns.values()), default=0)
    if any(len(cells) != count for cells in columns.values()):
        raise CasinoError(f"{source}: the columns must be lists of one length; give each an entry per row")
    if count > MAX_ROWS:
        raise CasinoError(
            f"{source} has more than {MAX_ROWS:,} rows, which is the limit; use a smaller table"
        )
    if not is_header(list(columns), layout):
        raise missing_columns(list(columns), layout, source)
    return Sheet(source, layout, list(columns), list(columns.values()), range(1, count + 1))


def _columns(document: Any, layout: Layout) -> Columns:
    if isinstance(document, dict) and "schema" in document:
        document = document.get("data")
    if isinstance(document, list) and document and all(isinstance(row, dict) for row in document):
        return _from_rows(document)
    if not isinstance(document, dict):
        raise CasinoError(
            f'it is not a table with named columns; use rows like [{{"wealth": 0, "{layout.values}": 0.5}}]'
        )
    if isinstance(document.get("data"), list) and {"columns", "name"} & document.keys():
        return _from_split(document, layout)
    if "wealth" in layout.names(list(document)) or (
        is_header(list(document), layout) and not is_pivot(list(document))
    ):
        return _from_columns(document, layout)
    heading = UNNAMED
    if isinstance(document.get(layout.json_key), dict):
        document, heading = document[layout.json_key], layout.values
    if document and all(isinstance(part, dict) for part in document.values()):
        return _from_nested(document, layout)
    if document and all(isinstance(cells, list) for cells in document.values()):
        return dict(document)
    if document and not any(any(map(str.isdigit, str(key))) for key in document):
        raise CasinoError(
            f"it is not a table, but an object with the keys {shown(', '.join(document))}; if one of them "
            f'holds the table, copy it to a file of its own, as in {{"-1": 0.5, "1": 0.5}}'
        )
    return _indexed({heading: list(document.values())}, list(document), layout)


def _from_rows(rows: Sequence[Mapping[str, Any]]) -> Columns:
    keys = dict.fromkeys(key for row in rows for key in row)
    columns: dict[str, list[Any]] = {}
    for key, name in zip(keys, map(name_of, keys), strict=True):
        cells = [row.get(key) for row in rows]
        twin = next((old for old in columns if name and not name.isdigit() and name_of(old) == name), None)
        if twin is None:
            columns[key] = cells
        else:  # Some rows spell the heading otherwise.
            columns[twin] = [
                new if old is None else old for old, new in zip(columns[twin], cells, strict=True)
            ]
    return dict(columns)


def _from_columns(document: Mapping[str, Any], layout: Layout) -> Columns:
    if all(isinstance(cells, dict) for cells in document.values()):
        return _from_rows(list(_transposed(document).values()))
    lists: Columns = {key: cells for key, cells in document.items() if isinstance(cells, list)}
    if not is_header(list(document), layout):
        return lists
    if not is_header(list(lists), layout):
        raise CasinoError(
            f"wealth and {layout.values} must be lists of one length; give each an entry per row"
        )
    names = dict(zip(lists, layout.names(list(lists)), strict=True))
    length = len(
        next(cells for key, cells in lists.items() if names[key] in (*layout.keys, "state", layout.values))
    )
    needed = (*layout.roles, layout.values)
    return {key: cells for key, cells in lists.items() if len(cells) == length or names[key] in needed}


def _from_split(document: Mapping[str, Any], layout: Layout) -> Columns:
    rows, header = document["data"], document.get("columns")
    if header is None:
        rows = [[cell] for cell in rows]
        header = [document["name"] or UNNAMED]
    if not isinstance(header, list) or any(
        not isinstance(row, list) or len(row) != len(header) for row in rows
    ):
        raise CasinoError("its rows differ in length from its columns; give each row an entry per column")
    columns: Columns = {str(key): [row[at] for row in rows] for at, key in enumerate(header)}
    return _indexed(columns, document.get("index", []), layout)


def _from_nested(document: Mapping[str, Mapping[str, Any]], layout: Layout) -> Columns:
    if all(isinstance(cell, list) for part in document.values() for cell in part.values()):
        return _from_lotteries(document, layout)
    if any(isinstance(_number(key), str) for key in document):  # The outer keys name the columns.
        document = _transposed(document)
    return _indexed(_from_rows(list(document.values())), list(document), layout)


def _from_lotteries(problems: Mapping[str, Mapping[str, Any]], layout: Layout) -> Columns:
    """{problem: {option: [[probability, payoff], …]}}, as in choices13k, or with the pair reversed."""
    lotteries = {
        f"{key} {option}": pairs for key, options in problems.items() for option, pairs in options.items()
    }
    rows = [(name, pair) for name, pairs in lotteries.items() for pair in pairs]
    if not all(isinstance(pair, list) and len(pair) == 2 for _, pair in rows):
        raise CasinoError("a lottery must list pairs; write each outcome as [probability, payoff]")

    def sums_to_1(at: int) -> bool:
        probabilities = ([pair[at] for pair in pairs] for pairs in lotteries.values())
        return all(
            all(isinstance(p, (int, float)) and 0 <= p <= 1 for p in own)
            and math.isclose(sum(own), 1, abs_tol=0.05)
            for own in probabilities
        )

    ids = [name for name, _ in rows]
    first, second = ([pair[at] for _, pair in rows] for at in (0, 1))
    if layout.chosen or (sums_to_1(0) and sums_to_1(1) and first != second):
        return {"id": ids, "first": first, "second": second}  # Only the user can say which is which.
    if sums_to_1(1) and not sums_to_1(0):
        return {"id": ids, "wealth (first of a pair)": first, "probability (second)": second}
    return {"id": ids, "probability (first of a pair)": first, "wealth (second)": second}


def _indexed(columns: Columns, index: Sequence[Any], layout: Layout) -> Columns:
    """Adds the row labels, where the columns lack the wealth. JSON has lost the labels' name."""
    names = layout.names(list(columns))
    if "wealth" in names or (is_header(list(columns), layout) and not is_pivot(list(columns))):
        return columns
    if layout.is_policy and is_pivot(["", *columns]):
        return {"": index, **columns}
    if any(isinstance(label, list) or (str(label).startswith("(") and "," in str(label)) for label in index):
        raise CasinoError(
            "its index has several levels whose names are lost; call reset_index() before saving"
        )
    if layout.chosen.get("wealth") == name_of(ROW_LABELS):
        return {ROW_LABELS: index, **columns}
    if len(columns) == 1:
        # Row numbers would pass for a policy that stays out, whatever the rest says.
        cells = dict(zip(map(_number, index), *columns.values(), strict=False))
        counts_up = len(index) > 1 and cells.keys() == {*range(len(index))}
        are_row_numbers = (
            layout.is_policy and counts_up and cells[0] == 1 and any(c != 1 for c in cells.values())
        )
    else:  # The wealth may be in a column whose heading we do not know.
        has_unknown_column = any(name not in (*layout.roles, *(action_pair(names) or ())) for name in names)
        are_row_numbers = has_unknown_column and not any(str(label).startswith("-") for label in index)
    if are_row_numbers:
        raise CasinoError(
            "its keys may be row numbers or wealths; if they are wealths, pass --column wealth=keys. "
            "Otherwise add a column named wealth, or choose one with --column wealth=HEADING"
        )
    return {ROW_LABELS: index, **columns}


def _transposed(table: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    rows: dict[str, dict[str, Any]] = {}
    for key, cells in table.items():
        for label, cell in cells.items():
            rows.setdefault(label, {})[key] = cell
    return rows


def _number(label: Any) -> Any:
    try:
        return float(label)
    except (TypeError, ValueError, OverflowError):
        return label
