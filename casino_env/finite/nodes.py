"""A game unfolded into nodes (time, state, total so far), on which every policy is a table."""

from functools import cached_property
from typing import Any

import numpy as np

from casino_env.common.arrays import Array
from casino_env.distributions.distribution import Distribution
from casino_env.distributions.lottery import Lottery, distribution_of
from casino_env.finite import kernels
from casino_env.finite.dynamics import Dynamics
from casino_env.problem import TooManyStates

MAX_NODES, MAX_OUTCOMES = 4_000_000, 1_000_000
MAX_EDGES = 80_000_000  # Transitions out of all nodes, and also pairs of a node and an action.


class Nodes:
    """The nodes come in the order of time: those of time t are `layers[t]` up to `layers[t + 1]`.

    `outcomes` lists the possible totals, and 0. The arrays of `graph` are described in `kernels`.
    """

    def __init__(self, dynamics: Dynamics, start: Array, horizon: int) -> None:
        self.dynamics, self.start = dynamics, start[start > 0]
        fan_out = np.diff(dynamics.first[:: len(dynamics.actions)])
        states = [np.flatnonzero(start)]
        totals = [np.zeros(len(self.start), dtype=np.int64)]
        children, endings = [], []
        nodes, edges, ended = len(self.start), 0, 0
        table = dynamics.first, dynamics.target, dynamics.units, dynamics.ends, len(dynamics.actions)
        while len(states[-1]):
            time, count = len(states) - 1, int(fan_out[states[-1]].sum())
            edges += count
            _check(max(edges, nodes * len(dynamics.actions)) <= MAX_EDGES, time, f"{MAX_EDGES:,} transitions")
            room = MAX_NODES - nodes + MAX_OUTCOMES
            child, state, total = kernels.expand(
                states[-1], totals[-1], table, time == horizon - 1, count, room
            )
            goes_on = state >= 0
            _check(len(state) <= room and nodes + goes_on.sum() <= MAX_NODES, time, f"{MAX_NODES:,} nodes")
            # Until all the outcomes are known, the k-th ending has the number −1 − k.
            number = np.where(goes_on, nodes + goes_on.cumsum() - 1, -ended - (~goes_on).cumsum())
            children.append(number.astype(np.int32)[child])
            states.append(state[goes_on])
            totals.append(total[goes_on])
            endings.append(total[~goes_on])
            nodes, ended = nodes + len(states[-1]), ended + len(endings[-1])
            _check(ended <= 4 * MAX_NODES, time, f"{MAX_OUTCOMES:,} totals")
        self.layers = np.cumsum([0, *map(len, states[:-1])])
        self.state, self.units = np.concatenate(states), np.concatenate(totals)
        self.outcomes, places = np.unique(
            np.concatenate([*endings, [0]]) / dynamics.per_unit, return_inverse=True
        )
        _check(len(self.outcomes) <= MAX_OUTCOMES, horizon - 1, f"{MAX_OUTCOMES:,} totals")
        for child in children:
            child[child < 0] = nodes + places[-1 - child[child < 0]]
        first_edge = np.append(0, fan_out[self.state].cumsum())
        self.graph = self.state, first_edge, np.concatenate(children), dynamics.first, dynamics.probability
        self.shape = (nodes, len(dynamics.actions))

    @cached_property
    def time(self) -> Array:
        return np.repeat(np.arange(len(self.layers) - 1), np.diff(self.layers))

    @cached_property
    def total(self) -> Array:
        return self.units / self.dynamics.per_unit

    @property
    def positions(self) -> Array:
        return np.stack([self.state, self.time, self.total])

    @property
    def allowed(self) -> Array:
        return self.dynamics.allowed[self.state]

    def find(self, state: Any, time: Any, total: Any) -> Array:
        """The node of each state number, time and total, or −1. A total may be off by rounding."""
        totals, keys, order = self._index
        nearest, is_close = nearest_total(totals, np.asarray(total, dtype=float))
        wanted = (np.asarray(time) * len(self.dynamics.states) + state) * len(totals) + nearest
        at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where((keys[at] == wanted) & is_close, order[at], -1)

    @cached_property
    def _index(self) -> tuple[Array, Array, Array]:
        totals, places = np.unique(self.total, return_inverse=True)
        keys = (self.time * len(self.dynamics.states) + self.state) * len(totals) + places
        order = np.argsort(keys)
        return totals, keys[order], order

    def named(self, place: int) -> str:
        state = self.dynamics.states[self.state[place]]
        return f"state {state}, time {self.time[place]}, total {self.total[place]:g}"

    def reach(self, policy: Array) -> tuple[Array, Array]:
        """The probability of each node, and of each outcome.

        `policy` has `shape`, or one action for each node.
        """
        mass = np.zeros(len(self.state) + len(self.outcomes))
        mass[: len(self.start)] = self.start
        if policy.ndim == 1:
            kernels.follow(self.graph, self.shape[1], policy, mass)
        else:
            kernels.spread(self.graph, policy, mass, 0, len(self.state))
        return mass[: len(self.state)], mass[len(self.state) :]

    def best_reply(self, payoff: Array) -> tuple[float, Array]:
        """The highest expected `payoff` of the outcome, and an action in each node that gets it."""
        values, actions = kernels.best_reply(self.graph, self.shape[1], payoff)
        return float(values[: len(self.start)] @ self.start), actions

    def best_values(self, payoffs: Array) -> Array:
        """Only that expectation, for each row of `payoffs`."""
        window = 1 << int(2 * np.diff(self.layers).max()).bit_length()
        return kernels.best_values(self.graph, self.shape[1], payoffs, self.start, window)

    def action_values(self, policy: Array, payoff: Array) -> Array:
        """The expected `payoff` of each action in each node, if `policy` is followed afterwards."""
        return kernels.action_values(self.graph, policy, payoff)

    def surely(self, actions: Array) -> Array:
        """The policy that takes one given action in each node."""
        policy = np.zeros(self.shape)
        policy[np.arange(len(policy)), actions] = 1
        return policy

    def risk_neutral_actions(self) -> Array:
        """An action in each node that gets the highest mean total."""
        return self.best_reply(self.outcomes)[1]

    def law(self, policy: Array) -> Distribution | Lottery:
        """The distribution of the total, for a `policy` as `reach` takes it."""
        return distribution_of(self.outcomes, self.reach(policy)[1])


def nearest_total(totals: Array, given: Array) -> tuple[Array, Array]:
    """The place of each given number among the rising `totals`, and whether only rounding parts the two."""
    nearest = np.searchsorted((totals[:-1] + totals[1:]) / 2, given)
    return nearest, np.isclose(totals[nearest], given, 1e-6, 1e-9)


def _check(fits: Any, time: int, limit: str) -> None:
    if not fits:
        shorter = f"use a horizon of at most {time - 1}, or " if time > 1 else ""
        raise TooManyStates(
            f"by step {time + 1}, this game has more than {limit}, which is the limit; "
            f"{shorter}round the rewards so that more paths share a total"
        )
