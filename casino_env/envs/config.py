"""An env's arguments, its encodings of a state, and the checks of the starts and actions that it is given."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self, TypedDict

import numpy as np
from gymnasium import spaces

from casino_env.common.arrays import Array
from casino_env.common.checks import CasinoError, check_keywords, check_options, choice, shown, whole
from casino_env.cpt.objective import Objective
from casino_env.cpt.preferences import Preferences, check_gradient
from casino_env.walk.rules import MAX_RULE, SAFETY_CAP, HouseRules
from casino_env.walk.scenarios import SETTING_KEYS, Scenario, get_scenario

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
        """Return a batch of observations."""

    @abstractmethod
    def decode(self, observations: Array) -> Array:
        """Return the states of a batch of observations, with 0 for what they do not show."""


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
    """Return the columns that a batch of scaled observations shows, and its states."""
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


OBSERVATIONS = ("wealth", "drawdown")
STATIONARY = ("utility", "wealth")  # The rewards that do not follow the agent's play.
REWARDS = ("cpt", "cpt-dense", *STATIONARY)
ESTIMATES = ("exits", "tally")
RENDER_MODES = ("ansi", "rgb_array")
NEVER = 2**62
MAX_TALLY_STATES = 2**22
DEFAULTS = {"reward": "cpt", "encoding": "raw"}
PRACTICE_DEFAULTS = {"reward": "cpt-dense", "encoding": "scaled"}


@dataclass(frozen=True, kw_only=True)
class PracticeOptions:
    """A switch for each training aid of practice mode. `practice=True` has them all on.

    Args:
        exploring_starts: Start half of the episodes away from the initial state.
        delayed_first_bet: Under a deadline, do not offer the first bet until it is worth making.
        assumed_entry: Compute the reward for a probability of making the first bet that avoids local optima.
        clipping: Clip the huge rewards of very rare states.
        cvar_warm_up: Under CVaR, start from the unweighted reward.
        pooled_tails: Where no rule limits wealth, estimate the stop probabilities of far states together.
        short_memory: Let the reward follow the agent's play faster, most of all with few environments.

    Example:
        >>> env = CasinoEnv(practice=PracticeOptions(clipping=False))
    """

    exploring_starts: bool = True
    delayed_first_bet: bool = True
    assumed_entry: bool = True
    clipping: bool = True
    cvar_warm_up: bool = True
    pooled_tails: bool = True
    short_memory: bool = True

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value not in (False, True):
                raise CasinoError(f"{name} is {shown(value)}; use True or False")


class ScenarioSettings(TypedDict, total=False):
    """The keyword arguments that replace a setting of an env's scenario."""

    deadline: int | None
    max_win: int | None
    max_loss: int | None
    win_probability: float
    preferences: str | Preferences
    alpha_gain: float
    alpha_loss: float
    delta_gain: float
    delta_loss: float
    loss_aversion: float
    weighting: Any
    utility: Any
    peak_weight: float
    reference: float


def observed(rules: HouseRules, observation: str) -> tuple[str, ...]:
    """Return the names of the observation's entries, in order."""
    drawdown = choice("observation", observation, OBSERVATIONS) == "drawdown"
    if rules.deadline:
        entries: tuple[str, ...] = ("wealth", "time")
    else:
        entries = ("wealth",)
    if drawdown:
        return (*entries, "peak")
    return entries


@dataclass(frozen=True)
class EnvConfig:
    """The fields are the arguments of `CasinoEnv`. `checked` makes one from a user's input."""

    scenario: Scenario
    reward: str = "cpt"
    observation: str = "wealth"
    render_mode: str | None = None
    encoding: str = "raw"
    practice: PracticeOptions | None = None
    estimate: str = "exits"
    reward_memory: int | None = None
    safety_cap: int = SAFETY_CAP
    max_episode_steps: int | None = None

    @classmethod
    def checked(cls, scenario: str | Scenario | Mapping[str, Any] | None = None, **given: Any) -> Self:
        """`given` holds other fields, and any `ScenarioSettings`."""
        if isinstance(scenario, Mapping) and "rules" in scenario:  # `EnvSpec.to_json` makes dicts of these.
            parts = Preferences(**scenario["preferences"]), HouseRules(**scenario["rules"])
            scenario = Scenario(*parts, scenario["name"])
        if isinstance(given.get("practice"), Mapping):
            check_keywords(given["practice"], [field.name for field in fields(PracticeOptions)])
            given["practice"] = PracticeOptions(**given["practice"])
        if isinstance(scenario, Mapping):  # RLlib passes all the arguments as one dict.
            return cls.checked(**{**given, **scenario})
        own = [field.name for field in fields(cls)]
        check_keywords(given, [*own, *SETTING_KEYS])
        settings = {key: value for key, value in given.items() if key in SETTING_KEYS}
        practice = _read_practice(given.get("practice"))
        for name, default in (PRACTICE_DEFAULTS if practice else DEFAULTS).items():
            if given.get(name) is None:
                given[name] = default
        unchecked = cls(
            get_scenario(scenario, **settings), **{key: given[key] for key in own if key in given}
        )
        estimate = given.get("estimate") or "tally"
        if practice and estimate == "exits":
            raise CasinoError("exploring starts would bias a count of exits; leave estimate out")
        if unchecked.reward not in STATIONARY:
            check_gradient(unchecked.scenario.preferences)
        memory, limit = unchecked.reward_memory, unchecked.max_episode_steps
        config = cls(
            scenario=unchecked.scenario,
            reward=choice("reward", unchecked.reward, REWARDS),
            observation=choice("observation", unchecked.observation, OBSERVATIONS),
            render_mode=unchecked.render_mode and choice("render_mode", unchecked.render_mode, RENDER_MODES),
            encoding=choice("encoding", unchecked.encoding, ENCODINGS),
            practice=practice,
            estimate=choice("estimate", estimate, ESTIMATES),
            reward_memory=None if memory is None else whole("reward_memory", memory, 1),
            safety_cap=whole("safety_cap", unchecked.safety_cap, 1, MAX_RULE),
            max_episode_steps=None if limit in (None, -1) else whole("max_episode_steps", limit, 1),
        )
        if not practice and not given.get("estimate") and config.tracked.space().n > MAX_TALLY_STATES:
            return replace(config, estimate="exits")
        return config

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is computed from the arguments."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return observed(self.scenario.rules, self.observation)

    @property
    def cap(self) -> int:
        """The number of bets after which an episode is truncated."""
        if self.scenario.rules.is_bounded:
            return NEVER
        return self.safety_cap

    @cached_property
    def low(self) -> int:
        return self.scenario.rules.wealth_range(self.safety_cap)[0]

    @cached_property
    def high(self) -> int:
        return self.scenario.rules.wealth_range(self.safety_cap)[1]

    @cached_property
    def encoder(self) -> Encoding:
        return ENCODINGS[self.encoding](self.columns, self.low, self.high, self.scenario.rules.deadline)

    @cached_property
    def numbering(self) -> Discrete:
        return Discrete(self.columns, self.low, self.high, self.scenario.rules.deadline)

    @cached_property
    def objective(self) -> Objective:
        return Objective(self.scenario.preferences, np.arange(self.low, self.high + 1))

    @property
    def values_peak(self) -> bool:
        return self.scenario.preferences.peak_weight > 0

    @cached_property
    def tracked(self) -> Discrete:
        """The numbering of all that the env must follow: what is observed, and a peak that is valued."""
        if self.values_peak:
            columns = observed(self.scenario.rules, "drawdown")
        else:
            columns = self.columns
        return Discrete(columns, self.low, self.high, self.scenario.rules.deadline)

    def observation_space(self) -> spaces.Space:
        return self.encoder.space()

    def real(self, scenario: Scenario) -> "EnvConfig":
        """Return the env of `scenario` with these observations and no training aid."""
        if self.encoding == "discrete":  # State numbers end there.
            cap = self.safety_cap
        else:
            cap = SAFETY_CAP
        return EnvConfig(scenario, self.reward, self.observation, encoding=self.encoding, safety_cap=cap)


def _read_practice(practice: Any) -> PracticeOptions | None:
    if isinstance(practice, PracticeOptions):
        return practice
    if practice not in (None, False, True):
        raise CasinoError(f"practice is {shown(practice)}; use True, False or a PracticeOptions")
    if not (practice):
        return None
    return PracticeOptions()


def is_possible(wealth: Array, time: Array, peak: Array) -> Array:
    """Tell whether `time` bets can climb to `peak`, no higher, and end at `wealth`."""
    return (peak >= np.maximum(wealth, 0)) & (2 * peak - wealth <= time) & ((wealth + time) % 2 == 0)


def read_start(options: Mapping[str, Any] | None, config: EnvConfig, num_envs: int) -> Array | None:
    """Return the states that the options of `reset` ask for, with shape (3, num_envs).

    None if they ask for none.
    """
    if not options:
        return None
    check_options(options, STATE)
    if not options.keys() & set(STATE):
        return None
    states = read_states(config, options)
    if states.shape[1] not in (1, num_envs):
        raise CasinoError(
            f"got {states.shape[1]} starting states for {num_envs} envs; give one, or one for each"
        )
    return np.broadcast_to(states, (3, num_envs))


def read_states(config: EnvConfig, given: Mapping[str, Any], may_be_over: bool = False) -> Array:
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


def read_action(action: Any) -> int:
    """0 or 1, from an integer, or from an array or a tensor that holds one."""
    holds_one = hasattr(action, "item") and (not action.shape or set(action.shape) == {1})
    value = action.item() if holds_one else action
    if not isinstance(value, int) or value not in (0, 1):
        raise CasinoError(f"the action is {shown(action)}; use the integer 0 to stop or 1 to bet")
    return int(value)


def read_actions(actions: Any, num_envs: int) -> Array:
    """Return an integer for each env, from shape (n,) or (n, 1). The caller checks that they are 0 or 1."""
    if type(actions) is not np.ndarray:
        actions = np.asarray(actions.cpu() if hasattr(actions, "cpu") else actions)
    if actions.shape not in ((num_envs,), (num_envs, 1)) and (actions.shape, num_envs) != ((), 1):
        raise CasinoError(f"got actions of shape {actions.shape}; give one for each of {num_envs} envs")
    if actions.dtype.kind not in "iub":
        raise CasinoError(f"the actions are {shown(actions)}; use the integers 0 to stop and 1 to bet")
    return actions.reshape(num_envs)
