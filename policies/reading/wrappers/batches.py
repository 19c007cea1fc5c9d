"""Batches of observations, which may be dicts or tuples of arrays. Axis 0 counts the observations."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from casino_env.common.arrays import Array


def stacked(observations: Sequence[Any]) -> Any:
    return _combined(np.array, observations)


def joined(batches: Sequence[Any]) -> Any:
    return _combined(np.concatenate, batches)


def mapped(function: Callable[[Array], Any], batch: Any) -> Any:
    return _combined(lambda parts: function(parts[0]), [batch])


def taken(batch: Any, rows: Any) -> Any:
    return mapped(lambda array: array[rows], batch)


def flattened(batch: Any) -> Array:
    """All the numbers of each observation, with shape (observations, numbers)."""
    arrays: list[Array] = []
    mapped(arrays.append, batch)
    return np.hstack([np.reshape(array, (len(array), -1)) for array in arrays])


def _combined(combine: Callable[[Any], Any], parts: Sequence[Any]) -> Any:
    first = parts[0]
    if isinstance(first, np.ndarray):
        return combine(parts)
    if isinstance(first, Mapping):
        return {key: _combined(combine, [part[key] for part in parts]) for key in first}
    if isinstance(first, tuple):
        return tuple(_combined(combine, column) for column in zip(*parts, strict=True))
    return combine(parts)
