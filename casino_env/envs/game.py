"""What the three env interfaces share: checked arguments, spaces and the numbering of states."""

import inspect
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from casino_env.checks import CasinoError, check_keywords, choice, shown, whole
from casino_env.envs.encodings import ENCODINGS, STATE, Discrete
from casino_env.envs.rewards import REWARDS, STATIONARY, Payout
from casino_env.envs.starts import checked_states
from casino_env.meter import meter_for, note_model_use
from casino_env.rules import MAX_RULE, SAFETY_CAP, HouseRules
from casino_env.scenarios import SETTING_KEYS, Scenario, get_scenario
from casino_env.seeding import stream

if TYPE_CHECKING:
    from casino_env.envs.transitions import Transitions

OBSERVATIONS = ("wealth", "drawdown")
ESTIMATES = ("exits", "tally")
RENDER_MODES = ("ansi", "rgb_array")
NEVER = 2**62
EXITS_MEMORY, TALLY_MEMORY, PRACTICE_MEMORY = 20_000, 1000, 100
PRACTICE_MEMORY_PER_LANE = 3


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
        encoding: str = "raw",
        practice: bool = False,
        estimate: str | None = None,
        reward_memory: int | None = None,
        safety_cap: int = SAFETY_CAP,
        max_episode_steps: int | None = None,
        **overrides: Any,
    ) -> None:
        own = [name for name in inspect.signature(Game).parameters if name != "overrides"]
        check_keywords(overrides, [*own, *SETTING_KEYS])
        self.scenario = get_scenario(scenario, **overrides)
        rules = self.scenario.rules
        self.reward = choice("reward", reward, REWARDS)
        self.observation, self.columns = observation, observed(rules, observation)
        self.render_mode = render_mode and choice("render_mode", render_mode, RENDER_MODES)
        if practice not in (False, True):
            raise CasinoError(f"practice is {shown(practice)}; use True or False")
        if practice and estimate == "exits":
            raise CasinoError("exploring starts would bias a count of exits; leave estimate out")
        self.practice = bool(practice)
        self.has_tally = choice("estimate", estimate or "exits", ESTIMATES) == "tally" or self.practice
        self._reward_memory = None if reward_memory is None else whole("reward_memory", reward_memory, 1)
        self.safety_cap = whole("safety_cap", safety_cap, 1, MAX_RULE)
        unlimited = max_episode_steps in (None, -1)
        self.max_episode_steps = None if unlimited else whole("max_episode_steps", max_episode_steps, 1)
        self.cap = NEVER if rules.is_bounded else self.safety_cap
        self.low, self.high = rules.wealth_range(self.safety_cap)
        self.encoding = choice("encoding", encoding, ENCODINGS)
        self.encoder = ENCODINGS[encoding](self.columns, self.low, self.high, rules.deadline)
        self.meter = meter_for(scenario)
        self.numbering = Discrete(self.columns, self.low, self.high, rules.deadline)

    def real(self, scenario: Scenario) -> "Game":
        """The game of `scenario` with these observations and no training aid."""
        cap = self.safety_cap if self.encoding == "discrete" else SAFETY_CAP  # State numbers end there.
        return Game(scenario, self.reward, self.observation, encoding=self.encoding, safety_cap=cap)

    def observation_space(self) -> spaces.Space:
        return self.encoder.space()

    def reward_memory(self, lanes: int) -> int:
        if self._reward_memory is not None:
            return self._reward_memory
        if self.practice:
            # An agent on few lanes changes in few steps, and overshoots if the reward lags behind her.
            return min(PRACTICE_MEMORY_PER_LANE * lanes, PRACTICE_MEMORY)
        return TALLY_MEMORY if self.has_tally else EXITS_MEMORY

    def payout(self, lanes: int) -> Payout:
        if self.has_tally:
            from casino_env.envs.tally import TallyPayout  # It needs numba, which a plain env does without.

            return TallyPayout(self, lanes)
        return Payout(self, lanes)

    def generator(self, seed: int) -> np.random.Generator:
        """The stream of the coins. v0's is the one that Gymnasium makes, which an agent can foresee."""
        seed = whole("seed", seed, 0, 2**128)
        return stream(seed, "casino") if self.has_tally else np.random.default_rng(seed)


class ShowsGame:
    """The attributes that all three interfaces have."""

    game: Game
    render_mode: Any

    def _show(self, game: Game) -> None:
        self.game = game
        self.scenario, self.reward, self.render_mode = game.scenario, game.reward, game.render_mode

    def encode(self, wealth: ArrayLike, time: ArrayLike | None = None, peak: ArrayLike | None = None) -> Any:
        """The observation of a state, or a batch for arrays. Time and peak default to the least possible."""
        given = {"wealth": wealth, "time": time, "peak": peak}
        observations = self.game.encoder.encode(checked_states(self.game, given, may_be_over=True))
        if any(np.ndim(value) for value in given.values() if value is not None):
            return observations
        return observations[0] if observations.ndim > 1 else int(observations[0])

    def decode(self, observation: ArrayLike) -> dict[str, Any]:
        """The `wealth`, and `time` and `peak` if shown, of an observation or a batch."""
        space = self.game.observation_space()
        given = np.asarray(observation)
        alone = given.shape == space.shape
        try:
            states = self.game.encoder.decode(given[None] if alone else given)
        except (ValueError, TypeError, LookupError):
            raise CasinoError(f"{shown(observation)} is not in {space}; pass the env's observation") from None
        named = {name: states[STATE.index(name)] for name in self.game.columns}
        return {name: int(values[0]) for name, values in named.items()} if alone else named

    @cached_property
    def P(self) -> "Transitions":
        """`P[state][action]` lists (probability, next state, reward, terminated), as FrozenLake's does."""
        from casino_env.envs.transitions import NoTransitions, transitions

        if self.game.encoding != "discrete" or self.reward not in STATIONARY:
            raise NoTransitions(
                "P needs encoding='discrete' and the reward 'utility' or 'wealth'; "
                "the CPT rewards change as the agent does"
            )
        note_model_use(self.game)
        return transitions(self.game)
