"""The casino as an agent sees it."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from casino_env.common.arrays import Array
from casino_env.envs.actions import checked_action
from casino_env.envs.config import EnvConfig
from casino_env.envs.single import CasinoEnv
from casino_env.problem import Position, world_of
from policies.reading.wrappers.view import Scripted, View


class ScriptedCasino(Scripted, CasinoEnv):
    def __init__(self, config: EnvConfig) -> None:
        self._set_up(config)
        self.begin_script()

    @property
    def position(self) -> Position:
        return self._wealth, self._time, self._peak

    def rig(self, odds: float, cap: int) -> None:
        self._p, self._cap = odds, min(cap, self.config.cap)

    def _number_of(self, action: Any) -> int:
        return checked_action(action)

    def _jump(self, position: Position) -> tuple[Any, float, dict[str, Any]]:
        self._move_to(*position)
        return self._observe(), 0.0, {}


class CasinoView(View):
    def __init__(self, config: EnvConfig) -> None:
        self.config, self.world, self.columns = config, world_of(config.scenario), config.columns
        self.observation_space = config.observation_space()
        self.reach = config.safety_cap if config.encoding == "discrete" else None

    def encode(self, positions: Array) -> Array:
        return self.config.encoder.encode(positions)

    @cached_property
    def _model(self) -> ScriptedCasino:
        return ScriptedCasino(self.config)

    def scripted(self, rng: np.random.Generator) -> Scripted:
        scripted = copy.copy(self._model)  # Its reward tables take long to make.
        scripted.begin_script()
        scripted.np_random = rng
        return scripted

    def reduced(self, positions: Array) -> Array:
        wealth, time, peak = positions
        timed, by_peak = "time" in self.columns, "peak" in self.columns
        return np.stack([wealth, time * timed, np.maximum(peak * by_peak, np.maximum(wealth, 0))])
