"""What a model remembers of its inputs, and which envs that rules out."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from gymnasium import spaces
from gymnasium.utils.env_checker import data_equivalence

from casino_env import CasinoEnv, CasinoError, Scenario
from casino_env.common.arrays import Array
from casino_env.common.checks import blame, shown
from casino_env.common.labels import by_state
from casino_env.envs.config import OBSERVATIONS, SCALED_COLUMNS, EnvConfig, Scaled
from casino_env.problem import world_of
from policies.reading.agent_policy import PASS_THE_ENV, AgentReading, space_of
from policies.reading.readers import last_inputs, last_original_inputs
from policies.reading.wrappers import Pickler, flatten_batch

TELLING = 8  # This many observations with the parity of a clock are no coincidence.


def last_plain_inputs(model: Any, normalized: bool) -> Any:
    """Return the last batch from before any `VecNormalize`. Refuses a model whose normalizer is missing."""
    last = last_inputs(model)
    original = last_original_inputs(model)
    if normalized:
        return original
    if hasattr(model, "replay_buffer"):  # These keep an original with or without a normalizer.
        if last is None:
            return original
        return last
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
    """Return the unwrapped game whose observations mean what the model's did, and whether that is certain."""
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
        config = EnvConfig(scenario, "utility", observation, encoding=encoding)
        if fits(config.observation_space()):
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
    """Return the last observations, if both they and the bounds could be an unwrapped casino's."""
    if not isinstance(space, spaces.Box) or len(space.shape) != 1:
        _refuse(f"it reads {space}, which the casino does not give")
    bounds = np.append(space.low, space.high)
    whole = np.isfinite(bounds).all() and is_whole(bounds)
    if not whole or space.low[0] >= 0 or space.low[1:].any():
        _refuse(f"its inputs have the bounds {space.low} to {space.high}, which no casino has")
    if last is None:
        rows = np.zeros((0, *space.shape))
    else:
        rows = np.asarray(last)
    bad = (rows != np.round(rows)).any(axis=1)
    if bad.any():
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
    advice = "use the scenario that it was trained on"
    if fix == "env":
        advice = PASS_THE_ENV
    raise CasinoError(f"the model cannot be scored on these observations: {cause}; {advice}")


SUBCLASS_STEPS = 2000
PLAYED_STRETCHES, STRETCH = 16, 16  # An action is repeated, so that play gets far.


def check_table(array: Any, policy: AgentReading) -> None:
    space = policy.shown_space
    if isinstance(space, spaces.Discrete) and (rows := len(by_state(array))) != space.n:
        raise CasinoError(
            f"the table has {rows:,} rows and the env has {space.n:,} states; "
            "pass the env that it was learned on"
        )


def check_inputs(model: Any, policy: AgentReading, trained: EnvConfig, normalized: bool) -> None:
    """Refuse an env that cannot be the one that the model was trained on."""
    stack = policy.stack
    if not stack.inner_layers:
        if normalized and model.observation_space == trained.observation_space():
            return
        config, _ = config_of(
            model, trained.scenario, trained.observation, normalized or bool(stack.normalizer)
        )
        if (config.encoding, config.columns) != (trained.encoding, trained.columns):
            raise CasinoError(
                f"the model reads {model.observation_space} and the env gives {trained.observation_space()}; "
                f"{PASS_THE_ENV}"
            )
        return
    expected, given = model.observation_space, policy.shown_space
    if spaces.flatdim(expected) != spaces.flatdim(given) or expected.shape != given.shape:
        raise CasinoError(f"the model reads {expected} and the env gives {given}; {PASS_THE_ENV}")
    last = last_plain_inputs(model, normalized or bool(stack.normalizer))
    if last is None or normalized:
        return
    if trained.scenario.rules.is_bounded and policy.world == world_of(trained.scenario):
        _check_seen_before(flatten_batch(last), policy)


def _check_seen_before(last: Array, policy: AgentReading) -> None:
    if not isinstance(space_of(policy.stack.inner_layers[0], "action_space"), spaces.Discrete):
        return
    played = _shown_in_play(policy)
    if not is_whole(last) and is_whole(played):
        raise CasinoError(f"the model last saw fractions, and this env shows none; {PASS_THE_ENV}")
    try:
        positions = policy.world.states("peak" in policy.columns).positions
        possible = flatten_batch(policy.look(positions).observations)
    except CasinoError:  # The wrappers cannot be read state by state, so nothing lists what they show.
        return

    def unlisted(rows: Array) -> list[Array]:
        return [row for row in rows if not np.isclose(possible, row, rtol=1e-5, atol=1e-6).all(axis=1).any()]

    strange = unlisted(np.unique(last, axis=0)[:16])
    if strange and not unlisted(np.unique(played, axis=0)):
        raise CasinoError(
            f"the model last saw {shown(strange[0])}, which this env never shows; "
            f"{PASS_THE_ENV}, and name any other scenario beside it"
        )


def _shown_in_play(policy: AgentReading) -> Array:
    """Return the observations of some random play."""
    space = space_of(policy.stack.inner_layers[0], "action_space")
    rng, rows = np.random.default_rng(0), []
    with policy.wrappers_blamed():
        replica = policy.replica(1)
        replica.reset()
        for _ in range(PLAYED_STRETCHES):
            for action in np.repeat(space.start + rng.integers(space.n), STRETCH):
                replica.step(np.full(replica.count, action))
                rows.append(flatten_batch(replica.observe())[:1])
    return np.concatenate(rows)


def check_plays_as_the_casino(env: CasinoEnv) -> None:
    """A subclass may set arguments, log, or change rewards.

    A copy of it must otherwise play as the casino does.
    """
    overridden = [
        name for name in vars(CasinoEnv) if getattr(type(env), name) is not getattr(CasinoEnv, name)
    ]
    if not any(callable(getattr(CasinoEnv, name)) and name != "__init__" for name in overridden):
        return
    fix = "put such changes in a gymnasium.Wrapper around it"
    pickler = Pickler([env])
    pickled = pickler.dumps([vars(env)], type(env).__name__)
    plays = []
    for kind in (type(env), CasinoEnv):
        twin = object.__new__(kind)
        vars(twin).update(pickler.loads(pickled, [twin], _seeded)[0])
        twin._set_up(env.config)
        with blame(f"playing a copy of {type(env).__name__}", fix):
            plays.append(_play_seeded(twin))
    if not data_equivalence(plays[0], plays[1]):
        raise CasinoError(
            f"{type(env).__name__} changes the casino's observations, actions or episodes; {fix}"
        )


def _seeded(kind: type) -> Any:
    if kind is np.random.Generator:
        return np.random.default_rng(0)
    return kind(0)


def _play_seeded(env: CasinoEnv) -> tuple[Any, ...]:
    """Return the observations and episode ends of some play that mostly bets."""
    seen = [env.reset(seed=0)[0]]
    for bets in np.random.default_rng(1).random(SUBCLASS_STEPS) < 0.98:
        observation, _, terminated, truncated, _ = env.step(int(bets))
        seen += [observation, bool(terminated), bool(truncated)]
        if terminated or truncated:
            seen.append(env.reset()[0])
    return tuple(seen)
