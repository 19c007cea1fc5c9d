"""Reading a Gymnasium env that has the table `P`, and holding its real steps to that table."""

import math
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np

from casino_env.common.bystanders import BYSTANDERS, name_of
from casino_env.common.checks import CasinoError, blamed_on, shown
from casino_env.finite.dynamics import Dynamics

CHECKED_STEPS, LONGEST_EPISODE = 20_000, 200
SURPRISE = 3.3  # A true table passes this Kolmogorov distance, times the root of the steps, once in 10⁹.


def read_env(env: Any) -> tuple[Any, str, int | None]:
    """The env under its wrappers, its name, and its time limit."""
    if isinstance(env, str):
        with blamed_on(
            f"making the env {shown(env)}", "give the id of a Gymnasium env, such as FrozenLake-v1"
        ):
            env = gym.make(env)
    if not isinstance(env, gym.Env):
        raise CasinoError(f"env is {shown(env)}; give a single Gymnasium env, or its id")
    limits = []
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.TimeLimit):
            limits.append(env._max_episode_steps)
        if name_of(env) not in BYSTANDERS:
            raise CasinoError(
                f"the wrapper {type(env).__name__} may change the game, and P does not show that; "
                "pass the env without it, or write the changed table as a Game"
            )
        env = env.env
    name = env.spec.id if env.spec else type(env).__name__
    if not hasattr(env, "P"):
        raise CasinoError(
            f"{name} has no table P of its transitions; "
            "write one as a Game, or sample it with policies.estimate_agent"
        )
    return env, name, min(limits, default=None)


def check_follows(base: Any, dynamics: Dynamics, name: str) -> Any:
    """Play a copy of the env at random. Returns where it starts, or None if that cannot be known."""
    rng = np.random.default_rng(0)
    starts, ranks = set(), []
    with blamed_on(f"playing a copy of {name}", "pass its table to Game, if you trust that"):
        env = deepcopy(base, {id(base.P): base.P})
        env.render_mode = None
        state, time = env.reset(seed=1)[0], 0
        for choice, draw in rng.random((CHECKED_STEPS, 2)).tolist():
            if not time:
                starts.add(state)
            actions = np.flatnonzero(dynamics.allowed[dynamics.state_number[state]])
            action = dynamics.actions[actions[int(choice * len(actions))]]
            onward, reward, ends, truncated, _ = env.step(action)
            before, chance = _place(base.P[state][action], onward, reward, ends)
            if not chance:
                raise CasinoError(
                    f"in the state {state}, the action {action} of {name} led to the state {onward} with the "
                    f"reward {reward:g}, which its P does not list; "
                    "switch off what changes the game outside P"
                )
            ranks.append(before + draw * chance)
            state, time = onward, time + 1
            if ends or truncated or time == LONGEST_EPISODE:
                state, time = env.reset()[0], 0
    if np.abs(np.sort(ranks) - np.linspace(0, 1, len(ranks))).max() * math.sqrt(len(ranks)) > SURPRISE:
        raise CasinoError(f"the steps of {name} do not have the probabilities that its P lists; correct P")
    listed = getattr(base, "initial_state_distrib", None)
    if listed is not None and all(listed[dynamics.state_number[state]] > 0 for state in starts):
        return listed
    return starts.pop() if len(starts) == 1 else None


def _place(entries: Any, onward: Any, reward: float, ends: bool) -> tuple[float, float]:
    """The probability of the outcomes that are listed before this one, and its own."""
    merged: dict[tuple[Any, ...], float] = {}
    for chance, *outcome in entries:
        merged[tuple(outcome)] = merged.get(tuple(outcome), 0) + chance
    before = 0.0
    for (state, pay, is_end), chance in merged.items():
        if state == onward and is_end == ends and math.isclose(pay, reward, rel_tol=1e-6, abs_tol=1e-9):
            return before, chance
        before += chance
    return before, 0.0
