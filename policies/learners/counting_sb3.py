"""The wrapper that counts a learner's steps in a stable-baselines3 `VecEnv`. This module loads torch."""

from typing import Any

from stable_baselines3.common.vec_env import VecEnvWrapper

from policies.learners.counting import Counted, Meter


class CountedVecEnv(Counted, VecEnvWrapper):
    """It restarts episodes within a step, so every step is a decision."""

    def __init__(self, env: Any, meter: Meter) -> None:
        super().__init__(env, meter)
        self.class_attributes = {}  # They would keep it from being pickled.

    def getattr_recursive(self, name: str) -> Any:
        """Return an attribute to a wrapper above, unless a track withholds it."""
        return getattr(self, name)

    def set_options(self, options: Any = None) -> None:
        """Set the options of the next reset."""
        for one in options if isinstance(options, list) else [options]:
            self._check_start(one)
        self.venv.set_options(options)

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """Return an attribute once for each sub-environment, unless a track withholds it."""
        getattr(self, attr_name)
        return self.venv.get_attr(attr_name, indices)

    def reset(self) -> Any:
        """Start new episodes."""
        return self.venv.reset()

    def step_wait(self) -> Any:
        """Take and count a step in each sub-environment."""
        result = self.venv.step_wait()
        self._meter.add_steps(self.num_envs)
        return result
