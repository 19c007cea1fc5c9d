"""A game as an agent sees it."""

from typing import Any

import numpy as np
from gymnasium import spaces

from casino_env import Game
from casino_env.common.arrays import Array
from casino_env.finite.envs import GameEnv
from casino_env.problem import Position, world_of
from casino_env.risk.observations import Augmented
from policies.reading.wrappers.view import Scripted, View


class ScriptedGame(Scripted, GameEnv):
    _is_even = False

    @property
    def position(self) -> Position:
        return self._state, self._time, self._units / self._game.dynamics.per_unit

    def rig(self, odds: bool, cap: int) -> None:
        self._is_even, self._outcomes = odds, {}

    def _look_up(self, state: int, action: int) -> tuple[list[float], list[tuple[int, int, bool]]]:
        edges, outcomes = super()._look_up(state, action)
        if self._is_even:
            edges[:] = [at / len(outcomes) for at in range(1, len(outcomes))]
        return edges, outcomes

    def _jump(self, position: Position) -> tuple[Any, float, dict[str, Any]]:
        self._state, self._time, total = int(position[0]), int(position[1]), position[2]
        return self._state, total, {"time": self._time, "total": total}


class GameView(View):
    """The state's number or, if it is `augmented`, what a risk reward makes of that."""

    offers_masks = True

    def __init__(self, game: Game, augmented: Augmented | None = None) -> None:
        self.game, self.world, self._augmented = game, world_of(game), augmented
        self.columns = self.world.coordinates if augmented else ("state",)
        self.observation_space = augmented.space if augmented else spaces.Discrete(len(game.states))

    def encode(self, positions: Array) -> Any:
        states = positions[0].astype(int)
        return self._augmented(states, *positions[1:]) if self._augmented else states

    def masks(self, positions: Array) -> Array:
        return self.game.dynamics.allowed[positions[0].astype(int)]

    def scripted(self, rng: np.random.Generator) -> Scripted:
        scripted = ScriptedGame(self.game)
        scripted.begin_script()
        scripted.np_random = rng
        return scripted

    def reduced(self, positions: Array) -> Array:
        return positions * np.isin(self.world.coordinates, self.columns)[:, None]
