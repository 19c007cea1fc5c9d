"""A game as an agent sees it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from casino_env import CasinoError, Game
from casino_env.common.arrays import Array
from casino_env.finite.envs import GameEnv
from casino_env.finite.judge import Disagreement, Judge, copy_of, key_of
from casino_env.finite.world import Finite
from casino_env.problem import Position
from casino_env.risk.observations import Augmented
from policies.reading.wrappers.batches import stacked, taken
from policies.reading.wrappers.view import Scripted, View


@contextmanager
def refusing_another_game() -> Iterator[None]:
    """Turn a disagreement between the agent's env and the table into a refusal that says what to do."""
    try:
        yield
    except Disagreement as error:
        raise CasinoError(
            f"the agent's env is not this game: {error}. To score it in that env, make the game with "
            "Game.from_env(env). To score a transfer on purpose, pass an env of this game as env=, such as "
            "gym.make('casino_env/Game-v0', game=game) with the wrappers of training"
        ) from None


class _TableEnv(gym.Env[Any, Any]):
    """It shows what the view's env would.

    It plays a copy of that env if the view has one, or else the table.
    """

    def __init__(self, view: "GameView", rng: np.random.Generator) -> None:
        self._view, self._rng, self._odds, self._position = view, rng, None, (0, 0, 0.0)
        self.observation_space, self.action_space = view.inner_space, view.action_space
        self._copy: Any = view.judge and copy_of(view.judge.env)
        if self._copy:
            self._copy.reset(seed=int(rng.integers(2**31)))

    def __getattr__(self, name: str) -> Any:
        """Wrappers may read the env below them."""
        if name.startswith("__") or "_copy" not in vars(self):
            raise AttributeError(name)
        return getattr(self._copy or self._view.model, name)

    def _shown(self) -> tuple[Any, dict[str, Any]]:
        state, time, total = self._position
        return self._view.observations[state], {"time": time, "total": total}

    def _number_of(self, action: Any) -> int:
        return self._view.numbers[key_of(action)]

    def action_masks(self) -> Array:
        return self._view.masks(np.array(self._position)[:, None])[0]

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        if judge := self._view.judge:
            result = self._copy.reset()
            with refusing_another_game():
                self._position = judge.started(result[0])
            return result
        self._position = self._view.world.first(self._rng.random)
        return self._shown()

    def step(self, action: Any) -> Any:
        view, before = self._view, self._position
        if not view.judge:
            entry = view.world.transition(before[0], self._number_of(action), self._rng.random, self._odds)
            self._position, is_over = view.world.moved(before, entry)
            observation, info = self._shown()
            return observation, view.game.dynamics.reward.item(entry), is_over, False, info
        observation, reward, *_, info = result = self._copy.step(key_of(action))
        with refusing_another_game():
            self._position, is_over = view.judge.stepped(before, self._number_of(action), result)
        return observation, reward, is_over, False, info


class ScriptedGame(Scripted, _TableEnv):
    @property
    def position(self) -> Position:
        return self._position

    def rig(self, odds: Any, cap: int) -> None:
        self._odds = odds

    def _jump(self, position: Position) -> tuple[Any, float, dict[str, Any]]:
        """It pays the whole total, since a risk reward above it has been set back to 0."""
        self._position = int(position[0]), int(position[1]), position[2]
        factor = self._view.game.discount ** max(position[1] - 1, 0)
        return self._shown()[0], position[2] / factor, self._shown()[1]


class GameView(View):
    """The states and the actions as the env of `namer` calls them, or by their numbers.

    With `augmented`, the agent sees what a risk reward makes of a state. A `judge` has found the env true to
    the table, so wrappers are played around copies of it.
    """

    world: Finite
    offers_masks, copies_additions = True, False  # Its envs pass on the attributes of the user's own.

    def __init__(self, game: Game, namer: Judge | None = None, judge: Judge | None = None) -> None:
        self.game, self.world, self.judge, self.columns = game, game._world, judge, ("state",)
        self.model = namer.env if namer else GameEnv(game)
        self.observations = namer.observations if namer else [*range(len(game.states))]
        self.actions = namer.actions if namer else [*range(len(game.actions))]
        self.numbers = {action: number for number, action in enumerate(self.actions)}
        self.inner_space = self.observation_space = self.model.observation_space
        self.action_space = self.model.action_space
        allowed = game.dynamics.allowed
        self.lacks_actions = not allowed[allowed.any(axis=1)].all()
        self._augmented: Augmented | None = None

    def augment(self, augmented: Augmented) -> None:
        self._augmented, self.observation_space = augmented, augmented.space
        self.columns = self.world.coordinates

    @property
    def received(self) -> Array:
        return np.argsort(self.actions)

    def encode(self, positions: Array) -> Any:
        states, places = np.unique(positions[0].astype(int), return_inverse=True)
        observations = taken(stacked([self.observations[state] for state in states]), places)
        return self._augmented(observations, *positions[1:]) if self._augmented else observations

    def masks(self, positions: Array) -> Array:
        return self.game.dynamics.allowed[positions[0].astype(int)][:, self.received]

    def scripted(self, rng: np.random.Generator) -> Scripted:
        scripted = ScriptedGame(self, rng)
        scripted.begin_script()
        return scripted

    def reduced(self, positions: Array) -> Array:
        return positions * np.isin(self.world.coordinates, self.columns)[:, None]
