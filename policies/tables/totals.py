"""The distribution of the total under a table: from its nodes if they fit, or else within bounds."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from casino_env import Preferences
from casino_env.common.arrays import Array
from casino_env.cpt.measures import GOLDEN_STEPS, Tilt
from casino_env.cpt.preferences import form_of, value_of
from casino_env.distributions.lottery import distribution_of
from casino_env.finite.induction import count_steps, induce
from casino_env.finite.nodes import Nodes
from casino_env.finite.process import Process
from casino_env.finite.rounded import Precision, Rounded, refine
from casino_env.problem import TooManyStates
from policies.tables.actions import GameTable
from policies.tables.thresholds import ThresholdTable

SHARE_FOR_A_SCORE = 2e-4  # The width of a bracket, as a share of the value.
SHARE_FOR_A_PICTURE = 0.01  # Where only the distribution is rounded, and not the value.
SHOWN_TOTALS = 1000
TILTED_PER_WORK = 1e8  # Transitions in `induce`.
ROUNDED = "The game has too many totals to list, so the distribution shows rounded ones."


class Totals(NamedTuple):
    """With a `bracket`, the distribution is not quite the true one, and the true value lies within it."""

    law: Any
    value: float
    bracket: Any
    lengths: Array  # The probability that an episode has at least 1, 2, … steps.
    tosses: float | None
    rarest: float = 1.0  # No path was lost to underflow unless this is tiny.
    note: str | None = None  # How the distribution was made, unless its totals are the game's own.

    def within(self, bracket: tuple[float, float] | None) -> "Totals":
        """Set the bracket. If all rewards were rounded the same way, the rounded value lies outside it."""
        if bracket is None:
            return self._replace(bracket=None)
        return self._replace(value=float(np.clip(self.value, *bracket)), bracket=bracket)


def totals_of(table: GameTable, preferences: Preferences, precision: Precision) -> Totals:
    """Raises `TooManyStates` if the table reads the total, and reaches too many."""
    world = table.game._world
    if not isinstance(table, ThresholdTable):
        nodes = table._nodes
        slack = nodes.slack
        if world.is_endless:
            slack = world.slack(nodes.longest, table._played_part())
        return _on_nodes(nodes, table.probabilities, slack, preferences)
    if table.proof and table.proof[:2] == (world, preferences):
        return table.proof[2]

    process = table._played_part()
    if table.reads_the_total:
        nodes = Nodes(process, table._sure_probabilities, min(precision.work / 2, 1))
        return _on_nodes(nodes, nodes.policy, nodes.slack, preferences)

    flows = table.flows(process.dynamics)
    measure = form_of(preferences)
    if not isinstance(measure, Tilt) or not _can_induce(measure, process, precision.work):
        return _by_time(table, process, flows, preferences, precision)

    # These measures need no totals, so only the distribution may be rounded.
    found = _by_time(table, process, flows, preferences, precision._replace(share=SHARE_FOR_A_PICTURE))
    value = float(measure.best(lambda aversion: np.array(induce(process, aversion, flows)))[0])
    slack = process.slack(len(found.lengths))
    found = found._replace(value=value, rarest=1.0)
    if not slack.any():
        return found.within(None)
    return found.within(_widen(value + slack))


def _can_induce(measure: Tilt, process: Process, work: float) -> bool:
    """One pass is always quicker than rounding, but EVaR needs one for each aversion that it tries."""
    return (
        not measure.price
        or GOLDEN_STEPS * process.steps * len(process.dynamics.pair) < work * TILTED_PER_WORK
    )


def _widen(ends: Any) -> tuple[float, float]:
    """Allow for what the arithmetic of a value may have lost."""
    allowance = 1e-11 * np.abs(ends).max()
    return float(ends[0] - allowance), float(ends[1] + allowance)


def _bracket(preferences: Preferences, totals: Array, masses: Array, slack: Array) -> Any:
    if not slack.any():
        return None
    return _widen([value_of(preferences, totals + end, masses) for end in slack])


def _on_nodes(nodes: Nodes, policy: Array, slack: Array, preferences: Preferences) -> Totals:
    reached, masses = nodes.reach(policy)
    law = distribution_of(nodes.outcomes, masses)
    tosses = float(reached @ ((policy > 0).sum(axis=1) > 1))
    rarest = reached[reached > 0].min() * nodes.dynamics.probability.min() * policy[policy > 0].min()
    found = Totals(law, preferences.value(law), None, np.bincount(nodes.time, reached), tosses, rarest)
    return found.within(_bracket(preferences, nodes.outcomes, masses, slack))


def _by_time(
    table: ThresholdTable,
    process: Process,
    flows: Callable[[int], Array],
    preferences: Preferences,
    precision: Precision,
) -> Totals:
    """For a table that reads only the state and the time."""
    with suppress(TooManyStates):
        nodes = Nodes(
            process, table._sure_probabilities, min(precision.work / 2, 1), not table.reads_the_time
        )
        return _on_nodes(nodes, nodes.policy, nodes.slack, preferences)
    lengths, tosses, stuck = count_steps(process, flows)
    table._sure_probabilities(stuck)  # It says where the table has no choice.

    def attempt(rounded: Rounded) -> Totals:
        totals, masses = rounded.expected(lambda excess: 1.0 * (excess == 0))
        totals = totals[masses > 0]
        masses = masses[masses > 0] / masses.sum()
        if rounded.is_exact:
            totals = np.rint(totals / rounded.unit) / process.per_unit
            law = distribution_of(totals, masses)
            note = None
        else:
            law = coarse(totals, masses)
            note = ROUNDED
        value = float(value_of(preferences, totals, masses))
        found = Totals(law, value, None, lengths, tosses, masses.min(), note)
        return found.within(_bracket(preferences, totals, masses, rounded.slack))

    return refine(process, flows, True, attempt, precision)


def coarse(totals: Array, masses: Array) -> Any:
    """Return the distribution with neighbouring totals merged at their mean."""
    width = np.ptp(totals) / SHOWN_TOTALS or 1
    bins = np.unique((totals - totals.min()) // width, return_inverse=True)[1]
    merged = np.bincount(bins, masses)
    return distribution_of(np.bincount(bins, masses * totals) / merged, merged)
