"""Copies of a user's wrappers around casinos that we control. The originals are never stepped."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from casino_env.common.arrays import Array
from casino_env.envs.actions import checked_action
from casino_env.envs.config import EnvConfig
from casino_env.envs.single import CasinoEnv
from policies.wrappers.batches import joined, stacked
from policies.wrappers.cloning import Cloner, Pickler
from policies.wrappers.stack import Stack

State = tuple[int, int, int]  # wealth, time, peak


class ScriptedEnv(CasinoEnv):
    """A casino that notes its episodes. While it has a `destination`, any action takes it there."""

    def __init__(self, config: EnvConfig) -> None:
        self._set_up(config)
        self.destination: State | None = None
        self.received: list[int] = []
        self.finished: list[tuple[int, int, int, bool]] = []  # The last state, and whether play was cut.
        self.is_fresh, self._left = True, False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        if not self.is_fresh:
            self.finished.append((self._wealth, self._time, self._peak, not self._left))
        self.is_fresh = True
        return super().reset()  # A wrapper's own seed or starting state has no place in the real game.

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.is_fresh = False
        if self.destination is None:
            result = super().step(action)
            self._left = result[2]
            return result
        self.received.append(checked_action(action))
        # The reward varies with the way taken, which exposes a wrapper that shows it to the agent.
        reward = 0.37 * (self.destination[0] - self._wealth)
        self._move_to(*self.destination)
        return self._observe(), reward, False, False, {}


class Replica:
    """At least `lanes` casinos, each behind its own copy of the stack's inner layers."""

    def __init__(
        self, stack: Stack, config: EnvConfig, lanes: int, masked: bool, rng: np.random.Generator
    ) -> None:
        self._stack, self._masked, self._rng = stack, masked, rng
        self.scripted_envs: list[ScriptedEnv] = []
        self.wrappers: list[Any] = []
        self.generators: list[Any] = []
        self._model = ScriptedEnv(config)
        self._single = Cloner(stack.wrappers, stack.base, stack.inner_layers)
        self._vector = Cloner(stack.vector_wrappers, stack.vector, stack.inner_layers)
        self._width = stack.vector.num_envs if self._vector.copies_any else 0
        build = self._vector_env if self._width else self._single_env
        self._envs = [build() for _ in range(-(-lanes // (self._width or 1)))]
        self.passes_actions_on = all(
            type(layer).step is gym.ObservationWrapper.step for layer in stack.inner_layers
        )
        self.count = len(self.scripted_envs)
        self._batches: list[Any] = []

    def _single_env(self) -> Any:
        scripted = copy.copy(self._model)
        scripted.received, scripted.finished = [], []
        scripted.np_random = self._generator(np.random.Generator)
        scripted.action_space = gym.spaces.Discrete(2, seed=self._generator(np.random.Generator))
        self.scripted_envs.append(scripted)
        return self._single.around(scripted, self._generator, self.wrappers)

    def _vector_env(self) -> Any:
        makers = [self._single_env] * self._width
        if isinstance(self._stack.vector, gym.vector.VectorEnv):
            mode = vars(self._stack.vector)["autoreset_mode"]  # In Gymnasium 1.1.0, `metadata` is shared.
            vector: Any = gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)
        else:
            from stable_baselines3.common.vec_env import DummyVecEnv

            vector = DummyVecEnv(makers)
        vector.scenario = self._model.scenario
        return self._vector.around(vector, self._generator, self.wrappers)

    def _generator(self, kind: type) -> Any:
        seed = int(self._rng.integers(2**32))
        self.generators.append(np.random.default_rng(seed) if kind is np.random.Generator else kind(seed))
        return self.generators[-1]

    def reset(self) -> None:
        gymnasium = (gym.Env, gym.vector.VectorEnv)
        self._batches = [env.reset()[0] if isinstance(env, gymnasium) else env.reset() for env in self._envs]

    def step(self, actions: Array) -> None:
        if self._width:
            parts = np.split(np.asarray(actions), len(self._envs))
            self._batches = [env.step(part)[0] for env, part in zip(self._envs, parts, strict=True)]
            return
        self._batches = []
        for env, action in zip(self._envs, actions, strict=True):
            observation, _, terminated, truncated, _ = env.step(action)
            self._batches.append(env.reset()[0] if terminated or truncated else observation)

    def observe(self) -> Any:
        return joined(self._batches) if self._width else stacked(self._batches)

    def masks(self) -> Array | None:
        """Shape (sub-environments, actions), for an agent that takes masks."""
        if not self._masked:
            return None
        if self._width:
            return np.vstack([env.env_method("action_masks") for env in self._envs])
        return np.array([env.get_wrapper_attr("action_masks")() for env in self._envs])

    def starts(self) -> Array:
        return np.array([scripted.is_fresh for scripted in self.scripted_envs])

    def finished(self) -> tuple[Array, Array]:
        """The envs that have ended an episode, and its wealth, time, peak and cut: shape (4, episodes)."""
        lanes, episodes = [], []
        for lane, scripted in enumerate(self.scripted_envs):
            if scripted.finished:
                lanes.append(lane)
                episodes.append(scripted.finished.pop(0))
        return np.array(lanes, dtype=int), np.array(episodes, dtype=np.int64).reshape(-1, 4).T

    def memory(self) -> bytes:
        """All that the wrappers hold. If stepping leaves it unchanged, they remember nothing."""
        known = [*self.wrappers, *self.scripted_envs, *self.generators]
        return Pickler(known).dumps([vars(wrapper) for wrapper in self.wrappers])
