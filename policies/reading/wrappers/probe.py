"""What wrappers show in each state and do with each action, found by leading copies of them there."""

import pickle
from dataclasses import dataclass
from typing import Any

import numpy as np

from casino_env.common.arrays import Array
from policies.reading.isolation.generators import global_states
from policies.reading.wrappers.batches import flattened, joined, taken
from policies.reading.wrappers.replica import Replica
from policies.tables.base import NotTabular


@dataclass(frozen=True)
class Seen:
    """A row for each state."""

    observations: Any
    masks: Array | None  # (states, actions)
    received: Array  # (states, actions): the action that reaches the env

    def inputs(self) -> Array:
        """All the numbers that the agent gets."""
        return flattened(self.observations if self.masks is None else (self.observations, self.masks))

    def effect(self, chances: Array, actions: int) -> Array:
        """The probability of each of the env's `actions`, if the agent's own have these `chances`."""
        places = self.received + actions * np.arange(len(chances))[:, None]
        return (
            np.bincount(places.ravel(), chances.ravel(), len(chances) * actions)
            .reshape(-1, actions)
            .clip(max=1)
        )

    def at(self, rows: Any) -> "Seen":
        masks = None if self.masks is None else self.masks[rows]
        return Seen(taken(self.observations, rows), masks, self.received[rows])


def probe(replica: Replica, states: Array, actions: int) -> Seen:
    """`states` has shape (n, 3). Each is visited once for each action that a wrapper could change."""
    tried = 1 if replica.passes_actions_on else actions
    shape = (-(-tried * len(states) // replica.count), replica.count)
    visits = np.resize(np.tile(np.arange(len(states)), tried), shape)
    sent = np.resize(np.repeat(np.arange(tried), len(states)), shape)
    observations, arrived = [], []
    masks: list[Any] = []
    replica.reset()
    draws = _draws(replica)
    replica.lead(states[visits[0]], np.zeros(replica.count, dtype=int))
    for choices, onward in zip(sent, np.roll(visits, -1, axis=0), strict=True):
        observations.append(replica.observe())
        masks.append(replica.masks())
        arrived.append(replica.lead(states[onward], choices))
    if _draws(replica) != draws:
        raise NotTabular("a wrapper draws random numbers")
    received = np.tile(np.arange(actions), (len(states), 1))
    received[visits, sent] = arrived
    first = slice(len(states))
    allowed = np.concatenate(masks)[first] if replica.is_masked else None
    return Seen(taken(joined(observations), first), allowed, received)


def _draws(replica: Replica) -> bytes:
    return pickle.dumps([*global_states(), replica.generators])
