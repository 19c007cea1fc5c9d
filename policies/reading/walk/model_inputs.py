"""What a stable-baselines3 model remembers of its inputs: their bounds, and the last ones that it saw."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from gymnasium import spaces

from casino_env import CasinoError, Scenario
from casino_env.common.arrays import Array
from casino_env.envs.config import OBSERVATIONS, EnvConfig
from casino_env.envs.encodings import SCALED_COLUMNS, Scaled
from policies.reading.agent_policy import PASS_THE_ENV
from policies.reading.sb3_internals import last_inputs, last_original_inputs

TELLING = 8  # This many observations with the parity of a clock are no coincidence.


def last_plain_inputs(model: Any, normalized: bool) -> Any:
    """The last batch from before any `VecNormalize`. Refuses a model whose normalizer is missing."""
    last = last_inputs(model)
    original = last_original_inputs(model)
    if normalized:
        return original
    if hasattr(model, "replay_buffer"):  # These keep an original with or without a normalizer.
        return original if last is None else last
    # With norm_obs=False they stay whole, or, in the scaled encoding, the sign of wealth does.
    is_array = isinstance(last, np.ndarray)
    unchanged = (
        last is not None
        and is_array
        and is_whole(last[:, 1:3] if is_scaled(model.observation_space) else last)
    )
    if original is not None and not unchanged:
        raise CasinoError(
            "the model was trained under VecNormalize and its statistics are missing; pass "
            "VecNormalize.load(file, env) as env=, or as normalizer= (--normalizer on the command line)"
        )
    return last


def is_whole(numbers: Array) -> bool:
    return bool((numbers == np.round(numbers)).all())


def config_of(
    model: Any, scenario: Scenario, observation: str | None, normalized: bool
) -> tuple[EnvConfig, bool]:
    """The unwrapped game whose observations mean what the model's did, and whether that is certain."""
    space = model.observation_space
    last = last_plain_inputs(model, normalized)
    if isinstance(space, spaces.Discrete):
        return _discrete_config(space, scenario), False
    if is_scaled(space):
        return _scaled_config(space, last, scenario)
    rows = _plain_rows(space, last)
    config = _config_with(lambda given: given.shape == space.shape, space, scenario, "raw")
    same_bounds = config.observation_space() == space
    if not same_bounds and space.low[0] == -1 and space.high[0] == 1:
        _refuse("its inputs run from -1 to 1, as after rescaling")
    if len(config.columns) == 2:
        _check_second_input(space, rows, config, asked_for_peak=observation == "drawdown")
    if len(config.columns) == 3 and not (_could_be_time(space, rows) and _could_be_peak(space, rows)):
        _refuse("its inputs were not wealth, time and peak")
    return config, same_bounds and bool(rows.any())


def is_scaled(space: spaces.Space) -> bool:
    if not isinstance(space, spaces.Box) or len(space.shape) != 1 or space.shape[0] not in SCALED_COLUMNS:
        return False
    return space.low[1:3].tolist() == [-1, 0] and space.high[1:3].tolist() == [1, 1] and space.low[0] < 0


def _config_with(
    fits: Callable[[Any], bool], space: spaces.Space, scenario: Scenario, encoding: str
) -> EnvConfig:
    for observation in OBSERVATIONS:
        if fits(
            (config := EnvConfig(scenario, "utility", observation, encoding=encoding)).observation_space()
        ):
            return config
    raise CasinoError(
        f"the model reads {space}, which {scenario.name} does not give; "
        f"use the scenario that it was trained on, or {PASS_THE_ENV}"
    )


def _discrete_config(space: spaces.Discrete, scenario: Scenario) -> EnvConfig:
    return _config_with(lambda given: given == space, space, scenario, "discrete")


def _scaled_config(space: spaces.Box, last: Any, scenario: Scenario) -> tuple[EnvConfig, bool]:
    config = _config_with(lambda given: given.shape == space.shape, space, scenario, "scaled")
    if last is None:
        return config, False
    of_wealth = slice(Scaled.WIDTHS[0])
    with np.errstate(all="ignore"):
        again = config.encoder.encode(config.encoder.decode(last))
    if not np.allclose(again[:, of_wealth], last[:, of_wealth], atol=1e-5):
        _refuse("it last saw features of no state, as it would behind VecNormalize or another wrapper")
    return config, True


def _plain_rows(space: spaces.Space, last: Any) -> Array:
    """The last observations, if both they and the bounds could be an unwrapped casino's."""
    if not isinstance(space, spaces.Box) or len(space.shape) != 1:
        _refuse(f"it reads {space}, which the casino does not give")
    bounds = np.append(space.low, space.high)
    whole = np.isfinite(bounds).all() and is_whole(bounds)
    if not whole or space.low[0] >= 0 or space.low[1:].any():
        _refuse(f"its inputs have the bounds {space.low} to {space.high}, which no casino has")
    rows = np.zeros((0, *space.shape)) if last is None else np.asarray(last)
    if (bad := (rows != np.round(rows)).any(axis=1)).any():
        _refuse(f"it last saw {rows[bad][0]}, as it would behind VecNormalize or another wrapper")
    return rows


def _check_second_input(space: spaces.Box, rows: Array, config: EnvConfig, asked_for_peak: bool) -> None:
    """Five bets and table limits of ±5 have the same bounds, so a peak must be shown to be one."""
    time = _could_be_time(space, rows)
    peak = _could_be_peak(space, rows)
    if not time and not peak:
        _refuse("its second input was neither the time nor the peak")
    if config.columns[1] == "time":
        if not time:
            _refuse("its second input was the peak, and this scenario would feed it the time", "scenario")
        return
    surely_time = not peak or (time and (rows[:, 0] < rows[:, 1]).sum() >= TELLING)
    if surely_time:
        _refuse("its second input was the time, and this scenario has no deadline", "scenario")
    if time and not asked_for_peak and config.observation_space() != space:
        raise CasinoError(
            "the model's second input may have been the time, and this scenario has no deadline; "
            "use the scenario that it was trained on or, if that input was the peak, "
            "say observation='drawdown'"
        )


def _could_be_time(space: spaces.Box, rows: Array) -> bool:
    wealth, time = rows[:, 0], rows[:, 1]
    possible = (np.abs(wealth) <= time) & ((wealth + time) % 2 == 0)
    return bool(space.high[1] >= max(space.high[0], -space.low[0]) and possible.all())


def _could_be_peak(space: spaces.Box, rows: Array) -> bool:
    return bool(space.high[-1] == space.high[0] and (rows[:, -1] >= np.maximum(rows[:, 0], 0)).all())


def _refuse(cause: str, fix: str = "env") -> NoReturn:
    advice = PASS_THE_ENV if fix == "env" else "use the scenario that it was trained on"
    raise CasinoError(f"the model cannot be scored on these observations: {cause}; {advice}")
