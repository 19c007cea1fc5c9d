"""What the three env interfaces share: checked arguments and spaces."""

from typing import Any

import numpy as np
from gymnasium import spaces

from casino_env.arrays import Array
from casino_env.checks import choice, whole
from casino_env.envs.rewards import REWARDS, Payout
from casino_env.rules import MAX_RULE, SAFETY_CAP, HouseRules
from casino_env.scenarios import Scenario, get_scenario

OBSERVATIONS = ("wealth", "drawdown")
STATE = ("wealth", "time", "peak")
RENDER_MODES = ("ansi", "rgb_array")
NEVER = 2**62


def observed(rules: HouseRules, observation: str) -> tuple[str, ...]:
    """The names of the observation's entries, in order."""
    drawdown = choice("observation", observation, OBSERVATIONS) == "drawdown"
    return ("wealth",) + ("time",) * bool(rules.deadline) + ("peak",) * drawdown


class Game:
    """The arguments of an env; docs/env.md describes them."""

    def __init__(
        self,
        scenario: str | Scenario = "table-limit",
        reward: str = "cpt",
        observation: str = "wealth",
        render_mode: str | None = None,
        *,
        reward_memory: int = 20_000,
        safety_cap: int = SAFETY_CAP,
        max_episode_steps: int | None = None,
        **overrides: Any,
    ) -> None:
        self.scenario = get_scenario(scenario, **overrides)
        rules = self.scenario.rules
        self.reward = choice("reward", reward, REWARDS)
        self.observation, self.columns = observation, observed(rules, observation)
        self.render_mode = render_mode and choice("render_mode", render_mode, RENDER_MODES)
        self.reward_memory = whole("reward_memory", reward_memory, 1)
        safety_cap = whole("safety_cap", safety_cap, 1, MAX_RULE)
        unlimited = max_episode_steps in (None, -1)
        self.max_episode_steps = None if unlimited else whole("max_episode_steps", max_episode_steps, 1)
        self.cap = NEVER if rules.is_bounded else safety_cap
        self.low, self.high = rules.wealth_range(safety_cap)

    def real(self, scenario: Scenario) -> "Game":
        """The game of `scenario` with these observations and no training aid."""
        return Game(scenario, self.reward, self.observation, reward_memory=self.reward_memory)

    def observe(self, states: Array) -> Array:
        """The observations of `states`, which has shape (3, n): wealth, time and peak."""
        rows = [STATE.index(name) for name in self.columns]
        return np.ascontiguousarray(states[rows].T, dtype=np.float32)

    def observation_space(self) -> spaces.Box:
        highs = {"wealth": self.high, "time": self.scenario.rules.deadline, "peak": self.high}
        low = np.array([self.low, 0, 0][: len(self.columns)], dtype=np.float32)
        return spaces.Box(low, np.array([highs[name] for name in self.columns], dtype=np.float32))

    def payout(self, lanes: int) -> Payout:
        return Payout(self.scenario, self.reward, self.low, self.high, self.reward_memory, lanes)
