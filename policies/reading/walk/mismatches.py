"""Refusing an env that cannot be the one on which an agent was trained."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.utils.env_checker import data_equivalence

from casino_env import CasinoEnv, CasinoError
from casino_env.common.arrays import Array
from casino_env.common.checks import blamed_on, shown
from casino_env.common.labels import by_state
from casino_env.envs.config import EnvConfig
from casino_env.problem import world_of
from policies.reading.agent_policy import AgentReading, space_of
from policies.reading.walk import model_inputs
from policies.reading.wrappers.batches import flattened
from policies.reading.wrappers.cloning import Pickler

SUBCLASS_STEPS = 2000
PLAYED_STRETCHES, STRETCH = 16, 16  # An action is repeated, so that play gets far.


def check_table(array: Any, policy: AgentReading) -> None:
    space = policy.shown_space
    if isinstance(space, spaces.Discrete) and (rows := len(by_state(array))) != space.n:
        raise CasinoError(
            f"the table has {rows:,} rows and the env has {space.n:,} states; "
            "pass the env that it was learned on"
        )


def check_inputs(model: Any, policy: AgentReading, trained: EnvConfig, normalized: bool) -> None:
    """Refuse an env that cannot be the one that the model was trained on."""
    stack = policy.stack
    if not stack.inner_layers:
        if normalized and model.observation_space == trained.observation_space():
            return
        config, _ = model_inputs.config_of(
            model, trained.scenario, trained.observation, normalized or bool(stack.normalizer)
        )
        if (config.encoding, config.columns) != (trained.encoding, trained.columns):
            raise CasinoError(
                f"the model reads {model.observation_space} and the env gives {trained.observation_space()}; "
                f"{model_inputs.PASS_THE_ENV}"
            )
        return
    expected, given = model.observation_space, policy.shown_space
    if spaces.flatdim(expected) != spaces.flatdim(given) or expected.shape != given.shape:
        raise CasinoError(
            f"the model reads {expected} and the env gives {given}; {model_inputs.PASS_THE_ENV}"
        )
    last = model_inputs.last_plain_inputs(model, normalized or bool(stack.normalizer))
    if last is None or normalized:
        return
    if trained.scenario.rules.is_bounded and policy.world == world_of(trained.scenario):
        _check_seen_before(flattened(last), policy)


def _check_seen_before(last: Array, policy: AgentReading) -> None:
    if not isinstance(space_of(policy.stack.inner_layers[0], "action_space"), spaces.Discrete):
        return
    played = _shown_in_play(policy)
    if not model_inputs.is_whole(last) and model_inputs.is_whole(played):
        raise CasinoError(
            f"the model last saw fractions, and this env shows none; {model_inputs.PASS_THE_ENV}"
        )
    try:
        positions = policy.world.states("peak" in policy.columns).positions
        possible = flattened(policy.look(positions).observations)
    except CasinoError:  # The wrappers cannot be read state by state, so nothing lists what they show.
        return

    def unlisted(rows: Array) -> list[Array]:
        return [row for row in rows if not np.isclose(possible, row, rtol=1e-5, atol=1e-6).all(axis=1).any()]

    if (strange := unlisted(np.unique(last, axis=0)[:16])) and not unlisted(np.unique(played, axis=0)):
        raise CasinoError(
            f"the model last saw {shown(strange[0])}, which this env never shows; "
            f"{model_inputs.PASS_THE_ENV}, and name any other scenario beside it"
        )


def _shown_in_play(policy: AgentReading) -> Array:
    """The observations of some random play."""
    space = space_of(policy.stack.inner_layers[0], "action_space")
    rng, rows = np.random.default_rng(0), []
    with policy.wrappers_blamed():
        replica = policy.replica(1)
        replica.reset()
        for _ in range(PLAYED_STRETCHES):
            for action in np.repeat(space.start + rng.integers(space.n), STRETCH):
                replica.step(np.full(replica.count, action))
                rows.append(flattened(replica.observe())[:1])
    return np.concatenate(rows)


def check_plays_as_the_casino(env: CasinoEnv) -> None:
    """A subclass may set arguments, log, or change rewards.

    A copy of it must otherwise play as the casino does.
    """
    overridden = [
        name for name in vars(CasinoEnv) if getattr(type(env), name) is not getattr(CasinoEnv, name)
    ]
    if not any(callable(getattr(CasinoEnv, name)) and name != "__init__" for name in overridden):
        return
    fix = "put such changes in a gymnasium.Wrapper around it"
    pickler = Pickler([env])
    pickled = pickler.dumps([vars(env)], type(env).__name__)
    plays = []
    for kind in (type(env), CasinoEnv):
        twin = object.__new__(kind)
        vars(twin).update(pickler.loads(pickled, [twin], _seeded)[0])
        twin._set_up(env.config)
        with blamed_on(f"playing a copy of {type(env).__name__}", fix):
            plays.append(_seeded_play(twin))
    if not data_equivalence(plays[0], plays[1]):
        raise CasinoError(
            f"{type(env).__name__} changes the casino's observations, actions or episodes; {fix}"
        )


def _seeded(kind: type) -> Any:
    return np.random.default_rng(0) if kind is np.random.Generator else kind(0)


def _seeded_play(env: CasinoEnv) -> tuple[Any, ...]:
    """The observations and episode ends of some play that mostly bets."""
    seen = [env.reset(seed=0)[0]]
    for bets in np.random.default_rng(1).random(SUBCLASS_STEPS) < 0.98:
        observation, _, terminated, truncated, _ = env.step(int(bets))
        seen += [observation, bool(terminated), bool(truncated)]
        if terminated or truncated:
            seen.append(env.reset()[0])
    return tuple(seen)
