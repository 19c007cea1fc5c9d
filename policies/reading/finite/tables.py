"""The arrays, dicts and DataFrames in which users keep a policy for a game."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from casino_env import CasinoError, Game
from casino_env.common.checks import blamed_on, shown
from policies.reading.readers import ActionProbabilities, Greedy, array_of
from policies.tables.actions import ANY, Lookup


def by_state(table: Any, game: Game) -> Lookup:
    """Labels are the game's own. An array has its rows in the order of the game's states."""
    if hasattr(table, "iloc"):
        table = dict(table.iterrows()) if table.ndim == 2 else table.to_dict()
    if isinstance(table, Mapping):
        if strange := [state for state in table if state not in game.dynamics.state_number]:
            raise CasinoError(
                f"{game.name} has no state {shown(strange[0])}; label the table with game.states"
            )
        has_default = hasattr(table, "__missing__")
        return Lookup(
            {(state, ANY, ANY): table[state] for state in game.states if has_default or state in table}
        )
    if not isinstance(table, (list, tuple, np.ndarray)) or len(table) != len(game.states):
        raise CasinoError(
            f"{shown(table)} is not a policy for {game.name}; pass a function of the state, time and total, "
            f"an array with a row for each of its {len(game.states):,} states, a model, or Greedy(q_values)"
        )
    return Lookup({(state, ANY, ANY): row for state, row in zip(game.states, table, strict=True)})


def in_the_games_order(agent: Any, game: Game) -> Any:
    """A reader's table as an array by the numbers of the game's states and actions."""
    if (table := array_of(agent)) is None:
        return agent
    if hasattr(table, "iloc"):
        with blamed_on(
            "reading the table's labels", "label its rows with game.states and its columns with game.actions"
        ):
            by_state = table if table.ndim == 2 else table.unstack()
            table = by_state.loc[list(game.states), list(game.actions)].to_numpy()
    if len(table) != len(game.states):
        raise CasinoError(
            f"the table has {len(table):,} rows; give one for each of the {len(game.states):,} states"
        )
    return Greedy(table) if isinstance(agent, Greedy) else ActionProbabilities(table)
