"""The casino as a `World`. A position is the wealth, the time and the peak."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from casino_env.common.arrays import Array, mend_rounding
from casino_env.common.checks import CasinoError
from casino_env.problem import PREFERENCE, Draw, Position, States, World
from casino_env.walk.grid import Choices, Grid
from casino_env.walk.rules import MAX_RULE, SAFETY_CAP, HouseRules

SHOWN_REACH = 1000  # Of an open side, where its states are listed.
WIDEST_LIMITED = 1000  # A wider casino does without the limits on its tails.


@dataclass(frozen=True, eq=False)
class Walk(World):
    rules: HouseRules

    kind, outcome_name, steps_name, answer_name = "scenario", "exit wealth", "bets", "stop probability"
    coordinates = ("wealth", "time", "peak")
    answer_meaning = "the probability of stopping"
    misleading_names = ("obs", "observation")
    actions, plain_answers = ("stop", "bet"), (0, 1)

    def _key(self) -> tuple[Any, ...]:
        """A table limit that the deadline keeps out of reach changes nothing."""
        return self.horizon, self.bounds(), self.rules.win_probability

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Walk) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    @property
    def horizon(self) -> int | None:
        return self.rules.deadline

    @property
    def is_bounded(self) -> bool:
        return self.rules.is_bounded

    def settings(self) -> dict[str, Any]:
        return dict(vars(self.rules))

    def in_words(self) -> str:
        rules = self.settings()
        return ", ".join(f"{name} {rule:.10g}" if rule else f"no {name}" for name, rule in rules.items())

    def states(self, by_peak: bool = False) -> States:
        return Choices(Grid(self.rules, SHOWN_REACH), by_peak)

    def visits(self, ask: Callable[[Array], Array], by_peak: bool = False) -> tuple[Array, Array, Array]:
        states = self.states(by_peak)
        chances = np.nan_to_num(ask(states.positions), nan=0.5)
        return states.positions, states.reach(chances)[0], chances

    def bounds(self) -> tuple[float, float]:
        low, high = self.rules.wealth_range(MAX_RULE + 1)
        return -math.inf if low < -MAX_RULE else low, math.inf if high > MAX_RULE else high

    def tail_limits(self) -> tuple[Array, Array] | None:
        from casino_env.walk.grid import Grid

        low, high = self.rules.wealth_range()
        if high - low > WIDEST_LIMITED or (self.horizon or 0) > SAFETY_CAP:
            return None
        grid = Grid(self.rules)
        losses, gains = grid.crossings()
        return grid.wealth, np.concatenate([losses, [1], gains])

    def first(self, draw: Draw) -> Position:
        return 0, 0, 0

    def after(self, position: Position, action: int, draw: Draw, odds: Any = None) -> tuple[Position, bool]:
        if not action:
            return position, True
        wealth, time, peak = position
        wealth += 1 if draw() < (odds or self.rules.win_probability) else -1
        return (wealth, time + 1, max(peak, wealth)), self.rules.ends(wealth, time + 1)

    def rigged(self, draw: Draw) -> float:
        """With a uniform win probability, every wealth at a given time is equally likely."""
        return self.rules.win_probability if draw() < 0.5 else draw()

    def explored(self, chances: Sequence[float], draw: Draw) -> int:
        stop = chances[0]
        return 0 if stop == 1 or (stop > 0 and draw() < 1 / PREFERENCE) else 1

    def ending(self, position: Position) -> Position:
        return position

    def chances_of(self, answer: Any) -> Sequence[float]:
        if not 0 <= (stop := mend_rounding(float(answer))) <= 1:
            raise CasinoError(f"its stop probability is {stop}; use one from 0 to 1")
        return stop, 1 - stop
