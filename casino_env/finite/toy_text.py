"""Reading the table and the start of a Gymnasium env."""

from typing import Any

import gymnasium as gym
import numpy as np

from casino_env.common.bystanders import BYSTANDERS, name_of
from casino_env.common.checks import CasinoError, blamed_on, shown
from casino_env.finite.blackjack import LONGEST_HAND, blackjack
from casino_env.finite.dynamics import Dynamics
from casino_env.finite.judge import RESETS, copy_of, key_of


def holds_a_table(env: Any) -> bool:
    return "P" in vars(env) or hasattr(type(env), "P")


def read_env(env: Any) -> tuple[Any, str, int | None]:
    """The outermost layer that has a table, or else the innermost, with the env's name and time limit."""
    if isinstance(env, str):
        with blamed_on(
            f"making the env {shown(env)}", "give the id of a Gymnasium env, such as FrozenLake-v1"
        ):
            env = gym.make(env)
    if not isinstance(env, gym.Env):
        raise CasinoError(f"env is {shown(env)}; give a single Gymnasium env, or its id")
    layers = [env]
    while isinstance(layers[-1], gym.Wrapper):
        layers.append(layers[-1].env)
    core = next(filter(holds_a_table, layers), layers[-1])
    for layer in layers[: layers.index(core)]:
        if name_of(layer) not in BYSTANDERS:
            raise CasinoError(
                f"the wrapper {type(layer).__name__} may change the game, and P does not show that; "
                "pass the env without it here, and with it to evaluate, or write the changed table as a Game"
            )
    limits = [layer._max_episode_steps for layer in layers if isinstance(layer, gym.wrappers.TimeLimit)]
    spec = env.unwrapped.spec
    return core, spec.id if spec else type(env.unwrapped).__name__, min(limits, default=None)


def _is_blackjack(env: Any) -> bool:
    return not holds_a_table(env) and "BlackjackEnv" in [kind.__name__ for kind in type(env).__mro__]


def table_of(env: Any, name: str) -> tuple[Dynamics, int | None]:
    """Also the most steps that an episode can have, if that is known."""
    if _is_blackjack(env):
        return blackjack(env.sab, env.natural)[0], LONGEST_HAND
    if not holds_a_table(env):
        raise CasinoError(
            f"{name} has no table P of its transitions; write one as a Game, "
            "or sample it with policies.estimate_agent"
        )
    return Dynamics(env.P), None


def start_of(env: Any, dynamics: Dynamics, name: str) -> Any:
    """The one state in which a copy always starts, or else the distribution that the env lists, if any."""
    if _is_blackjack(env):
        return blackjack(env.sab, env.natural)[1]
    with blamed_on(f"playing a copy of {name}", "pass its table to Game, if you trust that"):
        twin = copy_of(env)
        first, *others = {key_of(twin.reset()[0]) for _ in range(RESETS)}
    listed = getattr(env, "initial_state_distrib", None)
    # A listed start that is nearly sure may have others that the resets have missed.
    if others or (listed is not None and listed[dynamics.state_number.get(first, 0)] > 0.9):
        return listed
    return first


def map_of(env: Any, dynamics: Dynamics) -> tuple[str, ...]:
    """The rows of a grid world, if it shows them as FrozenLake does, or its shape as CliffWalking does."""
    cells = np.asarray(getattr(env.unwrapped, "desc", None))
    if isinstance(shape := getattr(env.unwrapped, "shape", None), tuple) and cells.ndim != 2:
        cells = np.where(getattr(env.unwrapped, "_cliff", np.zeros(shape)), "C", ".")
    is_a_grid = cells.ndim == 2 and dynamics.states == tuple(range(cells.size))
    return tuple("".join(row) for row in cells.astype("U1")) if is_a_grid else ()
