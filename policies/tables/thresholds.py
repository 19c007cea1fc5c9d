"""A policy for a game with too many nodes to list."""

from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from casino_env import Game
from casino_env.common.arrays import Array
from casino_env.finite.induction import Flows, induced, positions_at, size_of
from casino_env.finite.nodes import TIMES, cells_of
from casino_env.finite.rounded import ALWAYS
from policies.tables.actions import GameTable
from policies.tables.base import OwnPolicy

NEAR = 1e-13  # A total this close below a rule's, relatively, has reached it.


class ThresholdTable(GameTable):
    """Each rule gives a choice in a state from a time on, and from a total on, until another rule follows.

    `choices` holds an action's number for each rule, or a row of probabilities, which is nan for no choice.
    The first rule of each state and time has the total `ALWAYS`.
    """

    proof: Any = None  # The preferences under which the solver has bounded it, and those `Totals`.

    def __init__(self, game: Game, positions: Array, choices: Array) -> None:
        OwnPolicy.__init__(self, None)
        order = np.argsort(cells := cells_of(positions), kind="stable")
        cells, choices = cells[order], choices[order]
        # The only rule of its time is needless if it repeats the only one before it.
        is_alone = (cells.imag == ALWAYS) & (np.roll(cells.imag, -1) == ALWAYS)
        is_same = (choices == np.roll(choices, 1, axis=0)).reshape(len(cells), -1).all(axis=1)
        repeats = is_alone & np.roll(is_alone, 1) & is_same & (np.diff(cells.real // TIMES, prepend=-1) == 0)
        self.game, self.cells, self.choices = game, cells[~repeats], choices[~repeats]

    @classmethod
    def by_time(cls, game: Game, layers: Iterable[Array]) -> "ThresholdTable":
        """From the choices of all states at each time. Only their changes are kept."""
        positions, choices, last = [], [], None
        for time, layer in enumerate(layers):
            if layer is not last:
                plain = np.nan_to_num(layer, nan=-1).reshape(len(layer), -1)
                before = -2 if last is None else np.nan_to_num(last, nan=-1).reshape(plain.shape)
                states = np.flatnonzero((plain != before).any(axis=1))
                positions.append(np.stack(np.broadcast_arrays(states, time, ALWAYS)))
                choices.append(layer[states])
            last = layer
        return cls(game, np.concatenate(positions, axis=1), np.concatenate(choices))

    @cached_property
    def reads_the_total(self) -> bool:
        return bool((self.cells.imag > ALWAYS).any())

    @cached_property
    def _keys(self) -> Array:
        return self.cells.real.copy()

    def _chances_at(self, positions: Array) -> Array:
        state, time, total = positions
        at = np.searchsorted(self._keys, state * TIMES + time, "right") - 1
        is_known = (at >= 0) & (self._keys[at] // TIMES == state)
        if self.reads_the_total:
            at = (
                np.searchsorted(self.cells, self._keys[at] + 1j * (total + NEAR * np.abs(total)), "right") - 1
            )
        return np.where(is_known[:, None], self._rows(at), np.nan)

    def _rows(self, rules: Array) -> Array:
        chosen = self.choices[rules]
        return chosen if chosen.ndim == 2 else 1.0 * (chosen[:, None] == np.arange(len(self.game.actions)))

    def flows(self) -> Flows:
        """For a table that does not read the total."""
        dynamics, changes = self.game.dynamics, np.unique(self._keys % TIMES)

        @lru_cache(maxsize=max(2**23 // len(dynamics.pair), 1))
        def since(time: int) -> Array:
            states = np.arange(len(dynamics.states))
            chances = np.nan_to_num(self._chances_at(positions_at(states, time)))
            return chances.ravel()[dynamics.pair] * dynamics.probability

        return lambda time: since(changes[np.searchsorted(changes, time, "right") - 1])

    def to_columns(self) -> dict[str, list[Any]]:
        if self.choices.ndim == 1:
            at = np.flatnonzero(self.choices >= 0)
            actions, chances = self.choices[at], np.ones(len(at))
        else:
            at, actions = np.nonzero(self.choices > 0)
            chances = self.choices[at, actions]
        states, times = np.divmod(self._keys[at].astype(np.int64), TIMES)
        lowest = (
            np.floor(self.game._world.rest(0)[0])
            - 1
            + self.cells.imag[self.cells.imag > ALWAYS].min(initial=0)
        )
        return {
            "state": [self.game.states[state] for state in states],
            "from_time": times.tolist(),
            "from_total": np.maximum(self.cells.imag[at], lowest).tolist(),
            "action": [self.game.actions[action] for action in actions],
            "probability": chances.tolist(),
        }

    def __repr__(self) -> str:
        return f"GameTable({len(self.cells):,} rules for {self.game.name})"


def actions_by_time(game: Game, aversion: float) -> list[Array]:
    size_of(game._world)
    actions: list[Array] = []
    induced(game._world, aversion, actions=actions)
    return actions[::-1]


def risk_neutral_table(game: Game) -> GameTable:
    if not game._world.is_small:
        return ThresholdTable.by_time(game, actions_by_time(game, 0))
    nodes = game._world.states()
    return GameTable(game, nodes.surely(nodes.risk_neutral_actions()))
