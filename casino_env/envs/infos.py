"""The info of a step that truncates an episode."""

import math


class NoExit(dict[str, object]):
    """It has no `exit_wealth` or `peak`, but indexing those keys gives nan.

    stable-baselines3's monitors index their `info_keywords` at every episode's end, truncated or not.
    """

    __slots__ = ()

    def __missing__(self, key: str) -> float:
        if key not in ("exit_wealth", "peak"):
            raise KeyError(key)
        return math.nan

    def copy(self) -> "NoExit":
        return NoExit(self)
