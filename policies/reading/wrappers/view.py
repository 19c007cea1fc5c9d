"""A problem as an env with no wrappers: what an agent is shown, and an env that we control."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from casino_env.common.arrays import Array
from casino_env.problem import Position, World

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
        """A batch of observations."""

    def masks(self, positions: Array) -> Array | None:
        return None

    @abstractmethod
    def scripted(self, rng: np.random.Generator) -> Scripted: ...

    @abstractmethod
    def reduced(self, positions: Array) -> Array:
        """Positions that wrappers with no memory cannot tell from these, with as many alike as possible."""
