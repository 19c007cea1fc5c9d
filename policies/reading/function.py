"""A user's function of the position. The names of its parameters decide what each one gets."""

import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from inspect import Parameter
from itertools import compress, repeat
from typing import Any

import numpy as np

from casino_env import CasinoError
from casino_env.common.arrays import Array
from casino_env.common.checks import describe
from casino_env.problem import Position, World
from policies.reading.base import FOLLOWS_THE_ENV, Reading
from policies.tables.actions import GameTable, Lookup
from policies.tables.base import NoChoice

# A lone parameter of such a name may mean the state, or the other thing that the word says.
TWO_READINGS = {
    **dict.fromkeys(("t", "step", "steps", "timestep", "time_step", "bets", "round"), "time"),
    **{name: name for name in ("time", "total", "peak")},
}
STARRED = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


class Binding:
    """A function that is called with the three `parts` of a position, and gets those that it names."""

    def __init__(self, function: Callable[..., Any], parts: Sequence[str]) -> None:
        self._function = function
        parameters = _parameters_of(function, parts)
        self.places = _places(parameters, parts)  # In a position, for each parameter that is passed.
        self.defaulted = [parameter.name for parameter in parameters if parameter.name not in self.places]

        # Arguments go by position where they can, since that is quickest.
        self._in_order = [parameter for parameter in parameters if parameter.kind != Parameter.KEYWORD_ONLY]
        while self._in_order and self._in_order[-1].name not in self.places:
            self._in_order.pop()
        names = {parameter.name for parameter in self._in_order}
        self._by_name = {name: place for name, place in self.places.items() if name not in names}
        self._sources = [(self.places.get(each.name), each.default) for each in self._in_order]

    def __call__(self, *position: Any) -> Any:
        arguments = [default if place is None else position[place] for place, default in self._sources]
        return self._function(*arguments, **{name: position[at] for name, at in self._by_name.items()})

    def call_each(self, columns: Sequence[Sequence[Any]]) -> list[Any]:
        """Return the answers at many positions, which are given as a list for each part."""
        if self._by_name or not self._sources:
            return list(map(self, *columns))
        arguments: list[Iterable[Any]] = []
        for place, default in self._sources:
            arguments.append(repeat(default) if place is None else columns[place])
        return list(map(self._function, *arguments))


def _parameters_of(function: Callable[..., Any], parts: Sequence[str]) -> list[Parameter]:
    try:
        every = inspect.signature(function).parameters.values()
    except ValueError:
        raise _refusal("does not show its parameters", parts) from None
    named = [parameter for parameter in every if parameter.kind not in STARRED]
    if every and not named:
        raise _refusal(f"takes ({', '.join(map(str, every))}), which names nothing", parts)
    return named


def _places(parameters: list[Parameter], parts: Sequence[str]) -> dict[str, int]:
    places = {each.name: parts.index(each.name) for each in parameters if each.name in parts}
    unknown = [each.name for each in parameters if each.name not in parts and each.default is each.empty]
    if not places and not unknown:
        unknown = [each.name for each in parameters[:1]]  # Or it would read nothing at all.

    if len(places) + len(unknown) == 1:
        [name] = [*places, *unknown]
        if name == "total" or (unknown and name.lower() in TWO_READINGS):
            raise _two_readings(name, parts)
        return places or {name: 0}
    if unknown:
        raise _refusal(f"takes ({', '.join(map(str, parameters))}), and {unknown[0]} is never passed", parts)
    return places


def _two_readings(name: str, parts: Sequence[str]) -> CasinoError:
    state = parts[0]
    other = TWO_READINGS[name.lower()]
    fix = f"write ({state}) for the one, or ({state}, {other}) for the other"
    if other not in parts:
        fix = f"only {', '.join(parts)} are passed here, so write ({state})"
    return CasinoError(
        f"the policy function's only parameter, {name}, may be the {state} or the {other}; {fix}"
    )


def _refusal(fault: str, parts: Sequence[str]) -> CasinoError:
    return CasinoError(
        f"the policy function {fault}; write ({', '.join(parts)}) or any of those names, and give any "
        "other parameter a default"
    )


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

    def probabilities_at(self, positions: Array) -> Array:
        with suppress(Exception, SystemExit):  # Asking one by one then shows where it fails.
            rows = self._probabilities_at_once(positions)
            if not self._plays_in_env:
                rows[self.world.lacked(rows, positions).any(axis=1)] = np.nan
            return rows
        rows = np.full((positions.shape[1], len(self.world.actions)), np.nan)
        for row, position in zip(rows, positions.T.tolist(), strict=True):
            with suppress(CasinoError):  # That is an error only if the policy can get there.
                row[:] = self.ask(position)
        return rows

    def _probabilities_at_once(self, positions: Array) -> Array:
        """Check each distinct answer only once, since that takes longer than most functions do."""
        if self._binding:
            answers = self._binding.call_each(self.world.argument_lists(positions))
        else:
            answers = [self.source(*position) for position in positions.T.tolist()]
        kind, *others = {*map(type, answers)}
        if others or not issubclass(kind, PLAIN_ANSWERS):
            return np.array([*map(self.world.probabilities_of, answers)], dtype=float)
        numbers = {answer: number for number, answer in enumerate({*answers})}
        rows = np.array([*map(self.world.probabilities_of, numbers)], dtype=float)
        return rows.take(np.fromiter(map(numbers.__getitem__, answers), int, len(answers)), axis=0)

    def _checked(self, probabilities: Sequence[float], position: Position) -> Sequence[float]:
        if not self._plays_in_env:
            self.world.check_actions(probabilities, position)
        return probabilities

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
                return self._checked(world.probabilities_of(answer), position)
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
