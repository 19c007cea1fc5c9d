"""A game's policy or Q-values with a row for each state: a matrix, an array, or a dict in JSON."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from casino_env import CasinoError, Game
from casino_env.common.arrays import mend_rounding
from casino_env.common.checks import blamed_on
from experiments.files.game_policies import POLICY, literal_of, own_places, tabulated
from experiments.files.spreadsheets.cells import to_number
from experiments.files.spreadsheets.headings import NoHeader
from experiments.files.spreadsheets.sheets import Layout, name_of
from experiments.files.spreadsheets.sources import read_sheet
from experiments.files.spreadsheets.tables import Table
from experiments.files.text import NEWEST_VERSION, parse_json, read_text
from policies import GameTable, Greedy

SEPARATORS = (r"[;\t|]", ",", r"\s+")  # Where the first kind parts the cells, a comma marks decimals.


def matrix_in(path: Path, game: Game, encoding: str | None) -> GameTable | None:
    """Read such a file. Returns None if it is another kind of table."""
    suffix = path.suffix.lower()
    table = None
    if suffix == ".npy" and path.is_file():
        table = _array_in(path)
    elif suffix == ".json":
        table = _dict_in(parse_json(read_text(path, encoding=encoding), path, NEWEST_VERSION), game)
    elif suffix in (".csv", ".tsv", ".txt"):
        table = _numbers_in(read_text(path, encoding=encoding), game)
    if table is None and suffix not in (".npy", ".npz", ".json"):
        table = _headed_in(path, game, encoding)
    if table is None:
        return None

    meaning = _meaning_of(table, game)
    policy = Greedy(table) if meaning == "Q-values" else table
    return tabulated(policy, game, str(path), {"columns": f"read the entries as {meaning}"})


def _meaning_of(table: Any, game: Game) -> str:
    if isinstance(table, dict):
        rows = [[*row.values()] if isinstance(row, dict) else row for row in table.values()]
    elif table.ndim > 1 and table.shape[-1] == len(game.actions):
        rows = table.reshape(-1, len(game.actions)).tolist()
    else:
        return "actions"
    if not all(isinstance(row, list) for row in rows):
        return "actions"
    with blamed_on("reading the table", "give a number for each action"):
        numbers = [mend_rounding(np.array(row, dtype=float)) for row in rows if row]
    if all(row.min() >= 0 and abs(row.sum() - 1) < 1e-3 for row in numbers):
        return "probabilities"
    return "Q-values"


def _array_in(path: Path) -> Any:
    with blamed_on(f"reading {path}", "save plain numbers, with no objects"):
        array = np.load(path, allow_pickle=False)
    return None if array.dtype.names else array


def _dict_in(document: Any, game: Game) -> dict[Any, Any] | None:
    """JSON has only text for keys, so a state such as (10, 1, 0) was saved as it prints."""
    if not isinstance(document, dict) or "action" in POLICY.names([*document]):
        return None
    table = _with_labels(document, game.states)
    if not table.keys() & {*game.states, *range(len(game.states))}:
        return None
    for state, row in table.items():
        if isinstance(row, dict):
            table[state] = _with_labels(row, game.actions)
    return table


def _with_labels(entries: dict[str, Any], labels: tuple[Any, ...]) -> dict[Any, Any]:
    known = {*labels}
    return {key if key in known else literal_of(key): entry for key, entry in entries.items()}


def _numbers_in(text: str, game: Game) -> Any:
    """Return the array of a file that has, below any title, only a number for each state and action."""
    lines = [line.strip(" |") for line in text.splitlines() if line.strip(" ,;|\t") and line[0] != "#"]
    title, lines = lines[: -len(game.states)], lines[-len(game.states) :]
    if any(re.search(r"[;\t|]|,\S", line.rstrip(",;|\t")) for line in title[-1:]) or len(lines) < len(
        game.states
    ):
        return None  # That is a header.
    for separator in SEPARATORS:
        rows = [re.split(separator, line) for line in lines]
        if all(len(row) == len(game.actions) for row in rows):
            with suppress(CasinoError):
                return np.array([[to_number(cell) for cell in row] for row in rows])
    return None


def _headed_in(path: Path, game: Game, encoding: str | None) -> dict[Any, Any] | None:
    """Return a dict by state, if the headings name the actions.

    A blank cell is an action that is left out.
    """
    names = [name_of(str(action)) for action in game.actions]
    if len({*names}) < len(names):
        return None
    with suppress(NoHeader):  # Under a heading "action", a row of numbers must not pass for the actions.
        if {"state", "action"} <= {*Table(read_sheet(path, POLICY.choosing(None, encoding))).names}:
            return None
    aliases = {name: (f"q_{name}",) for name in names}
    layout = Layout(names[0], ("state", *names), keys=tuple(names[1:]), aliases=aliases, encoding=encoding)
    try:
        table = Table(read_sheet(path, layout))
    except NoHeader:
        return None
    if ({*table.names} - {*names}) & {*POLICY.roles[1:]}:
        return None
    if "state" not in table.names:
        if table.names[0] in names:
            return _by_position(table, names, game)
        table.names[0] = "state"

    for name in names:
        for row, cell in enumerate(table.cells(name)):
            if str(cell).strip().lower() == "nan":
                raise table.error(row, "it holds NaN; check that its training did not diverge")
    columns = np.column_stack([table.values(name, blanks=True) for name in names])
    found: dict[Any, Any] = {}
    for row, place in enumerate(own_places(table, "state", game.states)):
        if game.states[place] in found:
            raise table.error(row, "this state is listed twice; keep one row")
        listed = zip(game.actions, columns[row].tolist(), strict=True)
        found[game.states[place]] = {action: number for action, number in listed if not np.isnan(number)}
    return found


def _by_position(table: Table, names: list[str], game: Game) -> Any:
    if len(table.sheet.places) != len(game.states):
        raise CasinoError(
            f"{table.sheet.source} does not say which state each row is for; add a column state"
        )
    return np.column_stack([table.values(name) for name in names])
