"""Files of policies for finite games."""

import csv
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from casino_env import CasinoError, Game
from casino_env.common.arrays import first_true, mend_rounding
from casino_env.common.checks import blamed_on, prefixed, shown
from experiments.files.games import ALIASES, label_of, texts_in
from experiments.files.spreadsheets.cells import tidy, to_number
from experiments.files.spreadsheets.sheets import Layout, Sheet, name_of
from experiments.files.spreadsheets.tables import Table
from experiments.files.text import NEWEST_VERSION, read_text
from policies import GameTable, Greedy, tabulate
from policies.for_experiments import ALWAYS, ANY, Lookup, ThresholdTable

POLICY = Layout(
    "action",
    ("state", "time", "total", "action", "probability", "q", "from_time", "from_total"),
    newest=NEWEST_VERSION,
    keys=("state",),
    aliases=ALIASES | {"q": ("q_value", "qvalue", "value")},
)


def game_table_in(sheet: Sheet, game: Game) -> GameTable:
    """A row gives a state and an action, and perhaps the time, the total, and a probability or a Q-value."""
    table = Table(sheet)
    states = _own_places(table, "state", game.states)
    actions = [game.actions[place] for place in _own_places(table, "action", game.actions)]
    if "from_total" in table.names or "from_time" in table.names:
        return _thresholds_in(table, game, states, [*map(game.dynamics.action_number.__getitem__, actions)])
    times = table.whole("time", "count the steps").tolist() if "time" in table.names else [ANY] * len(states)
    totals: list[Any] = [ANY] * len(states)
    if "total" in table.names:  # A spreadsheet may have rounded them.
        given = table.amounts("total", table.sheet.has_semicolons)
        possible = np.unique(game._world.states().total if game._world.is_small else given)
        nearest = possible[np.searchsorted((possible[:-1] + possible[1:]) / 2, given)]
        totals = np.where(np.isclose(nearest, given, 1e-6, 1e-9), nearest, given).tolist()
    keys = [*zip(states, times, totals, strict=True)]
    # A column of values beside one action for each state only says what that state is worth.
    is_greedy = "q" in table.names and "probability" not in table.names and len({*keys}) < len(keys)
    numbers = table.amounts("q", sheet.has_semicolons) if is_greedy else None
    numbers = table.probabilities("probability") if "probability" in table.names else numbers
    choices: dict[Any, Any] = defaultdict(dict)
    for row, key in enumerate(keys):
        if actions[row] in choices[key] or (choices[key] and numbers is None):
            raise table.error(
                row,
                "this position is listed twice; keep one row, or add the column time, total or probability",
            )
        choices[key][actions[row]] = 1 if numbers is None else numbers[row]
    lookup = Lookup(choices)
    for (state, time, total), choice in choices.items():
        answer = max(filter(choice.__contains__, game.actions), key=choice.get) if is_greedy else choice
        for lookalike in game.dynamics.lookalikes.get(game.states[state], [state]):
            if lookalike == state or (lookalike, time, total) not in choices:
                lookup[lookalike, time, total] = answer
    return _tabulated(lookup, game, sheet.source, table.assumptions)


def _thresholds_in(table: Table, game: Game, states: list[int], actions: list[int]) -> GameTable:
    """Each row holds from its time and its total on, until a later row of its state replaces it."""
    times = np.zeros(len(states))
    totals = np.zeros(len(states))
    listed = np.ones(len(states))
    if "from_time" in table.names:
        times = table.whole("from_time", "count the steps")
    if "from_total" in table.names:
        totals = table.amounts("from_total", table.sheet.has_semicolons)
    if "probability" in table.names:
        listed = table.probabilities("probability")
    if exact := {"time", "total"} & {*table.names}:
        raise CasinoError(
            f"{table.sheet.source} has the column {min(exact)} beside thresholds; call it from_{min(exact)} "
            "if each row holds from there on, or else list each position under time and total"
        )

    positions, places = np.unique([states, times, totals], axis=1, return_inverse=True)
    chances = np.zeros((positions.shape[1], len(game.actions)))
    np.add.at(chances, (places.ravel(), np.array(actions)), listed)
    is_wrong = abs(chances.sum(axis=1) - 1)[places.ravel()] > 1e-6
    if (row := first_true(is_wrong | ~game.dynamics.allowed[states, actions])) is not None:
        raise table.error(
            row, "give one action that the state has, or several with probabilities that sum to 1"
        )
    positions[2, np.append(True, np.diff(positions[:2]).any(axis=0))] = ALWAYS  # The lowest has no limit.
    result = ThresholdTable(game, positions, chances / chances.sum(axis=1, keepdims=True))
    result.assumptions = table.assumptions
    return result


def _tabulated(policy: Any, game: Game, source: str, assumptions: dict[str, str]) -> GameTable:
    with prefixed(f"{source}, on {game.name}"):
        result = tabulate(policy, game)
    result.assumptions = {
        key: text for key, text in result.assumptions.items() if key == "missing_actions"
    } | assumptions
    return result


def _own_places(table: Table, name: str, known: tuple[Any, ...]) -> list[int]:
    """A label is found by its text, and failing that by its number."""
    by_text = {tidy(str(label)).replace(", ", ","): place for place, label in enumerate(known)}
    by_number = {label_of(str(label)): place for place, label in enumerate(known)}
    places = []
    for row, text in enumerate(texts_in(table, name)):
        if (place := by_text.get(text.replace(", ", ","), by_number.get(label_of(text)))) is None:
            raise table.error(row, f"the game has no {name} {shown(text)}; use one of {shown(known)}")
        places.append(place)
    return places


def game_matrix_in(path: Path, game: Any, encoding: str | None) -> GameTable | None:
    """From a file with a row for each state and a column for each action. None if it is no such file."""
    if path.suffix.lower() == ".npy":
        table = _array_in(path)
    else:
        text = read_text(path, encoding=encoding)
        with prefixed(path):
            table = _matrix_in(text, game)
    if table is None:
        return None
    numbers = np.array([[*row.values()] for row in table.values()] if isinstance(table, dict) else table)
    is_per_action = numbers.ndim > 1 and numbers.shape[-1] == len(game.actions)
    is_greedy = is_per_action and not (
        mend_rounding(numbers).min() >= 0 and np.allclose(numbers.sum(axis=-1), 1, atol=1e-3)
    )
    meaning = "Q-values" if is_greedy else "probabilities" if is_per_action else "actions"
    return _tabulated(
        Greedy(table) if is_greedy else table, game, str(path), {"columns": f"read the numbers as {meaning}"}
    )


def _array_in(path: Path) -> Any:
    with blamed_on(f"reading {path}", "save plain numbers, with no objects"):
        array = np.load(path, allow_pickle=False)
    return None if array.dtype.names else array


def _matrix_in(text: str, game: Game) -> Any:
    """An array if the file has only numbers, or a dict if its headings name the actions."""
    lines = [
        line.strip(" ") for line in text.splitlines() if line.strip(" ,;\t") and not line.startswith("#")
    ]
    delimiter = next((mark for mark in ";\t," if mark in "".join(lines[:1])), " ")
    header, *rows = [*csv.reader(lines, delimiter=delimiter, skipinitialspace=True)] or [[]]
    actions = {
        name: action
        for action in game.actions
        for name in (name_of(str(action)), f"q_{name_of(str(action))}")
    }
    with suppress(CasinoError, ValueError):
        if len(header) == len(game.actions) and len(rows) + 1 == len(game.states):
            return np.array([[*map(to_number, row)] for row in (header, *rows)])
    names = [*map(name_of, header)]
    columns = {actions[name]: at for at, name in enumerate(names) if name in actions}
    own = names.index("state") if "state" in names else 0
    has_other_roles = ({*names} - actions.keys()) & {*POLICY.roles[1:]}
    if len(columns) < len(game.actions) or has_other_roles or own in columns.values() or not rows:
        return None
    states = {tidy(str(state)): state for state in game.states}
    table = {}
    for row in rows:
        cells = row + [""] * len(header)
        if (state := states.get(tidy(cells[own]))) is None or state in table:
            raise CasinoError(
                f"{shown(cells[own])} is listed twice, or is none of the states {shown(game.states)}"
            )
        with prefixed(f"state {state}"):
            table[state] = {action: to_number(cells[at]) for action, at in columns.items()}
    return table
