"""The arrays, dicts and DataFrames in which users keep a policy or Q-values for a game."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from casino_env import CasinoError, Game
from casino_env.common.checks import blamed_on, doubt, shown
from casino_env.finite.judge import key_of
from policies.tables.actions import ANY, Lookup


def policy_table(table: Any, game: Game) -> Lookup:
    """Each entry is an action, or the probabilities of the actions. A dict's keys are names."""
    if isinstance(table := _plain(table), Mapping):
        if strange := [state for state in table if state not in game.dynamics.state_number]:
            raise CasinoError(
                f"{game.name} has no state {shown(strange[0])}; label the table with game.states"
            )
        cells = _by_keys(table, game.dynamics.shown)
    else:
        cells = _by_places(table, game, is_per_action=None)
    if all(type(cell) is int for cell in cells.values()):
        is_unclear = not isinstance(table, Mapping)
        names = _names({*cells.values()}, game.actions, game.actions, "actions", is_unclear)
        meant = dict(zip(names, game.actions, strict=True))
        cells.update({key: meant.get(cell, cell) for key, cell in cells.items()})
    return cells


def values_table(
    table: Any, game: Game, is_greedy: bool, in_env: tuple[Sequence[Any], Sequence[Any]]
) -> Lookup:
    """Each entry has a number for each action.

    `in_env` says what the agent's env calls the states and actions.
    """
    states, actions = in_env
    if hasattr(table, "iloc"):
        states, actions = game.dynamics.shown, game.actions
    if isinstance(table := _plain(table), Mapping):
        table = _nested(table)
        cells = _by_keys(table, _names(table, states, game.dynamics.shown, "states"))
    else:
        cells = _by_places(table, game, True, states)
    keys = {key for cell in cells.values() if isinstance(cell, Mapping) for key in cell}
    names, columns = _names(keys, actions, game.actions, "actions"), np.subtract(in_env[1], min(in_env[1]))

    def answer(cell: Any) -> Any:
        if isinstance(cell := _plain(cell), Mapping):
            missing = _default_of(cell, -np.inf if is_greedy else 0)
            values = np.array([cell.get(name, missing) for name in names], dtype=float)
        else:
            values = np.array(cell, dtype=float).reshape(len(names))[columns]
        if np.isnan(values).all():
            raise CasinoError("the table holds nan; check that its training did not diverge")
        best = min(np.flatnonzero(values == np.nanmax(values)), key=columns.item)
        return game.actions[best] if is_greedy else values

    with blamed_on("reading the table", f"give a number for each of the {len(names)} actions"):
        cells.update({key: answer(cell) for key, cell in cells.items()})
    return cells


def _plain(table: Any) -> Any:
    """A tensor as an array, and a DataFrame or a Series as a dict."""
    if hasattr(table, "iloc"):
        return dict(table.iterrows()) if table.ndim == 2 else table.to_dict()
    return table.detach().cpu().numpy() if hasattr(table, "detach") else table


def _nested(table: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """A dict by state, from one that may be by pairs of a state and an action."""
    if not all(isinstance(key, tuple) and np.isscalar(key_of(cell)) for key, cell in table.items()):
        return table
    default = _default_of(table, None)
    nested: Any = defaultdict(dict if default is None else lambda: defaultdict(lambda: default))
    for key, cell in table.items():
        nested[key[0] if len(key) == 2 else key[:-1]][key[-1]] = cell
    return dict(nested) if default is None else nested if np.isscalar(default) else table


def _default_of(table: Mapping[Any, Any], otherwise: Any) -> Any:
    return factory() if (factory := getattr(table, "default_factory", None)) else otherwise


def _names(
    keys: Iterable[Any], usual: Sequence[Any], labels: Sequence[Any], what: str, warns: bool = True
) -> Sequence[Any]:
    """What a table calls each state or action: the `usual`, its name or its place, as fits most keys."""
    keys, readings = {*keys}, [usual, labels, range(len(labels))]
    fits = [len(keys.intersection(reading)) for reading in readings]
    best, *rivals = (reading for reading, fit in zip(readings, fits, strict=True) if fit == max(fits))
    if keys and not max(fits):
        raise CasinoError(
            f"the table has {shown(min(keys, key=str))}, which is none of the {what} {shown(labels)}; "
            "use those"
        )
    if warns and any(
        one != other and keys & {one, other}
        for rival in rivals
        for one, other in zip(best, rival, strict=True)
    ):
        taken = "names" if [*best] == [*labels] else "places"
        doubt(
            f"The table's {what} could be their names or their places in game.{what}, "
            f"and were read as {taken}. "
            "To leave no doubt, pass a function of the state that returns an action's name."
        )
    return best


def _by_keys(table: Mapping[Any, Any], names: Sequence[Any]) -> Lookup:
    """Indexing a defaultdict would add to it."""
    default, cells = _default_of(table, None), Lookup()
    for state, name in enumerate(names):
        if (cell := _plain(table.get(name, default))) is not None:
            cells[state, ANY, ANY] = key_of(cell) if np.isscalar(cell) else cell
    cells.defaulted = tuple(state for state, _, _ in cells if names[state] not in table)
    return cells


def _by_places(table: Any, game: Game, is_per_action: bool | None, observed: Sequence[Any] = ()) -> Lookup:
    """An array by state, by time and state, or with an axis for each part of states that are tuples."""
    count, horizon, states = len(game.states), game._world.steps, game.dynamics.shown
    if not isinstance(table, (list, tuple, np.ndarray)):
        raise CasinoError(
            f"{shown(table)} is not a policy for {game.name}; pass a function of the state, time and total, "
            f"an array with a row for each of its {count:,} states, a model, or Greedy(q_values)"
        )
    is_list = not isinstance(table, np.ndarray)
    is_ragged = is_list and (len(table) == count or len({*map(np.shape, table)}) > 1)
    array = np.fromiter(table, object) if is_ragged else np.asarray(table)
    shapes = [array.shape[:-1]] if array.shape[-1:] == (len(game.actions),) else []
    shapes += [array.shape] if is_ragged or not is_per_action else []
    playable = np.flatnonzero(game.dynamics.allowed.any(axis=1)).tolist()
    for shape in shapes:
        if shape == (count,):
            rows = observed if {*observed} == {*range(count)} else range(count)
            return Lookup({(at, ANY, ANY): key_of(array[rows[at]]) for at in playable})
        if len(shape) == 2 and {shape, shape[::-1]} & {(horizon, count), (horizon + 1, count)}:
            if shape[0] == shape[1]:
                doubt("The array has as many times as states, and was read as array[time, state].")
            by_time = array if shape[1] == count else array.swapaxes(0, 1)
            return Lookup({(at, t, ANY): key_of(by_time[t, at]) for at in playable for t in range(horizon)})
        if all(np.shape(states[at]) == (len(shape),) and np.less(states[at], shape).all() for at in playable):
            return Lookup({(at, ANY, ANY): key_of(array[tuple(map(int, states[at]))]) for at in playable})
    raise CasinoError(
        f"the table has the shape {array.shape}; give a row for each of the {count:,} states, "
        f"or for each of the {horizon:,} times and each state"
    )
