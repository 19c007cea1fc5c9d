"""Reading envs that releases 1.0 and 1.1 pickled. Their parts load as plain records, and are converted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from casino_env.common.arrays import Array
from casino_env.walk.rules import MAX_RULE, SAFETY_CAP


class Retired:
    """The attributes of an object whose class no longer exists."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return None  # Release 1.0 lacks some attributes of 1.1.


Game = Lanes = Payout = TallyPayout = Tally = Practice = Retired


def arguments_of(game: Retired, time_limit: int | None = None) -> dict[str, Any]:
    return {
        "scenario": game.scenario,
        "reward": game.reward,
        "observation": "drawdown" if "peak" in game.columns else "wealth",
        "render_mode": game.render_mode,
        "encoding": game.encoding or "raw",
        "practice": bool(game.practice),
        "estimate": "tally" if game.has_tally else "exits",
        "reward_memory": game.reward_memory or game._reward_memory,
        "safety_cap": game.safety_cap or (game.cap if game.cap <= MAX_RULE else SAFETY_CAP),
        "max_episode_steps": game.max_episode_steps or time_limit,
    }


def batch_arguments(batch_record: Retired) -> dict[str, Any]:
    time_limit = int(batch_record._limits[-1])  # Release 1.0 kept it only here.
    return arguments_of(batch_record.game, time_limit if time_limit < 2**31 - 1 else None)


def reward_state(payout: Retired) -> dict[str, Array]:
    """What the rewards remembered, under the keys of the checkpoint format."""
    state = _keyed("payout", payout, ("fresh", "history", "due", "per_bet", "per_exit"))
    if payout.tally:
        state |= _keyed("tally", payout.tally, ("fresh", "recent", "total", "steps"))
    if payout.practice:
        state |= _keyed("practice", payout.practice, ("pool", "is_waiting", "best_value", "best_steps"))
    return state


def batch_state(batch_record: Retired) -> dict[str, Array]:
    return _keyed("lanes", batch_record, ("state", "over", "began", "placed")) | reward_state(
        batch_record.payout
    )


def without_retired(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in attributes.items() if not isinstance(value, Retired)}


def _keyed(prefix: str, part: Retired, names: tuple[str, ...]) -> dict[str, Array]:
    return {
        f"{prefix}/{name}": np.asarray(value) for name in names if (value := getattr(part, name)) is not None
    }
