"""Gamblers who cannot commit (Barberis, 2012), in any problem whose positions can be listed by time.

In every position they judge the whole outcome, so gains and losses are still counted from the reference
point. On a tie they take the first action, which in the casino is to stop.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from casino_env.common.arrays import Array, one_hot
from casino_env.cpt.objective import Objective
from casino_env.problem import Edges, States, TooManyStates
from policies.progress import Progress

TIE = 1e-12  # Of the mean size of the best action's outcomes. Rounding alone can cause such a difference.
MOST_CELLS = 300_000_000  # Transitions times outcomes.
MOST_CELLS_AT_ONE_TIME = 2**24  # Positions times outcomes.
CELLS_AT_ONCE = 2**20
FirstMove = Callable[[int], Array]  # The probabilities of the actions in a position.


class Options(NamedTuple):
    """What each action leads to in some positions, if the policy is followed afterwards."""

    here: Array
    laws: Array  # Shape (positions, actions, outcomes).
    values: Array  # It is −∞ for an action that a position lacks.
    ties: Array  # For each position, the difference in value that counts as none.


class Hindsight(NamedTuple):
    """A policy, its value from each position, and what the best action there would add to that."""

    policy: Array
    values: Array
    gains: Array
    best: Array


def look_back(
    states: States, objective: Objective, choose: Callable[[Options], Array], progress: Progress
) -> Hindsight:
    """Go backwards in time, and let `choose` give the probabilities of the actions in each position."""
    width = len(objective.staying_out())
    time = states.positions[1].astype(int)
    _check_size(len(time) * width, np.bincount(time).max() * width)
    edges = states.list_edges()
    is_valued = edges.target < len(time) + width  # A policy may read a peak that has no value.
    edges = Edges(*(array[is_valued] for array in edges))
    _check_size(len(edges.target) * width, 0)

    policy = np.zeros(states.allowed.shape)
    values, gains = np.zeros((2, len(time)))
    best = np.zeros(len(time), dtype=int)
    sizes = np.abs(objective.unweighted_payoff())
    row_of = np.full(len(time) + width, -1)  # In `later`. An end of play gets its last row, which is 0.
    later = np.zeros((1, width))
    done = 0
    for layer in reversed(_split_by_time(edges, time)):
        laws = []
        for part in _split_into_batches(layer, width):
            here, by_action = _follow(part, later[row_of[part.target]], len(time), len(policy[0]))
            is_allowed = states.allowed[here]
            worth = np.full(is_allowed.shape, -np.inf)
            worth[is_allowed] = objective.value(by_action[is_allowed])
            best[here] = worth.argmax(axis=1)
            ties = TIE * by_action[np.arange(len(here)), best[here]] @ sizes
            policy[here] = choose(Options(here, by_action, worth, ties))
            laws.append(np.einsum("pa,pao->po", policy[here], by_action))
            if (policy[here].max(axis=1) == 1).all():
                values[here] = worth[policy[here] == 1]
            else:
                values[here] = objective.value(laws[-1])
            gain = worth.max(axis=1) - values[here]
            gains[here] = np.where(gain > 2 * ties, gain, 0)
            done += len(here)
            progress(done / len(time), f"time {time[here[0]]}")
        later = np.concatenate([*laws, np.zeros((1, width))])
        row_of[np.unique(layer.source)] = np.arange(len(later) - 1)
    return Hindsight(policy, values, gains, best)


def _check_size(cells: int, at_one_time: int) -> None:
    if cells > MOST_CELLS or at_one_time > MOST_CELLS_AT_ONE_TIME:
        raise TooManyStates(
            "the distribution from each position needs transitions times outcomes of at most "
            f"{MOST_CELLS:,}, "
            f"and the positions of one time times outcomes of at most {MOST_CELLS_AT_ONE_TIME:,}; "
            "use a shorter deadline or horizon, or rounder rewards"
        )


def _split_by_time(edges: Edges, time: Array) -> list[Edges]:
    order = np.argsort(time[edges.source], kind="stable")
    ends = np.bincount(time[edges.source]).cumsum()[:-1]
    return [Edges(*(array[part] for array in edges)) for part in np.split(order, ends)]


def _split_into_batches(edges: Edges, width: int) -> Iterator[Edges]:
    """Yield parts that fit in the cache. The edges of one position stay together."""
    if len(edges.source) * width <= CELLS_AT_ONCE:
        yield edges
        return
    firsts = np.searchsorted(edges.source, edges.source[:: max(CELLS_AT_ONCE // width, 1)])
    for part in np.split(np.arange(len(edges.source)), np.unique(firsts)[1:]):
        yield Edges(*(array[part] for array in edges))


def _follow(edges: Edges, laws: Array, positions: int, actions: int) -> tuple[Array, Array]:
    """Return the positions of these edges, and the distribution after each of their actions.

    `laws` has the distribution from the target of each edge, or zeros if play ends there.
    """
    ends = np.flatnonzero(edges.target >= positions)
    laws[ends, edges.target[ends] - positions] = 1
    here, rows = np.unique(edges.source, return_inverse=True)
    choices, firsts = np.unique(rows * actions + edges.action, return_index=True)
    by_action = np.zeros((len(here) * actions, laws.shape[1]))
    by_action[choices] = np.add.reduceat(laws * edges.probability[:, None], firsts)
    return here, by_action.reshape(len(here), actions, -1)


def sophisticated_policy(states: States, objective: Objective, coins: bool, progress: Progress) -> Array:
    """She works backwards, and takes what her later selves will do as given.

    With `coins`, there must be two actions, and she may toss a coin between them.
    """

    def choose(options: Options) -> Array:
        best = options.values.max(axis=1)
        is_best = options.values >= (best - options.ties)[:, None]
        pure = one_hot(is_best.argmax(axis=1), is_best.shape[1])
        if not coins:
            return pure
        bets, worth = _find_best_coin(objective, options.laws[:, 0], options.laws[:, 1])
        return np.where((worth > best + options.ties)[:, None], np.column_stack([1 - bets, bets]), pure)

    return look_back(states, objective, choose, progress).policy


def _find_best_coin(objective: Objective, stopping: Array, betting: Array) -> tuple[Array, Array]:
    """Return for each position the q that maximizes V((1 − q) stopping + q betting), and that value."""
    used = (stopping + betting).any(axis=0)
    objective = Objective(objective.preferences, objective.wealth[used])

    def worth(odds: Array) -> Array:
        bets = 1 / (1 + np.exp(-odds[..., None]))
        return objective.value((1 - bets) * stopping[:, used] + bets * betting[:, used])

    # V is not concave in q, so scan all its log-odds, and then refine the best.
    best = np.zeros(len(stopping))
    span = 30.0
    for points in (121, *[11] * 10):
        odds = best + np.linspace(-span, span, points)[:, None]
        best = np.take_along_axis(odds, worth(odds).argmax(axis=0)[None], 0)[0]
        span *= 2 / (points - 1)
    return 1 / (1 + np.exp(-best)), worth(best)


def naive_policy(states: States, first_move: FirstMove, progress: Progress) -> Array:
    """She solves the problem anew in every position that she reaches, and plays the first move.

    In all other positions, the table has the first action.
    """
    time = states.positions[1].astype(int)
    policy = one_hot(states.allowed.argmax(axis=1), states.allowed.shape[1])
    is_reached = time == 0
    done = 0
    for layer in _split_by_time(states.list_edges(), time):
        here = np.unique(layer.source)
        for number in np.flatnonzero(is_reached[here]).tolist():
            progress((done + number) / len(time), f"time {time[here[0]]}")
            policy[here[number]] = first_move(int(here[number]))
        done += len(here)
        is_taken = is_reached[layer.source] & (policy[layer.source, layer.action] > 0)
        is_reached[layer.target[is_taken & (layer.target < len(time))]] = True
    return policy
