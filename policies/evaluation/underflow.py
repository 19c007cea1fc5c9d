"""What probabilities that are too small for a float may hide of a value."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from casino_env import Preferences
from casino_env.cpt.preferences import sides
from policies.evaluation.outcome import Outcome

SMALLEST = 1e-280  # Below this, a probability may have been lost to underflow.
NEGLIGIBLE = 1e-12
UNDERFLOW = (
    "Some outcomes are too rare for a float to hold, and this weighting still gives them weight. "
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
    gains, losses = sides(preferences)
    halves = [
        (gains, faint[faint > 0], limits[1], law.gain_tail, 1 + preferences.peak_weight),
        (losses, -faint[faint < 0], -limits[0], law.loss_tail, 1),
    ]
    hidden = []
    for side, sizes, limit, formula, factor in halves:
        first = sizes.min() - 1 if sizes.size and not formula else limit
        span = np.diff(side.worth(np.array([first, limit], dtype=float)))[0]
        hidden.append(float(factor * span * side.weight.from_log(np.array(math.log(SMALLEST)))))
    return (hidden[1], hidden[0]) if hidden[0] - hidden[1] > NEGLIGIBLE else None


def bracket_underflow(outcome: Outcome, limits: Any, preferences: Preferences | None) -> Outcome:
    if (
        preferences is None
        or outcome.bracket
        or not (hidden := hidden_by_underflow(outcome, preferences, limits))
    ):
        return outcome
    value = outcome.value_to(preferences)
    return replace(outcome, method="cut off", bracket=(value + hidden[0], value + hidden[1]), underflow=True)
