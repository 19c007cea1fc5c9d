"""What all our policies share: stable-baselines3's `predict` protocol."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from casino_env import CasinoError
from casino_env.common.arrays import Array
from casino_env.common.seeding import stream
from casino_env.envs.encodings import SCALED_COLUMNS, STATE, Discrete, Encoding, decode_scaled
from casino_env.problem import Problem

State = tuple[Array, ...]
AMBIGUOUS_INTEGERS = (
    "these integers may be one raw observation, or a state number for each env; "
    "pass a raw observation as floats, or call policy.for_env(env) first"
)


class NotTabular(CasinoError):
    """The policy's probabilities cannot be written down state by state."""


class NoChoice(CasinoError):
    """A table lacks a position that its play can reach. `position` has its parts, by their names."""

    position: Mapping[str, Any] = MappingProxyType({})

    def at(self, **position: Any) -> "NoChoice":
        self.position = position
        return self


class OwnPolicy:
    """A policy of ours. It draws its own random numbers, and needs no check by play."""

    assumptions: Mapping[str, str] = MappingProxyType({})  # How it was read from a file, or from an agent.
    problem: Problem | None = None  # The one that it was made for, if any.
    unmatched = 0.0  # If it was read from a dict, the probability of reaching a state that the dict lacks.

    def __init__(self, seed: int | None) -> None:
        self.seed(seed)

    def seed(self, seed: int | None) -> None:
        """Restart the policy's random choices. They never share a stream with an env, even with equal seeds.

        Args:
            seed: A whole number, or None for a seed from the operating system.
        """
        self._rng = stream(seed, "coins")


class Policy(OwnPolicy, ABC):
    """A stopping rule."""

    first_memory: tuple[int, ...] = ()
    _encoder: Encoding | None = None

    def for_env(self, env: Any) -> Self:
        """Adapt the policy to an env's encoding.

        Args:
            env: A casino env, with any wrappers.

        Returns:
            A copy whose `predict` takes the observations of that env.
        """
        config = getattr(getattr(env, "unwrapped", env), "config", None) or env.get_attr("config")[0]
        bound = copy(self)
        bound._encoder = config.encoder
        return bound

    @abstractmethod
    def decide(self, observations: Array, memory: State) -> tuple[Array, State]:
        """Compute the stop probabilities for a batch. `predict` calls this.

        Args:
            observations: Rows of integers in the raw encoding.
            memory: What the last call returned for each row.

        Returns:
            The stop probability for each row, and what to remember.
        """

    def predict(
        self,
        observation: Any,
        state: State | None = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, State | None]:
        """Choose actions, in the way of stable-baselines3's `predict`.

        Args:
            observation: One observation, or a batch of them.
            state: The state that the last call returned. A policy with a memory needs it.
            episode_start: For each observation, whether a new episode begins, which clears its memory.
            deterministic: It is ignored, since the random choices are part of the strategy.

        Returns:
            The actions, where 0 stops and 1 bets, and the state for the next call.

        Raises:
            CasinoError: If the observation does not fit the policy.
        """
        rows, shape = self._plain_rows(np.asarray(observation))
        memory = tuple(np.full(len(rows), first) for first in self.first_memory)
        if state is not None:
            fresh = False if episode_start is None else episode_start
            memory = tuple(np.where(fresh, first, kept) for first, kept in zip(memory, state, strict=True))
        stop, memory = self.decide(rows, memory)
        actions = (self._rng.random(len(rows)) >= stop).astype(np.int64)
        return actions.reshape(shape), memory or None

    def _plain_rows(self, batch: Array) -> tuple[Array, tuple[int, ...]]:
        """Observations in the raw encoding, with shape (n, columns), and the shape of their actions."""
        if (encoder := self._encoder) is not None:
            own = () if isinstance(encoder, Discrete) else batch.shape[-1:]
            states = encoder.decode(batch.reshape(-1, *own))
            return states[encoder.rows].T, batch.shape[: batch.ndim - len(own)]
        if batch.dtype.kind in "iu" and batch.ndim <= 1 and self._could_be_state_numbers(batch):
            if not self._could_be_one_state(batch):
                return self._numbered_rows(batch.ravel()), batch.shape
            raise CasinoError(AMBIGUOUS_INTEGERS)
        width = batch.shape[-1] if batch.ndim in (1, 2) else 0
        if width in SCALED_COLUMNS and batch.dtype.kind == "f":
            columns, states = decode_scaled(np.atleast_2d(batch))
            return states[[*map(STATE.index, columns)]].T, batch.shape[:-1]
        if not 1 <= width <= len(STATE):
            raise CasinoError(f"got an observation of shape {batch.shape}; pass the env's, alone or as rows")
        return np.atleast_2d(batch).astype(np.int64), batch.shape[:-1]

    def _could_be_state_numbers(self, batch: Array) -> bool:
        return bool((batch >= 0).all())

    def _could_be_one_state(self, batch: Array) -> bool:
        """Neither the time nor the peak is ever below the wealth."""
        return batch.ndim == 1 and 1 <= len(batch) <= len(STATE) and bool((batch >= batch[0]).all())

    def _numbered_rows(self, numbers: Array) -> Array:
        raise CasinoError("state numbers depend on the casino; call policy.for_env(env) first")


class MemorylessPolicy(Policy):
    """A policy whose probability of stopping is a function of the observation."""

    columns: tuple[str, ...] = ("wealth",)  # The first entries of the observations that it expects.
    reach: int | None = None  # The size of wealth from which it is undefined on an open side, if any.

    @abstractmethod
    def stop_probability(self, wealth: ArrayLike, time: ArrayLike = 0, peak: ArrayLike = 0) -> Array:
        """Compute the probability of stopping in some states.

        Args:
            wealth: The gambler's wealth. Each argument is a number or an array.
            time: The number of bets made.
            peak: The highest wealth so far.

        Returns:
            An array with the shape of the arguments, broadcast together.
        """

    def lacks(self, wealth: Array, time: Array, peak: Array) -> Array | None:
        """Find the states for which a table falls back on a default. `tabulate` calls this.

        Args:
            wealth: The wealth of each state.
            time: The number of bets made.
            peak: The highest wealth so far.

        Returns:
            True for each such state, or None if the policy has no default.
        """
        return None

    def decide(self, observations: Array, memory: State) -> tuple[Array, State]:
        if observations.shape[1] < len(self.columns):
            raise CasinoError(
                f"this policy reads {', '.join(self.columns)} but the "
                f"observation has {observations.shape[1]} "
                "entries; make the env with its scenario, and with observation='drawdown' for the peak"
            )
        return self.stop_probability(**dict(zip(self.columns, observations.T, strict=False))), ()
