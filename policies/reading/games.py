"""A policy for a game, made ready to be scored, or refused with advice."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from casino_env import CasinoError, Game
from casino_env.common.arrays import Array
from casino_env.common.checks import describe, shown
from casino_env.cpt.preferences import alike
from casino_env.finite.envs import GameEnv, GameInterface
from casino_env.finite.judge import Disagreement, Judge, copy_of, key_of
from casino_env.finite.world import Finite
from casino_env.problem import Position, world_of
from casino_env.risk import Augmented, Bookkeeper, behind_a_risk_reward, positions_shown
from policies.reading.agent_policy import (
    PASS_THE_ENV,
    AgentReading,
    Options,
    describe_wrappers,
    reads_observations,
)
from policies.reading.base import Reading, Recognised
from policies.reading.function import FunctionReading
from policies.reading.game_tables import policy_table, values_table
from policies.reading.isolation import forbid_writes, seed_globals
from policies.reading.readers import Greedy, Reader, last_inputs, last_original_inputs, network_of, source_of
from policies.reading.replica import Scripted, View
from policies.reading.wrappers import Stack, stack_batch, take_rows
from policies.tables.actions import GameTable


@contextmanager
def refuse_another_game() -> Iterator[None]:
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
        judge = self._view.judge
        if judge:
            result = self._copy.reset()
            with refuse_another_game():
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
        with refuse_another_game():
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
        if namer:
            self.observations = namer.observations
        else:
            self.observations = [*range(len(game.states))]
        if namer:
            self.actions = namer.actions
        else:
            self.actions = [*range(len(game.actions))]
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
        observations = take_rows(stack_batch([self.observations[state] for state in states]), places)
        if self._augmented:
            return self._augmented(observations, *positions[1:])
        return observations

    def masks(self, positions: Array) -> Array:
        return self.game.dynamics.allowed[positions[0].astype(int)][:, self.received]

    def scripted(self, rng: np.random.Generator) -> Scripted:
        scripted = ScriptedGame(self, rng)
        scripted.begin_script()
        return scripted

    def reduced(self, positions: Array) -> Array:
        return positions * np.isin(self.world.coordinates, self.columns)[:, None]


CHECKED_STEPS = 5000


def judge_env(game: Game, stack: Stack | None) -> tuple[GameView, str]:
    """Return the game as the agent's env shows it, and in words what play in that env has shown."""
    core: Any = stack.cores[0] if stack and stack.cores else None
    if isinstance(core, GameInterface) and not isinstance(core, GameEnv):
        core = GameEnv(core._game)
    if type(core) is GameEnv and (core._game.dynamics, [*core._game.start]) == (game.dynamics, [*game.start]):
        return GameView(game), "its env plays this very table"
    if core is None:
        return GameView(game), "there was no env to check the table against"
    with refuse_another_game():
        if not isinstance(core.action_space, spaces.Discrete) or core.action_space.n != len(game.actions):
            raise Disagreement(f"it does not have {len(game.actions)} actions")
        judge = Judge(game._world, core, core.time_limit if isinstance(core, GameEnv) else None)
        try:
            with seed_globals(0), forbid_writes():
                judge.explore(CHECKED_STEPS)
        except Disagreement:
            raise
        except Exception as error:
            return GameView(game, judge), f"no copy of its env could be played as a check ({describe(error)})"
    return GameView(game, judge, judge), judge.coverage


def read_for_game(agent: Any, view: GameView, stack: Stack | None, options: Options) -> Recognised:
    if options.observation == "drawdown":
        raise CasinoError("only a casino has a peak to observe; leave observation out for a game")
    game = view.game
    if stack is None:
        notes: tuple[str, ...] = ()
    else:
        notes = tuple(_notes(stack, game))
    if reads_observations(agent):
        return Recognised(_of_observations(agent, view, stack, options), notes)
    if hasattr(agent, "state_dict"):
        raise CasinoError("got a torch module; pass ActionProbabilities(network) or Greedy(network)")
    if isinstance(agent, GameTable):
        if world_of(agent.game) == world_of(game):
            return Recognised(agent, notes)
        if agent.game.actions != game.actions:
            raise CasinoError(f"this table has the actions of {agent.game.name}; score it there")
    if callable(agent):
        function = agent
    else:
        function = policy_table(agent, game)
    plays_in_env = stack is not None and any(isinstance(core, GameInterface) for core in stack.cores)
    return Recognised(FunctionReading(function, view.world, plays_in_env), notes)


def _of_observations(agent: Any, view: GameView, stack: Stack | None, options: Options) -> Reading:
    network = network_of(agent)
    game = view.game
    has_env = bool(stack and stack.cores)
    wrappers = "with no env given, no wrapper changes its actions"
    if stack:
        wrappers = describe_wrappers(stack)
    stack = stack or Stack()
    is_bare = not (stack.inner_layers or stack.statistics)
    if isinstance(agent, Reader) and not callable(table := source_of(agent)) and is_bare:
        lookup = values_table(
            table, game, isinstance(agent, Greedy), (view.observations, view.actions), has_env
        )
        policy: Reading = FunctionReading(lookup, view.world, plays_in_env=True)
        policy.assumptions = {"actions": agent.description, "wrappers": wrappers}
        return policy
    risk_rewards = [layer for layer in stack.inner_layers if isinstance(layer, Bookkeeper)]
    has_no_others = stack.remote <= {"RiskReward"} and risk_rewards == [*stack.inner_layers]
    if network is not None and not has_env and has_no_others:
        augmented = behind_a_risk_reward(network.observation_space, len(game.states))
        if augmented:
            view.augment(augmented)
        stack = stack.without(stack.inner_layers)
    elif len(risk_rewards) == len(stack.inner_layers) == 1 and risk_rewards[0]._discount == game.discount:
        # It is quicker computed than played.
        view.augment(risk_rewards[0]._augmented)
        stack = stack.without(stack.inner_layers)
    elif risk_rewards:
        view.columns = view.world.coordinates
    stack.check_within_reach()
    policy = AgentReading(agent, view, stack, options, wrappers)
    if network is not None and not policy.fits(network):
        raise CasinoError(
            f"the agent reads {shown(network.observation_space)}, and {game.name} has {len(game.states):,} "
            f"states and {len(game.actions)} actions; use the game that it was trained on, or {PASS_THE_ENV}"
        )
    if not (options.normalizer or stack.statistics or policy.is_wrapped):
        _check_record(agent, view)
    return policy


def _check_record(model: Any, view: GameView) -> None:
    """What a model last saw must be something that this view shows."""
    last = last_inputs(model)
    original = last_original_inputs(model)
    shows_totals = view.columns != ("state",) and isinstance(view.inner_space, spaces.Discrete)
    if not shows_totals or not isinstance(last, np.ndarray):
        return
    is_one_hot = np.isin(last[:, :-3], (0, 1)).all() and (last[:, :-3].sum(axis=1) == 1).all()
    if not is_one_hot:
        cause = "behind another wrapper"
        if original is not None:
            cause = "under VecNormalize"
        raise CasinoError(f"the model was trained {cause}; {PASS_THE_ENV}")
    seen, time, total = positions_shown(last)
    states = np.argsort(view.observations)[seen.astype(int)]
    if not view.game._world.can_reach(np.stack([states, time, total])).all():
        raise CasinoError(
            "the model last saw a total that this game cannot have in that state at that time, so it was "
            f"trained in another game, or a wrapper changed its rewards; {PASS_THE_ENV}"
        )


def _notes(stack: Stack, game: Game) -> list[str]:
    """Return where the agent's env differs from the game, which alone decides the score."""
    notes, steps = [], game._world.steps
    limits = [stack.time_limit, *(core.time_limit for core in stack.cores if isinstance(core, GameInterface))]
    limit = min(filter(None, limits), default=steps)
    if limit != steps:
        notes.append(
            f"The env ends an episode after {limit} steps, and the score is for the game's {steps}. "
            f"For the env's, score it in a game with horizon={limit}."
        )
    if any(
        not alike(one.estimate.preferences, game.preferences) or one._discount != game.discount
        for one in stack.layers
        if isinstance(one, Bookkeeper)
    ):
        notes.append(
            "The risk reward has other preferences or another discount than the game, and the score is "
            "for the game's. For the reward's, score it in a game that has them."
        )
    return notes
