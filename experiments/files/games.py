"""Files of finite games."""

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from casino_env import CasinoError, Game, Preferences, get_game
from casino_env.common.checks import prefix_errors, shown
from casino_env.finite.dynamics import Dynamics
from casino_env.finite.judge import key_of
from casino_env.problem import tagged
from experiments.files.output import write_json
from experiments.files.spreadsheets.cells import tidy, to_number
from experiments.files.spreadsheets.sheets import Layout
from experiments.files.spreadsheets.sources import read_sheet
from experiments.files.spreadsheets.tables import Table
from experiments.files.text import NEWEST_VERSION, RUN_VERSION, parse_json, read_text

ALIASES = {
    "state": ("idstatefrom", "id_state_from", "from_state", "state_from", "from", "s"),
    "action": ("idaction", "id_action", "a"),
    "next_state": ("idstateto", "id_state_to", "to_state", "state_to", "to", "nextstate", "next"),
    "probability": ("prob", "p"),
    "reward": ("r",),
    "terminated": ("done", "terminal", "is_done", "is_terminal", "is_terminated", "dones"),
    "discount": ("gamma",),
}
YES, NO = {"true", "1", "1.0", "yes"}, {"false", "0", "0.0", "no", "", "none"}
GAME = Layout(
    "probability", tuple(ALIASES), keys=("state", "action", "next_state", "reward"), aliases=ALIASES
)


def read_game(
    path: Any,
    *,
    start: Any = None,
    horizon: int | None = None,
    preferences: Preferences | str | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    discount: float | None = None,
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
        discount: As for `Game`. By default there is none, unless the file has a column discount.

    Returns:
        The game, with the file's own names or numbers for the states and the actions.

    Raises:
        CasinoError: If the table is invalid, or the start or the horizon is missing.
    """
    if isinstance(path, (str, Path)) and Path(path).name == "game.json" and (saved := _saved(Path(path))):
        game = _from_saved(saved)
        preferences = preferences or game.preferences
        return get_game(game, horizon=horizon, start=start, discount=discount, preferences=preferences)
    sheet = read_sheet(path, GAME.choosing(columns, encoding))
    table = Table(sheet)
    if discount is None and "discount" in table.names:
        discount, *others = {*table.probabilities("discount").tolist()}
        if others:
            raise CasinoError(
                f"{sheet.source} has several discounts, and a game has one; give it as discount="
            )
    if "idoutcome" in table.names and len(models := {*table.cells("idoutcome")}) > 1:
        raise CasinoError(
            f"{sheet.source} holds {len(models)} models, by its column idoutcome; keep the rows of one"
        )
    texts, targets, choices = (texts_in(table, name) for name in ("state", "next_state", "action"))
    state_of = _labelling([*texts, *targets])
    action_of = _labelling(choices)
    states = [*map(state_of.get, texts)]
    following = [*map(state_of.get, targets)]
    actions = [*map(action_of.get, choices)]
    probabilities = table.probabilities("probability")
    commas = sheet.has_semicolons or any("," in str(cell) for cell in table.cells("probability")[:1000])
    rewards = table.amounts("reward", commas)
    if "terminated" in table.names:
        ends = table.probabilities("terminated", blanks=True) == 1
    else:
        ends = probabilities < 0
    if "terminated" not in table.names and "terminated" not in sheet.layout.chosen:
        _check_no_endings_are_ignored(table)
    moving = {
        state
        for state, after, reward in zip(states, following, rewards, strict=True)
        if after != state or reward
    }
    transitions: dict[Any, Any] = {state: defaultdict(list) for state in states}
    for row, (state, action, after) in enumerate(zip(states, actions, following, strict=True)):
        if after not in transitions and probabilities[row] and not ends[row]:
            raise table.error(
                row,
                f"the next state {shown(after)} has no rows of its own; "
                "add them, or a row in which it stays and pays 0",
            )
        transitions[state][action].append(
            (probabilities[row], after, rewards[row], ends[row] or after not in moving)
        )
    with prefix_errors(sheet.source):
        game = Game(
            transitions,
            start=state_of.get(str(start), label_of(start)) if isinstance(start, (str, int)) else start,
            horizon=horizon,
            preferences=preferences,
            name=Path(sheet.source).stem,
            discount=1 if discount is None else discount,
        )
    return tagged(game, origin=f"is from {sheet.source}, where we {table.assumptions['columns']}")


def _check_no_endings_are_ignored(table: Table) -> None:
    sheet = table.sheet
    for at in table.unread():
        words = {str(cell).strip().lower() for cell in sheet.columns[at]}
        if words & YES and words <= YES | NO and table.names[at] not in ALIASES:
            raise CasinoError(
                f"{sheet.source}: the column {shown(sheet.header[at])} may say where play ends, or something "
                "else; call it terminated if it does, and delete it if not"
            )


def label_of(cell: Any) -> Any:
    """Return a number if it is written as one, and otherwise the text."""
    if not isinstance(cell, str):
        return cell
    try:
        number = to_number(cell)
    except CasinoError:
        return tidy(cell)
    if number == int(number):
        return int(number)
    return number


def texts_in(table: Table, name: str) -> list[str]:
    cells = table.cells(name)
    texts = ["" if cell is None else tidy(str(key_of(cell))) for cell in cells]
    for row, text in enumerate(texts):
        if not text:
            raise table.error(row, f"the {name} is blank; fill it in")
    return texts


def _labelling(texts: list[str]) -> dict[str, Any]:
    """Return the label of each text.

    Texts such as 01 and 1 stay apart, but 1.0 is 1, as tables of floats write it.
    """
    distinct = {*texts}
    wholes = {text: re.sub(r"[.,]0+$", "", text) for text in distinct}
    spellings = {text: whole if whole in distinct else text for text, whole in wholes.items()}
    labels = {text: label_of(text) for text in distinct}
    if len({*labels.values()}) == len({*spellings.values()}):
        return labels
    return {
        text: labels[text] if str(labels[text]) == spelling else spelling
        for text, spelling in spellings.items()
    }


def write_game(game: Game, path: Path) -> None:
    """All but the preferences, which the run's record holds."""
    labels = {"states": game.states, "actions": game.actions, "stakes": game.stakes}
    labels |= {"shown": game.dynamics.shown} if game.dynamics.shown != game.states else {}
    play = {"start": game.start.tolist(), "horizon": game.horizon, "transitions": game.dynamics.rows()}
    write_json(
        path, {"format_version": RUN_VERSION, **labels, **play, "discount": game.discount}, replace=True
    )


def _saved(path: Path) -> dict[str, Any] | None:
    saved = parse_json(read_text(path), path, NEWEST_VERSION)
    if isinstance(saved, dict) and "transitions" in saved:
        return saved
    return None


def _from_saved(saved: dict[str, Any]) -> Game:
    states = key_of(saved["states"])
    actions = key_of(saved["actions"])
    table: dict[Any, Any] = {state: defaultdict(list) for state in states}
    for state, action, probability, following, *rest in saved["transitions"]:
        table[states[state]][actions[action]].append((probability, states[following], *rest))
    shown_as = dict(zip(states, map(key_of, saved.get("shown", states)), strict=True))
    game = Game(
        Dynamics(table, shown_as),
        start=saved["start"],
        horizon=saved["horizon"],
        discount=saved.get("discount", 1),
    )
    return tagged(game, stakes=saved["stakes"] and tuple(saved["stakes"]))
