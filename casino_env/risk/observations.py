"""An env's observations, with the time and the total so far added."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from casino_env.common.arrays import Array
from casino_env.common.checks import CasinoError

LARGEST = 20.0  # No feature of a time or a total is larger.
KEY = "time_and_total"


class Augmented:
    """Vectors and one-hot states get three more entries. A `Dict`, or an image, gets one more key.

    The entries are ln(1 + time) / 2, the share of the horizon that has passed as −1 to 1, and asinh(total) /
    2. The upper bound of the second is the horizon, so that a saved model records it.
    """

    def __init__(self, inner: spaces.Space, horizon: int | None) -> None:
        self._inner, self._horizon = inner, horizon
        low, high = np.array([[0, -1, -LARGEST], [LARGEST, horizon or 0, LARGEST]], dtype=np.float32)
        self._is_flat = isinstance(inner, spaces.Discrete) or (
            isinstance(inner, spaces.Box) and len(inner.shape) < 2
        )
        self.space: spaces.Space
        if self._is_flat:
            flat: Any = spaces.flatten_space(inner)
            self.space = spaces.Box(
                np.append(flat.low, low).astype("f"), np.append(flat.high, high).astype("f")
            )
        elif isinstance(inner, spaces.Box):
            self.space = spaces.Dict({"observation": inner, KEY: spaces.Box(low, high)})
        elif isinstance(inner, spaces.Dict) and KEY not in inner.spaces:
            self.space = spaces.Dict({**inner.spaces, KEY: spaces.Box(low, high)})
        else:
            raise CasinoError(
                f"a risk reward takes Box, Discrete and Dict observations, not {inner}; "
                "put gymnasium.wrappers.FlattenObservation below it"
            )

    def __call__(self, observations: Any, time: Array, total: Array) -> Any:
        """For a batch."""
        passed = np.minimum(2 * time / self._horizon - 1, 1) if self._horizon else 0 * time
        added = np.column_stack([np.log1p(time) / 2, passed, np.arcsinh(total) / 2]).astype(np.float32)
        if not self._is_flat:
            return (
                dict(observations) if isinstance(observations, dict) else {"observation": observations}
            ) | {KEY: added}
        if not isinstance(self._inner, spaces.Discrete):
            return np.hstack([np.reshape(observations, (len(added), -1)), added], dtype=np.float32)
        joined = np.zeros((len(added), self._inner.n + 3), dtype=np.float32)
        joined[np.arange(len(added)), np.ravel(observations).astype(int) - self._inner.start] = 1
        joined[:, -3:] = added
        return joined

    def each(self, observations: Sequence[Any], time: Array, total: Array) -> list[Any]:
        """For a list of single observations."""
        batch: Any = observations
        if isinstance(observations[0], dict):
            batch = {key: [one[key] for one in observations] for key in observations[0]}
        joined = self(batch, time, total)
        if self._is_flat:
            return list(joined)
        return [{key: part[row] for key, part in joined.items()} for row in range(len(observations))]

    def one(self, observation: Any, time: float, total: float) -> Any:
        return self.each([observation], np.array([time]), np.array([total]))[0]


def behind_a_risk_reward(space: spaces.Space, states: int) -> Augmented | None:
    """What gave this space to a `Discrete` one, if a risk reward did."""
    if not isinstance(space, spaces.Box) or space.shape != (states + 3,) or not 0 <= space.high[-2] < 2**31:
        return None
    augmented = Augmented(spaces.Discrete(states), int(space.high[-2]) or None)
    return augmented if augmented.space == space else None


def positions_shown(observations: Array) -> Array:
    """The state numbers, times and totals in a batch of a `Discrete` space's augmented observations."""
    time = np.expm1(2.0 * observations[:, -3]).round()
    return np.stack([observations[:, :-3].argmax(axis=1), time, totals_shown(observations)])


def totals_shown(observations: Array) -> Array:
    return np.sinh(2 * observations[..., -1].astype(float))
