"""A user's function of the position."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np

from casino_env import CasinoError
from casino_env.common.arrays import Array
from casino_env.common.checks import describe
from casino_env.problem import Position, World
from policies.reading.base import FOLLOWS_THE_ENV, Reading
from policies.reading.signatures import Binding
from policies.tables.actions import GameTable, Lookup
from policies.tables.base import NoChoice

PLAIN_ANSWERS = (str, int, float, np.number, np.bool_)  # Equal ones of one type mean the same.


class FunctionReading(Reading):
    """A function, or a `Lookup` that stands for a user's table."""

    def __init__(self, function: Callable[..., Any], world: World, plays_in_env: bool = False) -> None:
        """Only a policy that `plays_in_env` may choose an action that a state lacks, as that env lets it."""
        self._plays_in_env = plays_in_env or getattr(function, FOLLOWS_THE_ENV, False)
        self.source = function
        self.world = world
        self._binding = None
        parts = world.coordinates
        if isinstance(function, Lookup):
            self.assumptions = {"actions": f"the table gives {world.answer_meaning}"}
            self.columns = (parts[0], *compress(parts[1:], function.reads[1:]))
            return

        self._binding = Binding(function, parts)
        places = self._binding.places
        if places.keys() & {*world.misleading_names}:
            raise CasinoError(
                f"the policy function takes {min(places)}, so its answer may be an action or a "
                f"{world.answer_name}; put a function of observations in ActionProbabilities or Greedy, or "
                f"call the parameter {parts[0]} and return the {world.answer_name}"
            )
        self.columns = tuple(parts[place] for place in sorted({0, *places.values()}))
        self.assumptions = {"actions": f"the function's answer is {world.answer_meaning}"}
        remarks = [f"{name} is the {parts[0]}" for name in places if name not in parts]
        if self._binding.defaulted:
            remarks.append(f"the defaults of {', '.join(self._binding.defaulted)} hold")
        if remarks:
            self.assumptions["parameters"] = f"in the function, {', and '.join(remarks)}"

    @property
    def keeps_no_memory(self) -> bool:
        return isinstance(self.source, (GameTable, Lookup))

    def chances_at(self, positions: Array) -> Array:
        with suppress(Exception, SystemExit):  # Asking one by one then shows where it fails.
            rows = self._chances_at_once(positions)
            if not self._plays_in_env:
                rows[self.world.lacked(rows, positions).any(axis=1)] = np.nan
            return rows
        rows = np.full((positions.shape[1], len(self.world.actions)), np.nan)
        for row, position in zip(rows, positions.T.tolist(), strict=True):
            with suppress(CasinoError):  # That is an error only if the policy can get there.
                row[:] = self.ask(position)
        return rows

    def _chances_at_once(self, positions: Array) -> Array:
        """Check each distinct answer only once, since that takes longer than most functions do."""
        if self._binding:
            answers = self._binding.call_each(self.world.argument_lists(positions))
        else:
            answers = [self.source(*position) for position in positions.T.tolist()]
        kind, *others = {*map(type, answers)}
        if others or not issubclass(kind, PLAIN_ANSWERS):
            return np.array([*map(self.world.chances_of, answers)], dtype=float)
        numbers = {answer: number for number, answer in enumerate({*answers})}
        rows = np.array([*map(self.world.chances_of, numbers)], dtype=float)
        return rows.take(np.fromiter(map(numbers.__getitem__, answers), int, len(answers)), axis=0)

    def _checked(self, chances: Sequence[float], position: Position) -> Sequence[float]:
        if not self._plays_in_env:
            self.world.check_actions(chances, position)
        return chances

    def lacks(self, positions: Array) -> Array | None:
        if isinstance(self.source, Lookup):
            return np.isin(positions[0], self.source.defaulted)
        return None

    def ask(self, position: Position) -> Sequence[float]:
        world = self.world
        try:
            if self._binding:
                answer = self._binding(*world.arguments(position))
            else:
                answer = self.source(*position)
            if answer is not None and not (isinstance(answer, float) and math.isnan(answer)):
                return self._checked(world.chances_of(answer), position)
        except (Exception, SystemExit) as error:
            where = world.named(position, self.columns)
            cause = f"failed at {where}"
            if isinstance(
                error, LookupError
            ):  # A table that lacks an entry is at fault only if play gets there.
                cause = f"can reach {where}, and failed there"
            raise CasinoError(f"the policy {cause}: {describe(error)}") from error
        missing = NoChoice(
            f"the policy can reach {world.named(position)} but has no {world.answer_name} there; add one"
        )
        raise missing.at(**dict(zip(world.coordinates, world.arguments(position), strict=True)))
