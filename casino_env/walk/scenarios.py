"""Named pairs of a gambler and a casino."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from types import MappingProxyType
from typing import Any

from casino_env.common.checks import CasinoError, choice, shown
from casino_env.cpt.preferences import Preferences
from casino_env.cpt.published import NAMED_PREFERENCES, PREFERENCE_KEYS, chosen_preferences, plain
from casino_env.problem import Problem
from casino_env.walk.rules import HouseRules
from casino_env.walk.world import Walk

RULE_KEYS = tuple(field.name for field in fields(HouseRules))
LIMITS = ("deadline", "max_win", "max_loss")
SETTING_KEYS = ("preferences", *PREFERENCE_KEYS, *RULE_KEYS)


@dataclass(frozen=True)
class Scenario(Problem):
    """A gambler and the casino in which she plays. `get_scenario` is the usual way to make one.

    Args:
        preferences: How she values a distribution of wealth.
        rules: The odds, and when the casino ends play.
        name: What tables and reports call the scenario.

    Raises:
        CasinoError: If an argument has the wrong type, or the peak is valued and play need not end.
    """

    preferences: Preferences
    rules: HouseRules
    name: str = "custom"

    @property
    def _world(self) -> Walk:
        return Walk(self.rules)

    def __post_init__(self) -> None:
        for value, kind in ((self.preferences, Preferences), (self.rules, HouseRules), (self.name, str)):
            if not isinstance(value, kind):
                raise CasinoError(
                    f"Scenario(preferences, rules, name) needs a {kind.__name__}, not {shown(value)}"
                )
        if self.preferences.peak_weight and not self.rules.is_bounded:
            raise CasinoError(
                "peak_weight needs a casino in which the peak has a limit and play must end; "
                "set a deadline, or both max_win and max_loss, or set peak_weight to 0"
            )


_PAPER, _BARBERIS = NAMED_PREFERENCES["he-hu-obloj-zhou-2019"], NAMED_PREFERENCES["barberis-2012"]
_PEAK_END = replace(_PAPER, loss_aversion=1.75, peak_weight=0.5)

SCENARIOS: Mapping[str, Scenario] = MappingProxyType(
    {
        scenario.name: scenario
        for scenario in (
            Scenario(_PAPER, HouseRules(max_win=20, max_loss=20), "table-limit"),
            Scenario(_PAPER, HouseRules(), "open-ended"),
            Scenario(_PAPER, HouseRules(deadline=50), "deadline-50"),
            Scenario(_BARBERIS, HouseRules(deadline=5), "barberis"),
            Scenario(_BARBERIS, HouseRules(deadline=26), "long-night"),
            Scenario(_BARBERIS, HouseRules(deadline=10, win_probability=0.46), "house-edge"),
            Scenario(_PEAK_END, HouseRules(max_win=12, max_loss=4), "peak-end"),
        )
    }
)


def default_scenario(settings: Iterable[str]) -> str:
    """Name the scenario that these settings change where none was named.

    A rule brings no hidden ones along.
    """
    if any(key in LIMITS for key in settings):
        return "open-ended"
    return "table-limit"


def get_scenario(scenario: str | Scenario | None = None, **overrides: Any) -> Scenario:
    """Get a scenario by its name, with any settings changed.

    Args:
        scenario: A name in `SCENARIOS`, or a `Scenario`. By default it is "table-limit" or, if a deadline
            or a table limit is given, "open-ended", which has the same gambler and no rules.
        **overrides: Any arguments of `Preferences` or `HouseRules`. `preferences` first replaces all the
            preferences, by a `Preferences` or by a name such as "tversky-kahneman-1992".

    Returns:
        The scenario. Its name shows what was changed.

    Raises:
        CasinoError: If a name or a setting is unknown, or a value is out of range.

    Example:
        >>> get_scenario("barberis", deadline=6).name
        'barberis (deadline=6)'
    """
    if scenario is None:
        scenario = default_scenario(overrides)
    if not isinstance(scenario, Scenario):
        scenario = SCENARIOS[choice("scenario", scenario, SCENARIOS)]
    for key in overrides:
        choice("setting", key, SETTING_KEYS)
    if not overrides:
        return scenario
    tastes = chosen_preferences(overrides.get("preferences", scenario.preferences))
    if own := {key: value for key, value in overrides.items() if key in PREFERENCE_KEYS}:
        tastes = replace(tastes, **own)
    rules = replace(scenario.rules, **{k: v for k, v in overrides.items() if k in RULE_KEYS})
    changes = ", ".join(f"{key}={plain(value)}" for key, value in overrides.items())
    return Scenario(tastes, rules, f"{scenario.name} ({changes})")
