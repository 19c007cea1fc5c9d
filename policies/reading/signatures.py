"""Which part of a position each parameter of a policy function gets. Names decide, and then the order."""

import inspect
import random
from collections.abc import Callable
from inspect import Parameter
from typing import Any, NamedTuple

from casino_env import CasinoError
from casino_env.problem import Position, World

ALIASES = {
    "time": ("time", "t", "step", "steps", "timestep", "time_step", "bets", "round"),
    "peak": ("peak", "best", "high", "highest", "max_wealth", "running_max"),
    "total": ("total", "g", "ret"),
}
PROBES, PROBED_STEPS = 50, 30


class Binding(NamedTuple):
    call: Callable[..., Any]  # It takes the three parts of a position as a tuple, and any further keywords.
    columns: tuple[str, ...]
    assumptions: dict[str, str]


def bound(function: Callable[..., Any], world: World) -> Binding:
    signature = inspect.signature(function)
    parameters = [*signature.parameters.values()]
    places = _places(parameters, world)
    if places is None:
        first, *others = world.coordinates
        raise CasinoError(
            f"the policy function takes {signature}; it must take {first} first, may take "
            f"{' and '.join(others)} under those names, and returns the {world.answer_name}. "
            "A function of observations goes in ActionProbabilities or Greedy"
        )
    in_order = [places[p.name] for p in parameters[:1]]
    by_name = {name: place for name, place in places.items() if name != parameters[0].name}

    def call(parts: Position, **more: Any) -> Any:
        return function(
            *[parts[at] for at in in_order], **{name: parts[at] for name, at in by_name.items()}, **more
        )

    assumptions = {"actions": f"the function's answer is {world.answer_meaning}"}
    if unpassed := [p for p in parameters if p.name not in places]:
        names, passed = ", ".join(p.name for p in unpassed), " and ".join(world.coordinates[1:])
        assumptions["parameters"] = f"the defaults of {names} hold, since only {passed} are passed"
    for parameter in unpassed:
        meant = _meaning(parameter.name, world)
        if meant and parameter.default in (0, None) and _is_read(call, parameter.name, world):
            raise CasinoError(
                f"the policy function reads {parameter.name}, which is never passed; rename it {meant} if it "
                f"is the {meant}, or give it a name such as limit if it is a setting"
            )
    return Binding(call, tuple(world.coordinates[at] for at in sorted(places.values())), assumptions)


def _places(parameters: list[Parameter], world: World) -> dict[str, int] | None:
    """The place in a position of each parameter that gets one. None if there is no such reading."""
    if not parameters or parameters[0].name in world.misleading_names:
        return None
    first, *others = parameters
    places = {first.name: 0} | {
        p.name: world.coordinates.index(p.name) for p in others if p.name in world.coordinates[1:]
    }
    unknown = [p.name for p in others if p.name not in places and p.default is p.empty]
    free = [at for at in (1, 2) if at not in places.values()]
    if unknown and len(unknown) != len(free):
        return None
    return places | dict(zip(unknown, free, strict=False))


def _meaning(name: str, world: World) -> str | None:
    return next((part for part in world.coordinates[1:] if name.lower() in ALIASES[part]), None)


def _is_read(call: Callable[..., Any], name: str, world: World) -> bool:
    """Whether another value of the parameter changes an answer, somewhere in random play."""

    def answer(position: Position, **more: int) -> str:
        try:
            return repr(call(world.arguments(position), **more))
        except Exception as error:
            return type(error).__name__

    rng, uniform = random.Random(0), [1 / len(world.actions)] * len(world.actions)
    for _ in range(PROBES):
        position, odds, is_over = world.first(rng.random), world.rigged(rng.random), False
        while not is_over and position[1] < PROBED_STEPS:
            if answer(position) != answer(position, **{name: rng.choice((1, 3, 10_000))}):
                return True
            position, is_over = world.after(position, world.explored(uniform, rng.random), rng.random, odds)
    return False
