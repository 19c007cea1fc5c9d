"""What probabilities that are too small for a float may hide of a value."""

from dataclasses import replace
from typing import Any

import numpy as np

from casino_env import Preferences
from casino_env.cpt.preferences import value_of
from policies.evaluation.outcome import Outcome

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
    return hidden if hidden[1] - hidden[0] > NEGLIGIBLE * max(abs(value), 1) else None


def bracket_underflow(outcome: Outcome, limits: Any, preferences: Preferences | None) -> Outcome:
    if preferences is None or not (hidden := hidden_by_underflow(outcome, preferences, limits)):
        return outcome
    low, high = outcome.bracket or [outcome.value_to(preferences)] * 2
    return replace(outcome, method="cut off", bracket=(low + hidden[0], high + hidden[1]), underflow=True)
