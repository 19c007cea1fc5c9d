"""A model's env, and its last inputs, to which stable-baselines3 has no public way."""

from typing import Any

from policies.reading.readers import network_of


def last_inputs(model: Any) -> Any:
    """The last batch that the network saw, or None."""
    return getattr(model, "_last_obs", None)


def last_original_inputs(model: Any) -> Any:
    """That batch as it was before any `VecNormalize`, or None."""
    return getattr(model, "_last_original_obs", None)


def own_env_of(agent: Any) -> Any:
    """A live model's env, or None."""
    return agent.get_env() if network_of(agent) not in (None, agent) else None
