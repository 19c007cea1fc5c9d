"""The casino as a stable-baselines3 `VecEnv`. Importing this module loads torch."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from casino_env.arrays import Array
from casino_env.checks import CasinoError, whole
from casino_env.envs.game import Game
from casino_env.envs.lanes import Lanes

__all__ = ["CasinoVecEnv"]


class CasinoVecEnv(VecEnv):
    """`num_envs` tables that restart within the step that ends them. Takes the env's arguments."""

    def __init__(
        self,
        num_envs: int = 1,
        *,
        seed: int | None = None,
        max_episode_steps: int | None = None,
        **arguments: Any,
    ) -> None:
        self.game = game = Game(**arguments, max_episode_steps=max_episode_steps)
        self.lanes = Lanes(game, num_envs)
        self.scenario, self.reward, self.render_mode = game.scenario, game.reward, game.render_mode
        self.rng = np.random.default_rng()
        super().__init__(self.lanes.count, game.observation_space(), gym.spaces.Discrete(2))
        self._infos = _Infos(game.observation_space())
        if seed is not None:
            self.seed(seed)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Seed the next reset. All lanes share one stream, so runs with seeds 0 and 1 do not overlap."""
        self._seeds = [None if seed is None else whole("seed", seed, 0, 2**128)] * self.num_envs
        return self._seeds

    def reset(self) -> Array:
        if self._seeds[0] is not None:
            self.rng = np.random.default_rng(self._seeds[0])
            self.lanes.payout.clear()
        self._reset_seeds()
        self.lanes.restart()
        return self.lanes.observe()

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        lanes = self.lanes
        reward, terminated, truncated, _ = lanes.step(self._actions, self.rng)
        done, last = lanes.over.copy(), lanes.observe()
        infos = self._infos.for_step(last, terminated)
        for lane in np.flatnonzero(truncated).tolist():
            infos[lane] = {"terminal_observation": last[lane], "TimeLimit.truncated": True}
        lanes.restart(done)
        return lanes.observe(), reward.astype(np.float32), done, infos

    def close(self) -> None:
        """There is nothing to release."""

    def get_images(self) -> Sequence[Array | None]:
        return self.lanes.render()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise CasinoError(
            f"cannot set {attr_name!r}: the lanes are not separate envs; make a new CasinoVecEnv"
        )

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name != "render":
            raise CasinoError(
                f"cannot call {method_name!r}: the lanes are not separate envs; use DummyVecEnv"
            )
        frames = self.lanes.render()
        return [frames[lane] for lane in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class _Infos(dict[int, dict[str, Any]]):
    """A template of the info for each numbered exit, and an empty one for 0.

    Infos are most of a step's cost. Copying one is quicker than building it, so equal exits share
    their `terminal_observation`, which is read-only.
    """

    def __init__(self, space: gym.spaces.Box) -> None:
        self._low = space.low.astype(np.int64)
        self._sizes = space.high.astype(np.int64) - self._low + 1
        self._strides = np.cumprod([1, *self._sizes[:-1]])
        self._first = 1 - int(self._low[0])

    def for_step(self, observations: Array, terminated: Array) -> list[dict[str, Any]]:
        if len(self) > 2**14:
            self.clear()
        numbers = (np.dot(observations.astype(np.int64), self._strides) + self._first) * terminated
        return list(map(dict.copy, map(self.__getitem__, numbers.tolist())))

    def __missing__(self, number: int) -> dict[str, Any]:
        info = self[number] = {}
        if number:
            observation = ((number - 1) // self._strides % self._sizes + self._low).astype(np.float32)
            observation.flags.writeable = False
            info.update(terminal_observation=observation, exit_wealth=int(observation[0]))
            info["TimeLimit.truncated"] = False
        return info
