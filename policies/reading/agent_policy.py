"""An agent that acts on observations of its own, joined to the wrappers that make them."""

import inspect
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from casino_env import CasinoError
from casino_env.common.arrays import Array, draw_from_rows
from casino_env.common.checks import blame, shown
from casino_env.common.seeding import stream
from casino_env.problem import Position
from policies.reading.base import Reading
from policies.reading.isolation import evaluation_mode
from policies.reading.readers import Greedy, Reader, is_value_based, masking, network_of, reader_of, source_of
from policies.reading.replica import Replica, Seen, View, probe
from policies.reading.wrappers import Stack, is_stock
from policies.tables.base import NotTabular, OwnPolicy

BATCH = 2**14
PASS_THE_ENV = "pass the env that it was trained on, with its wrappers, as env= (--env on the command line)"


class Options(NamedTuple):
    """The arguments of `evaluate` that say how to read a policy."""

    env: Any = None
    observation: str | None = None
    normalizer: Any = None
    deterministic: bool | None = None
    seed: int | None = 0


class AgentReading(Reading):
    """`agent` sees `view` through the inner layers of `stack`, and then through `normalizer`.

    `wrappers` says that in words.
    """

    rounding = (1e-4, 1e-7)  # A network's answer changes a little with the size of its batch.

    def __init__(self, agent: Any, view: View, stack: Stack, options: Options, wrappers: str) -> None:
        self.agent, self.view, self.stack = agent, view, stack
        self.world, self.columns, self.reach = view.world, view.columns, view.reach
        if options.deterministic is None:
            self._deterministic = is_value_based(agent)
        else:
            self._deterministic = options.deterministic
        self._reader = reader_of(agent, self._deterministic)
        self._normalizer = options.normalizer or stack.normalizer
        self.source = source_of(agent)
        self._rng, self._memory = stream(options.seed, "coins"), None
        self._is_dict = isinstance(agent, Greedy) and isinstance(agent.q, Mapping)
        self._lookups = self._misses = 0  # Of such a dict, in simulated play.
        self.is_masked = takes_masks(agent) and (view.offers_masks or offers_masks(stack))
        if isinstance(agent, Greedy) and view.lacks_actions and stack.passes_actions_on:
            self.is_masked = True
        self.assumptions = {"actions": self._reader.description if self._reader else "", "wrappers": wrappers}
        if self.is_masked:
            self.assumptions["masks"] = "it chooses under the env's action masks"
        self.shown_space = view.observation_space
        self._actions: Any = view.action_space
        for outermost in stack.inner_layers[:1]:
            self.shown_space = space_of(outermost, "observation_space")
            self._actions = space_of(outermost, "action_space")
        if not self.is_wrapped and self.first_action != self._actions.start:
            raise CasinoError(
                f"the model counts its actions from 0, and the env from {self._actions.start}; "
                "train and score it behind an ActionWrapper that adds the difference"
            )
        _check_statistics(agent, stack, options.normalizer)

    def fits(self, network: Any) -> bool:
        """Tell whether a model's network has the sizes of what it is shown, and of the actions."""
        pairs = (network.observation_space, self.shown_space), (network.action_space, self._actions)
        return all(
            one.shape == other.shape and spaces.flatdim(one) == spaces.flatdim(other) for one, other in pairs
        )

    @property
    def is_wrapped(self) -> bool:
        return bool(self.stack.inner_layers)

    @cached_property
    def keeps_no_memory(self) -> bool:
        """Whether the agent is known to remember nothing but what `predict` hands back."""
        if isinstance(self.agent, Reader):
            return not callable(self.source) or is_stock(self.source)
        network = network_of(self.agent)
        return network is not None and is_stock(
            [type(self.agent), self.agent.__dict__.get("predict"), network]
        )

    @property
    def may_interleave(self) -> bool:
        return self.keeps_no_memory and self.stack.is_stock

    @property
    def first_action(self) -> int:
        """What it calls its first action. A stable-baselines3 network counts from 0 in any env."""
        if network_of(self.agent) is None:
            return int(self._actions.start)
        return 0

    @property
    def action_count(self) -> int:
        if not isinstance(self._actions, spaces.Discrete):
            raise NotTabular("its actions cannot be listed")
        if self._reader is None:
            raise NotTabular("its predict() hides its probabilities, or has a memory")
        return int(self._actions.n)

    def chances(self, observations: Any, masks: Array | None) -> Array:
        """Return the probability of each action, for a batch of observations from the wrappers."""
        count = self.action_count
        assert self._reader is not None
        probabilities = self._reader.chances(self._normalized(observations), masks, count)
        return probabilities / probabilities.sum(axis=1, keepdims=True)

    def probabilities_at(self, positions: Array) -> Array:
        seen = self.look(positions)
        parts = (seen.at(slice(start, start + BATCH)) for start in range(0, positions.shape[1], BATCH))
        count = len(self.world.actions)
        return np.concatenate(
            [part.effect(self.chances(part.observations, part.masks), count) for part in parts]
        )

    def ask(self, position: Position) -> Sequence[float]:
        """With no wrapper. An agent that hides its probabilities gives all to the action that it plays."""
        seen = self.look(np.array(position)[:, None])
        if self._reader:
            self._count_misses(seen.observations)
            return list(seen.effect(self.chances(seen.observations, seen.masks), len(self.world.actions))[0])
        [action], self._memory = self.act(
            seen.observations, seen.masks, self._memory, np.array([not position[1]])
        )
        return [
            float(at == seen.received[0, int(action) - self._actions.start])
            for at in range(len(self.world.actions))
        ]

    def assumptions_in_play(self) -> dict[str, str]:
        """Return what was assumed if its actions came from `act`, and not from its probabilities."""
        found = dict(self.assumptions)
        if self._reader is not self.agent:
            found["actions"] = f"the actions are those of predict(deterministic={self._deterministic})"
        if self._misses:
            found["unmatched"] = (
                "the Q-table's default holds in the states that it lacks, "
                f"which were {self._misses / self._lookups:.1%} of those played"
            )
        return found

    def lacks(self, positions: Array) -> Array | None:
        if not (self._is_dict):
            return None
        return self.agent.lacks(self._normalized(self.look(positions).observations))

    def look(self, positions: Array) -> Seen:
        """Return what the agent is shown, but for the normalizer."""
        if not isinstance(self._actions, spaces.Discrete):
            raise NotTabular("its actions cannot be listed")
        count = int(self._actions.n)
        if not self.is_wrapped:
            masks = None
            if self.is_masked:
                masks = self.view.masks(positions)
            return Seen(
                self.view.encode(positions),
                masks,
                np.broadcast_to(self.view.received, (positions.shape[1], count)),
            )
        distinct, places = np.unique(self.view.reduced(positions).T, axis=0, return_inverse=True)
        with self.wrappers_blamed():
            return probe(self.replica(1), distinct, count, self.first_action).at(places.ravel())

    def replica(self, num_envs: int, seed: int | None = 0) -> Replica:
        return Replica(self.stack, self.view, num_envs, self.is_masked, stream(seed, "replica"))

    def wrappers_blamed(self) -> AbstractContextManager[None]:
        return blame(
            "playing through a copy of the env's wrappers",
            "the copy has no monitors or recorders, so let the wrappers do without those",
        )

    def act(self, observations: Any, masks: Array | None, memory: Any, starts: Array) -> tuple[Array, Any]:
        """Return the actions for a batch of observations from the wrappers, and the agent's new memory."""
        observations = self._normalized(observations)
        self._count_misses(observations)
        if isinstance(self.agent, Reader) and isinstance(self._actions, spaces.Discrete):
            probabilities = self.agent.chances(observations, masks, int(self._actions.n))
            return draw_from_rows(probabilities, self._rng) + self._actions.start, None
        fix = "it must take a batch of observations, and state, episode_start and deterministic"
        with blame("the policy's predict()", fix), evaluation_mode(network_of(self.agent)):
            actions, memory = self.agent.predict(
                observations,
                state=memory,
                episode_start=starts,
                deterministic=self._deterministic,
                **masking(masks),
            )
            return np.asarray(actions).reshape(len(starts), *self._actions.shape or ()), memory

    def _count_misses(self, observations: Any) -> None:
        if self._is_dict:
            lacks = self.agent.lacks(observations)
            self._lookups += len(lacks)
            self._misses += int(lacks.sum())

    def _normalized(self, observations: Any) -> Any:
        if self._normalizer is None:
            return observations
        return self._normalizer.normalize_obs(observations)


def _check_statistics(agent: Any, stack: Stack, normalizer: Any) -> None:
    if normalizer is not None:
        if not hasattr(normalizer, "normalize_obs"):
            raise CasinoError(f"normalizer is {shown(normalizer)}; pass the model's VecNormalize")
        if any(layer is not stack.normalizer for layer in stack.statistics):
            raise CasinoError("the env has running statistics of its own; leave normalizer out")
        return
    for layer in stack.statistics:
        if isinstance(layer.obs_rms, dict):
            parts = list(layer.obs_rms.values())
        else:
            parts = [layer.obs_rms]
        at_most_a_reset = getattr(layer, "num_envs", 1) + 0.5
        unused = all(part.count < at_most_a_reset and not np.any(part.mean) for part in parts)
        if unused and getattr(agent, "num_timesteps", None) != 0:
            raise CasinoError(
                f"the env's {type(layer).__name__} is new, so it lacks the statistics of training; "
                "load them (VecNormalize.load, or set obs_rms), or pass the very env that was trained on"
            )


def reads_observations(agent: Any) -> bool:
    return isinstance(agent, Reader) or (hasattr(agent, "predict") and not isinstance(agent, OwnPolicy))


def describe_wrappers(stack: Stack) -> str:
    acting = filter(None, [stack.normalizer, *stack.inner_layers])
    return f"it plays through {', '.join(type(layer).__name__ for layer in acting) or 'no wrapper'}"


def takes_masks(agent: Any) -> bool:
    return hasattr(agent, "predict") and "action_masks" in inspect.signature(agent.predict).parameters


def offers_masks(stack: Stack) -> bool:
    return any(
        hasattr(type(layer), "action_masks") or "action_masks" in vars(layer) for layer in stack.layers
    )


def space_of(env: Any, name: str) -> Any:
    """Return one sub-environment's `observation_space` or `action_space`."""
    return getattr(env, f"single_{name}", None) or getattr(env, name)
