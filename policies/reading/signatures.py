"""Which part of a position each parameter of a policy function gets. The names decide."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from inspect import Parameter
from itertools import repeat
from typing import Any

from casino_env import CasinoError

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
