"""Named pairs of a gambler and a casino."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from types import MappingProxyType
from typing import Any

import numpy as np

from casino_env.common.arrays import Array, mend_rounding
from casino_env.common.checks import CasinoError, choice, shown
from casino_env.cpt.preferences import Preferences
from casino_env.cpt.published import NAMED_PREFERENCES, PREFERENCE_KEYS, chosen_preferences, plain
from casino_env.problem import PREFERENCE, Draw, Position, Problem, States, World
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
        probabilities = np.nan_to_num(ask(states.positions), nan=0.5)
        return states.positions, states.reach(probabilities)[0], probabilities

    def bounds(self) -> tuple[float, float]:
        low, high = self.rules.wealth_range(MAX_RULE + 1)
        return -math.inf if low < -MAX_RULE else low, math.inf if high > MAX_RULE else high

    def tail_limits(self) -> tuple[Array, Array] | None:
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
        if draw() < 0.5:
            return self.rules.win_probability
        return draw()

    def explored(self, probabilities: Sequence[float], draw: Draw) -> int:
        stop = probabilities[0]
        if stop == 1 or (stop > 0 and draw() < 1 / PREFERENCE):
            return 0
        return 1

    def ending(self, position: Position) -> Position:
        return position

    def probabilities_of(self, answer: Any) -> Sequence[float]:
        stop = mend_rounding(float(answer))
        if not 0 <= stop <= 1:
            raise CasinoError(f"its stop probability is {stop}; use one from 0 to 1")
        return stop, 1 - stop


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
        if self.preferences.reference and not self.rules.is_bounded:
            raise CasinoError(
                "a reference point needs a casino in which play must end; "
                "set a deadline, or both max_win and max_loss, or set reference to 0"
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
    preferences = chosen_preferences(overrides.get("preferences", scenario.preferences))
    own = {key: value for key, value in overrides.items() if key in PREFERENCE_KEYS}
    if own:
        preferences = replace(preferences, **own)
    rules = replace(scenario.rules, **{k: v for k, v in overrides.items() if k in RULE_KEYS})
    changes = ", ".join(f"{key}={plain(value)}" for key, value in overrides.items())
    return Scenario(preferences, rules, f"{scenario.name} ({changes})")
