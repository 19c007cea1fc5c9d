"""The names of the weighting families, and the text that chooses one, such as "prelec(0.6, beta=0.8)"."""

import re
from dataclasses import fields
from fractions import Fraction
from typing import Any

from casino_env.common.checks import CasinoError, choice, shown
from casino_env.cpt import families
from casino_env.cpt.weighting import Weighting

LOWEST_TK_DELTA = 0.28
FAMILIES: dict[str, Any] = {
    "power": families.Power,
    "tk": families.TverskyKahneman,
    "prelec": families.Prelec,
    "log-odds": families.LogOdds,
    "wang": families.Wang,
    "cvar": families.Cvar,
    "points": families.Points,
}


def named_weighting(text: str, delta: float, side: str) -> Weighting:
    """The weighting of a "gain" or a "loss", from text such as "tk", "cvar(0.25)" or "prelec(beta=0.8)"."""
    name, _, inside = text.partition("(")
    family = FAMILIES[choice("weighting", name.strip(), FAMILIES)]
    arguments = [part.strip() for part in inside.strip().removesuffix(")").split(",") if part.strip()]
    try:
        weight: Any = _through(arguments) if family is families.Points else _with(family, arguments, delta)
    except CasinoError as error:
        raise CasinoError(f"the weighting {shown(text)} of a {side}: {error}") from None
    if family is families.TverskyKahneman and weight.delta < LOWEST_TK_DELTA:
        raise CasinoError(
            f"delta_{side} is {weight.delta:g}, where tk weighting is not monotone; "
            f"use {LOWEST_TK_DELTA} or more, or another weighting"
        )
    if isinstance(weight, families.DeltaFamily) and {*vars(weight).values()} == {1}:
        return families.Power(1.0)
    return weight.for_losses() if side == "loss" else weight


def _with(family: Any, arguments: list[str], delta: float) -> Any:
    names = [field.name for field in fields(family)]
    if len(arguments) > len(names):
        raise CasinoError(f"it takes only {', '.join(names)}; write decimals with a point")
    given = {names[0]: delta}
    for usual, argument in zip(names, arguments, strict=False):
        name, _, value = argument.rpartition("=")
        given[choice("parameter", name.strip() or usual, names)] = _parsed(value)
    return family(**given)


def _through(arguments: list[str]) -> families.Points:
    pairs = [re.split("[:=]", argument) for argument in arguments]
    if not pairs or any(len(pair) != 2 for pair in pairs):
        raise CasinoError("write its points as p:w, like points(0.1:0.25, 0.9:0.7)")
    return families.Points(tuple((_parsed(p), _parsed(w)) for p, w in pairs))


def _parsed(text: str) -> float:
    try:
        return float(Fraction(text.strip())) if "/" in text else float(text)
    except (ValueError, ZeroDivisionError):
        raise CasinoError(f"{shown(text.strip())} is not a number; write it like 0.25 or 1/4") from None
