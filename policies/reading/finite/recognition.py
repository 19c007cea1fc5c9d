"""A policy for a game, made ready to be scored, or refused with advice."""

from typing import Any

import numpy as np

from casino_env import CasinoError, Game
from casino_env.common.bystanders import name_of
from casino_env.common.checks import shown
from casino_env.finite.envs import GameInterface
from casino_env.problem import world_of
from casino_env.risk.estimate import RiskEstimate
from casino_env.risk.observations import behind_a_risk_reward
from policies.reading.agent_policy import (
    PASS_THE_ENV,
    AgentReading,
    Options,
    reads_observations,
    space_of,
    wrappers_played,
)
from policies.reading.base import Recognised
from policies.reading.finite.tables import by_state, in_the_games_order
from policies.reading.finite.view import GameView
from policies.reading.function import FunctionReading
from policies.reading.readers import network_of
from policies.reading.sb3_internals import last_inputs, last_original_inputs
from policies.reading.wrappers.stack import Stack
from policies.tables.actions import GameTable


def in_game(agent: Any, game: Game, stack: Stack | None, options: Options) -> Recognised:
    if options.observation == "drawdown":
        raise CasinoError("only a casino has a peak to observe; leave observation out for a game")
    notes = () if stack is None else tuple(_notes(stack, game))
    if reads_observations(agent):
        return Recognised(_of_observations(in_the_games_order(agent, game), game, stack, options), notes)
    if hasattr(agent, "state_dict"):
        raise CasinoError("got a torch module; pass ActionProbabilities(network) or Greedy(network)")
    if isinstance(agent, GameTable):
        if world_of(agent.game) == world_of(game):
            return Recognised(agent, notes)
        if agent.game.actions != game.actions:
            raise CasinoError(f"this table has the actions of {agent.game.name}; score it there")
    policy = FunctionReading(agent if callable(agent) else by_state(agent, game), world_of(game))
    if not callable(agent):
        policy.assumptions = {"actions": f"the table gives {policy.world.answer_meaning}, for each state"}
    return Recognised(policy, notes)


def _of_observations(agent: Any, game: Game, stack: Stack | None, options: Options) -> AgentReading:
    network, augmented = network_of(agent), None
    if stack is None and not options.normalizer and _was_normalized(agent):
        raise CasinoError(f"the model was trained under VecNormalize; {PASS_THE_ENV}")
    wrappers = wrappers_played(stack) if stack else "with no env given, no wrapper changes its actions"
    stack = stack or Stack()
    if _shows_only_our_own(stack):  # That is quicker to compute than to play.
        spaces = [
            space_of(layer, "observation_space") for layer in (network, *stack.layers, stack.vector) if layer
        ]
        augmented = behind_a_risk_reward(spaces[0], len(game.states)) if spaces else None
        stack = stack.without(stack.inner_layers)
    stack.check_within_reach()
    policy = AgentReading(agent, GameView(game, augmented), stack, options, wrappers)
    if network is not None and not policy.fits(network):
        raise CasinoError(
            f"the agent reads {shown(network.observation_space)}, "
            f"and {game.name} has {len(game.states):,} states "
            f"and {len(game.actions)} actions; use the game that it was trained on, or {PASS_THE_ENV}"
        )
    return policy


def _shows_only_our_own(stack: Stack) -> bool:
    """Whether no wrapper acts, but perhaps one risk reward."""
    names = [*map(name_of, stack.inner_layers), *stack.remote]
    return len(names) <= 1 and {*names} <= {"RiskReward", "VectorRiskReward", "VecRiskReward"}


def _was_normalized(model: Any) -> bool:
    original = None if hasattr(model, "replay_buffer") else last_original_inputs(model)
    return original is not None and not np.array_equal(original, last_inputs(model))


def _notes(stack: Stack, game: Game) -> list[str]:
    """Where the agent's env differs from the game, which alone decides the score."""
    notes = []
    limits = [stack.time_limit, *(core.time_limit for core in stack.cores if isinstance(core, GameInterface))]
    if (limit := min(filter(None, limits), default=game.horizon)) != game.horizon:
        notes.append(
            f"The env ends an episode after {limit} steps, and the score is for the game's {game.horizon}. "
            f"For the env's, score it in a game with horizon={limit}."
        )
    estimates = [vars(layer).get("estimate") for layer in stack.layers]
    if any(isinstance(one, RiskEstimate) and one.preferences != game.preferences for one in estimates):
        notes.append(
            "The risk reward has other preferences than the game, and the score is for the game's. "
            "For the reward's, score it in a game that has them."
        )
    return notes
