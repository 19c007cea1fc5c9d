"""The three ways to show a state to an agent. Arrays of states have shape (3, n): wealth, time, peak."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces

from casino_env.common.arrays import Array

STATE = ("wealth", "time", "peak")


class Encoding(ABC):
    """Shows the `columns` of the state. Wealth runs from `low` to `high`."""

    def __init__(self, columns: tuple[str, ...], low: int, high: int, deadline: int | None) -> None:
        self.columns, self.deadline = columns, deadline
        self.rows = np.array([STATE.index(name) for name in columns])
        self.lowest = np.array([low, 0, 0])
        self.highest = np.array([high, deadline or 0, high * ("peak" in columns)])

    @abstractmethod
    def space(self) -> spaces.Space: ...

    @abstractmethod
    def encode(self, states: Array) -> Array:
        """A batch of observations."""

    @abstractmethod
    def decode(self, observations: Array) -> Array:
        """The states of a batch of observations, with 0 for what they do not show."""


class Raw(Encoding):
    """The plain numbers."""

    def space(self) -> spaces.Box:
        low, high = (bound[self.rows].astype(np.float32) for bound in (self.lowest, self.highest))
        return spaces.Box(low, high)

    def encode(self, states: Array) -> Array:
        return np.ascontiguousarray(states[self.rows].T, dtype=np.float32)

    def decode(self, observations: Array) -> Array:
        states = np.zeros((3, len(observations)), dtype=np.int64)
        states[self.rows] = observations.T
        return states


class Discrete(Encoding):
    """One number: (peak · (deadline + 1) + time) · wealths + wealth − low."""

    @property
    def sizes(self) -> Array:
        return self.highest - self.lowest + 1

    @property
    def strides(self) -> Array:
        """What one unit of wealth, time and peak adds to the number."""
        return np.cumprod([1, *self.sizes[:-1]]) * (self.sizes > 1)

    def space(self) -> spaces.Discrete:
        return spaces.Discrete(math.prod(self.sizes.tolist()))

    def encode(self, states: Array) -> Array:
        return self.strides @ states - self.lowest[0]

    def decode(self, observations: Array) -> Array:
        digits = np.unravel_index(observations, tuple(self.sizes[::-1]))
        return np.array(digits[::-1]) + self.lowest[:, None]


class Scaled(Encoding):
    """Features of size about 1, which change fastest where the best policies do: near wealth and time 0.

    Their number tells which columns they show, and they can be decoded without knowing the casino.
    """

    WIDTHS = (5, 3, 1)  # The features of wealth, time and peak.

    def space(self) -> spaces.Box:
        near = np.arange(-2, 3).clip(self.lowest[:, None], self.highest[:, None])
        extremes = self.encode(np.column_stack([self.lowest, near, self.highest]))
        return spaces.Box(extremes.min(axis=0), extremes.max(axis=0))

    def encode(self, states: Array) -> Array:
        parts = [self.features(row, states[row]) for row in self.rows]
        return np.hstack(parts)

    def features(self, row: int, values: Array) -> Array:
        """Shape (n, features), for the wealth (row 0), the time (1) or the peak (2)."""
        size = np.log1p(np.abs(values))
        features: list[Any] = [size / 2]
        if row == 0:
            features = [np.sign(values) * size / 2, np.sign(values), values == 0, values == 1, values == -1]
        elif row == 1:
            features = [size / 2, 2 * values / (self.deadline or 1) - 1, values == 0]
        return np.column_stack(features).astype(np.float32)

    def decode(self, observations: Array) -> Array:
        return decode_scaled(observations)[1]


def decode_scaled(observations: Array) -> tuple[tuple[str, ...], Array]:
    """The columns that a batch of scaled observations shows, and its states."""
    columns = SCALED_COLUMNS[observations.shape[1]]
    states = np.zeros((3, len(observations)), dtype=np.int64)
    first = 0
    for name in columns:
        row = STATE.index(name)
        feature = observations[:, first].astype(float)
        states[row] = np.round(np.sign(feature) * np.expm1(2 * np.abs(feature)))
        first += Scaled.WIDTHS[row]
    return columns, states


SCALED_COLUMNS = {
    sum(Scaled.WIDTHS[STATE.index(name)] for name in columns): columns
    for columns in (STATE[:1], STATE[:2], STATE[::2], STATE)
}
ENCODINGS: dict[str, type[Encoding]] = {"raw": Raw, "scaled": Scaled, "discrete": Discrete}
