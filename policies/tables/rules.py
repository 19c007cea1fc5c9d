"""A stopping rule of our own that is written as a function."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casino_env import HouseRules
from casino_env.common.arrays import Array
from casino_env.envs.config import observed
from policies.tables.base import MemorylessPolicy


class FunctionPolicy(MemorylessPolicy):
    """`function(wealth)` may also take `time` and `peak`, and returns the stop probability."""

    def __init__(self, function: Callable[..., Any], rules: HouseRules) -> None:
        super().__init__(None)
        self._function, self._names = function, [*inspect.signature(function).parameters][1:]
        self.columns = observed(rules, "drawdown" if "peak" in self._names else "wealth")

    def stop_probability(self, wealth: ArrayLike, time: ArrayLike = 0, peak: ArrayLike = 0) -> Array:
        others = {name: time if name == "time" else peak for name in self._names}
        return np.vectorize(self._function, otypes=[float])(wealth, **others)
