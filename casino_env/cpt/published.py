"""Preferences by their names, and as plain data."""

from collections.abc import Mapping
from dataclasses import fields
from types import MappingProxyType
from typing import Any

from casino_env.common.checks import check_keywords, choice
from casino_env.cpt.named import MEASURES, name_in
from casino_env.cpt.preferences import Inherited, Preferences, measured
from casino_env.cpt.weighting import name_of

FIELDS = tuple(field.name for field in fields(Preferences))
PREFERENCE_KEYS = FIELDS[:-1]  # A measure is given as the preferences.
OPTIONAL_KEYS = (
    "utility",
    "peak_weight",
    "reference",
    "measure",
)  # Plain data leaves them out unless they are set.


def _published(*settings: Any) -> Preferences:
    return Preferences(*(Inherited(part) if isinstance(part, float) else part for part in settings))  # type: ignore[arg-type]


# The two estimates are as the tests of the R package cognitivemodels quote them.
NAMED_PREFERENCES: Mapping[str, Preferences] = MappingProxyType(
    {
        "tversky-kahneman-1992": Preferences(),
        "gloeckner-pachur-2012": _published(0.74, 0.74, 0.61, 0.89, 1.27, "tk"),
        "barberis-2012": _published(0.95, 0.95, 0.5, 0.5, 1.5, "tk"),
        "he-hu-obloj-zhou-2019": _published(0.6, 0.8, 0.7, 0.7, 1.05, "power"),
        "risk-neutral": Preferences(1, 1, 1, 1, 1, "power"),
    }
)


def chosen_preferences(given: Preferences | str | Mapping[str, Any]) -> Preferences:
    if isinstance(given, Mapping):  # `EnvSpec.to_json` makes a dict of them.
        check_keywords(given, FIELDS)
        return Preferences(**given)
    if isinstance(given, Preferences):
        return given
    if isinstance(given, str) and name_in(given) in MEASURES:
        return measured(given)
    return NAMED_PREFERENCES[choice("preferences", given, [*NAMED_PREFERENCES, *MEASURES])]


def plain_settings(preferences: Preferences) -> dict[str, Any]:
    values = {key: getattr(preferences, key) for key in FIELDS}
    return {key: plain(value) for key, value in values.items() if key not in OPTIONAL_KEYS or value}


def plain(value: Any) -> Any:
    if isinstance(value, (tuple, list)):
        return (", " if all(map(callable, value)) else "; ").join(str(plain(part)) for part in value)
    if isinstance(value, (Preferences, Mapping)):
        return chosen_preferences(value).measure or "custom"
    if callable(value):
        return name_of(value)
    if isinstance(value, Inherited):
        return float(value)
    return value
