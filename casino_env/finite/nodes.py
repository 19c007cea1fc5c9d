"""A game unfolded into nodes (time, state, total so far), on which every policy is a table."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from casino_env.common.arrays import Array, one_hot
from casino_env.distributions.distribution import Distribution
from casino_env.distributions.lottery import Lottery, distribution_of
from casino_env.finite import kernels
from casino_env.finite.process import Process
from casino_env.problem import Edges, TooManyStates

MAX_NODES, MAX_OUTCOMES = 4_000_000, 1_000_000
MAX_EDGES = 80_000_000  # Transitions out of all nodes, and also pairs of a node and an action.
DISCOUNTED_SHARE = 0.025  # Of those limits. Under a discount, few paths share a total.
MOST_PROBABILITIES = 2**22  # Episodes that are played side by side, times actions.
TIMES = 2**24  # More than any horizon.
Ask = Callable[[Array], Array]  # The probabilities of the actions at some positions.


class Nodes:
    """The nodes come in the order of time: those of time t are `layers[t]` up to `layers[t + 1]`.

    With `ask`, only the nodes that this policy can reach are listed, and `policy` holds its answers.
    If it `takes_all` of the actions at all times, too many nodes are foreseen, as they are with no policy.
    Play begins at the time and with the units of `first`. The nodes' own `time` counts from there.
    `outcomes` lists the possible totals, and 0. The arrays of `graph` are described in `kernels`.
    """

    _rounding = 0.0  # By how much a total may be off.

    def __init__(
        self,
        process: Process,
        ask: Ask | None = None,
        share: float = 1,
        takes_all: bool = False,
        first: tuple[int, int] = (0, 0),
    ) -> None:
        self.dynamics = dynamics = process.dynamics
        self.start = process.start[process.start > 0]
        self._per_unit = process.per_unit
        if process.discount < 1:
            share = min(share, DISCOUNTED_SHARE)
        most_nodes, most_outcomes, most_edges = (int(share * n) for n in (MAX_NODES, MAX_OUTCOMES, MAX_EDGES))
        actions, horizon = len(dynamics.actions), process.steps
        fan_out = np.diff(dynamics.first_of_state)
        states = [np.flatnonzero(process.start)]
        totals = [np.full(len(self.start), first[1], dtype=np.int64)]
        children, endings, answers = [], [], []
        nodes, edges, ended = len(self.start), 0, 0
        next_forecast = most_nodes // 32
        while len(here := states[-1]):
            time = first[0] + len(states) - 1
            count = int(fan_out[here].sum())
            edges += count
            _check(max(edges, nodes * actions), most_edges, time, "transitions")
            if (takes_all or not ask) and nodes > next_forecast:
                next_forecast = 2 * nodes
                _check_forecast(process, here, time, nodes, most_nodes)
            if ask:
                answers.append(ask(np.stack([here, np.full(len(here), time), totals[-1] / self._per_unit])))
            if ask:
                is_taken = answers[-1] > 0
            else:
                is_taken = np.ones((len(here), actions), dtype=bool)
            units = process.units_at(slice(None), time)
            table = dynamics.first, dynamics.pair, dynamics.target, units, dynamics.ends
            room = max(most_nodes - nodes, 0) + most_outcomes
            child, state, total = kernels.expand(
                here, totals[-1], table, is_taken, time == horizon - 1, count, room
            )
            goes_on = state >= 0
            _check(max(len(state) - most_outcomes, goes_on.sum()) + nodes, most_nodes, time, "nodes")
            # Until all the outcomes are known, the k-th ending has the number −1 − k.
            number = np.where(goes_on, nodes + goes_on.cumsum() - 1, -ended - (~goes_on).cumsum())
            children.append(number.astype(np.int32)[child])
            states.append(state[goes_on])
            totals.append(total[goes_on])
            endings.append(total[~goes_on])
            nodes = nodes + len(states[-1])
            ended = ended + len(endings[-1])
            _check(ended // 16, most_outcomes, time, "totals")
        self.policy = np.concatenate(answers or [np.zeros(0)])
        self.edges = edges
        self._rounding = process.slack(process.steps - 1)[1]
        self.longest = first[0] + len(children)
        self.slack = process.slack(self.longest)
        self.layers = np.cumsum([0, *map(len, states[:-1])])
        self.state = np.concatenate(states)
        self.units = np.concatenate(totals)
        self.outcomes, places = np.unique(
            np.concatenate([*endings, [0]]) / self._per_unit, return_inverse=True
        )
        _check(len(self.outcomes), most_outcomes, horizon - 1, "totals")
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
        return self.units / self._per_unit

    @property
    def positions(self) -> Array:
        return np.stack([self.state, self.time, self.total])

    @cached_property
    def allowed(self) -> Array:
        return self.dynamics.allowed[self.state]

    def find(self, positions: Array) -> Array:
        """Return the node of each position, or −1. A total may be off by rounding."""
        cells, order = self._index
        wanted = cells_of(positions)
        at = np.minimum(np.searchsorted(cells, wanted), len(cells) - 1)
        before = np.maximum(at - 1, 0)
        distances = [
            np.where(cells[k].real == wanted.real, abs(cells[k] - wanted), np.inf) for k in (before, at)
        ]
        is_close = np.minimum(*distances) <= 1e-6 * np.abs(wanted.imag) + 1e-9 + 2 * self._rounding
        return np.where(is_close, order[np.where(distances[0] < distances[1], before, at)], -1)

    @cached_property
    def _index(self) -> tuple[Array, Array]:
        cells = cells_of(self.positions)
        order = np.argsort(cells)
        return cells[order], order

    def named(self, place: int) -> str:
        state = self.dynamics.states[self.state[place]]
        return f"state {state}, time {self.time[place]}, total {self.total[place]:g}"

    def list_edges(self) -> Edges:
        state, first_edge, child, first, probability = self.graph
        actions = self.shape[1]
        source = np.repeat(np.arange(len(state)), np.diff(first_edge))
        entries = np.arange(len(child)) - first_edge[source] + first[state[source] * actions]
        return Edges(source, self.dynamics.pair[entries] % actions, child, probability[entries])

    def reach(self, policy: Array) -> tuple[Array, Array]:
        """Return the probability of each node, and of each outcome.

        `policy` has `shape`, or one action for each node.
        """
        mass = np.zeros(len(self.state) + len(self.outcomes))
        mass[: len(self.start)] = self.start
        if policy.ndim == 1:
            kernels.follow(self.graph, self.shape[1], policy.astype(np.int32, copy=False), mass)
        else:
            kernels.spread(self.graph, policy, mass, 0, len(self.state))
        return mass[: len(self.state)], mass[len(self.state) :]

    def best_reply(self, payoff: Array) -> tuple[float, Array]:
        """Return the highest expected `payoff` of the outcome, and an action in each node that gets it."""
        values, actions = kernels.best_reply(self.graph, self.shape[1], payoff)
        return float(values[: len(self.start)] @ self.start), actions

    def best_values(self, payoffs: Array) -> Array:
        """Only that expectation, for each row of `payoffs`."""
        window = 1 << int(2 * np.diff(self.layers).max()).bit_length()
        return kernels.best_values(self.graph, self.shape[1], payoffs, self.start, window)

    def action_values(self, policy: Array, payoff: Array) -> Array:
        """Return the expected `payoff` of each action in each node, if `policy` is followed afterwards."""
        return kernels.action_values(self.graph, policy, payoff)

    def surely(self, actions: Array) -> Array:
        """Return the policy that takes one given action in each node."""
        return one_hot(actions, self.shape[1])

    def risk_neutral_actions(self) -> Array:
        """Return an action in each node that gets the highest mean total."""
        return self.best_reply(self.outcomes)[1]

    def law(self, policy: Array) -> Distribution | Lottery:
        """Return the distribution of the total, for a `policy` as `reach` takes it."""
        return distribution_of(self.outcomes, self.reach(policy)[1])


def cells_of(positions: Any) -> Array:
    """Positions as complex numbers, which NumPy sorts and searches by one part and then by the other."""
    state, time, total = positions
    return state * TIMES + time + 1j * total


def _check(count: Any, limit: int, time: int, what: str) -> None:
    if count > limit:
        raise TooManyStates(
            f"by step {time + 1} there are more than {limit:,} {what}, which is the most that can be listed "
            "(a shorter horizon or rounder rewards give fewer)"
        )


def _check_forecast(process: Process, states: Array, time: int, nodes: int, limit: int) -> None:
    """Refuse early if later nodes must be too many. A state has as many totals as any that leads to it."""
    dynamics = process.dynamics
    sources = dynamics.source[~dynamics.ends]
    targets = dynamics.target[~dynamics.ends]
    counts = np.bincount(states, minlength=len(dynamics.states))
    for later in range(time + 1, process.steps):
        earlier = counts
        counts = np.zeros_like(earlier)
        np.maximum.at(counts, targets, earlier[sources])
        if np.array_equal(counts, earlier):
            nodes += counts.sum() * (process.steps - later)
            _check(nodes, limit, process.steps - 1, "nodes")
            return
        nodes += counts.sum()
        _check(nodes, limit, later, "nodes")


def play(process: Process, ask: Ask, episodes: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the totals and the lengths of episodes that are played side by side. They may be fewer.

    An episode gets the same random numbers under every policy, so differences between policies are sharp.
    """
    episodes = min(episodes, 2**16, max(MOST_PROBABILITIES // len(process.dynamics.actions), 1))
    position = np.zeros((3, episodes), np.int64)
    position[0] = rng.choice(len(process.start), episodes, p=process.start)
    is_over = np.zeros(episodes, dtype=bool)
    while not is_over.all():
        probabilities = ask(kernels.live_positions(position, is_over, float(process.per_unit)))
        for_actions, for_steps = rng.random((2, episodes))
        actions = kernels.draw_actions(np.ascontiguousarray(probabilities, float), for_actions, is_over)
        kernels.advance(process.table, process.steps, actions, for_steps, position, is_over)
    return position[2] / process.per_unit, position[1]
