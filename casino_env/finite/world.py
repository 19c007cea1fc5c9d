"""A game as a `World`. A position is the state's number, the time and the total so far."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from casino_env.common.arrays import Array, drawn
from casino_env.common.checks import CasinoError, shown
from casino_env.finite.dynamics import Dynamics
from casino_env.problem import PREFERENCE, Draw, Position, World

if TYPE_CHECKING:
    from casino_env.finite.nodes import Nodes

MOST_LIMITED, LIMITS_WORK = 1001, 1e9  # A game with more outcomes, or outcomes times edges, has no limits.


@dataclass(frozen=True)
class Finite(World):
    dynamics: Dynamics
    packed_start: bytes
    steps: int

    kind, outcome_name, steps_name, answer_name = "game", "total", "decisions", "action"
    answer_meaning = "an action, or the probabilities of the actions"
    coordinates = ("state", "time", "total")

    @cached_property
    def start(self) -> Array:
        return np.frombuffer(self.packed_start)

    @property
    def actions(self) -> tuple[Any, ...]:
        return self.dynamics.actions

    @property
    def horizon(self) -> int:
        return self.steps

    def settings(self) -> dict[str, Any]:
        start = {str(self.dynamics.states[at]): float(self.start[at]) for at in np.flatnonzero(self.start)}
        return {"table": self.dynamics.digest, "start": start, "horizon": self.horizon}

    def labels(self) -> tuple[Any, ...]:
        return self.dynamics.states, self.dynamics.actions

    def states(self, by_peak: bool = False) -> "Nodes":
        return _unfolded(self)

    def bounds(self) -> tuple[float, float]:
        outcomes = self.states().outcomes
        return outcomes[0], outcomes[-1]

    def tail_limits(self) -> tuple[Array, Array] | None:
        nodes = self.states()
        outcomes = nodes.outcomes
        if len(outcomes) > min(MOST_LIMITED, LIMITS_WORK / len(nodes.graph[2])):
            return None
        is_beyond = np.where(
            outcomes[:, None] > 0, outcomes >= outcomes[:, None], outcomes <= outcomes[:, None]
        )
        return outcomes, nodes.best_values(is_beyond.astype(float))

    def can_reach(self, positions: Array) -> Array:
        """Whether some policy gets to each position."""
        state, time, total = positions
        return self.states().find(state.astype(int), time.astype(int), total) >= 0

    @cached_property
    def _starts(self) -> tuple[list[int], list[float]]:
        states = np.flatnonzero(self.start)
        return states.tolist(), self.start[states].tolist()

    def first(self, draw: Draw) -> Position:
        states, chances = self._starts
        return states[drawn(chances, draw())], 0, 0.0

    def after(self, position: Position, action: int, draw: Draw, odds: Any = None) -> tuple[Position, bool]:
        first, chances, outcomes = self.dynamics.listed(position[0], action)
        place = int(draw() * len(chances)) if odds else drawn(chances, draw())
        return self.moved(position, first + place), outcomes[place][2] or position[1] + 1 == self.steps

    def moved(self, position: Position, entry: int) -> Position:
        """The position after one of the table's transitions."""
        (_, time, total), dynamics = position, self.dynamics
        units = round(total * dynamics.per_unit) + dynamics.units.item(entry)
        return dynamics.target.item(entry), time + 1, units / dynamics.per_unit

    def rigged(self, draw: Draw) -> bool:
        """Whether all the transitions of an action are equally likely."""
        return draw() < 0.5

    def explored(self, chances: Sequence[float], draw: Draw) -> int:
        return drawn([chance + (chance > 0) / PREFERENCE for chance in chances], draw())

    def ending(self, position: Position) -> tuple[Any, Any, None]:
        return position[2], position[1], None

    def chances_of(self, answer: Any) -> Sequence[float]:
        numbers, row = self.dynamics.action_number, [0.0] * len(self.actions)
        if hasattr(answer, "iloc"):
            answer = answer.to_dict()
        elif hasattr(answer, "tolist"):
            answer = answer.tolist()
        if isinstance(answer, bool) and not isinstance(self.actions[0], bool):
            raise CasinoError(
                f"its answer is {answer}, which could say whether to stop or be the action {answer:d}; "
                f"return one of the actions {shown(self.actions)}"
            )
        if not isinstance(answer, (list, Mapping)) and (answer in numbers or not isinstance(answer, tuple)):
            answer = {answer: 1}
        elif not isinstance(answer, Mapping) and len(answer) == len(row):
            answer = dict(zip(self.actions, answer, strict=True))
        is_listed = isinstance(answer, Mapping) and all(action in numbers for action in answer)
        if not is_listed or min(answer.values()) < 0 or not abs((total := sum(answer.values())) - 1) <= 1e-3:
            raise CasinoError(
                f"its answer is {shown(answer)}; return one of the actions {shown(self.actions)}, or a "
                "probability for each that sum to 1. Q-values go in Greedy"
            )
        for action, chance in answer.items():
            row[numbers[action]] = float(chance / total)
        return row

    def as_taken(self, chances: Array, positions: Array) -> Array:
        """The probability of an action that a state lacks goes to the first one that it has."""
        allowed = self.dynamics.allowed[positions[0].astype(int)]
        taken = chances * allowed
        taken[np.arange(len(taken)), allowed.argmax(axis=1)] += (chances - taken).sum(axis=1)
        return taken

    def arguments(self, position: Position) -> Position:
        state, time, total = position
        return self.dynamics.shown[int(state)], int(time), total


@lru_cache(maxsize=4)
def _unfolded(world: Finite) -> "Nodes":
    from casino_env.finite.nodes import Nodes  # It loads numba, which a single env does without.

    return Nodes(world.dynamics, world.start, world.steps)
