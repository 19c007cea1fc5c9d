"""A policy for a game with too many nodes to list."""

from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from casino_env import Game
from casino_env.common.arrays import Array
from casino_env.common.compiled import compiled_above
from casino_env.finite.dynamics import Dynamics
from casino_env.finite.induction import best_actions, positions_at
from casino_env.finite.nodes import TIMES, Nodes, cells_of
from casino_env.finite.process import Process
from casino_env.finite.rounded import ALWAYS
from policies.tables.actions import GameTable
from policies.tables.base import OwnPolicy

NEAR = 1e-13  # A total this close below a rule's, relatively, has reached it.
REMEMBERED = 256  # States whose rules a lookup keeps at hand.


class ThresholdTable(GameTable):
    """Each rule gives a choice in a state from a time on, and from a total on, until another rule follows.

    `choices` holds an action's number for each rule, or a row of probabilities. No choice is −1, or nan.
    The first rule of each state and time has the total `ALWAYS`.
    """

    proof: Any = (
        None  # The world and the preferences under which the solver has bounded it, and its `Totals`.
    )

    def __init__(self, game: Game, positions: Array, choices: Array) -> None:
        OwnPolicy.__init__(self, None)
        order = np.lexsort((positions[2], positions[0] * TIMES + positions[1]))
        cells = cells_of(positions)[order]
        choices = choices[order]

        # The only rule of its time is needless if it repeats the only one before it.
        is_alone = (cells.imag == ALWAYS) & (np.roll(cells.imag, -1) == ALWAYS)
        is_same_state = np.diff(cells.real // TIMES, prepend=-1) == 0
        repeats = is_alone & np.roll(is_alone, 1) & _repeats_the_last(choices) & is_same_state
        self.game = game
        self.cells = cells[~repeats]
        self.choices = choices[~repeats]

    @classmethod
    def by_time(cls, game: Game, layers: Iterable[Array]) -> "ThresholdTable":
        """Make it from the choices of all states at each time. Only their changes are kept."""
        positions = []
        choices = []
        last = None
        before: Any = -2
        for time, layer in enumerate(layers):
            if layer is not last:
                plain = np.nan_to_num(layer, nan=-1).reshape(len(layer), -1)
                states = np.flatnonzero((plain != before).any(axis=1))
                positions.append(np.stack(np.broadcast_arrays(states, time, ALWAYS)))
                choices.append(layer[states])
                before = plain
            last = layer
        return cls(game, np.concatenate(positions, axis=1), np.concatenate(choices))

    @classmethod
    def from_nodes(cls, game: Game, nodes: Nodes, policy: Array) -> "ThresholdTable":
        """Make it choose as `policy` does in the nearest node. Before a state's first, any action will do."""
        order = np.lexsort((nodes.units, nodes.time, nodes.state))
        positions = nodes.positions[:, order]
        choices = policy[order]
        is_first = np.append(True, np.diff(positions[:2]).any(axis=0))
        positions[2] = np.where(is_first, ALWAYS, (positions[2] + np.roll(positions[2], 1)) / 2)
        is_kept = is_first | ~_repeats_the_last(choices)

        allowed = nodes.dynamics.allowed
        later = np.setdiff1d(np.flatnonzero(allowed.any(axis=1)), nodes.state[nodes.time == 0])
        defaults = np.stack(np.broadcast_arrays(later, 0, ALWAYS))
        positions = np.hstack([positions[:, is_kept], defaults])
        return cls(
            game, positions, np.vstack([choices[is_kept], nodes.surely(allowed[later].argmax(axis=1))])
        )

    @cached_property
    def reads_the_total(self) -> bool:
        """Whether any choice depends on the total so far."""
        return bool((self.cells.imag > ALWAYS).any())

    @cached_property
    def reads_the_time(self) -> bool:
        """Whether any choice depends on the time."""
        return bool((self._keys % TIMES).any())

    @cached_property
    def _keys(self) -> Array:
        return self.cells.real.copy()

    @cached_property
    def _totals(self) -> Array:
        return self.cells.imag.copy()

    def _probabilities_at(self, positions: Array) -> Array:
        rules = _find_rules(self._keys, self._totals, np.ascontiguousarray(positions, dtype=float))
        if self.choices.ndim == 1:
            return _as_rows(rules, self.choices, len(self.game.actions))
        rows = self.choices.take(rules, axis=0)
        rows[rules < 0] = np.nan
        return rows

    def _actions_taken(self) -> Array:
        rules, actions, _ = self._listed_choices()
        is_taken = np.zeros(self.game.dynamics.allowed.shape, dtype=bool)
        is_taken[(self._keys[rules] // TIMES).astype(int), actions] = True
        return is_taken

    def _listed_choices(self) -> tuple[Array, Array, Array]:
        """Return the rule, the action and the probability of all that it may do."""
        if self.choices.ndim == 1:
            rules = np.flatnonzero(self.choices >= 0)
            return rules, self.choices[rules], np.ones(len(rules))
        rules, actions = np.nonzero(self.choices > 0)
        return rules, actions, self.choices[rules, actions]

    def flows(self, dynamics: Dynamics) -> Callable[[int], Array]:
        """Return the probabilities of these transitions at each time. The table must not read the total."""
        changes = np.unique(self._keys % TIMES)

        @lru_cache(maxsize=max(2**23 // len(dynamics.pair), 1))
        def since(time: int) -> Array:
            states = np.arange(len(dynamics.states))
            probabilities = np.nan_to_num(self._probabilities_at(positions_at(states, time)))
            return probabilities.ravel()[dynamics.pair] * dynamics.probability

        return lambda time: since(changes[changes.searchsorted(time, "right") - 1])

    def to_columns(self) -> dict[str, list[Any]]:
        """Convert the table to the lists state, from_time, from_total, action and probability."""
        rules, actions, probabilities = self._listed_choices()
        states, times = np.divmod(self._keys[rules].astype(np.int64), TIMES)
        lowest_rule = self._totals[self._totals > ALWAYS].min(initial=0)
        below_all = np.floor(self.game._world.rest(0)[0]) - 1 + lowest_rule
        return {
            "state": [self.game.states[state] for state in states],
            "from_time": times.tolist(),
            "from_total": np.maximum(self._totals[rules], below_all).tolist(),
            "action": [self.game.actions[action] for action in actions],
            "probability": probabilities.tolist(),
        }

    def __repr__(self) -> str:
        return f"GameTable({len(self.cells):,} rules for {self.game.name})"


def _repeats_the_last(choices: Array) -> Array:
    return (choices == np.roll(choices, 1, axis=0)).reshape(len(choices), -1).all(axis=1)


@compiled_above(50_000)
def _find_rules(keys: Array, totals: Array, positions: Array) -> Array:
    """Return the rule that holds at each position, or −1."""
    rules = np.empty(positions.shape[1], np.int64)
    asked = np.full(REMEMBERED, -1.0)
    begins = np.zeros(REMEMBERED, np.int64)
    ends = np.zeros(REMEMBERED, np.int64)
    for at in range(len(rules)):
        state = positions[0, at]
        key = state * TIMES + positions[1, at]
        slot = int(state) % REMEMBERED
        if asked[slot] != key:
            asked[slot] = key
            ends[slot] = np.searchsorted(keys, key, "right")
            begins[slot] = -1
            if ends[slot] > 0 and keys[ends[slot] - 1] >= state * TIMES:
                begins[slot] = np.searchsorted(keys, keys[ends[slot] - 1])

        rule = begins[slot]
        total = positions[2, at] + NEAR * abs(positions[2, at])
        left = ends[slot] - rule
        while left > 1 and rule >= 0:
            half = left // 2
            rule += half * (totals[rule + half] <= total)  # With no branch, which could not be predicted.
            left -= half
        rules[at] = rule
    return rules


@compiled_above(50_000)
def _as_rows(rules: Array, choices: Array, actions: int) -> Array:
    """Return the probabilities of the actions under rules that each give one action."""
    rows = np.zeros((len(rules), actions))
    for at in range(len(rules)):
        if rules[at] < 0 or choices[rules[at]] < 0:
            rows[at] = np.nan
        else:
            rows[at, choices[rules[at]]] = 1
    return rows


def table_by_induction(game: Game, process: Process, aversion: float) -> ThresholdTable:
    """Return the policy with the highest entropic value in `process`, which is the game's or a part of it."""
    return ThresholdTable.by_time(game, best_actions(process, aversion)[1])


def risk_neutral_table(game: Game) -> GameTable:
    """Return the policy with the highest mean total. Among equally good actions, it takes the first."""
    if not game._world.is_small:
        return table_by_induction(game, game._world, 0)
    nodes = game._world.states()
    return GameTable(game, nodes.surely(nodes.risk_neutral_actions()))
