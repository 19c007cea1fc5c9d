"""What the three env interfaces have in common."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casino_env.common.checks import CasinoError, shown, whole
from casino_env.common.seeding import stream
from casino_env.envs.config import EnvConfig
from casino_env.envs.encodings import STATE
from casino_env.envs.reward_model import RewardModel
from casino_env.envs.states import checked_states
from casino_env.envs.transitions import Transitions, transitions
from casino_env.walk.scenarios import Scenario


def bet_generator(seed: int) -> np.random.Generator:
    """Return the stream that decides the bets.

    An agent's generator with the same seed does not foresee it.
    """
    return stream(whole("seed", seed, 0, 2**128), "casino")


class CasinoInterface:
    """The attributes and methods of every casino env, single or vectorized."""

    render_mode: Any

    def _configure(self, config: EnvConfig, reward_model: RewardModel) -> None:
        self.config, self.reward_model = config, reward_model
        self.reward, self.render_mode = config.reward, config.render_mode

    def __setstate__(self, state: Any) -> None:
        attributes, slots = state if isinstance(state, tuple) else (state, {})
        if "config" not in attributes:
            attributes = self._migrated(attributes)
        for name, value in (attributes | slots).items():
            object.__setattr__(self, name, value)

    def _migrated(self, old: dict[str, Any]) -> dict[str, Any]:
        """Set up from the attributes of release 1.0 or 1.1. Returns those that still hold."""
        raise NotImplementedError

    @cached_property
    def scenario(self) -> Scenario:
        """The gambler's preferences and the house rules."""
        return self.config.scenario

    def encode(self, wealth: ArrayLike, time: ArrayLike | None = None, peak: ArrayLike | None = None) -> Any:
        """The observation of a state, or a batch of them for arrays.

        Args:
            wealth: The gambler's wealth.
            time: The number of bets made. By default it is the least possible.
            peak: The highest wealth so far. By default it is the least possible.

        Returns:
            The observation in this env's encoding.

        Raises:
            CasinoError: If play cannot reach the state.
        """
        given = {"wealth": wealth, "time": time, "peak": peak}
        observations = self.config.encoder.encode(checked_states(self.config, given, may_be_over=True))
        if any(np.ndim(value) for value in given.values() if value is not None):
            return observations
        return observations[0] if observations.ndim > 1 else int(observations[0])

    def decode(self, observation: ArrayLike) -> dict[str, Any]:
        """The state that an observation shows.

        Args:
            observation: One of this env's observations, or a batch of them.

        Returns:
            The `wealth`, and the `time` and `peak` if they are observed.
        """
        space = self.config.observation_space()
        given = np.asarray(observation)
        alone = given.shape == space.shape
        try:
            states = self.config.encoder.decode(given[None] if alone else given)
        except (ValueError, TypeError, LookupError):
            raise CasinoError(f"{shown(observation)} is not in {space}; pass the env's observation") from None
        named = {name: states[STATE.index(name)] for name in self.config.columns}
        return {name: int(values[0]) for name, values in named.items()} if alone else named

    @cached_property
    def P(self) -> Transitions:
        """`P[state][action]` lists (probability, next state, reward, terminated), as FrozenLake's does."""
        return transitions(self.config)
