"""The names of the weightings and the risk measures, in text such as "prelec(0.6, beta=0.8)"."""

import re
from dataclasses import fields
from fractions import Fraction
from typing import Any

from casino_env.common.checks import CasinoError, choice, prefix_errors, shown
from casino_env.cpt import families, measures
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
MEASURES: dict[str, Any] = {
    "cvar": measures.Cvar,
    "var": measures.Var,
    "mean-cvar": measures.MeanCvar,
    "wang": measures.Wang,
    "entropic": measures.EntropicRisk,
    "evar": measures.Evar,
}


def name_in(text: str) -> str:
    return text.partition("(")[0].strip()


def _arguments_in(text: str) -> list[str]:
    inside = text.partition("(")[2].strip().removesuffix(")")
    return [part.strip() for part in inside.split(",") if part.strip()]


def named_measure(text: str) -> measures.Measure:
    kind = MEASURES[choice("risk measure", name_in(text), MEASURES)]
    arguments = _arguments_in(text)
    try:
        return _with(kind, arguments)
    except TypeError:
        names = ", ".join(field.name for field in fields(kind))
        raise CasinoError(f"{shown(text)} lacks a number; write it as {name_in(text)}({names})") from None


def named_weighting(text: str, delta: float, side: str) -> Weighting:
    """Return the weighting of a "gain" or a "loss", from text such as "tk", "cvar(0.25)" or
    "prelec(beta=0.8)".
    """
    if name_in(text) in MEASURES.keys() - FAMILIES.keys():
        raise CasinoError(f"{shown(text)} is no weighting; give it as preferences= (--preferences)")
    family = FAMILIES[choice("weighting", name_in(text), FAMILIES)]
    arguments = _arguments_in(text)
    with prefix_errors(f"the weighting {shown(text)} of a {side}"):
        weight: Any = _through(arguments) if family is families.Points else _with(family, arguments, delta)
    if family is families.TverskyKahneman and weight.delta < LOWEST_TK_DELTA:
        raise CasinoError(
            f"delta_{side} is {weight.delta:g}, where tk weighting is not monotone; "
            f"use {LOWEST_TK_DELTA} or more, or another weighting"
        )
    if isinstance(weight, families.DeltaFamily) and {*vars(weight).values()} == {1}:
        return families.Power(1.0)
    if side == "loss":
        return weight.for_losses()
    return weight


def _with(family: Any, arguments: list[str], *defaults: float) -> Any:
    names = [field.name for field in fields(family)]
    if len(arguments) > len(names):
        raise CasinoError(f"it takes only {', '.join(names)}; write decimals with a point")
    given = dict(zip(names, defaults, strict=False))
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
        if "/" in text:
            return float(Fraction(text.strip()))
        return float(text)
    except (ValueError, ZeroDivisionError):
        raise CasinoError(f"{shown(text.strip())} is not a number; write it like 0.25 or 1/4") from None
