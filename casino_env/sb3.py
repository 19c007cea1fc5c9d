"""The casino as a stable-baselines3 `VecEnv`. Importing this module loads torch."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from casino_env.arrays import Array
from casino_env.checks import CasinoError, whole
from casino_env.envs.game import Game, ShowsGame
from casino_env.envs.infos import NoExit
from casino_env.envs.lanes import DOOR, Lanes
from casino_env.envs.starts import start_in

__all__ = ["CasinoVecEnv"]


class CasinoVecEnv(ShowsGame, VecEnv):
    """`num_envs` tables that restart within the step that ends them. Takes the env's arguments."""

    def __init__(
        self,
        num_envs: int = 1,
        *,
        seed: int | None = None,
        max_episode_steps: int | None = None,
        **arguments: Any,
    ) -> None:
        game = Game(**arguments, max_episode_steps=max_episode_steps)
        self.lanes = Lanes(game, num_envs)
        self.payout = self.lanes.payout
        self._show(game)
        self.rng = np.random.default_rng()
        super().__init__(self.lanes.count, game.observation_space(), gym.spaces.Discrete(2))
        self._infos = _Infos(game)
        if seed is not None:
            self.seed(seed)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Seed the next reset. All lanes share one stream, so runs with seeds 0 and 1 do not overlap."""
        self._seeds = [None if seed is None else whole("seed", seed, 0, 2**128)] * self.num_envs
        return self._seeds

    def reset(self) -> Array:
        """`set_options` chooses the starting states of the next reset."""
        starts = [start_in(options, self.game, 1) for options in self._options]
        self._reset_options()
        if self._seeds[0] is not None:
            self.rng = self.game.generator(self._seeds[0])
            self.lanes.payout.clear()
        self._reset_seeds()
        self.lanes.restart(self.rng)
        if (chosen := np.array([start is not None for start in starts])).any():
            states = np.hstack([DOOR if start is None else start for start in starts])
            self.lanes.restart(self.rng, chosen, states)
        return self.lanes.observe()

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        lanes = self.lanes
        reward, terminated, truncated, _ = lanes.step(self._actions, self.rng)
        done = lanes.over.copy()
        infos = self._infos.for_step(lanes.numbers(), terminated)
        if truncated.any():
            last = lanes.observe()
            for lane in np.flatnonzero(truncated).tolist():
                infos[lane] = NoExit({"terminal_observation": last[lane], "TimeLimit.truncated": True})
        lanes.restart(self.rng, done)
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
    """A template of the info for an exit in each numbered state, and an empty one for −1.

    Infos are most of a step's cost. Copying one is quicker than building it, so equal exits share
    their `terminal_observation`, which is read-only.
    """

    def __init__(self, game: Game) -> None:
        self._game = game

    def for_step(self, numbers: Array, terminated: Array) -> list[dict[str, Any]]:
        if len(self) > 2**14:
            self.clear()
        exits = np.where(terminated, numbers, -1).tolist()
        return list(map(dict.copy, map(self.__getitem__, exits)))

    def __missing__(self, number: int) -> dict[str, Any]:
        info = self[number] = {}
        if number >= 0:
            state = self._game.numbering.decode(np.array([number]))
            observations = self._game.encoder.encode(state)
            observations.flags.writeable = False
            info.update(terminal_observation=observations[0], exit_wealth=int(state[0, 0]))
            info["TimeLimit.truncated"] = False
        return info
