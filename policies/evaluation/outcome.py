"""What playing a policy leads to, before anyone judges it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from casino_env import Preferences
from casino_env.common.arrays import Array
from casino_env.cpt.preferences import cpt_value, value_of


class Blur(NamedTuple):
    """How far a true outcome may lie from the one that a sample holds."""

    below: float = 0.0
    above: float = 0.0
    share: float = 0.0  # Of the outcome, in both directions.

    def moved(self, outcomes: Array, upward: bool) -> Array:
        """Return the highest or the lowest true outcome for each of these."""
        if upward:
            return outcomes + self.above + self.share * np.abs(outcomes)
        return outcomes - self.below - self.share * np.abs(outcomes)


SHARP = Blur()


@dataclass(frozen=True)
class Outcome:
    """An unfinished episode counts as an exit at the wealth where it was cut off."""

    exit_law: Any  # A Distribution, or in a game perhaps a Lottery.
    peak_tail: Array  # P(peak ≥ n) for n = 0, 1, …
    expected_bets: float | None
    expected_tosses: float | None
    unfinished: float = 0.0
    episodes: int | None = None  # None if exact
    bets_error: float | None = None  # The standard error of a simulated `expected_bets`.
    method: str = "exact"  # As in `Evaluation`.
    value: float | None = None  # The limit of V, where `exit_law` ends too early to give it.
    bracket: tuple[float, float] | None = None  # Of V, where a cut matters.
    blur: Blur = SHARP  # Of a simulation's outcomes.
    bounds: tuple[float, float] | None = None  # Of this policy's outcomes, if closer than the problem's.
    leans_on_credit: bool = False
    far_states: bool = False  # Whether it rests on a sample of the states beyond the table.
    underflow: bool = False  # Whether probabilities too small for a float may hide some of the value.
    visits: tuple[Array, Array] | None = None  # Wealths, and the expected number of visits to each.
    notes: tuple[str, ...] = ()  # These three are about how it was obtained, as in `Evaluation`.
    assumptions: Mapping[str, str] = field(default_factory=dict)
    unmatched: float | None = 0.0

    @property
    def peak_masses(self) -> Array:
        """P(peak = n) for n = 0, 1, …"""
        return np.maximum(-np.diff(self.peak_tail, append=0), 0)

    def value_parts(self, preferences: Preferences) -> tuple[float, float]:
        """V(exit wealth), and b · V(peak)."""
        if self.value is None:
            of_exit = cpt_value(preferences, self.exit_law)
        else:
            of_exit = self.value
        if not preferences.peak_weight:
            return of_exit, 0.0
        of_peak = value_of(preferences, np.arange(len(self.peak_tail)), self.peak_masses)
        return of_exit, preferences.peak_weight * float(of_peak)

    def value_to(self, preferences: Preferences) -> float:
        return sum(self.value_parts(preferences))


SMALLEST = 1e-280  # Below this, a probability may have been lost to underflow.
NEGLIGIBLE = 1e-12
UNDERFLOW = (
    "Some outcomes are too rare for a float to hold, and these preferences still give them weight. "
    "The value leaves them out, and its bracket allows for them; use a smaller problem for an exact value."
)


def hidden_by_underflow(
    outcome: Outcome, preferences: Preferences, limits: Any
) -> tuple[float, float] | None:
    """For losses and for gains, the most that such probabilities can add, unless that is negligible.

    `limits` are the extreme wealths.
    """
    law = outcome.exit_law
    # Visits fall step by step, where exits could jump to 0 unseen.
    wealth, presence = outcome.visits or law.atoms()
    faint = wealth[(presence > 0) & (presence < SMALLEST)]
    sides = ((faint < 0).any() and not law.loss_tail, (faint > 0).any() and not law.gain_tail)
    points, masses = law.atoms()
    padded = np.concatenate([[min(limits[0], points[0])], points, [max(limits[1], points[-1])]])
    trials = np.tile(np.concatenate([[0], masses, [0]]), (3, 1))
    trials[[0, 1], [0, -1]] = SMALLEST * np.array(sides, dtype=bool)
    low, high, value = value_of(preferences, padded, trials).tolist()
    hidden = min(low - value, 0), max(high - value, 0) * (1 + preferences.peak_weight)
    if hidden[1] - hidden[0] > NEGLIGIBLE * max(abs(value), 1):
        return hidden
    return None


def bracket_underflow(outcome: Outcome, limits: Any, preferences: Preferences | None) -> Outcome:
    if preferences is None or not (hidden := hidden_by_underflow(outcome, preferences, limits)):
        return outcome
    low, high = outcome.bracket or [outcome.value_to(preferences)] * 2
    return replace(outcome, method="cut off", bracket=(low + hidden[0], high + hidden[1]), underflow=True)
