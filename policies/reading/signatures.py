"""Which part of a position each parameter of a policy function gets. Names decide, and then the order."""

import inspect
import random
from collections.abc import Callable
from inspect import Parameter
from itertools import takewhile
from typing import Any, NamedTuple, cast

from casino_env import CasinoError
from casino_env.common.checks import doubt
from casino_env.problem import Position, World

# Other names of each part. With a default of 0 or None, such a parameter may also be a setting.
LIKELY = {
    "time": ("t", "step", "steps", "timestep", "time_step", "bets", "round"),
    "peak": ("best", "high", "highest", "max_wealth", "running_max"),
    "total": ("g", "ret"),
    "state": ("s", "x", "obs", "observation"),
}
POSSIBLE = {
    "time": ("h", "n", "k", "stage", "period"),
    "total": ("gain", "gains", "returns", "cumulative", "earned"),
}
STARRED = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
PROBES, PROBED_STEPS = 50, 30


class Binding(NamedTuple):
    call: Callable[..., Any]  # It takes a position, and any further keywords.
    columns: tuple[str, ...]
    assumptions: dict[str, str]


def bound(function: Callable[..., Any], world: World) -> Binding:
    signature = inspect.signature(function)
    parameters = [p for at, p in enumerate(signature.parameters.values()) if not at or p.kind not in STARRED]
    if not (places := _places(parameters, world)):
        first, *others = world.coordinates
        raise CasinoError(
            f"the policy function takes {signature}; it must take {first} first, may take "
            f"{' and '.join(others)} under those names, and returns the {world.answer_name}. "
            "A function of observations goes in ActionProbabilities or Greedy"
        )
    leading = takewhile(lambda p: p.name in places and p.kind != p.KEYWORD_ONLY, parameters)
    in_order = [places[p.name] for p in leading]
    by_name = [*places.items()][len(in_order) :]

    def call(position: Position, **more: Any) -> Any:
        parts = world.arguments(position)
        return function(*[parts[at] for at in in_order], **{name: parts[at] for name, at in by_name}, **more)

    remarks = [
        f"{name} is the {part}" for name, at in places.items() if name != (part := world.coordinates[at])
    ]
    if unpassed := [p for p in parameters if p.name not in places]:
        remarks.append(f"the defaults of {', '.join(p.name for p in unpassed)} hold")
    for parameter in unpassed:
        name, meant = parameter.name, _meaning(parameter.name, world.coordinates[1:])
        if (
            meant
            and parameter.default in (0, None)
            and (not isinstance(world, World) or _is_read(call, name, world))
        ):
            fault = (
                f"the policy function reads {name}, which is never passed; rename it {meant} if it "
                f"is the {meant}, or give it a name such as limit if it is a setting"
            )
            if name.lower() in (meant, *LIKELY[meant]):
                raise CasinoError(fault)
            doubt(f"T{fault[1:]}.")
    assumptions = {"actions": f"the function's answer is {world.answer_meaning}"}
    assumptions |= {"parameters": f"in the function, {', and '.join(remarks)}"} if remarks else {}
    return Binding(call, tuple(world.coordinates[at] for at in sorted({0, *places.values()})), assumptions)


def _places(parameters: list[Parameter], world: World) -> dict[str, int]:
    """The place in a position of each parameter that gets one, in their order. It is empty if none fits."""
    parts = world.coordinates
    if not parameters or parameters[0].name in world.misleading_names:
        return {}
    first, *others = names = [
        p.name for at, p in enumerate(parameters) if not at or p.default is p.empty or p.name in parts
    ]
    meanings = {name: _meaning(name, parts) for name in names}
    names_the_state = parts[0] in others or (meanings[first] and parts[0] in map(meanings.get, others))
    if not names_the_state and first != "time":
        if meanings[first] in parts[1:] and first.lower() not in POSSIBLE["time"]:
            doubt(
                f"The policy function's first parameter, {first}, was given the {parts[0]}. If you meant the "
                f"{meanings[first]}, write ({parts[0]}, {meanings[first]}). If not, call it {parts[0]}."
            )
        meanings[first] = parts[0]
    places: dict[str, int] = {}
    for name in sorted(names, key=lambda name: name != first and name not in parts):
        if (meant := meanings[name]) and parts.index(meant) not in places.values():
            places[name] = parts.index(meant)
    # In a game, three parameters with other names take the parts in their order.
    unnamed = {name: at for at, name in enumerate(names) if name not in places}
    if unnamed and (world.misleading_names or len(names) != 3 or {*unnamed.values()} & {*places.values()}):
        return {}
    return {name: (places | unnamed)[name] for name in names}


def _meaning(name: str, parts: tuple[str, ...]) -> str | None:
    return next(
        (part for part in parts if name.lower() in (part, *LIKELY.get(part, ()), *POSSIBLE.get(part, ()))),
        None,
    )


def _is_read(call: Callable[..., Any], name: str, world: World) -> bool:
    """Whether another value of the parameter changes an answer, somewhere in random play."""

    def answer(position: Position, **more: int) -> str:
        try:
            return repr(call(position, **more))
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


class _AnyEnv:
    """As much of a `World` as a binding needs, for an env of which we have no table."""

    coordinates, misleading_names = ("state", "time", "total"), ()
    answer_name = answer_meaning = "action"
    arguments = staticmethod(tuple)


def of_observation(function: Callable[..., Any]) -> Callable[[Any, int, float], Any]:
    """The function, called with an observation as its state."""
    call = bound(function, cast(World, _AnyEnv)).call
    return lambda *position: call(position)
