"""The value of an agent in an env that has no table, from its own episodes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from casino_env import CasinoError, Preferences
from casino_env.common.checks import blamed_on, shown, whole
from casino_env.common.seeding import stream
from casino_env.cpt.published import chosen_preferences
from casino_env.risk.estimate import RiskEstimate
from policies.evaluation.sampling import Estimate, estimate
from policies.progress import on_terminal
from policies.reading.agent_policy import takes_masks
from policies.reading.base import reset_of
from policies.reading.isolation.generators import seeded_globals
from policies.reading.readers import is_value_based, masking
from policies.reading.wrappers.stack import take_apart

LONGEST_EPISODE = 1_000_000


def estimate_agent(
    agent: Any,
    env: Any,
    preferences: Preferences | str,
    bounds: Sequence[float | None] | None = None,
    *,
    episodes: int = 1000,
    deterministic: bool | None = None,
    seed: int | None = 0,
) -> Estimate:
    """Play an agent in any env, and estimate the CPT value of its raw returns as `estimate` does.

    The env itself is stepped, so its monitors record these episodes. A risk reward's estimate and a
    `VecNormalize` are frozen meanwhile.

    Args:
        agent: An object with stable-baselines3's `predict`, or a function from an observation to an action.
        env: A single Gymnasium env or a stable-baselines3 `VecEnv`, with the wrappers of training.
        preferences: A `Preferences`, or the name of published ones.
        bounds: The lowest and the highest possible return, as for `estimate`.
        episodes: The number of episodes to play.
        deterministic: It is passed to `predict`. By default it is True for a DQN, and False for other agents.
        seed: Seeds the env, the agent and the interval.

    Returns:
        The value, with its 95% interval.

    Raises:
        CasinoError: If the agent cannot play in the env, or an episode does not end.

    Example:
        >>> import gymnasium as gym
        >>> lake = gym.make("FrozenLake-v1")
        >>> estimate_agent(lambda state: 0, lake, "risk-neutral", (0, 1), episodes=20).value
        0.0
    """
    episodes = whole("episodes", episodes, 1, 10**9)
    preferences = chosen_preferences(preferences)
    if not isinstance(env, gym.Env) and not hasattr(env, "env_is_wrapped"):
        raise CasinoError(f"env is {shown(env)}; pass a single Gymnasium env, or a stable-baselines3 VecEnv")
    deterministic = is_value_based(agent) if deterministic is None else deterministic
    own = [vars(layer) for layer in take_apart(env).layers]
    switches = [
        (vars(part["estimate"]), "frozen", True)
        for part in own
        if isinstance(part.get("estimate"), RiskEstimate)
    ]
    switches += [
        (part, name, False) for part in own for name in ("training", "norm_reward") if "ret_rms" in part
    ]
    before = [part[name] for part, name, _ in switches]
    try:
        for part, name, value in switches:
            part[name] = value
        with seeded_globals(seed), blamed_on("playing the agent", "pass the env on which it was trained"):
            returns = _returns(agent, env, episodes, deterministic, int(stream(seed, "env").integers(2**31)))
    finally:
        for (part, name, _), value in zip(switches, before, strict=True):
            part[name] = value
    result = estimate(returns, preferences, bounds, seed=seed)
    if not hasattr(agent, "predict"):
        return result
    return replace(result, notes=(*result.notes, f"The agent played with deterministic={deterministic}."))


def _returns(agent: Any, env: Any, episodes: int, deterministic: bool, seed: int) -> list[float]:
    """Each sub-environment plays a set number of episodes, since the first to finish would be short ones."""
    is_single, begin = isinstance(env, gym.Env), reset_of(agent)
    count = 1 if is_single else env.num_envs
    owed = (episodes + np.arange(count)) // count
    totals = np.zeros(count)
    lengths = np.zeros(count)
    observations = env.reset(seed=seed)[0] if is_single else (env.seed(seed), env.reset())[1]
    returns: list[float] = []
    memory = None
    with on_terminal("playing") as progress:
        while owed.any():
            if begin and not lengths.any():
                begin()
            if hasattr(agent, "predict"):
                masks = _masks(env) if takes_masks(agent) else None
                actions, memory = agent.predict(
                    observations,
                    state=memory,
                    episode_start=lengths == 0,
                    deterministic=deterministic,
                    **masking(masks),
                )
            else:
                actions = agent(observations) if is_single else np.array([*map(agent, observations)])
            observations, rewards, done, infos = (
                _step_single(env, actions) if is_single else env.step(actions)
            )
            totals, lengths = totals + rewards, lengths + 1
            if lengths.max() > LONGEST_EPISODE:
                raise CasinoError(f"an episode passed {LONGEST_EPISODE:,} steps; give the env a TimeLimit")
            for at in np.flatnonzero(done & (owed > 0)):
                returns.append(infos[at].get("raw_return", totals[at]))
                owed[at] -= 1
                progress(len(returns) / episodes, f"{len(returns):,} episodes")
            totals[done] = lengths[done] = 0
    return returns


def _masks(env: Any) -> Any:
    return (
        env.get_wrapper_attr("action_masks")()
        if isinstance(env, gym.Env)
        else np.stack(env.env_method("action_masks"))
    )


def _step_single(env: gym.Env, action: Any) -> tuple[Any, float, Any, list[dict[str, Any]]]:
    is_number = isinstance(env.action_space, gym.spaces.Discrete)
    observation, reward, terminated, truncated, info = env.step(
        np.asarray(action).item() if is_number else action
    )
    done = bool(terminated or truncated)
    return env.reset()[0] if done else observation, float(reward), np.array([done]), [info]
