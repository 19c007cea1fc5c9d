"""Copies of a user's wrappers around envs that we control. The originals are never stepped."""

import copy
import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from casino_env.common.arrays import Array
from casino_env.problem import Position, World
from casino_env.risk import Bookkeeper
from policies.reading.isolation import forbid_writes, global_states
from policies.reading.wrappers import Cloner, Stack, flatten_batch, join_batches, stack_batch, take_rows
from policies.tables.base import NotTabular

CUT_SHORT = -1


class Scripted(gym.Env[Any, Any]):
    """It notes its actions and episodes. While it has a `destination`, any action leads there.

    It comes before an env's own class among the bases.
    """

    _number_of: Callable[[Any], int]  # It checks an action.

    def begin_script(self) -> None:
        self.destination: Position | None = None
        self.received: list[int] = []
        self.finished: list[tuple[Position, bool]] = []  # The last position, and whether play was cut.
        self.is_fresh, self.is_over, self._has_left = True, True, False

    @property
    def position(self) -> Position:
        raise NotImplementedError

    def rig(self, odds: Any, cap: int) -> None:
        """Play under these odds of `World.rigged`. A casino also ends an episode after `cap` steps."""

    def _jump(self, position: Position) -> tuple[Any, float, dict[str, Any]]:
        """Go there. Returns the observation, the reward and the info."""
        raise NotImplementedError

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        if not self.is_fresh:
            self.finished.append((self.position, not self._has_left))
            if not self.is_over:
                self.received.append(CUT_SHORT)
        self.is_fresh, self.is_over = True, False
        return super().reset()  # A wrapper's own seed or starting state has no place in the real game.

    def step(self, action: Any) -> Any:
        self.is_fresh = False
        self.received.append(self._number_of(action))
        if self.destination is not None:
            observation, reward, info = self._jump(self.destination)
            return observation, reward, False, False, info
        result = super().step(action)
        self._has_left, self.is_over = result[2], result[2] or result[3]
        return result


class View(ABC):
    world: World
    columns: tuple[str, ...]  # The parts of a position that it shows.
    observation_space: gym.Space[Any]
    action_space: gym.Space[Any] = gym.spaces.Discrete(2)
    offers_masks, copies_additions = False, True
    lacks_actions = False  # Whether some state lacks some action.
    reach: int | None = None  # As in `Reading`.

    @property
    def received(self) -> Array:
        """The number in the world of each of the env's actions."""
        return np.arange(len(self.world.actions))

    @abstractmethod
    def encode(self, positions: Array) -> Any:
        """Return a batch of observations."""

    def masks(self, positions: Array) -> Array | None:
        return None

    @abstractmethod
    def scripted(self, rng: np.random.Generator) -> Scripted: ...

    @abstractmethod
    def reduced(self, positions: Array) -> Array:
        """Positions that wrappers with no memory cannot tell from these, with as many alike as possible."""


class Replica:
    """At least `num_envs` scripted envs, each behind its own copy of the stack's inner layers."""

    def __init__(
        self, stack: Stack, view: View, num_envs: int, masked: bool, rng: np.random.Generator
    ) -> None:
        self._stack, self._view, self.is_masked, self._rng = stack, view, masked, rng
        self.scripted_envs: list[Scripted] = []
        self.generators: list[Any] = []
        self._bookkeepers: list[tuple[Bookkeeper, slice]] = []  # Copies of risk rewards, and their envs.
        usual = {*dir(view.scripted(np.random.default_rng(0)))} - {"spec"}
        # What a user or her wrappers have put on the env itself.
        additions = {
            name: value
            for name, value in getattr(stack.base, "__dict__", {}).items()
            if name not in usual and view.copies_additions
        }
        self._single = Cloner(stack.wrappers, stack.base, stack.copied_layers, additions)
        self._vector = Cloner(stack.vector_wrappers, stack.vector, stack.inner_layers, {})
        if self._vector.copies_any:
            self._width = stack.vector.num_envs
        else:
            self._width = 0
        if self._width:
            build = self._vector_env
        else:
            build = self._single_env
        self._envs = [build() for _ in range(-(-num_envs // (self._width or 1)))]
        self.passes_actions_on = stack.passes_actions_on
        self.count = len(self.scripted_envs)
        self._batches: list[Any] = []

    def _single_env(self) -> Any:
        scripted = self._view.scripted(self._generator(np.random.Generator))
        scripted.action_space = copy.copy(scripted.action_space)
        scripted.action_space._np_random = self._generator(np.random.Generator)
        self.scripted_envs.append(scripted)
        return self._around(self._single, scripted, 1)

    def _vector_env(self) -> Any:
        makers = [self._single_env] * self._width
        if isinstance(self._stack.vector, gym.vector.VectorEnv):
            mode = vars(self._stack.vector)["autoreset_mode"]  # In Gymnasium 1.1.0, `metadata` is shared.
            vector: Any = gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)
        else:
            from stable_baselines3.common.vec_env import DummyVecEnv

            vector = DummyVecEnv(makers)
        vector.scenario = getattr(self.scripted_envs[0], "scenario", None)
        return self._around(self._vector, vector, self._width)

    def _around(self, cloner: Cloner, core: Any, width: int) -> Any:
        chain = cloner.around(core, self._generator)
        envs = slice(len(self.scripted_envs) - width, len(self.scripted_envs))
        self._bookkeepers += [(layer, envs) for layer in chain if isinstance(layer, Bookkeeper)]
        return chain[-1]

    def _generator(self, kind: type) -> Any:
        seed = int(self._rng.integers(2**32))
        self.generators.append(np.random.default_rng(seed) if kind is np.random.Generator else kind(seed))
        return self.generators[-1]

    def reset(self) -> None:
        gymnasium = (gym.Env, gym.vector.VectorEnv)
        with forbid_writes():
            self._batches = [
                env.reset()[0] if isinstance(env, gymnasium) else env.reset() for env in self._envs
            ]

    def step(self, actions: Array) -> None:
        actions = np.array(actions)  # Some wrappers overwrite the array that they are given.
        with forbid_writes():
            if self._width:
                self._batches = [*map(_step_vector, self._envs, np.split(actions, len(self._envs)))]
            else:
                self._batches = [*map(_step_single, self._envs, actions)]

    def received(self, is_deciding: Array) -> Array:
        """Return the action that reached each env in the last step, which must have been one decision."""
        actions = np.zeros(self.count, dtype=int)
        for at, scripted in enumerate(self.scripted_envs):
            if len(scripted.received) != is_deciding[at] or CUT_SHORT in scripted.received:
                raise NotTabular("a wrapper skips steps, repeats them or ends episodes")
            if is_deciding[at]:
                actions[at] = scripted.received.pop()
            else:
                actions[at] = 0
        return actions

    def lead(self, states: Array, actions: Array) -> Array:
        """Take a step that ends in `states`, of shape (count, 3). Returns what the envs received."""
        for scripted, state in zip(self.scripted_envs, states.tolist(), strict=True):
            scripted.destination = tuple(state)
        for bookkeeper, envs in self._bookkeepers if "total" in self._view.columns else ():
            bookkeeper._set_back(states[envs, 1] - 1)
        self.step(actions)
        return self.received(np.ones(self.count, dtype=bool))

    def observe(self) -> Any:
        if self._width:
            return join_batches(self._batches)
        return stack_batch(self._batches)

    def masks(self) -> Array | None:
        """Shape (sub-environments, actions), for an agent that takes masks."""
        if not self.is_masked:
            return None
        if self._width:
            return np.vstack([_masks_of(env) for env in self._envs])
        return np.array([env.get_wrapper_attr("action_masks")() for env in self._envs])

    def starts(self) -> Array:
        return np.array([scripted.is_fresh for scripted in self.scripted_envs])

    def finished(self) -> tuple[Array, Array, Array]:
        """Return the envs that have ended an episode, its last position, and whether it was cut off."""
        for scripted in self.scripted_envs:
            scripted.received.clear()
        ended = [at for at, scripted in enumerate(self.scripted_envs) if scripted.finished]
        episodes = [self.scripted_envs[at].finished.pop(0) for at in ended]
        positions = np.reshape([position for position, _ in episodes], (-1, 3)).T
        return np.array(ended, dtype=int), positions, np.array([is_cut for _, is_cut in episodes])


def _step_single(env: gym.Env, action: Any) -> Any:
    observation, _, terminated, truncated, _ = env.step(action)
    if terminated or truncated:
        return env.reset()[0]
    return observation


def _step_vector(env: Any, actions: Array) -> Any:
    observations, _, *ends, _ = env.step(actions)
    needs_resets = vars(env.unwrapped).get("autoreset_mode") is gym.vector.AutoresetMode.DISABLED
    if needs_resets and (ended := np.any(ends, axis=0)).any():
        return env.reset(options={"reset_mask": ended})[0]
    return observations


def _masks_of(vector: Any) -> Any:
    if isinstance(vector, gym.vector.VectorEnv):
        return vector.unwrapped.call("action_masks")  # type: ignore[attr-defined]
    return vector.env_method("action_masks")


@dataclass(frozen=True)
class Seen:
    """A row for each state."""

    observations: Any
    masks: Array | None  # (states, actions)
    received: Array  # (states, actions): the action that reaches the env

    def inputs(self) -> Array:
        """Return all the numbers that the agent gets."""
        return flatten_batch(self.observations if self.masks is None else (self.observations, self.masks))

    def effect(self, probabilities: Array, actions: int) -> Array:
        """Return the probability of each of the env's `actions`, if the agent's own have these
        `probabilities`.
        """
        places = self.received + actions * np.arange(len(probabilities))[:, None]
        return (
            np.bincount(places.ravel(), probabilities.ravel(), len(probabilities) * actions)
            .reshape(-1, actions)
            .clip(max=1)
        )

    def at(self, rows: Any) -> "Seen":
        masks = None
        if self.masks is not None:
            masks = self.masks[rows]
        return Seen(take_rows(self.observations, rows), masks, self.received[rows])


def probe(replica: Replica, states: Array, actions: int, first_action: int) -> Seen:
    """`states` has shape (n, 3). Each is visited once for each action that a wrapper could change."""
    tried = 1 if replica.passes_actions_on else actions
    shape = (-(-tried * len(states) // replica.count), replica.count)
    visits = np.resize(np.tile(np.arange(len(states)), tried), shape)
    sent = np.resize(np.repeat(np.arange(tried), len(states)), shape)
    observations, arrived = [], []
    masks: list[Any] = []
    replica.reset()
    draws = _draws(replica)
    replica.lead(states[visits[0]], np.full(replica.count, first_action))
    for choices, following in zip(sent, np.roll(visits, -1, axis=0), strict=True):
        observations.append(replica.observe())
        masks.append(replica.masks())
        arrived.append(replica.lead(states[following], choices + first_action))
    if _draws(replica) != draws:
        raise NotTabular("a wrapper draws random numbers")
    received = np.tile(np.arange(actions), (len(states), 1))
    received[visits, sent] = arrived
    first = slice(len(states))
    allowed = None
    if replica.is_masked:
        allowed = np.concatenate(masks)[first]
    return Seen(take_rows(join_batches(observations), first), allowed, received)


def _draws(replica: Replica) -> bytes:
    return pickle.dumps([*global_states(), replica.generators])
