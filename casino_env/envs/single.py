"""The Gymnasium env."""

from collections.abc import Mapping
from typing import Any, Unpack

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from casino_env.common.checks import whole
from casino_env.compat import old_pickles
from casino_env.envs.actions import checked_action
from casino_env.envs.config import NEVER, RENDER_MODES, EnvConfig, PracticeOptions, ScenarioSettings
from casino_env.envs.infos import NoExit
from casino_env.envs.interface import CasinoInterface, bet_generator
from casino_env.envs.rendering import render
from casino_env.envs.reward_model import RewardModel
from casino_env.envs.states import start_in
from casino_env.walk.rules import SAFETY_CAP
from casino_env.walk.scenarios import Scenario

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
        **settings: The arguments from `deadline` to `peak_weight`.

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
        self._floor, self._ceiling = -(rules.max_loss or NEVER), rules.max_win or NEVER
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
        self._set_up(EnvConfig.checked(**old_pickles.arguments_of(old.get("game") or old["_game"])))
        model = self.reward_model
        model.restore(model.state() | old_pickles.reward_state(old.get("payout") or old["_payout"]))
        self._move_to(old["_wealth"], old["_time"], old["_peak"])
        self._is_chosen = old.get("_placed", False)
        return old_pickles.without_retired(old)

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
        start = start_in(options, self.config, 1) if options else None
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
            action = checked_action(action)
        model, wealth = self.reward_model, self._wealth
        if model.tally is not None and not self._is_chosen:
            if self._is_due:
                model.refresh()
            self._is_due = model.tally.record(self._number, action)
        tables = model.tables
        reward = 0.0
        if action:
            move = 1 if (self._ahead.pop() if self._ahead else self._draw()) < self._p else -1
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
        return render(self.config, self._path, self._over)

    def _observe(self) -> Any:
        """Observations are kept by state number, since copying one is quicker than building it."""
        if (observation := self._observations.get(self._number)) is None:
            if len(self._observations) >= REMEMBERED_OBSERVATIONS:
                self._observations.clear()
            state = np.array([[self._wealth], [self._time], [self._peak]])
            observation = self._observations[self._number] = self.config.encoder.encode(state)[0]
        return int(observation) if self._is_discrete else observation.copy()
