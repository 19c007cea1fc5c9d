"""What wrappers show in each state and do with each action, found by leading copies of them there."""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from casino_env.common.arrays import Array
from policies.base import NotTabular
from policies.wrappers.batches import flattened, joined, taken
from policies.wrappers.generators import global_states
from policies.wrappers.replica import Replica

REVISITS = 32
PLAYED_STEPS = 4000  # Of real paths, for wrappers that keep something from step to step.


@dataclass(frozen=True)
class Seen:
    """A row for each state."""

    observations: Any
    masks: Array | None  # (states, actions)
    stops: Array  # (states, actions): whether the action reaches the casino as a stop


def probe(replica: Replica, states: Array, actions: int, timed: bool, by_peak: bool) -> Seen:
    """`states` has shape (n, 3), the initial one first. Raises `NotTabular` unless they decide everything.

    Each state is visited once for each action that a wrapper could change, from another state each time.
    """
    rng = np.random.default_rng(0)
    log = _Log(replica, states)
    visits = np.concatenate([rng.permutation(len(states)) for _ in range(actions)])
    choices = np.repeat(np.arange(actions), len(states))
    if replica.passes_actions_on:  # Then a second visit only looks for a memory, and a few will do.
        visits, choices = visits[: len(states) + REVISITS], choices[: len(states) + REVISITS]
    shape = (-(-len(visits) // replica.count), replica.count)
    replica.reset()
    memory = replica.memory()
    draws = _draws(replica)
    log.follow(np.resize(visits, shape), np.resize(choices, shape))
    if _draws(replica) != draws:
        raise NotTabular("a wrapper draws random numbers")
    has_changed = replica.memory() != memory
    log.summary(actions)
    if has_changed:
        for path in _paths(states, timed, by_peak, max(PLAYED_STEPS // replica.count, 200), rng):
            replica.reset()
            route = np.tile(np.array(path)[:, None], replica.count)
            log.follow(route, rng.integers(actions, size=route.shape), first=int(rng.integers(actions)))
    return log.summary(actions)


class _Log:
    def __init__(self, replica: Replica, states: Array) -> None:
        self._replica = replica
        self._states = [*map(tuple, states.tolist())]
        self._visited: list[Array] = []
        self._sent: list[Array] = []
        self._received: list[int] = []
        self._observations: list[Any] = []
        self._masks: list[Any] = []

    def follow(self, route: Array, choices: Array, first: int = 0) -> None:
        """Go from the initial state along `route`, taking `choices` there. Both have shape (steps, envs)."""
        replica, door = self._replica, np.zeros((1, route.shape[1]), dtype=int)
        visited = np.vstack([door, route])
        sent = np.vstack([door + first, choices])
        self._visited.append(visited.ravel())
        self._sent.append(sent.ravel())
        for actions, onward in zip(sent, np.vstack([route, route[-1:]]).tolist(), strict=True):
            self._observations.append(replica.observe())
            self._masks.append(replica.masks())
            for scripted, state in zip(replica.scripted_envs, onward, strict=True):
                scripted.destination = self._states[state]
            replica.step(actions)
            for scripted in replica.scripted_envs:
                if len(scripted.received) != 1 or scripted.is_fresh:
                    raise NotTabular("a wrapper skips steps, repeats them or ends episodes")
                self._received.append(scripted.received.pop())

    def summary(self, actions: int) -> Seen:
        visited = np.concatenate(self._visited)
        sent = np.concatenate(self._sent)
        observations = joined(self._observations)
        stopped = np.array(self._received) == 0
        masks = None if self._masks[0] is None else np.concatenate(self._masks)
        first = np.unique(visited, return_index=True)[1]
        stops = np.zeros((len(self._states), actions), dtype=bool)
        stops[:, 0] = self._replica.passes_actions_on
        stops[visited, sent] = stopped
        shown = flattened(observations if masks is None else (observations, masks))
        if not np.array_equal(shown, shown[first][visited], equal_nan=True):
            raise NotTabular("a wrapper's observations depend on the past, as a frame stack's do")
        if (stops[visited, sent] != stopped).any():
            raise NotTabular("what a wrapper does with an action depends on the past")
        return Seen(taken(observations, first), None if masks is None else masks[first], stops)


def _paths(
    states: Array, timed: bool, by_peak: bool, steps: int, rng: np.random.Generator
) -> Iterator[list[int]]:
    """Walks from the initial state, as rows of `states`. Their odds differ, so that long streaks occur."""
    rows = {state: row for row, state in enumerate(map(tuple, states.tolist()))}
    while steps > 0:
        odds = rng.choice([0.1, 0.5, 0.5, 0.9])
        wealth = 0
        peak = 0
        path = []
        for time in range(1, 1000):
            wealth += 1 if rng.random() < odds else -1
            peak = max(peak * by_peak, wealth, 0)
            if (row := rows.get((wealth, time * timed, peak))) is None:
                break
            path.append(row)
        steps -= len(path) + 1
        if path:
            yield path


def _draws(replica: Replica) -> bytes:
    python, numpy, torch = global_states()
    return pickle.dumps([python, numpy, torch, replica.generators])
