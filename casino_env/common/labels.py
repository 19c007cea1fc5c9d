"""Putting the rows and columns of a pandas table in the order that their labels mean."""

import re
from typing import Any

import numpy as np

ACTION_WORDS = dict.fromkeys(("0", "stop", "leave", "quit", "exit"), 0)
ACTION_WORDS |= dict.fromkeys(("1", "bet", "continue", "play", "gamble"), 1)


def action_named(label: Any) -> int | None:
    """0 for a label such as "Q(stop)", 1 for "bet", and None for one that names neither or both."""
    words = re.findall(r"[a-z]+|\d+", str(label).lower())
    named = {ACTION_WORDS[word] for word in words if word in ACTION_WORDS}
    if len(named) == 1:
        return named.pop()
    return None


def by_action(values: Any) -> Any:
    """Return a DataFrame's columns, or a Series' entries, in the order of the actions."""
    if not hasattr(values, "iloc"):
        return values
    labels = list(values.axes[-1])
    if all(isinstance(label, (int, np.integer)) for label in labels):
        return values.sort_index(axis=values.ndim - 1)
    is_reversed = len(labels) == 2 and (action_named(labels[0]) == 1 or action_named(labels[1]) == 0)
    if is_reversed:
        return values[labels[::-1]]
    return values


def by_state(table: Any) -> Any:
    """Return a DataFrame's rows in the order of the state numbers: by the peak, then the time, then the
    wealth.
    """
    if not hasattr(table, "iloc"):
        return table
    if table.ndim == 1:  # It has a level for the action, or a row in each cell.
        if table.index.nlevels > 1:
            table = table.unstack()
        else:
            table = table.apply(type(table))
    levels = [table.index.get_level_values(at) for at in range(table.index.nlevels)]
    numbers = [[re.findall(r"-?\d+", str(label)) for label in level] for level in levels]
    if any(len(found) != 1 for level in numbers for found in level):
        return table
    keys = [np.array(level, dtype=int)[:, 0] for level in numbers]
    speeds = [(key.min() >= 0, level.name == "peak") for key, level in zip(keys, levels, strict=True)]
    fastest_first = sorted(range(len(keys)), key=lambda at: (speeds[at], -at))
    return table.iloc[np.lexsort([keys[at] for at in fastest_first])]
