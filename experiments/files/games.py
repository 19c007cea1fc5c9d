"""Files of finite games, and of their policies."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from casino_env import CasinoError, Game, Preferences, get_game
from casino_env.common.checks import shown
from casino_env.finite.game import nodes_of
from casino_env.finite.nodes import nearest_total
from casino_env.problem import tagged
from experiments.files.output import write_json
from experiments.files.spreadsheets.cells import tidy, to_number
from experiments.files.spreadsheets.sheets import Layout, Sheet
from experiments.files.spreadsheets.sources import read_sheet
from experiments.files.spreadsheets.tables import Table
from experiments.files.text import GAME_VERSION, UNKNOWN, parse_json, read_text
from policies import GameTable, tabulate
from policies.for_experiments import ANY, Lookup

ALIASES = {
    "state": ("idstatefrom", "id_state_from", "from_state", "state_from", "from", "s"),
    "action": ("idaction", "id_action", "a"),
    "next_state": ("idstateto", "id_state_to", "to_state", "state_to", "to", "nextstate", "next"),
    "probability": ("prob", "p"),
    "reward": ("r",),
    "terminated": ("done", "terminal"),
}
GAME = Layout(
    "probability", tuple(ALIASES), keys=("state", "action", "next_state", "reward"), aliases=ALIASES
)
POLICY = Layout(
    "action",
    ("state", "time", "total", "action", "probability"),
    newest=GAME_VERSION,
    keys=("state",),
    aliases=ALIASES,
)


def read_game(
    path: Any,
    *,
    start: Any = None,
    horizon: int | None = None,
    preferences: Preferences | str | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
) -> Game:
    """Read a finite game from a table with a row for each transition.

    Args:
        path: A file or a DataFrame with the columns state, action, next_state, probability and reward, or
            idstatefrom, idaction, idstateto, probability and reward. A column terminated is optional. Play
            also ends in a state whose actions all stay there and pay 0. It may also be the game.json of a
            saved run.
        start: The first state, as the file names it, or a dict with the probability of each.
        horizon: The most steps in an episode.
        preferences: A `Preferences`, or the name of published ones.
        columns: The heading to read in a role, as in `{"reward": "gain"}`.
        encoding: The text encoding, such as "cp1252". By default it is Unicode.

    Returns:
        The game, with the file's own names or numbers for the states and the actions.

    Raises:
        CasinoError: If the table is invalid, or the start or the horizon is missing.
    """
    if isinstance(path, (str, Path)) and Path(path).name == "game.json" and (saved := _saved(Path(path))):
        return _from_saved(saved, start, horizon, preferences)
    table = Table(sheet := read_sheet(path, GAME.choosing(columns, encoding)))
    if discounts := {"discount", "gamma"} & {*table.names}:
        raise CasinoError(
            f"{sheet.source} has a column {min(discounts)}, and a game has no discount; drop it"
        )
    states, actions, onward = (_labels(table, name) for name in ("state", "action", "next_state"))
    chances = table.probabilities("probability")
    commas = sheet.has_semicolons or any("," in str(cell) for cell in table.cells("probability")[:1000])
    rewards = table.amounts("reward", commas)
    ends = table.probabilities("terminated", blanks=True) == 1 if "terminated" in table.names else chances < 0
    moving = {
        state
        for state, after, reward in zip(states, onward, rewards, strict=True)
        if after != state or reward
    }
    transitions: dict[Any, Any] = {state: defaultdict(list) for state in states}
    for row, (state, action, after) in enumerate(zip(states, actions, onward, strict=True)):
        if after not in transitions and chances[row] and not ends[row]:
            raise table.error(
                row,
                f"the next state {shown(after)} has no rows of its own; "
                "add them, or a row in which it stays and pays 0",
            )
        transitions[state][action].append(
            (chances[row], after, rewards[row], ends[row] or after not in moving)
        )
    try:
        game = Game(
            transitions,
            start=label_of(start),
            horizon=horizon,
            preferences=preferences,
            name=Path(sheet.source).stem,
        )
    except CasinoError as error:
        raise CasinoError(f"{sheet.source}: {error}") from None
    return tagged(game, origin=f"is from {sheet.source}, where we {table.assumptions['columns']}")


def label_of(cell: Any) -> Any:
    """A number if it is written as one, and otherwise the text."""
    if not isinstance(cell, str):
        return cell
    try:
        number = to_number(cell)
    except CasinoError:
        return tidy(cell)
    return int(number) if number == int(number) else number


def _labels(table: Table, name: str) -> list[Any]:
    cells = table.cells(name)
    known = {cell: label_of(str(cell)) for cell in dict.fromkeys(map(str, cells))}
    labels = [known[str(cell)] for cell in cells]
    for row, label in enumerate(labels):
        if label in ("", "None") or UNKNOWN in str(label):
            fix = "save the file as UTF-8, or pass --encoding" if UNKNOWN in str(label) else "fill it in"
            raise table.error(row, f"the {name} is blank or unreadable; {fix}")
    return labels


def write_game(game: Game, path: Path) -> None:
    """All but the preferences, which the run's record holds."""
    labels = {"states": game.states, "actions": game.actions, "stakes": game.stakes}
    play = {"start": game.start.tolist(), "horizon": game.horizon, "transitions": game.dynamics.rows()}
    write_json(path, {"format_version": GAME_VERSION, **labels, **play}, replace=True)


def _saved(path: Path) -> dict[str, Any] | None:
    saved = parse_json(read_text(path), path, GAME_VERSION)
    return saved if isinstance(saved, dict) and "transitions" in saved else None


def _from_saved(saved: dict[str, Any], start: Any, horizon: int | None, preferences: Any) -> Game:
    states, actions = (
        [tuple(x) if isinstance(x, list) else x for x in saved[key]] for key in ("states", "actions")
    )
    table: dict[Any, Any] = {state: defaultdict(list) for state in states}
    for state, action, chance, onward, *rest in saved["transitions"]:
        table[states[state]][actions[action]].append((chance, states[onward], *rest))
    game = Game(table, start=saved["start"], horizon=saved["horizon"])
    game = tagged(game, stakes=saved["stakes"] and tuple(saved["stakes"]))
    return get_game(game, horizon=horizon, start=start, preferences=preferences or game.preferences)


def game_table_in(sheet: Sheet, game: Game) -> GameTable:
    """A row gives a state and an action, and perhaps the time, the total and that action's probability."""
    table = Table(sheet)
    states = _own_labels(table, "state", game.states)
    actions = _own_labels(table, "action", game.actions)
    times = table.whole("time", "count the steps").tolist() if "time" in table.names else [ANY] * len(states)
    totals: list[Any] = [ANY] * len(states)
    if "total" in table.names:  # A spreadsheet may have rounded them.
        possible = np.unique(nodes_of(game).total)
        given = table.amounts("total", table.sheet.has_semicolons)
        nearest, is_close = nearest_total(possible, given)
        totals = np.where(is_close, possible[nearest], given).tolist()
    chances = table.probabilities("probability") if "probability" in table.names else np.ones(len(states))
    choices: dict[Any, dict[Any, float]] = defaultdict(dict)
    for row, key in enumerate(zip(states, times, totals, strict=True)):
        if actions[row] in choices[key] or (choices[key] and "probability" not in table.names):
            raise table.error(
                row,
                "this position is listed twice; keep one row, or add the column time, total or probability",
            )
        choices[key][actions[row]] = chances[row]

    try:
        result = tabulate(Lookup(choices), game)
    except CasinoError as error:
        raise CasinoError(f"{table.sheet.source}, on {game.name}: {error}") from None
    result.assumptions = table.assumptions | {k: v for k, v in result.assumptions.items() if k != "actions"}
    return result


def _own_labels(table: Table, name: str, known: tuple[Any, ...]) -> list[Any]:
    """Spreadsheets get an apostrophe before text that looks like a formula, which `tidy` takes off again."""
    by_text = {label_of(str(label)): label for label in known}
    labels = _labels(table, name)
    for row, label in enumerate(labels):
        if label not in by_text:
            raise table.error(row, f"the game has no {name} {shown(label)}; use one of {shown(known)}")
    return [by_text[label] for label in labels]
