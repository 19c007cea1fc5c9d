"""The Gymnasium env, and what it shares with the vector envs."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Unpack

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from casino_env import stored_data
from casino_env.common.checks import CasinoError, shown, whole
from casino_env.common.seeding import stream
from casino_env.envs.config import (
    NEVER,
    RENDER_MODES,
    STATE,
    STATIONARY,
    EnvConfig,
    PracticeOptions,
    ScenarioSettings,
    is_possible,
    read_action,
    read_start,
    read_states,
)
from casino_env.envs.rendering import render
from casino_env.envs.rewards import RewardModel, unweighted_tables
from casino_env.walk.rules import SAFETY_CAP
from casino_env.walk.scenarios import Scenario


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


Transitions = dict[int, dict[int, list[tuple[float, int, float, bool]]]]
MAX_TRANSITION_STATES = 2**20


class NoTransitions(CasinoError, AttributeError):
    """An AttributeError too, so that `hasattr(env, "P")` is False."""


def transitions(config: EnvConfig) -> Transitions:
    """Where play is over, or cannot lead, both actions end the episode and pay 0."""
    if config.encoding != "discrete" or config.reward not in STATIONARY:
        raise NoTransitions(
            "P needs encoding='discrete' and the reward 'utility' or 'wealth'; "
            "the CPT rewards change as the agent does"
        )
    if config.values_peak and config.reward == "utility" and "peak" not in config.columns:
        raise NoTransitions("the reward depends on the peak, so P needs observation='drawdown'")
    rules, numbering = config.scenario.rules, config.numbering
    count = int(numbering.space().n)
    if count > MAX_TRANSITION_STATES:
        raise NoTransitions(
            f"P would have {count:,} states and the limit is {MAX_TRANSITION_STATES:,}; use a smaller casino"
        )
    wealth, time, peak = numbering.decode(np.arange(count))
    if "peak" not in config.columns:
        peak = np.maximum(wealth, 0)
    if not (rules.deadline):
        time = 2 * peak - wealth
    tables = unweighted_tables(config)

    def ends(wealth: np.ndarray, time: np.ndarray) -> np.ndarray:
        return rules.ends(wealth, time) | (wealth <= config.low) | (wealth >= config.high)

    def exit_pay(wealth: np.ndarray) -> np.ndarray:
        pay = tables.per_exit.take(wealth - config.low, mode="clip")
        if config.values_peak:
            pay = pay + tables.per_exit_by_peak.take(np.maximum(peak, wealth), mode="clip")
        return pay

    bets = []
    for step, probability in ((1, rules.win_probability), (-1, 1 - rules.win_probability)):
        following = numbering.encode(np.stack([wealth + step, time + 1, np.maximum(peak, wealth + step)]))
        over = ends(wealth + step, time + 1)
        reward = tables.stake * step + over * exit_pay(wealth + step)
        bets.append(
            [
                (probability, *rest)
                for rest in zip(following.tolist(), reward.tolist(), over.tolist(), strict=True)
            ]
        )
    free = is_possible(wealth, time, peak) & ~ends(wealth, time)
    table: Transitions = {}
    for state, (can_choose, pay, win, loss) in enumerate(
        zip(free, exit_pay(wealth).tolist(), *bets, strict=True)
    ):
        if can_choose:
            table[state] = {0: [(1.0, state, pay, True)], 1: [win, loss]}
        else:
            table[state] = {action: [(1.0, state, 0.0, True)] for action in (0, 1)}
    return table


def bet_generator(seed: int) -> np.random.Generator:
    """Return the stream that decides the bets.

    An agent's generator with the same seed does not foresee it.
    """
    return stream(whole("seed", seed, 0, 2**128), "casino")


class CasinoInterface:
    """The attributes and methods of every casino env, single or vectorized."""

    render_mode: Any

    def _configure(self, config: EnvConfig, reward_model: RewardModel) -> None:
        self.config, self.reward_model = config, reward_model
        self.reward, self.render_mode = config.reward, config.render_mode

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, tuple):
            attributes, slots = state
        else:
            attributes, slots = (state, {})
        if "config" not in attributes:
            attributes = self._migrated(attributes)
        for name, value in (attributes | slots).items():
            object.__setattr__(self, name, value)

    def _migrated(self, old: dict[str, Any]) -> dict[str, Any]:
        """Set up from the attributes of release 1.0 or 1.1. Returns those that still hold."""
        raise NotImplementedError

    @cached_property
    def scenario(self) -> Scenario:
        """The gambler's preferences and the house rules."""
        return self.config.scenario

    def encode(self, wealth: ArrayLike, time: ArrayLike | None = None, peak: ArrayLike | None = None) -> Any:
        """Return the observation of a state, or a batch of them for arrays.

        Args:
            wealth: The gambler's wealth.
            time: The number of bets made. By default it is the least possible.
            peak: The highest wealth so far. By default it is the least possible.

        Returns:
            The observation in this env's encoding.

        Raises:
            CasinoError: If play cannot reach the state.
        """
        given = {"wealth": wealth, "time": time, "peak": peak}
        observations = self.config.encoder.encode(read_states(self.config, given, may_be_over=True))
        if any(np.ndim(value) for value in given.values() if value is not None):
            return observations
        if observations.ndim > 1:
            return observations[0]
        return int(observations[0])

    def decode(self, observation: ArrayLike) -> dict[str, Any]:
        """Return the state that an observation shows.

        Args:
            observation: One of this env's observations, or a batch of them.

        Returns:
            The `wealth`, and the `time` and `peak` if they are observed.
        """
        space = self.config.observation_space()
        given = np.asarray(observation)
        alone = given.shape == space.shape
        try:
            states = self.config.encoder.decode(given[None] if alone else given)
        except (ValueError, TypeError, LookupError):
            raise CasinoError(f"{shown(observation)} is not in {space}; pass the env's observation") from None
        named = {name: states[STATE.index(name)] for name in self.config.columns}
        if alone:
            return {name: int(values[0]) for name, values in named.items()}
        return named

    @cached_property
    def P(self) -> Transitions:
        """`P[state][action]` lists (probability, next state, reward, terminated), as FrozenLake's does."""
        return transitions(self.config)


REMEMBERED_OBSERVATIONS = 2**14
BLOCK = 64


class CasinoEnv(CasinoInterface, gym.Env[Any, Any]):
    """A gambler is offered one ±1 bet after another. Action 0 stops and action 1 bets.

    She starts at wealth 0, and judges the distribution of her exit wealth by cumulative prospect theory
    (CPT), which overweights rare outcomes. An episode terminates when she stops or a house rule ends play,
    and that step's info holds `exit_wealth`. By default the observation is a float32 array of her wealth and,
    under a deadline, the number of bets made.

    The CPT value is no expectation, so the CPT rewards are computed from the agent's own recent play, and
    change as it learns. Train with a discount of 1, and do not clip or normalize the rewards. Most agents
    need `practice=True`, which is the id "casino_env/Practice-v0".
    Score the result with `policies.evaluate`, and not by the mean return.

    A subclass may set arguments, log, or change rewards. Change observations and actions in a wrapper.

    Args:
        scenario: The gambler's preferences and the house rules: a `Scenario`, or one of "table-limit",
            "open-ended", "deadline-50", "barberis", "long-night", "house-edge" and "peak-end". By default it
            is "table-limit" or, if a deadline or a table limit is given, "open-ended".
        reward: "cpt" pays at the exit, so that the mean return is the CPT value of the agent's recent play.
            "cpt-dense" has the same mean with less noise, and uses the true win probability. "utility"
            ignores probability weighting, and "wealth" pays +1 or −1 for each bet.
        observation: "wealth" shows the wealth and, under a deadline, the number of bets made. "drawdown"
            adds the peak, which is the highest wealth so far.
        render_mode: None, "ansi" or "rgb_array".
        encoding: "raw" gives those numbers, "scaled" features for a network, and "discrete" a state number.
            With L(x) = sign(x) ln(1 + abs(x)) / 2, the features are L(wealth), its sign, whether it is 0, 1
            and −1; L(time), 2 · time / deadline − 1, and whether it is 0; and L(peak).
        practice: True switches on all training aids, and a `PracticeOptions` some of them. The reward is then
            "cpt-dense" and the encoding "scaled" by default. Otherwise they are "cpt" and "raw".
        estimate: How the CPT rewards estimate the exit distribution: from a count of "exits", or from a
            "tally" of stops and bets in each state. By default it is "tally", if that fits in memory.
        reward_memory: How much play that estimate remembers. For "exits" it counts exits, by default 20,000.
            For "tally" it counts each state's choices of its less frequent action, by default 1,000, or in
            practice mode 3 times the number of environments, up to 100.
        safety_cap: Where no house rule ends play, an episode is truncated after this many bets.
        max_episode_steps: Only recorded here, since `gymnasium.make` enforces it with a wrapper.
        deadline: The most bets allowed, or None. This and all that follow replace the scenario's setting.
        max_win: The gain at which play ends, or None.
        max_loss: The size of the loss at which play ends, or None.
        win_probability: The probability of winning a bet.
        preferences: A `Preferences`, or the name of published ones such as "tversky-kahneman-1992".
        alpha_gain: The exponent of the utility of gains.
        alpha_loss: The exponent of the utility of losses.
        delta_gain: The curvature of the probability weighting of gains. At 1 there is none.
        delta_loss: The same for losses.
        loss_aversion: The factor by which losses weigh more than gains.
        weighting: A family such as "tk" or "cvar(0.25)", a function w(p), or a (gain, loss) pair.
        utility: A function of the size of a gain or loss, or a (gain, loss) pair, in place of the powers.
        peak_weight: The weight of the peak's CPT value beside the exit's. Above 0, the rewards include it,
            and the info of an exit also holds `peak`.
        reference: The amount from which gains and losses are counted.
        **settings: The arguments from `deadline` to `reference`.

    Raises:
        CasinoError: If an argument is unknown or out of range.

    Example:
        >>> env = CasinoEnv("barberis", reward="wealth", deadline=3)
        >>> observation, info = env.reset(seed=0)
        >>> env.step(0)[1:]
        (0.0, True, False, {'exit_wealth': 0})
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 4}  # noqa: RUF012
    # Python reads an object's attributes quickly only while it has fewer than 30, or where they are slots.
    __slots__ = (
        "_ahead",
        "_draws_ahead",
        "_is_chosen",
        "_is_due",
        "_number",
        "_over",
        "_peak",
        "_time",
        "_wealth",
    )

    def __init__(
        self,
        scenario: str | Scenario | Mapping[str, Any] | None = None,
        *,
        reward: str | None = None,
        observation: str = "wealth",
        render_mode: str | None = None,
        encoding: str | None = None,
        practice: bool | PracticeOptions = False,
        estimate: str | None = None,
        reward_memory: int | None = None,
        safety_cap: int = SAFETY_CAP,
        max_episode_steps: int | None = None,
        **settings: Unpack[ScenarioSettings],
    ) -> None:
        self._set_up(
            EnvConfig.checked(
                scenario,
                reward=reward,
                observation=observation,
                render_mode=render_mode,
                encoding=encoding,
                practice=practice,
                estimate=estimate,
                reward_memory=reward_memory,
                safety_cap=safety_cap,
                max_episode_steps=max_episode_steps,
                **settings,
            )
        )

    def _set_up(self, config: EnvConfig) -> None:
        self._configure(config, RewardModel(config, 1))
        self.metadata = dict(self.metadata)  # Gymnasium 1.1.0 writes a vector env's autoreset mode into it.
        self.observation_space = config.observation_space()
        self.action_space = gym.spaces.Discrete(2)
        # The step reads these copies, since every further lookup would show in its time.
        rules = config.scenario.rules
        self._floor = -(rules.max_loss or NEVER)
        self._ceiling = rules.max_win or NEVER
        self._deadline, self._p = rules.deadline or NEVER, rules.win_probability
        self._low, self._cap = config.low, config.cap
        self._per_time, self._per_peak = config.tracked.strides.tolist()[1:]
        self._values_peak = config.values_peak
        self._observations: dict[int, Any] = {}
        self._is_discrete = config.encoding == "discrete"
        self._number = -config.low  # The state in the numbering `config.tracked`.
        self._wealth = self._time = self._peak = 0
        self._over = True
        self._is_chosen = False  # Whether the user chose the start, so that the episode is not recorded.
        self._is_due = False
        self._ahead: list[float] = []  # The next random numbers, last first. A block is far cheaper to draw.
        self._draws_ahead = False
        self._path = [(0, 0)]

    def _migrated(self, old: dict[str, Any]) -> dict[str, Any]:
        self._set_up(EnvConfig.checked(**stored_data.arguments_of(old.get("game") or old["_game"])))
        model = self.reward_model
        model.restore(model.state() | stored_data.reward_state(old.get("payout") or old["_payout"]))
        self._move_to(old["_wealth"], old["_time"], old["_peak"])
        self._is_chosen = old.get("_placed", False)
        return stored_data.without_retired(old)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: Seeds the bets, and begins a new run: the CPT rewards forget all earlier play. But a new
                seed for each episode continues the run.
            options: The `wealth`, `time` and `peak` to start from, in place of the initial state.

        Returns:
            The observation, and an empty info.

        Raises:
            CasinoError: If the chosen starting state is impossible.
        """
        start = None
        if options:
            start = read_start(options, self.config, 1)
        if seed is not None:
            super().reset(seed=whole("seed", seed, 0, 2**128))
            self._np_random = bet_generator(seed)
            self._ahead, self._draws_ahead = [], True
            if self.reward_model.reseed(seed):
                self._is_due = False
        else:
            self.reward_model.first_seed = None
        self._over = self._is_chosen = False
        if start is not None:
            self._move_to(*start[:, 0].tolist())
            self._is_chosen = self._time > 0
        elif (starts := self.reward_model.starts) is None:
            self._wealth = self._time = self._peak = 0
            self._number = -self._low
        else:
            if starts.is_empty:
                draws_ahead = self._draws_ahead
                starts.fill(self.np_random)
                self._draws_ahead = draws_ahead  # The pool does not keep the stream.
            self._move_to(*starts.start_at(self._ahead.pop() if self._ahead else self._draw()))
        if self.render_mode:
            self._path = [(self._time, self._wealth)]
        return self._observe(), {}

    def _move_to(self, wealth: int, time: int, peak: int) -> None:
        self._wealth, self._time, self._peak = wealth, time, peak
        self._number = wealth - self._low + time * self._per_time + peak * self._per_peak

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Stop or bet.

        Args:
            action: 0 stops and 1 bets. It may be an integer, or an array or tensor that holds one.

        Returns:
            The observation, the reward, whether the episode terminated or was truncated, and the info.

        Raises:
            CasinoError: If the action is neither 0 nor 1.
            ResetNeeded: If no episode is under way.
        """
        if self._over:
            raise ResetNeeded("no episode is under way; call reset() first")
        if type(action) is not int or not 0 <= action <= 1:
            action = read_action(action)
        model, wealth = self.reward_model, self._wealth
        if model.tally is not None and not self._is_chosen:
            if self._is_due:
                model.refresh()
            self._is_due = model.tally.record(self._number, action)
        tables = model.tables
        reward = 0.0
        if action:
            if (self._ahead.pop() if self._ahead else self._draw()) < self._p:
                move = 1
            else:
                move = -1
            reward = tables.per_bet.item(wealth - self._low) + tables.stake * move
            if self._values_peak and wealth == self._peak:
                reward += tables.per_bet_at_peak.item(wealth)
            self._wealth = wealth = wealth + move
            self._time += 1
            self._number += move + self._per_time
            if wealth > self._peak:
                self._peak = wealth
                self._number += self._per_peak
            if self.render_mode:
                self._path.append((self._time, wealth))
            if self._floor < wealth < self._ceiling and self._time < self._deadline:
                if self._time < self._cap:
                    return self._observe(), reward, False, False, {}
                self._over = True
                return (
                    self._observe(),
                    tables.stake * move + 0.0,
                    False,
                    True,
                    NoExit(),
                )
        self._over = True
        reward += tables.per_exit.item(wealth - self._low)
        info = {"exit_wealth": wealth}
        if self._values_peak:
            reward += tables.per_exit_by_peak.item(self._peak)
            info["peak"] = self._peak
        if model.exits is not None and not self._is_chosen and model.exits.record(wealth, self._peak):
            model.refresh()
        return self._observe(), reward, True, False, info

    def _draw(self) -> float:
        rng = self._np_random or self.np_random
        if not self._draws_ahead:
            return rng.random()
        self._ahead = rng.random(BLOCK)[::-1].tolist()
        return self._ahead.pop()

    @property
    def np_random(self) -> np.random.Generator:
        """The generator that decides the bets."""
        if self._draws_ahead:  # Whoever shares the stream must find it where single draws would leave it.
            stream: Any = self._np_random
            stream.bit_generator.advance(-len(self._ahead))
            self._ahead, self._draws_ahead = [], False
        return self._np_random or super().np_random

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        self._np_random, self._np_random_seed = rng, -1
        self._ahead, self._draws_ahead = [], False

    def pickled(self) -> bytes:
        """Copy the env so that it can leave a subprocess, even if the preferences hold a lambda.

        Returns:
            The env, pickled by cloudpickle.
        """
        return cloudpickle.dumps(self)

    def render(self) -> Any:
        """Draw the episode so far.

        Returns:
            Text if `render_mode` is "ansi", an RGB array if it is "rgb_array", and otherwise None.
        """
        return render(self.config, self._path, self._peak, self._over)

    def _observe(self) -> Any:
        """Observations are kept by state number, since copying one is quicker than building it."""
        observation = self._observations.get(self._number)
        if observation is None:
            if len(self._observations) >= REMEMBERED_OBSERVATIONS:
                self._observations.clear()
            state = np.array([[self._wealth], [self._time], [self._peak]])
            observation = self._observations[self._number] = self.config.encoder.encode(state)[0]
        if self._is_discrete:
            return int(observation)
        return observation.copy()
