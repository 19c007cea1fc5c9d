"""What all our policies share: stable-baselines3's `predict` protocol."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from casino_env import CasinoError, HouseRules
from casino_env.common.arrays import Array
from casino_env.common.seeding import stream
from casino_env.envs.config import SCALED_COLUMNS, STATE, Discrete, Encoding, decode_scaled, observed
from casino_env.finite.nodes import Ask
from casino_env.problem import Problem, World

SHOWN_STATES, SHOWN_CHOICES = 6, 3
RARE = 0.005  # A smaller share of a state's visits is left out.


def described(world: World, ask: Ask, neutral: Ask | None = None, by_peak: bool = False) -> list[str]:
    """`neutral` is the risk-neutral optimum. A state's choices are told apart by their likeliest action."""
    positions, visits, probabilities = world.visits(ask, by_peak)
    states, places = np.unique(positions[0], return_inverse=True)
    by_state = np.bincount(places, visits)
    if neutral:
        departures = np.abs(probabilities - neutral(positions)).sum(axis=1) / 2
    else:
        departures = 0 * visits
    interest = np.bincount(places, visits * (1 + departures))
    likeliest = np.argsort(-interest, kind="stable")[: min(SHOWN_STATES, np.count_nonzero(by_state))]
    lines = []
    for place in sorted(likeliest):
        own = (places == place) & (visits > 1e-9 * by_state[place])
        shares = visits[own] / visits[own].sum()
        text = _choices(world, positions[:, own], shares, probabilities[own])
        departs = shares @ departures[own]
        if departs > RARE:
            text += f" It departs from the risk-neutral optimum on {departs:.0%} of them."
        name = world.named((states[place], 0, 0), world.coordinates[:1])
        lines.append(f"{name} (visits: {by_state[place]:.3g}): {text}")
    return lines


def _choices(world: World, positions: Array, shares: Array, probabilities: Array) -> str:
    actions = probabilities.argmax(axis=1)
    weights = np.bincount(actions, shares)
    usual = [action for action in np.argsort(-weights)[:SHOWN_CHOICES] if weights[action] > RARE]
    phrases = []
    for action in usual:
        own = actions == action
        probability = shares[own] @ probabilities[own, action] / weights[action]
        name = world.actions[action]
        if isinstance(name, str):
            phrase = name
        else:
            phrase = f"action {name}"
        phrase += f" with probability {probability:.3g}" if probability < 0.9995 else ""
        if len(usual) > 1:
            spans = [_span(world.coordinates[at], positions[at], own) for at in (1, 2)]
            phrase += " on " + ", ".join([f"{weights[action]:.0%}", *filter(None, spans)])
        phrases.append(phrase)
    return "; ".join(phrases) + "." + (_border(world, positions, actions, usual) if len(usual) > 1 else "")


def _span(name: str, values: Array, own: Array) -> str:
    low = values[own].min()
    high = values[own].max()
    if (low, high) == (values.min(), values.max()):
        return ""
    return f"at {name} {low:.4g}" + (f" to {high:.4g}" if high > low else "")


def _border(world: World, positions: Array, actions: Array, usual: list[int]) -> str:
    """Return the total at which the two usual actions part, at the first and the last time at which they
    do.
    """
    borders = {}
    for time in np.intersect1d(*(positions[1, actions == action] for action in usual[:2])):
        totals = [positions[2, (positions[1] == time) & (actions == action)] for action in usual[:2]]
        lower, upper = sorted(totals, key=np.min)
        if lower.max() < upper.min():
            borders[time] = f"{world.coordinates[2]} {upper.min():.4g} at time {time:g}"
    ends = dict.fromkeys([*borders.values()][:: max(len(borders) - 1, 1)])
    if not (borders):
        return ""
    return f" The action changes from {' and from '.join(ends)}."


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
            fresh = False
            if episode_start is not None:
                fresh = episode_start
            memory = tuple(np.where(fresh, first, kept) for first, kept in zip(memory, state, strict=True))
        stop, memory = self.decide(rows, memory)
        actions = (self._rng.random(len(rows)) >= stop).astype(np.int64)
        return actions.reshape(shape), memory or None

    def _plain_rows(self, batch: Array) -> tuple[Array, tuple[int, ...]]:
        """Observations in the raw encoding, with shape (n, columns), and the shape of their actions."""
        encoder = self._encoder
        if encoder is not None:
            if isinstance(encoder, Discrete):
                own = ()
            else:
                own = batch.shape[-1:]
            states = encoder.decode(batch.reshape(-1, *own))
            return states[encoder.rows].T, batch.shape[: batch.ndim - len(own)]
        if batch.dtype.kind in "iu" and batch.ndim <= 1 and self._could_be_state_numbers(batch):
            if not self._could_be_one_state(batch):
                return self._numbered_rows(batch.ravel()), batch.shape
            raise CasinoError(AMBIGUOUS_INTEGERS)
        width = 0
        if batch.ndim in (1, 2):
            width = batch.shape[-1]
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


class FunctionPolicy(MemorylessPolicy):
    """`function(wealth)` may also take `time` and `peak`, and returns the stop probability."""

    def __init__(self, function: Callable[..., Any], rules: HouseRules) -> None:
        super().__init__(None)
        self._function = function
        self._names = [*inspect.signature(function).parameters][1:]
        self.columns = observed(rules, "drawdown" if "peak" in self._names else "wealth")

    def stop_probability(self, wealth: ArrayLike, time: ArrayLike = 0, peak: ArrayLike = 0) -> Array:
        others = {name: time if name == "time" else peak for name in self._names}
        return np.vectorize(self._function, otypes=[float])(wealth, **others)
