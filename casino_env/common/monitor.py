"""Letting stable-baselines3 see an env's own returns. Importing this module loads torch."""

from typing import Any

import gymnasium as gym
from stable_baselines3.common.env_util import is_wrapped
from stable_baselines3.common.monitor import Monitor


class RawReturns(Monitor[Any, Any]):
    """A `Monitor` that leaves the env's `spec` alone, and lets an env restart by itself."""

    @property
    def spec(self) -> Any:  # type: ignore[override]
        """That of the env below."""
        return self.env.spec

    def step(self, action: Any) -> Any:
        """Take a step. One that follows the end of an episode only restarts it, and is not recorded."""
        if self.needs_reset:
            result = self.env.step(action)
            self.rewards = []
            self.needs_reset = False
            return result
        return super().step(action)


def monitor(env: gym.Env) -> gym.Env:
    """Return the env behind a `Monitor`, unless it has one."""
    if is_wrapped(env, Monitor):
        return env
    return RawReturns(env)
