"""Backward induction on the state and the time alone. Its work does not depend on the number of totals."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.compiled import compiled
from casino_env.cpt.measures import entropic_value, logs_of
from casino_env.finite.process import Process
from casino_env.problem import TooManyStates

MAX_SIZE = 10**9  # Steps times transitions.
# A policy, as the probability at a time that each transition follows its state. None leaves the choice open.
Flows = Callable[[int], Array] | None
# `first`, the probabilities and the number of actions, as in `Dynamics`, and then `onward`.
Choices = tuple[Array, Array, int, Array]


def size_of(process: Process) -> int:
    if (size := process.steps * len(process.dynamics.target)) > MAX_SIZE:
        raise TooManyStates(
            f"this game's steps times its transitions are {size:,}, and the limit is {MAX_SIZE:,} "
            "(a shorter horizon or a lower discount gives fewer)"
        )
    return size


def choices_at(process: Process, flows: Flows, time: int) -> Choices:
    """Under a policy, each state has one action, which mixes those that the policy takes."""
    dynamics, actions = process.dynamics, len(process.dynamics.actions)
    if flows is None:
        return dynamics.first, dynamics.probability, actions, dynamics.onward
    return dynamics.first[::actions].copy(), flows(time), 1, dynamics.onward


@compiled
def step_back(choices: Choices, rewards: Array, later: Array, aversion: float) -> tuple[Array, Array]:
    """The highest entropic value of each state, and the first action that gets it.

    An aversion of 0 gives the mean, and one of −∞ the best case. The last entry is for the end of play.
    """
    first, chances, actions, onward = choices
    states = (len(first) - 1) // actions
    values, chosen = np.zeros(states + 1), np.full(states, -1, np.int32)
    for pair in range(states * actions):
        entries = range(first[pair], first[pair + 1])
        mean, low, high = 0.0, np.inf, -np.inf
        for entry in entries:
            if chances[entry] > 0:
                total = rewards[entry] + later[onward[entry]]
                mean, low, high = mean + chances[entry] * total, min(low, total), max(high, total)
        if low > high:
            continue
        value = mean if aversion == 0 else low if aversion > 0 else high
        if low < high and 0 < abs(aversion) < np.inf:
            is_gentle, tilted = abs(aversion) * (high - low) < 1, 0.0
            for entry in entries:
                if chances[entry] > 0:
                    exponent = aversion * (value - (rewards[entry] + later[onward[entry]]))
                    tilted += chances[entry] * (np.expm1(exponent) if is_gentle else np.exp(exponent))
            value -= (np.log1p(tilted) if is_gentle else np.log(tilted)) / aversion
        state = pair // actions
        if chosen[state] < 0 or value > values[state]:
            values[state], chosen[state] = value, pair % actions
    return values, chosen


def induced(
    process: Process, aversion: float, flows: Flows = None, actions: list[Array] | None = None
) -> float:
    """The entropic value of a policy, or the highest. `actions` gets the best ones, last time first."""
    values = np.zeros(len(process.start) + 1)
    for time in reversed(range(process.steps)):
        rewards = process.dynamics.reward * process.factors[time]
        values, chosen = step_back(choices_at(process, flows, time), rewards, values, float(aversion))
        if actions is not None:  # Equal arrays are kept once.
            actions.append(actions[-1] if actions and (chosen == actions[-1]).all() else chosen)
    if not aversion:
        return float(values[:-1] @ process.start)
    is_start = process.start > 0
    return float(entropic_value(values[:-1][is_start], logs_of(process.start[is_start]), aversion))


def widened(choices: Choices, rewards: Array, ranges: Array) -> Array:
    """The least and the most that can still be got from each state, one step before these `ranges`."""
    lowest = -step_back(choices, -rewards, -ranges[0], -np.inf)[0]
    return np.stack([lowest, step_back(choices, rewards, ranges[1], -np.inf)[0]])


class Extent(NamedTuple):
    """How far apart the totals lie. Divided by a unit, the last two count the cells in `rounded`."""

    bounds: tuple[float, float]
    widest: float  # The most that the ranges of all states add up to at one time.
    volume: float  # The sum of those ranges over all times, each once for every transition of its state.


@lru_cache(maxsize=4)
def extent(process: Process, flows: Flows = None) -> Extent:
    size_of(process)
    dynamics, ranges = process.dynamics, np.zeros((2, len(process.start) + 1))
    source, widest, volume = dynamics.pair // len(dynamics.actions), 0.0, 0.0
    for time in reversed(range(process.steps)):
        choices = choices_at(process, flows, time)
        ranges = widened(choices, dynamics.reward * process.factors[time], ranges)
        widths = (ranges[1] - ranges[0]) * process.fineness[time]
        widest = max(widest, widths.sum())
        volume += (
            widths[source[choices[1] > 0]].sum() + 4 * widths.sum()
        )  # A cell costs as four transitions do.
    at_start = ranges[:, :-1][:, process.start > 0] + process.slack(process.steps)[:, None]
    return Extent((float(at_start.min()), float(at_start.max())), widest, volume)


def positions_at(states: Array, time: int) -> Array:
    return np.stack(np.broadcast_arrays(states, time, 0))


def visits(process: Process, ask: Callable[[Array], Array]) -> Iterator[tuple[Array, Array, Array]]:
    """For each time: the states that a policy can reach, their probabilities, and its answers there."""
    size_of(process)
    dynamics, mass, is_reached = process.dynamics, process.start, process.start > 0
    for time in range(process.steps):
        if not (states := np.flatnonzero(is_reached)).size:
            return
        table = np.zeros(dynamics.allowed.shape)
        table[states] = answers = ask(positions_at(states, time))
        yield states, mass[states], answers
        flows = table.ravel()[dynamics.pair] * dynamics.probability
        is_reached = np.bincount(dynamics.onward[flows > 0], minlength=len(mass) + 1)[:-1] > 0
        mass = np.bincount(
            dynamics.onward, flows * mass[dynamics.pair // len(dynamics.actions)], len(mass) + 1
        )[:-1]
