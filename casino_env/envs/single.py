"""The Gymnasium env."""

from collections.abc import Mapping
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from casino_env.arrays import Array
from casino_env.checks import whole
from casino_env.envs.actions import checked_action
from casino_env.envs.game import NEVER, RENDER_MODES, Game, ShowsGame
from casino_env.envs.infos import NoExit
from casino_env.envs.rendering import render
from casino_env.envs.starts import start_in
from casino_env.meter import RUNNING

REMEMBERED_OBSERVATIONS = 2**14


class CasinoEnv(ShowsGame, gym.Env[Any, Any]):
    """One gambler at one table. Action 0 stops and 1 bets. It takes the arguments of `Game`."""

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 4}  # noqa: RUF012

    def __init__(self, config: Mapping[str, Any] | None = None, /, **arguments: Any) -> None:
        self._set_up(Game(**{**(config or {}), **arguments}))  # RLlib passes one dict.

    def _set_up(self, game: Game) -> None:
        self._show(game)
        self.metadata = dict(self.metadata)  # Gymnasium 1.1.0 writes a vector env's autoreset mode into it.
        self.observation_space = game.observation_space()
        self.action_space = gym.spaces.Discrete(2)
        self.payout = game.payout(1)
        rules = game.scenario.rules
        self._floor, self._ceiling = -(rules.max_loss or NEVER), rules.max_win or NEVER
        self._deadline, self._p = rules.deadline or NEVER, rules.win_probability
        self._blank = np.zeros(len(game.columns), np.float32)
        self._is_raw = game.encoding == "raw"
        self._timed = int("time" in game.columns)
        self._by_peak = int("peak" in game.columns)
        self._strides = game.numbering.strides.tolist()
        self._features: dict[int, Array] = {}  # Copying one is quicker than building it.
        self._wealth = self._time = self._peak = 0
        self._over, self._placed = True, False
        self._path = [(0, 0)]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start at the door, or in the state that `options` gives. A seed also clears the reward's memory."""
        start = start_in(options, self.game, 1) if options else None
        if seed is not None:
            super().reset(seed=whole("seed", seed, 0, 2**128))
            self._np_random = self.game.generator(seed)
            self.payout.clear()
        self._over = self._placed = False
        if start is not None:
            self._wealth, self._time, self._peak = start[:, 0].tolist()
            self._placed = self._time > 0
        elif (practice := self.payout.practice) is None:
            self._wealth = self._time = self._peak = 0
        else:
            pool = practice.starts(self.np_random)
            self._wealth, self._time, self._peak = pool[
                :, int(self.np_random.random() * pool.shape[1])
            ].tolist()
        if self.render_mode:
            self._path = [(self._time, self._wealth)]
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._over:
            raise ResetNeeded("no episode is under way; call reset() first")
        if type(action) is not int or not 0 <= action <= 1:
            action = checked_action(action)
        game, payout, wealth = self.game, self.payout, self._wealth
        if (meter := RUNNING.get() or game.meter) is not None:
            meter.add_steps(1)
        if payout.tally is not None and not self._placed:
            if not payout.due:
                payout.refresh()
            payout.tally.fresh[self._number(), action] += 1
            payout.due -= 1
        reward = 0.0
        if action:
            move = 1 if (self._np_random or self.np_random).random() < self._p else -1
            reward = payout.per_bet.item(wealth - game.low) + payout.stake * move
            self._wealth = wealth = wealth + move
            self._time += 1
            if wealth > self._peak:
                self._peak = wealth
            if self.render_mode:
                self._path.append((self._time, wealth))
            if self._floor < wealth < self._ceiling and self._time < self._deadline:
                self._over = truncated = self._time >= game.cap
                return (
                    self._observe(),
                    reward if payout.stake or not truncated else 0.0,
                    False,
                    truncated,
                    NoExit() if truncated else {},
                )
        at = wealth - game.low
        self._over = True
        reward += payout.per_exit.item(at)
        if payout.tally is None and not self._placed:
            payout.fresh[at] += 1
            payout.due -= 1
            if not payout.due:
                payout.refresh()
        return self._observe(), reward, True, False, {"exit_wealth": wealth}

    def pickled(self) -> bytes:
        """A copy that can leave a subprocess, even if the preferences hold a lambda."""
        return cloudpickle.dumps(self)

    def render(self) -> Any:
        return render(self.game, self._path, self._over)

    def _number(self) -> int:
        strides = self._strides
        return self._wealth - self.game.low + self._time * strides[1] + self._peak * strides[2]

    def _observe(self) -> Any:
        if self._is_raw:
            observation = self._blank.copy()
            observation[0] = self._wealth
            if self._timed:
                observation[1] = self._time
            if self._by_peak:
                observation[-1] = self._peak
            return observation
        number = self._number()
        if self.game.encoding == "discrete":
            return number
        if (features := self._features.get(number)) is None:
            if len(self._features) >= REMEMBERED_OBSERVATIONS:
                self._features.clear()
            state = np.array([[self._wealth], [self._time], [self._peak]])
            features = self._features[number] = self.game.encoder.encode(state)[0]
        return features.copy()
