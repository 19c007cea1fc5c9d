"""Starting states that a user asks for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.checks import CasinoError, check_options, shown
from casino_env.envs.config import EnvConfig
from casino_env.envs.encodings import STATE


def is_possible(wealth: Array, time: Array, peak: Array) -> Array:
    """Whether `time` bets can climb to `peak`, no higher, and end at `wealth`."""
    return (peak >= np.maximum(wealth, 0)) & (2 * peak - wealth <= time) & ((wealth + time) % 2 == 0)


def start_in(options: Mapping[str, Any] | None, config: EnvConfig, num_envs: int) -> Array | None:
    """The states that the options of `reset` ask for, with shape (3, num_envs). None if they ask for none."""
    if not options:
        return None
    check_options(options, STATE)
    if not options.keys() & set(STATE):
        return None
    states = checked_states(config, options)
    if states.shape[1] not in (1, num_envs):
        raise CasinoError(
            f"got {states.shape[1]} starting states for {num_envs} envs; give one, or one for each"
        )
    return np.broadcast_to(states, (3, num_envs))


def checked_states(config: EnvConfig, given: Mapping[str, Any], may_be_over: bool = False) -> Array:
    """Shape (3, n). What is not given is the least possible."""
    wealth = _whole("wealth", given.get("wealth"), 0)
    peak = _whole("peak", given.get("peak"), np.maximum(wealth, 0))
    try:
        time = _whole("time", given.get("time"), 2 * peak - wealth)
        states = np.stack(np.broadcast_arrays(wealth, time, peak))
    except ValueError as error:
        if isinstance(error, CasinoError):
            raise
        raise CasinoError(
            "wealth, time and peak differ in length; give one of each for every state"
        ) from None
    wealth, time, peak = states
    rules = config.scenario.rules
    last = min(rules.deadline or 2**31 - 1, config.cap)
    inside = (wealth >= config.low) & (peak <= config.high) & (time <= last)
    passed_the_limit = (peak == rules.max_win) & (wealth < peak)
    faults = {
        "no run of ±1 bets leads there": ~is_possible(wealth, time, peak),
        "the house ends play before that": ~inside | passed_the_limit,
        "the house ends play there": (rules.ends(wealth, time) | (time >= last)) & (not may_be_over),
    }
    for fault, bad in faults.items():
        if bad.any():
            state = ", ".join(f"{name} {values[bad][0]}" for name, values in zip(STATE, states, strict=True))
            raise CasinoError(
                f"{state} is impossible: {fault}; choose a state in which the gambler can still bet"
            )
    return states


def _whole(name: str, value: Any, default: Any) -> Array:
    values = np.atleast_1d(default if value is None else value)
    numeric = values.ndim == 1 and values.dtype.kind in "iuf"
    if not numeric or not (np.abs(values) < 2**40).all() or (values != np.round(values)).any():
        raise CasinoError(f"{name} is {shown(value)}; use a whole number")
    return values.astype(np.int64)
