"""Following one of our policies with a memory through a casino with a deadline."""

from collections.abc import Iterator

import numpy as np

from casino_env import HouseRules
from casino_env.common.arrays import Array
from casino_env.walk.grid import check_size
from policies.tables.base import Policy


def arrivals_with_memory(
    policy: Policy, rules: HouseRules
) -> Iterator[tuple[int, Array, Array, Array, Array]]:
    """For each time up to the deadline: each state's wealth, peak, probability and stop probability."""
    p = rules.win_probability
    states = np.array([[0, 0, *policy.first_memory]])
    mass: Array = np.ones(1)
    seen = 0
    for time in range((rules.deadline or 0) + 1):
        check_size(seen := seen + len(mass))
        wealth, peak = states[:, 0], states[:, 1]
        stop, memory = policy.decide(states[:, :1], tuple(states[:, 2:].T))
        stop = np.where(rules.ends(wealth, time), 1.0, stop)
        yield time, wealth, peak, mass, stop
        if not (going := stop < 1).any():
            return
        moves = [
            np.column_stack([wealth + step, np.maximum(peak, wealth + step), *memory])[going]
            for step in (1, -1)
        ]
        states, bets = np.concatenate(moves), (mass * (1 - stop))[going]
        shifted = states - states.min(axis=0)
        keys = np.ravel_multi_index(tuple(shifted.T), shifted.max(axis=0) + 1)
        _, first, merged = np.unique(keys, return_index=True, return_inverse=True)
        states = states[first]
        mass = np.bincount(merged, np.append(p * bets, (1 - p) * bets))
