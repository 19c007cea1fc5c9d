"""Refusing an env that cannot be the one on which an agent was trained."""

from typing import Any

import numpy as np
from gymnasium import spaces

from casino_env import CasinoError
from casino_env.checks import shown
from casino_env.grid import Grid, TooManyStates
from policies.adapters import hints
from policies.adapters.batches import flattened
from policies.adapters.outsider import Outsider, space_of
from policies.adapters.readers import Greedy
from policies.adapters.stack import Stack
from policies.base import NotTabular


def check_statistics(agent: Any, stack: Stack, normalizer: Any) -> None:
    if normalizer is not None:
        if not hasattr(normalizer, "normalize_obs"):
            raise CasinoError(f"normalizer is {shown(normalizer)}; pass the model's VecNormalize")
        if any(layer is not stack.normalizer for layer in stack.statistics):
            raise CasinoError("the env has running statistics of its own; leave normalizer out")
        return
    for layer in stack.statistics:
        parts = layer.obs_rms.values() if isinstance(layer.obs_rms, dict) else [layer.obs_rms]
        at_most_a_reset = getattr(layer, "num_envs", 1) + 0.5
        unused = all(part.count < at_most_a_reset and not np.any(part.mean) for part in parts)
        if unused and getattr(agent, "num_timesteps", None) != 0:
            raise CasinoError(
                f"the env's {type(layer).__name__} is new, so it lacks the statistics of training; "
                "load them (VecNormalize.load, or set obs_rms), or pass the very env that was trained on"
            )


def check_q_table(agent: Greedy, outsider: Outsider) -> None:
    space = _shown_space(outsider)
    if isinstance(space, spaces.Discrete) and len(agent.q) != space.n:
        raise CasinoError(
            f"the Q-table has {len(agent.q):,} rows and the env has {space.n:,} states; "
            "pass the env that it was learned on"
        )


def check_inputs(model: Any, outsider: Outsider, normalized: bool) -> None:
    """Refuse an env that cannot be the one that the model was trained on."""
    stack, trained = outsider.stack, outsider.stack.game
    if not stack.inner_layers:
        if normalized and model.observation_space == trained.observation_space():
            return
        game, _ = hints.game_of(
            model, trained.scenario, trained.observation, normalized or bool(stack.normalizer)
        )
        if (game.encoding, game.columns) != (trained.encoding, trained.columns):
            raise CasinoError(
                f"the model reads {model.observation_space} and the env gives {trained.observation_space()}; "
                f"{hints.MEND}"
            )
        return
    expected, given = model.observation_space, _shown_space(outsider)
    if spaces.flatdim(expected) != spaces.flatdim(given) or expected.shape != given.shape:
        raise CasinoError(f"the model reads {expected} and the env gives {given}; {hints.MEND}")
    last = hints.last_plain_inputs(model, normalized or bool(stack.normalizer))
    if last is None or normalized:
        return
    try:
        if trained.scenario.rules.is_bounded and outsider.game.scenario.rules == trained.scenario.rules:
            _check_seen_before(flattened(last), outsider)
    except (NotTabular, TooManyStates):
        if not hints.is_whole(flattened(last)) and _shows_whole_numbers(outsider):
            raise CasinoError(
                f"the model last saw fractions, and this env shows none; {hints.MEND}"
            ) from None


def _shows_whole_numbers(outsider: Outsider) -> bool:
    space = space_of(outsider.stack.inner_layers[0], "action_space")
    if not isinstance(space, spaces.Discrete):
        return False
    with outsider.wrappers_blamed():
        replica = outsider.replica(8)
        replica.reset()
        for actions in np.random.default_rng(0).integers(space.n, size=(32, replica.count)):
            replica.step(actions + space.start)
            if not hints.is_whole(flattened(replica.observe())):
                return False
    return True


def _check_seen_before(last: Any, outsider: Outsider) -> None:
    grid = Grid(outsider.game.scenario.rules)
    states = grid.states(grid.free_by_peak() if "peak" in outsider.columns else grid.free)
    possible = flattened(outsider.look(np.stack(list(states.values()))).observations)
    for row in np.unique(last, axis=0)[:16]:
        if not np.isclose(possible, row, rtol=1e-5, atol=1e-6).all(axis=1).any():
            raise CasinoError(
                f"the model last saw {shown(row)}, which this env never shows; {hints.MEND}, "
                "and name any other scenario beside it"
            )


def _shown_space(outsider: Outsider) -> Any:
    layers = outsider.stack.inner_layers
    return space_of(layers[0], "observation_space") if layers else outsider.game.observation_space()
