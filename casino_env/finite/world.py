"""A game as a `World`. A position is the state's number, the time and the total so far."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import compress
from typing import Any

import numpy as np

from casino_env.common.arrays import Array, drawn, mend_rounding
from casino_env.common.checks import CasinoError, shown
from casino_env.finite.nodes import Nodes, play
from casino_env.finite.process import Process
from casino_env.problem import PREFERENCE, Draw, Position, TooManyStates, World

SHOWN_FACTOR = 0.01  # Of a discount. Later choices hardly matter.
NO_CHANCE = 1e-9  # A softmax may leave so much on an action that it masks.
SHOWN_CHANCES = 10**6  # Decisions times actions.
MOST_LIMITED, LIMITS_WORK = 1001, 1e9  # A game with more outcomes, or outcomes times edges, has no limits.


class Finite(Process, World):
    kind, outcome_name, steps_name, answer_name = "game", "total", "decisions", "action"
    answer_meaning = "an action, or the probabilities of the actions"
    coordinates = ("state", "time", "total")

    @property
    def actions(self) -> tuple[Any, ...]:
        return self.dynamics.actions

    @property
    def horizon(self) -> int:
        return self.steps

    def settings(self) -> dict[str, Any]:
        start = {str(self.dynamics.states[at]): float(self.start[at]) for at in np.flatnonzero(self.start)}
        found = {"table": self.dynamics.digest, "start": start, "horizon": self.steps}
        if self.discount < 1:
            found |= {"horizon": None if self.is_endless else self.steps, "discount": self.discount}
        return found

    def in_words(self) -> str:
        first, *others = np.flatnonzero(self.start)
        parts = [f"{len(self.start):,} states", f"start {self.dynamics.states[first]}"]
        if others:
            parts[-1] = f"a random start among {len(others) + 1:,}"
        parts.append("no horizon" if self.is_endless else f"horizon {self.steps}")
        parts.append("no discount" if self.discount == 1 else f"discount {self.discount:.10g}")
        return ", ".join(parts)

    def labels(self) -> tuple[Any, ...]:
        return self.dynamics.states, self.dynamics.actions

    def states(self, by_peak: bool = False) -> Nodes:
        nodes = _unfolded(self)
        if isinstance(nodes, str):
            raise TooManyStates(nodes)
        return nodes

    @property
    def is_small(self) -> bool:
        """Whether all its nodes can be listed."""
        return not isinstance(_unfolded(self), str)

    def is_smaller_than(self, share: float) -> bool:
        """Tell whether its nodes take at most this share of the limits. It lists no more than that."""
        try:
            Nodes(self, share=share)
        except TooManyStates:
            return False
        return True

    def visits(self, ask: Callable[[Array], Array], by_peak: bool = False) -> tuple[Array, Array, Array]:
        """Where it reaches many positions, those of some episodes stand for them."""
        steps = int((self.factors > SHOWN_FACTOR).sum())
        if steps < self.steps:
            return replace(self, steps=steps).visits(ask)
        with suppress(TooManyStates):
            nodes = Nodes(self, ask, share=0.05)
            return nodes.positions, nodes.reach(nodes.policy)[0], nodes.policy
        seen: list[Array] = []

        def noted(positions: Array) -> Array:
            seen.append(positions)
            return ask(positions)

        wanted = max(SHOWN_CHANCES // self.steps // len(self.actions), 1)
        episodes = len(play(self, noted, wanted, np.random.default_rng(0))[0])
        positions = np.concatenate(seen, axis=1)
        return positions, np.full(positions.shape[1], 1 / episodes), ask(positions)

    def bounds(self) -> tuple[float, float]:
        from casino_env.finite.induction import bounds_of_any_play

        try:
            if self.is_small:
                return tuple(self.states().outcomes[[0, -1]])
            return bounds_of_any_play(self)
        except TooManyStates:
            return tuple(self.rest(0))

    def tail_limits(self) -> tuple[Array, Array] | None:
        nodes = self.states() if self.is_small else None
        if not nodes or len(outcomes := nodes.outcomes) > min(MOST_LIMITED, LIMITS_WORK / nodes.edges):
            return None
        is_beyond = np.where(
            outcomes[:, None] > 0, outcomes >= outcomes[:, None], outcomes <= outcomes[:, None]
        )
        return outcomes, nodes.best_values(is_beyond.astype(float))

    def can_reach(self, positions: Array) -> Array:
        """Tell whether some policy gets to each position, as far as is known."""
        if self.is_small:
            return self.states().find(positions) >= 0
        return np.ones(1, dtype=bool)

    @cached_property
    def _starts(self) -> tuple[list[int], list[float]]:
        states = np.flatnonzero(self.start)
        return states.tolist(), self.start[states].tolist()

    def first(self, draw: Draw) -> Position:
        states, probabilities = self._starts
        return states[drawn(probabilities, draw())], 0, 0.0

    def after(self, position: Position, action: int, draw: Draw, odds: Any = None) -> tuple[Position, bool]:
        return self.moved(position, self.transition(position[0], action, draw, odds))

    def transition(self, state: int, action: int, draw: Draw, odds: Any) -> int:
        first, probabilities, _ = self.dynamics.listed(state, action)
        return first + (int(draw() * len(probabilities)) if odds else drawn(probabilities, draw()))

    def moved(self, position: Position, entry: int) -> tuple[Position, bool]:
        """Return the position after one of the table's transitions, and whether play has ended."""
        (_, time, total), dynamics = position, self.dynamics
        units = round(total * self.per_unit) + int(self.units_at(entry, time))
        is_over = dynamics.ends.item(entry) or time + 1 == self.steps
        return (dynamics.target.item(entry), time + 1, units / self.per_unit), is_over

    def rigged(self, draw: Draw) -> bool:
        """Tell whether all the transitions of an action are equally likely."""
        return draw() < 0.5

    def explored(self, probabilities: Sequence[float], draw: Draw) -> int:
        return drawn([probability + (probability > 0) / PREFERENCE for probability in probabilities], draw())

    def ending(self, position: Position) -> tuple[Any, Any, None]:
        return position[2], position[1], None

    def probabilities_of(self, answer: Any) -> Sequence[float]:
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
        if is_listed:
            answer = {action: mend_rounding(float(probability)) for action, probability in answer.items()}
        if not is_listed or min(answer.values()) < 0 or not abs((total := sum(answer.values())) - 1) <= 1e-3:
            raise CasinoError(
                f"its answer is {shown(answer)}; return one of the actions {shown(self.actions)}, or a "
                "probability for each that sum to 1. Q-values go in Greedy"
            )
        for action, probability in answer.items():
            row[numbers[action]] = float(probability / total)
        return row

    def as_taken(self, probabilities: Array, positions: Array) -> Array:
        """The probability of an action that a state lacks goes to the first one that it has."""
        allowed = self.dynamics.allowed[positions[0].astype(int)]
        taken = probabilities * allowed
        taken[np.arange(len(taken)), allowed.argmax(axis=1)] += (probabilities - taken).sum(axis=1)
        return np.minimum(taken, 1)

    def lacked(self, probabilities: Array, positions: Array) -> Array:
        return (probabilities > NO_CHANCE) & ~self.dynamics.allowed[positions[0].astype(int)]

    def check_actions(self, probabilities: Sequence[float], position: Position) -> None:
        allowed = self.dynamics.allowed[int(position[0])].tolist()
        for action, probability, is_allowed in zip(self.actions, probabilities, allowed, strict=True):
            if probability > NO_CHANCE and not is_allowed:
                raise CasinoError(
                    f"it chooses {shown(action)}, "
                    f"and that state has only {shown([*compress(self.actions, allowed)])}; "
                    "choose among those, or pass Game-v0 as env= to have the first of them taken instead"
                )

    def arguments(self, position: Position) -> Position:
        state, time, total = position
        return self.dynamics.shown[int(state)], int(time), total

    def argument_lists(self, positions: Array) -> list[list[Any]]:
        states, times = positions[:2].astype(int)
        return [self._shown[states].tolist(), times.tolist(), positions[2].tolist()]

    @cached_property
    def _shown(self) -> Array:
        return np.fromiter(self.dynamics.shown, object)


@lru_cache(maxsize=4)
def _unfolded(world: Finite) -> Nodes | str:
    """Return the nodes, or why there are too many."""
    try:
        return Nodes(world)
    except TooManyStates as error:
        return str(error)
