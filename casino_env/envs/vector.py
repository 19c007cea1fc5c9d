"""The Gymnasium vector env behind `gym.make_vec`."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from casino_env.arrays import Array
from casino_env.checks import choice, whole
from casino_env.envs.game import Game, ShowsGame
from casino_env.envs.lanes import Lanes
from casino_env.envs.single import CasinoEnv
from casino_env.envs.starts import start_in


class CasinoVectorEnv(ShowsGame, VectorEnv):
    """`num_envs` tables. The step after an episode's end restarts that lane, and ignores its action."""

    metadata = {**CasinoEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        *,
        autoreset_mode: str | AutoresetMode = AutoresetMode.NEXT_STEP,
        **arguments: Any,
    ) -> None:
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        self.autoreset_mode = AutoresetMode(choice("autoreset_mode", mode, ("NextStep", "SameStep")))
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        game = Game(**arguments, max_episode_steps=max_episode_steps)
        self._lanes = Lanes(game, num_envs)
        self.num_envs = self._lanes.count
        self.payout = self._lanes.payout
        self._show(game)
        self.single_observation_space = game.observation_space()
        self.single_action_space = gym.spaces.Discrete(2)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._started = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        starts = start_in(options, self.game, self.num_envs)
        if seed is not None:
            super().reset(seed=whole("seed", seed, 0, 2**128))
            self._np_random = self.game.generator(seed)
            self._lanes.payout.clear()
        self._lanes.restart(self.np_random, (options or {}).get("reset_mask", True), starts)
        self._started = True
        return self._lanes.observe(), {}

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if not self._started:
            raise ResetNeeded("no episode is under way; call reset() first")
        reward, terminated, truncated, exit_wealth = self._lanes.step(actions, self.np_random)
        info = {"exit_wealth": exit_wealth, "_exit_wealth": terminated.copy()}
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            info = self._restart_finished(info)
        return self._lanes.observe(), reward, terminated, truncated, info

    def _restart_finished(self, final_info: dict[str, Any]) -> dict[str, Any]:
        """Returns the info that Gymnasium's own vector envs give in same-step mode."""
        ended = self._lanes.over.copy()
        if not ended.any():
            return {}
        last = self._lanes.observe()
        final = np.full(self.num_envs, None)
        for index in np.flatnonzero(ended):
            final[index] = last[index]
        self._lanes.restart(self.np_random, ended)
        return {
            "final_obs": final,
            "_final_obs": ended,
            "final_info": final_info,
            "_final_info": ended.copy(),
        }

    def render(self) -> tuple[Any, ...] | None:
        return tuple(self._lanes.render()) if self.render_mode else None
