"""Files of policies for finite games."""

import ast
import re
from collections import defaultdict
from itertools import compress
from typing import Any

import numpy as np

from casino_env import CasinoError, Game
from casino_env.common.arrays import first_true
from casino_env.common.checks import prefixed, shown
from casino_env.finite.judge import key_of
from experiments.files.games import ALIASES, label_of, texts_in
from experiments.files.spreadsheets.cells import tidy
from experiments.files.spreadsheets.sheets import Layout, Sheet
from experiments.files.spreadsheets.tables import Table
from experiments.files.text import NEWEST_VERSION
from policies import GameTable, tabulate
from policies.tables.actions import ANY, Lookup
from policies.tables.thresholds import ALWAYS, ThresholdTable

POLICY = Layout(
    "action",
    ("state", "time", "total", "action", "probability", "q", "from_time", "from_total"),
    newest=NEWEST_VERSION,
    keys=("state",),
    aliases=ALIASES | {"q": ("q_value", "qvalue", "value")},
)


def game_table_in(sheet: Sheet, game: Game, follows_the_env: bool = False) -> GameTable:
    """A row gives a state and an action, and perhaps the time, the total, and a probability or a Q-value."""
    table = Table(sheet)
    states = own_places(table, "state", game.states)
    actions = [game.actions[place] for place in own_places(table, "action", game.actions)]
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
    lookup.follows_the_env = follows_the_env
    for (state, time, total), choice in choices.items():
        answer = choice
        if is_greedy:
            own = compress(game.actions, game.dynamics.allowed[state])
            answer = max(filter(choice.__contains__, own), key=choice.get, default=None)
        for lookalike in game.dynamics.lookalikes.get(game.states[state], [state]):
            if lookalike == state or (lookalike, time, total) not in choices:
                lookup[lookalike, time, total] = answer
    return tabulated(lookup, game, sheet.source, table.assumptions)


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


def tabulated(policy: Any, game: Game, source: str, assumptions: dict[str, str]) -> GameTable:
    with prefixed(f"{source}, on {game.name}"):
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
