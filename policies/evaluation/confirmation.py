"""The rule behind every exact score of a user's policy: real play must agree with the table that was read.

A table is read state by state and out of order, which misleads any policy or wrapper that has a memory. So
episodes are first played one after another from `reset`, with one call for each decision.

These episodes are possible, but not typical. Half of them have other odds, and they favour rare actions,
since rare paths matter under probability weighting.

They are interleaved only if the model and the wrappers consist of code from Gymnasium, stable-baselines3,
torch and this package, which keeps no memory that we cannot see.
"""

import random
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from casino_env import CasinoError
from casino_env.common.arrays import Array, first_true
from casino_env.problem import PREFERENCE, Position, TooManyStates
from policies.evaluation.backend import AnyTable
from policies.evaluation.simulation import play_episode
from policies.reading.agent_policy import AgentReading
from policies.reading.base import Reading, reset_of
from policies.reading.isolation import evaluation_mode
from policies.reading.replica import Seen
from policies.tables.base import NotTabular

FUNCTION_DECISIONS, AGENT_DECISIONS = 10_000, 3000
STOCK_DECISIONS = 256  # For an agent that is known to keep no memory, with no wrapper.
MOST_PROBABILITIES = 2**22  # Decisions times actions.
INTERLEAVED = 32  # The number of episodes at a time, where that is allowed.
LONGEST_EPISODE = 1000
SHOWN_ROUNDING = (1e-6, 1e-9)  # A wrapper may add rewards up in single precision.


class Decisions(NamedTuple):
    """What a policy answered in real play."""

    positions: Array
    chances: Array


def confirm(policy: Reading, read: Callable[[Reading], AnyTable]) -> AnyTable:
    """Return the table that `read` gives. Raises `NotTabular` unless real play agrees with it."""
    if policy.keeps_no_memory and not isinstance(policy, AgentReading):
        return read(policy)
    with evaluation_mode(policy.source, gradients=True):
        if isinstance(policy, AgentReading):
            positions, probabilities = _of_agent(policy)
        else:
            positions, probabilities = _of_function(policy)
        begin = reset_of(policy.source)
        if begin:
            begin()
        try:
            table = read(policy)
        except (NotTabular, TooManyStates):
            raise
        except CasinoError as error:
            raise NotTabular(f"it plays, but cannot be read state by state ({error})") from None
    played = policy.world.as_taken(probabilities, positions)
    listed = table._probabilities_at(positions)
    differs = ~np.isclose(played, listed, *policy.rounding) & ~np.isnan(listed)
    at = first_true(differs.any(axis=1))
    if at is not None:
        action = differs[at].argmax()
        raise NotTabular(
            f"at {policy.world.named(positions[:, at])} its probability of the action "
            f"{policy.world.actions[action]} was {played[at, action]:.4g} in real play, "
            f"but {listed[at, action]:.4g} when it was read state by state. So it has a memory, draws "
            "random numbers (as a network with dropout does), or reads more than the state"
        )
    return table


def _of_function(policy: Reading) -> Decisions:
    world = policy.world
    draw = random.Random(0).random
    begin = reset_of(policy.source)
    positions, answers = [], []

    def choose(position: Position) -> int:
        positions.append(position)
        answers.append(policy.ask(position))
        return world.explored(answers[-1], draw)

    while len(answers) < min(FUNCTION_DECISIONS, MOST_PROBABILITIES / len(world.actions)):
        if begin:
            begin()
        play_episode(world, choose, draw, world.rigged(draw), LONGEST_EPISODE)
    return Decisions(np.array(positions).T, np.array(answers))


def _of_agent(policy: AgentReading) -> Decisions:
    """Also holds the wrappers to their reading."""
    count, world = policy.action_count, policy.world
    if policy.may_interleave and not policy.is_wrapped:
        decisions = STOCK_DECISIONS
    else:
        decisions = AGENT_DECISIONS
    rng = np.random.default_rng(0)
    begin = reset_of(policy.source)
    positions, is_live, shown, probabilities, sent, received = [], [], [], [], [], []
    answers: dict[bytes, Array] = {}
    with policy.wrappers_blamed():
        replica = policy.replica(INTERLEAVED if policy.may_interleave else 1)
        weights = np.ones((replica.count, count))
        replica.reset()
        for _ in range(max(min(decisions, MOST_PROBABILITIES // count) // replica.count, 16)):
            starts = replica.starts()
            for at in np.flatnonzero(starts):
                replica.scripted_envs[at].rig(world.rigged(rng.random), LONGEST_EPISODE)
                weights[at] = np.where(np.arange(count) == rng.integers(count), PREFERENCE, 1)
            positions += [scripted.position for scripted in replica.scripted_envs]
            is_live.append(np.array([not scripted.is_over for scripted in replica.scripted_envs]))
            now = Seen(replica.observe(), replica.masks(), starts)
            if not policy.is_wrapped:
                now = policy.look(np.array(positions[-replica.count :]).T)
            shown.append(now.inputs())
            if begin and starts.all():
                begin()
            key = shown[-1].tobytes()
            if not policy.keeps_no_memory or key not in answers:
                answers[key] = policy.chances(now.observations, now.masks)
            probabilities.append(answers[key])
            sent.append(
                ((probabilities[-1] > 0) * weights / rng.exponential(size=weights.shape)).argmax(axis=1)
            )
            replica.step(sent[-1] + policy.first_action)
            received.append(replica.received(is_deciding=is_live[-1]))
    live = np.flatnonzero(np.concatenate(is_live))
    visited: Array = np.array(positions).T[:, live]
    try:
        seen = policy.look(visited)
    except NotTabular:
        raise
    except CasinoError as error:
        raise NotTabular(f"its wrappers play, but cannot be read state by state ({error})") from None
    is_alike = {
        "observation": np.isclose(
            np.concatenate(shown)[live], seen.inputs(), *SHOWN_ROUNDING, equal_nan=True
        ).all(axis=1),
        "action": seen.received[np.arange(len(live)), np.concatenate(sent)[live]]
        == np.concatenate(received)[live],
    }
    for what, agrees in is_alike.items():
        wrong = first_true(~agrees)
        if wrong is not None:
            raise NotTabular(
                f"in real play a wrapper's {what} at {world.named(visited[:, wrong])} was not the one "
                "that was read there. So it depends on the past, as a frame stack's observations do"
            )
    return Decisions(visited, seen.effect(np.concatenate(probabilities)[live], len(world.actions)))
