"""An env's arguments, checked once and then frozen."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self, TypedDict

import numpy as np
from gymnasium import spaces

from casino_env.common.checks import CasinoError, check_keywords, choice, shown, whole
from casino_env.cpt.objective import Objective
from casino_env.cpt.preferences import Preferences, check_gradient
from casino_env.envs.encodings import ENCODINGS, Discrete, Encoding
from casino_env.walk.rules import MAX_RULE, SAFETY_CAP, HouseRules
from casino_env.walk.scenarios import SETTING_KEYS, Scenario, get_scenario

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

    # Each is the name of a module in `aids`. They act in this order.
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


def observed(rules: HouseRules, observation: str) -> tuple[str, ...]:
    """The names of the observation's entries, in order."""
    drawdown = choice("observation", observation, OBSERVATIONS) == "drawdown"
    entries = ("wealth", "time") if rules.deadline else ("wealth",)
    return (*entries, "peak") if drawdown else entries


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
        practice = _checked_practice(given.get("practice"))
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

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return observed(self.scenario.rules, self.observation)

    @property
    def cap(self) -> int:
        """The number of bets after which an episode is truncated."""
        return NEVER if self.scenario.rules.is_bounded else self.safety_cap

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
        columns = observed(self.scenario.rules, "drawdown") if self.values_peak else self.columns
        return Discrete(columns, self.low, self.high, self.scenario.rules.deadline)

    def observation_space(self) -> spaces.Space:
        return self.encoder.space()

    def real(self, scenario: Scenario) -> "EnvConfig":
        """The env of `scenario` with these observations and no training aid."""
        cap = self.safety_cap if self.encoding == "discrete" else SAFETY_CAP  # State numbers end there.
        return EnvConfig(scenario, self.reward, self.observation, encoding=self.encoding, safety_cap=cap)


def _checked_practice(practice: Any) -> PracticeOptions | None:
    if isinstance(practice, PracticeOptions):
        return practice
    if practice not in (None, False, True):
        raise CasinoError(f"practice is {shown(practice)}; use True, False or a PracticeOptions")
    return PracticeOptions() if practice else None
