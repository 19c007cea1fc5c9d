"""The risk reward for Gymnasium's single and vector envs."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from casino_env.common.arrays import Array
from casino_env.cpt.preferences import Preferences
from casino_env.risk.bookkeeping import Bookkeeper
from casino_env.risk.estimate import MEMORY, WARM_UP, RiskEstimate


class RiskReward(Bookkeeper, gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Makes any episodic env pay for the preferences, so that a stock agent learns to be sensitive to risk.

    A step pays φ(total after) − φ(total before). Here φ is the gradient of the CPT value at the distribution
    of the agent's own recent totals, scaled to a standard deviation of 1. Under CVaR this caps the return.
    Train with a discount of 1. The observation gains the time and the total so far, and `info["raw_return"]`
    holds that total. A truncated episode is reported as terminated. Put a `Monitor` below this wrapper to log
    raw returns.

    Args:
        env: An env with `Box`, `Discrete` or `Dict` observations. A Gymnasium vector env gives a vector
            wrapper, whose sub-environments share one estimate.
        preferences: A `Preferences`, or the name of published ones.
        memory: The number of recent episodes from which φ is estimated.
        warm_up: The number of steps over which the mean fades out of the reward. Use about three quarters of
            the training. With 0, the mean never counts.
        discount: The total is the sum of discountᵗ · reward. By default it is that of our `Game-v0`, or 1.

    Attributes:
        estimate: It has `save(path)`, `load(path)`, and the switch `frozen`.

    Raises:
        CasinoError: If an argument is wrong. A step raises it if the env's reward is not finite.

    Example:
        >>> import gymnasium as gym
        >>> RiskReward(gym.make("FrozenLake-v1"), "tversky-kahneman-1992").observation_space.shape
        (19,)
    """

    def __new__(
        cls,
        env: Any = None,
        preferences: Any = None,
        *,
        memory: int = MEMORY,
        warm_up: int = WARM_UP,
        discount: float | None = None,
    ) -> Any:
        if isinstance(env, gym.vector.VectorEnv):
            return VectorRiskReward(env, preferences, memory=memory, warm_up=warm_up, discount=discount)
        return super().__new__(cls)

    def __init__(
        self,
        env: gym.Env,
        preferences: Preferences | str,
        *,
        memory: int = MEMORY,
        warm_up: int = WARM_UP,
        discount: float | None = None,
    ) -> None:
        RecordConstructorArgs.__init__(
            self, preferences=preferences, memory=memory, warm_up=warm_up, discount=discount
        )
        gym.Wrapper.__init__(self, env)
        estimate = RiskEstimate(preferences, memory, warm_up)
        known = {"spec": env.spec}
        self._open_books(
            estimate,
            discount,
            env.observation_space,
            1,
            lambda name: known.get(name) or getattr(env.unwrapped, name, None),
        )
        self.observation_space = self._augmented.space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode. The estimate is kept, with or without a seed.

        Args:
            seed: It is passed on to the env.
            options: They are passed on too.

        Returns:
            The observation, and the env's info.
        """
        observation, info = self.env.reset(seed=seed, options=options)
        self._restart()
        return self._augmented.one(observation, 0, 0), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Take a step in the env.

        Args:
            action: It is passed on to the env.

        Returns:
            The observation, the risk reward, whether the episode ended, False, and the info.
        """
        observation, reward, terminated, truncated, info = self.env.step(action)
        ended = bool(terminated or truncated)
        paid, total = self._pay(float(reward), np.array([ended])).item(), self._total.item()
        shown = self._augmented.one(observation, self._time.item(), total)
        return shown, paid, ended, False, info | {"raw_return": total, "raw_reward": reward}


class VectorRiskReward(Bookkeeper, gym.vector.VectorWrapper):
    """`RiskReward` for a Gymnasium vector env, in any autoreset mode."""

    def __init__(
        self,
        env: Any,
        preferences: Any,
        *,
        memory: int = MEMORY,
        warm_up: int = WARM_UP,
        discount: Any = None,
    ) -> None:
        super().__init__(env)
        base, estimate = env.unwrapped, RiskEstimate(preferences, memory, warm_up)

        def of_env(name: str) -> Any:
            if not hasattr(base, "call"):
                return getattr(base, name, None)
            return base.call(name)[0] if all(base.call("has_wrapper_attr", name)) else None

        self._open_books(estimate, discount, env.single_observation_space, self.num_envs, of_env)
        self.single_observation_space = self._augmented.space
        self.observation_space = batch_space(self._augmented.space, self.num_envs)
        self._mode = getattr(base, "autoreset_mode", None) or env.metadata.get("autoreset_mode")

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        restarted = (options or {}).get("reset_mask", True)
        observations, info = self.env.reset(seed=seed, options=options)
        self._restart(restarted)
        return self._augmented(observations, self._time, self._total), info

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        paid = self._pay(rewards, terminated | truncated)
        ended = self._ended.copy()
        info = info | {"raw_return": self._total.copy(), "_raw_return": self._time > 0}
        if self._mode is AutoresetMode.SAME_STEP:
            for at in np.flatnonzero(ended):
                info["final_obs"][at] = self._augmented.one(
                    info["final_obs"][at], self._time[at], self._total[at]
                )
            self._restart(ended)
        return self._augmented(observations, self._time, self._total), paid, ended, np.zeros_like(ended), info
