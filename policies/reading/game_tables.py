"""The arrays, dicts and DataFrames in which users keep a policy or Q-values for a game."""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from casino_env import CasinoError, Game
from casino_env.common.arrays import Array
from casino_env.common.checks import blame, shown
from casino_env.finite.judge import key_of
from policies.tables.actions import ANY, Lookup

BY_NAME = "pass a function, which gets each state by its name and returns an action's name"


def policy_table(table: Any, game: Game, by_numbers: bool = False) -> Lookup:
    """Read a table whose entries are actions, or the probabilities of the actions.

    A dict has the names of the states and actions, unless the table is known to be `by_numbers`.
    """
    table = _plain(table)
    if isinstance(table, Mapping):
        if by_numbers:
            states: Sequence[Any] = range(len(game.states))
            known: Container[Any] = {*states}
        else:
            states = game.dynamics.shown
            known = game.dynamics.state_number
        strange = [state for state in table if state not in known]
        if strange:
            raise CasinoError(
                f"{game.name} has no state {shown(strange[0])}; label the table with game.states"
            )
        cells = _by_keys(table, states)
    else:
        cells = _by_places(table, game, is_per_action=False)

    if all(_is_whole(cell) for cell in cells.values()):
        names: Sequence[Any] = range(len(game.actions))
        if not by_numbers:
            is_settled = isinstance(table, Mapping)
            names = _names({*cells.values()}, game.actions, game.actions, "actions", is_settled)
        meant = dict(zip(names, game.actions, strict=True))
        cells.update({key: meant.get(cell, cell) for key, cell in cells.items()})
    return cells


def values_table(
    table: Any, game: Game, is_greedy: bool, in_env: tuple[Sequence[Any], Sequence[Any]], has_env: bool
) -> Lookup:
    """Read a table that has a Q-value or a probability for each action.

    `in_env` says what the agent's env calls the states and actions. If the user has given that env, its
    words come first.
    """
    states, actions = in_env
    if hasattr(table, "iloc"):
        states, actions, has_env = game.dynamics.shown, game.actions, False
    table = _plain(table)
    if isinstance(table, Mapping):
        table = _nested(table)
        cells = _by_keys(table, _names(table, states, game.dynamics.shown, "states", has_env))
    else:
        cells = _by_places(table, game, True, states)
    keys = {key for cell in cells.values() if isinstance(cell, Mapping) for key in cell}
    names = _names(keys, actions, game.actions, "actions", has_env)
    columns = np.subtract(in_env[1], min(in_env[1]))

    def answer(state: int, cell: Any) -> Any:
        cell = _plain(cell)
        if isinstance(cell, Mapping):
            missing = _default_of(cell, -np.inf if is_greedy else 0)
            values = np.array([cell.get(name, missing) for name in names], dtype=float)
        else:
            values = np.array(cell, dtype=float).reshape(len(names))[columns]
        if not is_greedy:
            return values
        is_allowed = game.dynamics.allowed[state]
        if not is_allowed.any():
            return None
        if np.isnan(values[is_allowed]).all():
            raise CasinoError("the table holds nan; check that its training did not diverge")
        is_best = is_allowed & (values == np.nanmax(values[is_allowed]))
        return game.actions[min(np.flatnonzero(is_best), key=columns.item)]

    with blame("reading the table", f"give a number for each of the {len(names)} actions"):
        cells.update({key: answer(key[0], cell) for key, cell in cells.items()})
    return cells


def _is_whole(cell: Any) -> bool:
    return type(cell) is int or (type(cell) is float and cell.is_integer())


def _plain(table: Any) -> Any:
    """Return a tensor as an array, and a DataFrame or a Series as a dict."""
    if hasattr(table, "iloc"):
        if table.ndim == 2:
            return dict(table.iterrows())
        return table.to_dict()
    if hasattr(table, "detach"):
        return table.detach().cpu().numpy()
    return table


def _nested(table: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """Return a dict by state, from one that may be by pairs of a state and an action."""
    if not all(isinstance(key, tuple) and np.isscalar(key_of(cell)) for key, cell in table.items()):
        return table
    default = _default_of(table, None)
    if default is not None and not np.isscalar(default):  # It is an empty dict by state.
        return table

    nested: Any = defaultdict(dict)
    if default is not None:
        nested = defaultdict(lambda: defaultdict(lambda: default))
    for key, cell in table.items():
        state = key[0] if len(key) == 2 else key[:-1]
        nested[state][key[-1]] = cell
    if default is None:
        return dict(nested)
    return nested


def _default_of(table: Mapping[Any, Any], otherwise: Any) -> Any:
    factory = getattr(table, "default_factory", None)
    if factory:
        return factory()
    return otherwise


def _names(
    keys: Iterable[Any], usual: Sequence[Any], labels: Sequence[Any], what: str, is_settled: bool
) -> Sequence[Any]:
    """Return what a table calls each state or action: the `usual`, its name or its place.

    If two of those fit equally many keys, the `usual` counts where that `is_settled`, and otherwise neither.
    """
    keys = {*keys}
    readings = [usual, labels, range(len(labels))]
    fits = [len(keys.intersection(reading)) for reading in readings]
    if keys and not max(fits):
        raise CasinoError(
            f"the table has {shown(min(keys, key=str))}, which is none of the {what} {shown(labels)}; "
            "use those"
        )
    best, *rivals = (reading for reading, fit in zip(readings, fits, strict=True) if fit == max(fits))
    for rival in () if is_settled else rivals:
        if any(one != other and keys & {one, other} for one, other in zip(best, rival, strict=True)):
            raise CasinoError(
                f"the table's {what} may be their names {shown(labels)}, or their places from 0 on; "
                f"{BY_NAME}, "
                "or give Greedy or ActionProbabilities a table by places and the env as env="
            )
    return best


def _by_keys(table: Mapping[Any, Any], names: Sequence[Any]) -> Lookup:
    default = _default_of(table, None)
    cells = Lookup()
    for state, name in enumerate(names):
        cell = _plain(table.get(name, default))  # Indexing a defaultdict would add to it.
        if cell is not None:
            cells[state, ANY, ANY] = key_of(cell) if np.isscalar(cell) else cell
    cells.defaulted = tuple(state for state, _, _ in cells if names[state] not in table)
    return cells


def _by_places(table: Any, game: Game, is_per_action: bool, observed: Sequence[Any] = ()) -> Lookup:
    """Read an array in the one way that fits it. Unless it `is_per_action`, an entry may be an action."""
    count = len(game.states)
    if not isinstance(table, (list, tuple, np.ndarray)):
        raise CasinoError(
            f"{shown(table)} is not a policy for {game.name}; pass a function of the state, time and total, "
            f"an array with a row for each of its {count:,} states, a model, or Greedy(q_values)"
        )
    array = _as_array(table, game)
    readings = {}
    if array.shape[-1:] == (len(game.actions),):
        for axes, cells in _layouts(array, array.shape[:-1], game, observed):
            readings[f"a number for each action by {axes}"] = cells
    if array.dtype == object or not is_per_action:
        for axes, cells in _layouts(array, array.shape, game, observed):
            readings[f"an action by {axes}"] = cells
    if not readings:
        raise CasinoError(
            f"the table has the shape {array.shape}; give a row for each of the {count:,} states, "
            f"or for each of the {game._world.steps:,} times and each state"
        )

    if len(readings) > 1 and not is_per_action:
        readings = {
            name: cells for name, cells in readings.items() if _holds_answers(cells, game)
        } or readings
    (name, cells), *others = readings.items()
    for other, rival in others:
        if rival != cells:
            raise CasinoError(
                f"the array may hold {name}, or {other}; pass a function that looks it up, such as "
                "lambda state, time: game.actions[array[time, game.states.index(state)]], or pass "
                "probabilities by state as ActionProbabilities(array)"
            )
    return cells


def _as_array(table: Any, game: Game) -> Array:
    """Entries that are not all plain numbers stay as they are, since an action may be a text or a tuple."""
    if isinstance(table, np.ndarray):
        return table
    is_regular = len({*map(np.shape, table)}) == 1
    has_tuples = any(isinstance(action, tuple) for action in game.actions)
    if is_regular and not has_tuples:
        array = np.asarray(table)
        if array.dtype.kind in "biuf":
            return array
        return np.array(table, dtype=object)
    return np.fromiter(table, object)


def _layouts(
    array: Array, shape: tuple[int, ...], game: Game, observed: Sequence[Any]
) -> Iterator[tuple[str, Lookup]]:
    """Yield each meaning that axes of this `shape` can have, with the cells under that meaning."""
    count = len(game.states)
    horizon = game._world.steps
    states = game.dynamics.shown
    playable = np.flatnonzero(game.dynamics.allowed.any(axis=1)).tolist()

    def by_time(rows: Array) -> Lookup:
        return Lookup({(at, time, ANY): key_of(rows[time, at]) for at in playable for time in range(horizon)})

    if shape == (count,):
        if {*observed} == {*range(count)}:
            rows = observed
        else:
            rows = range(count)
        yield "state", Lookup({(at, ANY, ANY): key_of(array[rows[at]]) for at in playable})
        return
    if shape in ((horizon, count), (horizon + 1, count)):
        yield "time and state", by_time(array)
    if shape in ((count, horizon), (count, horizon + 1)):
        yield "state and time", by_time(array.swapaxes(0, 1))
    if all(np.shape(states[at]) == (len(shape),) and np.less(states[at], shape).all() for at in playable):
        cells = {(at, ANY, ANY): key_of(array[tuple(map(int, states[at]))]) for at in playable}
        yield "the parts of the state", Lookup(cells)


def _holds_answers(cells: Lookup, game: Game) -> bool:
    """Tell whether every cell is an action, by its name or its place, or has probabilities."""
    try:
        for cell in {*cells.values()}:
            if cell not in range(len(game.actions)):
                game._world.probabilities_of(cell)
    except (CasinoError, TypeError):
        return False
    return True
