"""Files of policies for finite games."""

import ast
import re
from collections import defaultdict
from contextlib import suppress
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from casino_env import CasinoError, Game
from casino_env.common.arrays import first_true, mend_rounding
from casino_env.common.checks import blame, prefix_errors, shown
from casino_env.finite.judge import key_of
from experiments.files.games import ALIASES, label_of, texts_in
from experiments.files.spreadsheets.cells import tidy, to_number
from experiments.files.spreadsheets.sheets import Layout, NoHeader, Sheet, name_of
from experiments.files.spreadsheets.sources import read_sheet
from experiments.files.spreadsheets.tables import Table
from experiments.files.text import NEWEST_VERSION, parse_json, read_text
from policies import GameTable, Greedy, tabulate
from policies.tables.actions import ANY, Lookup
from policies.tables.thresholds import ALWAYS, ThresholdTable

POLICY = Layout(
    "action",
    ("state", "time", "total", "action", "probability", "q", "from_time", "from_total"),
    newest=NEWEST_VERSION,
    keys=("state",),
    aliases=ALIASES | {"q": ("q_value", "qvalue", "value")},
)


def game_table_in(sheet: Sheet, game: Game, follows_the_env: bool = False, rounding: float = 0) -> GameTable:
    """A row gives a state and an action, and perhaps the time, the total, and a probability or a Q-value.

    A total may be off by `rounding`, and by as much as a spreadsheet rounds.
    """
    table = Table(sheet)
    states = own_places(table, "state", game.states)
    actions = [game.actions[place] for place in own_places(table, "action", game.actions)]
    if "from_total" in table.names or "from_time" in table.names:
        return _thresholds_in(table, game, states, [*map(game.dynamics.action_number.__getitem__, actions)])
    if "time" in table.names:
        times = table.whole("time", "count the steps").tolist()
    else:
        times = [ANY] * len(states)
    totals: list[Any] = [ANY] * len(states)
    if "total" in table.names:
        totals = table.amounts("total", table.sheet.has_semicolons).tolist()
    keys = [*zip(states, times, totals, strict=True)]
    # A column of values beside one action for each state only says what that state is worth.
    is_greedy = "q" in table.names and "probability" not in table.names and len({*keys}) < len(keys)
    numbers = None
    if is_greedy:
        numbers = table.amounts("q", sheet.has_semicolons)
    if "probability" in table.names:
        numbers = table.probabilities("probability")
    choices: dict[Any, Any] = defaultdict(dict)
    for row, key in enumerate(keys):
        number = 1 if numbers is None else numbers[row]
        if rounding and choices[key].get(actions[row]) == number:
            continue  # Two totals were rounded to one.
        if actions[row] in choices[key] or (choices[key] and numbers is None):
            raise table.error(
                row,
                "this position is listed twice; keep one row, or add the column time, total or probability",
            )
        choices[key][actions[row]] = number
    if "total" in table.names and game._world.is_small:
        choices |= _find_rounded(choices, game, rounding)
    lookup = Lookup(choices)
    lookup.follows_the_env = follows_the_env
    for (state, time, total), choice in choices.items():
        answer = choice
        if is_greedy:
            own = compress(game.actions, game.dynamics.allowed[state])
            answer = max(filter(choice.__contains__, own), key=choice.get, default=None)
        for lookalike in game.dynamics.lookalikes.get(game.states[state], [state]):
            if lookalike == state or (lookalike, time, total) not in choices:
                lookup[lookalike, time, total] = answer
    return tabulate_file(lookup, game, sheet.source, table.assumptions)


def _find_rounded(choices: dict[Any, Any], game: Game, rounding: float) -> dict[Any, Any]:
    """Return the choices at the game's own totals, each from the nearest row of its state and time."""
    listed = defaultdict(list)
    for state, time, total in choices:
        listed[state, time].append(total)
    nodes = game._world.states()
    reads_time = next(iter(choices))[1] is not ANY
    places = defaultdict(list)
    for state, time, total in zip(
        nodes.state.tolist(), nodes.time.tolist(), nodes.total.tolist(), strict=True
    ):
        lookalikes = game.dynamics.lookalikes.get(game.states[state], [state])
        for lookalike in lookalikes:
            places[lookalike, time if reads_time else ANY].append(total)

    found = {}
    for place, totals in listed.items():
        given = np.sort(totals)
        own = np.unique(places[place])
        nearest = given[np.searchsorted((given[:-1] + given[1:]) / 2, own)]
        is_near = np.isclose(nearest, own, 1e-6, rounding + 1e-9)
        for total, row in zip(own[is_near].tolist(), nearest[is_near].tolist(), strict=True):
            found[*place, total] = choices[*place, row]
    return found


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
    exact = {"time", "total"} & {*table.names}
    if exact:
        raise CasinoError(
            f"{table.sheet.source} has the column {min(exact)} beside thresholds; call it from_{min(exact)} "
            "if each row holds from there on, or else list each position under time and total"
        )

    positions, places = np.unique([states, times, totals], axis=1, return_inverse=True)
    probabilities = np.zeros((positions.shape[1], len(game.actions)))
    np.add.at(probabilities, (places.ravel(), np.array(actions)), listed)
    is_wrong = abs(probabilities.sum(axis=1) - 1)[places.ravel()] > 1e-6
    row = first_true(is_wrong | ~game.dynamics.allowed[states, actions])
    if row is not None:
        raise table.error(
            row, "give one action that the state has, or several with probabilities that sum to 1"
        )
    positions[2, np.append(True, np.diff(positions[:2]).any(axis=0))] = ALWAYS  # The lowest has no limit.
    result = ThresholdTable(game, positions, probabilities / probabilities.sum(axis=1, keepdims=True))
    result.assumptions = table.assumptions
    return result


def tabulate_file(policy: Any, game: Game, source: str, assumptions: dict[str, str]) -> GameTable:
    with prefix_errors(f"{source}, on {game.name}"):
        result = tabulate(policy, game)
    result.assumptions = assumptions
    return result


def own_places(table: Table, name: str, known: tuple[Any, ...]) -> list[int]:
    """A label is found by its text, and failing that by its number."""
    by_text = {tidy(str(label)).replace(", ", ","): place for place, label in enumerate(known)}
    by_number = {literal_of(str(label)): place for place, label in enumerate(known)}
    places = []
    for row, text in enumerate(texts_in(table, name)):
        place = by_text.get(text.replace(", ", ","))
        if place is None:
            place = by_number.get(literal_of(text))
        if place is None:
            raise table.error(row, f"the game has no {name} {shown(text)}; use one of {shown(known)}")
        places.append(place)
    return places


def literal_of(text: str) -> Any:
    """Return the number or the tuple that prints as this text, or else the text."""
    try:
        if text.startswith(("(", "[")):
            parts = key_of(ast.literal_eval(re.sub(r"np\.\w+\(([^()]*)\)", r"\1", text[:1000])))
            hash(parts)  # No state holds a dict or a set.
            return parts
    except (ValueError, SyntaxError, TypeError):
        pass
    return label_of(text)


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
    if meaning == "Q-values":
        policy = Greedy(table)
    else:
        policy = table
    return tabulate_file(policy, game, str(path), {"columns": f"read the entries as {meaning}"})


def _meaning_of(table: Any, game: Game) -> str:
    if isinstance(table, dict):
        rows = [[*row.values()] if isinstance(row, dict) else row for row in table.values()]
    elif table.ndim > 1 and table.shape[-1] == len(game.actions):
        rows = table.reshape(-1, len(game.actions)).tolist()
    else:
        return "actions"
    if not all(isinstance(row, list) for row in rows):
        return "actions"
    with blame("reading the table", "give a number for each action"):
        numbers = [mend_rounding(np.array(row, dtype=float)) for row in rows if row]
    fitting = [row for row in numbers if row.min() >= 0 and abs(row.sum() - 1) < 1e-3]
    if len(fitting) == len(numbers):
        return "probabilities"
    if 2 * len(fitting) >= len(numbers) and any(row.max() < 1 for row in fitting):
        raise CasinoError(
            f"{len(fitting)} of the table's {len(numbers)} rows sum to 1, so it may hold probabilities or "
            "Q-values; correct the other rows, or list Q-values in the columns state, action and q"
        )
    return "Q-values"


def _array_in(path: Path) -> Any:
    with blame(f"reading {path}", "save plain numbers, with no objects"):
        array = np.load(path, allow_pickle=False)
    if array.dtype.names:
        return None
    return array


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
    title = lines[: -len(game.states)]
    lines = lines[-len(game.states) :]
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
