"""The Gymnasium env."""

from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from casino_env.arrays import Array
from casino_env.checks import CasinoError, shown, whole
from casino_env.envs.game import RENDER_MODES, Game
from casino_env.envs.rendering import render


class CasinoEnv(gym.Env[Array, Any]):
    """One gambler at one table. Action 0 stops and 1 bets. It takes the arguments of `Game`."""

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 4}  # noqa: RUF012

    def __init__(self, **arguments: Any) -> None:
        self._set_up(Game(**arguments))

    def _set_up(self, game: Game) -> None:
        self.game = game
        self.scenario, self.reward, self.render_mode = game.scenario, game.reward, game.render_mode
        self.observation_space, self.action_space = game.observation_space(), gym.spaces.Discrete(2)
        self._payout = game.payout(1)
        self._timed, self._drawdown = "time" in game.columns, "peak" in game.columns
        self._wealth = self._time = self._peak = 0
        self._over = True
        self._path = [(0, 0)]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start at wealth 0. A seed also clears the exits that the CPT reward remembers."""
        if seed is not None:
            super().reset(seed=whole("seed", seed, 0, 2**128))
            self._payout.clear()
        self._wealth = self._time = self._peak = 0
        self._over = False
        self._path = [(0, 0)]
        return np.zeros(len(self.game.columns), np.float32), {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self._over:
            raise ResetNeeded("no episode is under way; call reset() first")
        if type(action) is not int or not 0 <= action <= 1:
            action = checked_action(action)
        game, payout, wealth = self.game, self._payout, self._wealth
        reward = 0.0
        if action:
            rules = game.scenario.rules
            reward = payout.per_bet.item(wealth - game.low)
            self._wealth = wealth = wealth + (1 if self.np_random.random() < rules.win_probability else -1)
            self._time += 1
            if wealth > self._peak:
                self._peak = wealth
            if self.render_mode:
                self._path.append((self._time, wealth))
            if not rules.ends(wealth, self._time):
                self._over = truncated = self._time >= game.cap
                return self._observe(), 0.0 if truncated else reward, False, truncated, {}
        self._over = True
        reward += payout.per_exit.item(wealth - game.low)
        payout.fresh[wealth - game.low] += 1
        payout.due -= 1
        if not payout.due:
            payout.refresh()
        return self._observe(), reward, True, False, {"exit_wealth": wealth}

    def pickled(self) -> bytes:
        """A copy that can leave a subprocess, even if the preferences hold a lambda."""
        return cloudpickle.dumps(self)

    def render(self) -> Any:
        return render(self.game, self._path, self._over)

    def _observe(self) -> Array:
        observation = np.empty(len(self.game.columns), np.float32)
        observation[0] = self._wealth
        if self._timed:
            observation[1] = self._time
        if self._drawdown:
            observation[-1] = self._peak
        return observation


def checked_action(action: Any) -> int:
    integral = isinstance(action, (np.integer, np.bool_, int)) or (
        isinstance(action, np.ndarray) and action.shape == () and action.dtype.kind in "iub"
    )
    if not integral or (value := int(action)) not in (0, 1):
        raise CasinoError(f"the action is {shown(action)}; use the integer 0 to stop or 1 to bet")
    return value
