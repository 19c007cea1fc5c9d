"""A game as a plain MDP with raw rewards: `Game-v0`, single and vector."""

from bisect import bisect_right
from collections.abc import Mapping
from functools import cached_property
from itertools import accumulate
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from casino_env.common.arrays import Array
from casino_env.common.checks import CasinoError, check_options, choice, shown, whole
from casino_env.common.seeding import merge_seeds, stream
from casino_env.envs.config import read_actions
from casino_env.finite.game import Game
from casino_env.finite.kernels import advance
from casino_env.finite.named import get_game
from casino_env.finite.world import Finite


class GameInterface:
    """What the single env and the vector envs share."""

    def _configure(self, game: str | Game) -> None:
        self._game = get_game(game)
        self.horizon = self.time_limit = self._world.steps
        self._starts = np.flatnonzero(self._game.start)
        self._start_edges = self._game.start[self._starts].cumsum()[:-1]

    @cached_property
    def _world(self) -> Finite:
        return self._game._world

    @property
    def game_discount(self) -> float:
        return self._game.discount

    @property
    def game(self) -> Game:
        return self._game

    @cached_property
    def P(self) -> dict[int, dict[int, list[tuple[float, int, float, bool]]]]:
        """The table by the numbers of the states and the actions, as FrozenLake has it."""
        table: dict[int, dict[int, list[Any]]] = {state: {} for state in range(len(self.game.states))}
        for state, action, *entry in self.game.dynamics.rows():
            table[state].setdefault(action, []).append(tuple(entry))
        return table

    def _masks(self, states: Any) -> Array:
        allowed = self._game.dynamics.allowed[states]
        return allowed | ~allowed.any(axis=-1, keepdims=True)  # After the end, any action will do.


class GameEnv(GameInterface, gym.Env[Any, Any]):
    """The observation is the state's number, and each info holds the `time` and the `total` so far.

    Rewards are raw, and the total is discounted if the game is. An episode terminates at the horizon. With
    none, it is truncated where the rest no longer matters. If the state lacks the chosen action, the first
    one that it has is taken. `action_masks()` says which it has.

    Args:
        game: A `Game`, or the name of a built-in one.
        render_mode: None or "ansi".
    """

    metadata = {"render_modes": ["ansi"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        game: str | Game | Mapping[str, Any] = "slot-machine",
        render_mode: str | None = None,
    ) -> None:
        self._configure(game["game"] if isinstance(game, Mapping) else game)  # RLlib passes a dict.
        self.metadata = dict(self.metadata)
        if render_mode == "ansi":
            self.render_mode = render_mode
        else:
            self.render_mode = None
        self.observation_space = gym.spaces.Discrete(len(self._game.states))
        self.action_space = gym.spaces.Discrete(len(self._game.actions))
        self._outcomes: dict[tuple[int, int], tuple[list[float], list[tuple[int, int, bool]]]] = {}
        self._state = int(self._starts[0])
        self._time = 0
        self._units = 0
        self._over = True

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        check_options(options)
        if seed is not None:
            super().reset(seed=merge_seeds(seed, 1))
            self._np_random = stream(seed, "game")  # No generator with the same seed foretells it.
        self._state = int(self._starts[bisect_right(self._start_edges, self.np_random.random())])
        self._time, self._units, self._over = 0, 0, False
        return self._state, {"time": 0, "total": 0.0}

    def step(self, action: Any) -> tuple[int, float, bool, bool, dict[str, Any]]:
        if self._over:
            raise ResetNeeded("no episode is under way; call reset() first")
        action = self._number_of(action)
        edges, outcomes = self._outcomes.get((self._state, action)) or self._look_up(self._state, action)
        state, place = self._state, bisect_right(edges, self.np_random.random())
        self._state, units, ends = outcomes[place]
        world, reward = self._world, units / self._game.dynamics.per_unit
        if world.discount < 1:
            entry = world.dynamics.listed(state, action)[0] + place
            units = int(world.units_at(entry, self._time))
        self._time += 1
        self._units += units
        self._over = ends or self._time == self.horizon
        is_cut = self._over and world.is_endless and not ends
        info = {"time": self._time, "total": self._units / world.per_unit}
        return self._state, reward, self._over and not is_cut, is_cut, info

    def _number_of(self, action: Any) -> int:
        if hasattr(action, "item") and np.prod(action.shape) == 1:
            action = action.item()
        if not isinstance(action, int) or not 0 <= action < len(self._game.actions):
            raise CasinoError(
                f"the action is {shown(action)}; use an integer from 0 to {len(self._game.actions) - 1}"
            )
        return action

    def _look_up(self, state: int, action: int) -> tuple[list[float], list[tuple[int, int, bool]]]:
        _, probabilities, outcomes = self._game.dynamics.listed(state, action)
        self._outcomes[state, action] = [*accumulate(probabilities)][:-1], outcomes
        return self._outcomes[state, action]

    def action_masks(self) -> Array:
        """True for each action that the present state has."""
        return self._masks(self._state)

    def render(self) -> Any:
        if not self.render_mode:
            return None
        total = self._units / self._world.per_unit
        return f"step {self._time}, state {self._game.states[self._state]}, total {total:g}\n"


class GameVectorEnv(GameInterface, VectorEnv):
    """Many copies of `GameEnv` in one compiled loop.

    Args:
        num_envs: The number of sub-environments.
        game: A `Game`, or the name of a built-in one.
        autoreset_mode: "NextStep" or "SameStep", as for `CasinoVectorEnv`.
        max_episode_steps: An episode is truncated after this many steps.
    """

    def __init__(
        self,
        num_envs: int = 1,
        game: str | Game = "slot-machine",
        *,
        autoreset_mode: Any = "NextStep",
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        self._configure(game)
        self.num_envs = whole("num_envs", num_envs, 1, 2**22)
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        self.autoreset_mode = AutoresetMode(choice("autoreset_mode", mode, ("NextStep", "SameStep")))
        self.metadata = {"autoreset_mode": self.autoreset_mode, "render_modes": []}
        self.time_limit = min(whole("max_episode_steps", max_episode_steps or self.horizon, 1), self.horizon)
        self.single_observation_space = gym.spaces.Discrete(len(self._game.states))
        self.single_action_space = gym.spaces.Discrete(len(self._game.actions))
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._position = np.zeros((3, self.num_envs), dtype=np.int64)  # state, time, total in units
        self._over = np.zeros(self.num_envs, dtype=bool)
        self._started = False

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        check_options(options)
        seed = merge_seeds(seed, self.num_envs)
        if seed is not None:
            super().reset(seed=seed)
            self._np_random = stream(seed, "game")
        self._restart(np.broadcast_to((options or {}).get("reset_mask", True), self.num_envs))
        self._started = True
        return self._position[0].copy(), self._info()

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        restarting = self._over.copy()
        rewards, terminated, truncated = self._play(actions)
        if self.autoreset_mode is AutoresetMode.NEXT_STEP:
            self._restart(restarting)
            return self._position[0].copy(), rewards, terminated, truncated, self._info()
        ended = self._over.copy()
        last = {"final_obs": self._position[0].astype(object), "final_info": self._info()}
        self._restart(ended)
        info = self._info() | last | {"_final_obs": ended, "_final_info": ended.copy()}
        return self._position[0].copy(), rewards, terminated, truncated, info

    def _count_under_way(self) -> int:
        return self.num_envs - int(np.count_nonzero(self._over))

    def _play(self, actions: Any) -> tuple[Array, Array, Array]:
        """One step of the episodes that are under way, with no restart."""
        if not self._started:
            raise ResetNeeded("no episode is under way; call reset() first")
        dynamics, was_over = self._game.dynamics, self._over.copy()
        actions = read_actions(actions, self.num_envs).astype(np.int64, copy=False)
        if actions.min() < 0 or actions.max() >= len(dynamics.actions):
            raise CasinoError(
                f"the actions are {shown(actions)}; use integers from 0 to {len(dynamics.actions) - 1}"
            )
        draws = self.np_random.random(self.num_envs)
        if self._world.is_endless:
            last = 0
        else:
            last = self.horizon
        units = advance(self._world.table, last, actions, draws, self._position, self._over)
        terminated = self._over & ~was_over
        truncated = ~self._over & (self._position[1] >= self.time_limit)
        self._over |= truncated
        return units / dynamics.per_unit, terminated, truncated

    def _restart(self, mask: Array) -> None:
        envs = np.flatnonzero(mask)
        if envs.size:
            draws: Any = 0
            if len(self._starts) > 1:
                draws = self.np_random.random(len(envs))
            self._position[0, envs] = self._starts[np.searchsorted(self._start_edges, draws, "right")]
            self._position[1, envs] = self._position[2, envs] = self._over[envs] = 0

    def _info(self) -> dict[str, Any]:
        total = self._position[2] / self._world.per_unit
        everywhere = np.ones(self.num_envs, dtype=bool)
        return {"time": self._position[1].copy(), "total": total, "_time": everywhere, "_total": everywhere}

    def action_masks(self) -> Array:
        """Shape (num_envs, actions): True for each action that a sub-environment's state has."""
        return self._masks(self._position[0])
