"""Backward induction on the state and the time alone. Its work does not depend on the number of totals."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.compiled import compiled_above
from casino_env.cpt.measures import entropic_value, logs_of
from casino_env.finite.process import Process
from casino_env.problem import TooManyStates

MAX_SIZE = 10**9  # Steps times transitions.
# A policy, as the probability at a time that each transition follows its state. None leaves the choice open.
Flows = Callable[[int], Array] | None
# `first`, the probabilities and the number of actions, as in `Dynamics`, and then `onward`.
Choices = tuple[Array, Array, int, Array]


def size_of(process: Process) -> int:
    size = process.steps * len(process.dynamics.target)
    if size > MAX_SIZE:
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
    return dynamics.first_of_state, flows(time), 1, dynamics.onward


@compiled_above(10_000)
def step_back(choices: Choices, rewards: Array, later: Array, aversion: float) -> tuple[Array, Array]:
    """Return the highest entropic value of each state, and the first action that gets it.

    An aversion of 0 gives the mean. The last entry is for the end of play.
    """
    first, probabilities, actions, following = choices
    states = (len(first) - 1) // actions
    values, chosen = np.zeros(states + 1), np.full(states, -1, np.int32)
    for pair in range(states * actions):
        entries = range(first[pair], first[pair + 1])
        mean, low, high = 0.0, np.inf, -np.inf
        for entry in entries:
            if probabilities[entry] > 0:
                total = rewards[entry] + later[following[entry]]
                mean, low, high = mean + probabilities[entry] * total, min(low, total), max(high, total)
        if low > high:
            continue
        value = mean if aversion == 0 else low if aversion > 0 else high
        if low < high and aversion != 0:
            is_gentle, tilted = abs(aversion) * (high - low) < 1, 0.0
            for entry in entries:
                if probabilities[entry] > 0:
                    exponent = aversion * (value - (rewards[entry] + later[following[entry]]))
                    tilted += probabilities[entry] * (
                        math.expm1(exponent) if is_gentle else math.exp(exponent)
                    )
            value -= (math.log1p(tilted) if is_gentle else math.log(tilted)) / aversion
        state = pair // actions
        if chosen[state] < 0 or value > values[state]:
            values[state], chosen[state] = value, pair % actions
    return values, chosen


def induce(
    process: Process, aversion: float, flows: Flows = None, actions: list[Array] | None = None
) -> float:
    """Return the entropic value of a policy, or the highest. `actions` gets the best ones, latest first."""
    values = np.zeros(len(process.start) + 1)
    for time in reversed(range(process.steps)):
        rewards = process.dynamics.reward * process.factors[time]
        values, chosen = step_back(choices_at(process, flows, time), rewards, values, float(aversion))
        if actions is not None:
            if actions and np.array_equal(chosen, actions[-1]):
                chosen = actions[-1]  # Equal arrays are kept once.
            actions.append(chosen)
    if not aversion:
        return float(values[:-1] @ process.start)
    is_start = process.start > 0
    return float(entropic_value(values[:-1][is_start], logs_of(process.start[is_start]), aversion))


@lru_cache(maxsize=4)
def best_actions(process: Process, aversion: float) -> tuple[float, list[Array]]:
    """Return the highest entropic value, and for each time the action of each state that gets it."""
    size_of(process)
    actions: list[Array] = []
    value = induce(process, aversion, actions=actions)
    return value, actions[::-1]


@compiled_above(10_000)
def widen(choices: Choices, rewards: Array, later: Array, is_flat: bool) -> Array:
    """Return the least and the most that can still be got from each state, one step before `later`.

    Only actions that can be best count for the least. An action cannot be if its best case is no better than
    the worst case of another. If the payoff `is_flat` above some total, the safest action alone counts.
    """
    first, probabilities, actions, following = choices
    states = (len(first) - 1) // actions
    ranges = np.zeros((2, states + 1))
    worst = np.empty(actions)
    best = np.empty(actions)
    for state in range(states):
        safest = -np.inf
        highest = -np.inf
        for action in range(actions):
            low = np.inf
            high = -np.inf
            pair = state * actions + action
            for entry in range(first[pair], first[pair + 1]):
                if probabilities[entry] > 0:
                    low = min(low, rewards[entry] + later[0, following[entry]])
                    high = max(high, rewards[entry] + later[1, following[entry]])
            worst[action] = low
            best[action] = high
            if low <= high:
                safest = max(safest, low)
                highest = max(highest, high)
        if highest == -np.inf:
            continue
        lowest = safest
        for action in range(actions):
            if not is_flat and best[action] > safest:
                lowest = min(lowest, worst[action])
        ranges[0, state] = lowest
        ranges[1, state] = highest
    return ranges


class Extent(NamedTuple):
    """How far apart the totals lie. Divided by a unit, the last two count the cells in `rounded`."""

    bounds: tuple[float, float]
    widest: float  # The most that the ranges of all states add up to at one time.
    volume: float  # The sum of those ranges over all times, each once for every transition of its state.


@lru_cache(maxsize=4)
def extent(process: Process, flows: Flows, is_flat: bool) -> Extent:
    """Measure the totals of a policy or, with no `flows`, those that matter to the optimum."""
    size_of(process)
    dynamics = process.dynamics
    costs = np.diff(dynamics.first_of_state) + 4.0  # A cell costs as much as four transitions.
    ranges = np.zeros((2, len(process.start) + 1))
    widest = 0.0
    volume = 0.0
    for time in reversed(range(process.steps)):
        rewards = dynamics.reward * process.factors[time]
        ranges = widen(choices_at(process, flows, time), rewards, ranges, is_flat)
        widths = (ranges[1, :-1] - ranges[0, :-1]) * process.fineness[time]
        widest = max(widest, widths.sum())
        volume += widths @ costs
    at_start = ranges[:, :-1][:, process.start > 0] + process.slack(process.steps)[:, None]
    return Extent((float(at_start.min()), float(at_start.max())), widest, volume)


@lru_cache(maxsize=4)
def bounds_of_any_play(process: Process) -> tuple[float, float]:
    """Return the lowest and the highest total of any policy."""
    return extent(process, lambda time: process.dynamics.probability, False).bounds


def positions_at(states: Array, time: int) -> Array:
    """Return the positions of these states at a time, with the total 0."""
    positions = np.zeros((3, len(states)), np.int64)
    positions[0] = states
    positions[1] = time
    return positions


def visits(process: Process, ask: Callable[[Array], Array]) -> Iterator[tuple[Array, Array, Array]]:
    """For each time: the states that a policy can reach, their probabilities, and its answers there."""
    size_of(process)
    dynamics = process.dynamics
    mass = process.start
    is_reached = process.start > 0
    for time in range(process.steps):
        states = np.flatnonzero(is_reached)
        if not states.size:
            return
        table = np.zeros(dynamics.allowed.shape)
        table[states] = answers = ask(positions_at(states, time))
        yield states, mass[states], answers
        flows = table.ravel()[dynamics.pair] * dynamics.probability
        is_reached = np.bincount(dynamics.onward[flows > 0], minlength=len(mass) + 1)[:-1] > 0
        mass = np.bincount(dynamics.onward, flows * mass[dynamics.source], len(mass) + 1)[:-1]


def count_steps(process: Process, flows: Callable[[int], Array]) -> tuple[Array, float, Array]:
    """Return the probability of at least 1, 2, … steps, and the expected number of random choices.

    The third result holds the first position, if any, that the policy reaches and has no choice in.
    """
    size_of(process)
    dynamics = process.dynamics
    mass = np.append(process.start, 0)
    is_reached = mass > 0
    lengths = []
    tosses = 0.0
    for time in range(process.steps):
        if not is_reached[:-1].any():
            break
        lengths.append(mass[:-1].sum())
        table = dynamics.first_of_state, dynamics.pair, dynamics.onward
        mass, is_reached, random, stuck = _step_forward(table, flows(time), mass, is_reached)
        tosses += random
        if stuck >= 0:
            return np.array(lengths), tosses, positions_at(np.array([stuck]), time)
    return np.array(lengths), tosses, np.zeros((3, 0))


@compiled_above(10_000)
def _step_forward(
    table: tuple[Array, Array, Array], flows: Array, mass: Array, is_reached: Array
) -> tuple[Array, Array, float, int]:
    """Return the next masses, the states reached, the mass that chose at random, and a stuck state."""
    first, pair, following = table
    later = np.zeros_like(mass)
    is_next = np.zeros_like(is_reached)
    random = 0.0
    stuck = -1
    for state in np.flatnonzero(is_reached[:-1]):
        taken = 0
        last = -1
        for entry in range(first[state], first[state + 1]):
            if flows[entry] > 0:
                later[following[entry]] += mass[state] * flows[entry]
                is_next[following[entry]] = True
                taken += pair[entry] != last
                last = pair[entry]
        if taken > 1:
            random += mass[state]
        if taken == 0:
            stuck = int(state)
    return later, is_next, random, stuck
