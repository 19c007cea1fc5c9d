"""The distribution of the total under a table: from its nodes if they fit, or else within bounds."""

from typing import Any, NamedTuple

import numpy as np

from casino_env import Preferences
from casino_env.common.arrays import Array
from casino_env.cpt.measures import GOLDEN_STEPS, Tilt
from casino_env.cpt.preferences import form_of, value_of
from casino_env.distributions.lottery import distribution_of
from casino_env.finite.induction import induced, visits
from casino_env.finite.nodes import Nodes
from casino_env.finite.rounded import Rounded, refined
from casino_env.problem import TooManyStates
from policies.tables.actions import GameTable
from policies.tables.thresholds import ThresholdTable

SHARE_FOR_A_SCORE = 2e-4  # The width of a bracket, as a share of the value.
SHOWN_TOTALS = 1000
TILTED_PER_WORK = 1e8  # Transitions in `induced`.


class Totals(NamedTuple):
    """With a `bracket`, the distribution is not quite the true one, and the true value lies within it."""

    law: Any
    value: float
    bracket: Any
    lengths: Array  # The probability that an episode has at least 1, 2, … steps.
    tosses: float | None
    rarest: float = 1.0  # No path was lost to underflow unless this is tiny.
    note: str | None = None  # How the distribution was made, unless its totals are the game's own.


def totals_of(
    table: GameTable, preferences: Preferences, work: float, share: float = SHARE_FOR_A_SCORE
) -> Totals:
    """Raises `TooManyStates` if the table reads the total, and reaches too many."""
    if not isinstance(table, ThresholdTable):
        return _on_nodes(table._nodes, table.probabilities, preferences)
    world, flows = table.game._world, table.flows()
    if table.proof and table.proof[:2] == (world, preferences):
        return table.proof[2]
    form = None if table.reads_the_total else form_of(preferences)
    cost = (GOLDEN_STEPS if getattr(form, "price", 0) else 1) * world.steps * len(world.dynamics.pair)
    tilt = form if isinstance(form, Tilt) and cost < work * TILTED_PER_WORK else None
    try:
        nodes = Nodes(world, table._sure_chances, min(work / 2, 1))
        found, slack = _on_nodes(nodes, nodes.policy, preferences), nodes.slack
    except TooManyStates:
        if table.reads_the_total:
            raise
        found, slack = _rounded(table, preferences, work, 0.01 if tilt else share), world.slack(world.steps)
    if not tilt:
        return found
    value = float(
        tilt.best(lambda aversion: np.array(induced(world, aversion, flows)))[0]
    )  # With no rounding.
    return found._replace(value=value, bracket=found.bracket and _widened(value + slack), rarest=1.0)


def _widened(ends: Any) -> tuple[float, float]:
    """By what the arithmetic of a value may have lost."""
    allowance = 1e-11 * np.abs(ends).max()
    return float(ends[0] - allowance), float(ends[1] + allowance)


def _bracket(preferences: Preferences, totals: Array, masses: Array, slack: Array) -> Any:
    return _widened([value_of(preferences, totals + end, masses) for end in slack]) if slack.any() else None


def _on_nodes(nodes: Nodes, policy: Array, preferences: Preferences) -> Totals:
    reached, masses = nodes.reach(policy)
    law = distribution_of(nodes.outcomes, masses)
    tosses = float(reached @ ((policy > 0).sum(axis=1) > 1))
    rarest = reached[reached > 0].min() * nodes.dynamics.probability.min() * policy[policy > 0].min()
    bracket = _bracket(preferences, nodes.outcomes, masses, nodes.slack)
    return Totals(law, preferences.value(law), bracket, np.bincount(nodes.time, reached), tosses, rarest)


def _rounded(table: ThresholdTable, preferences: Preferences, work: float, share: float) -> Totals:
    world, lengths, tosses = table.game._world, [], 0.0
    for _, masses, answers in visits(world, table._sure_chances):
        lengths.append(masses.sum())
        tosses += masses @ ((answers > 0).sum(axis=1) > 1)

    def attempt(rounded: Rounded) -> Totals:
        totals, masses = rounded.expected(lambda excess: 1.0 * (excess == 0))
        totals, masses = totals[masses > 0], masses[masses > 0] / masses.sum()
        totals = np.rint(totals / rounded.unit) / world.per_unit if rounded.is_exact else totals
        value = float(value_of(preferences, totals, masses))
        bracket = _bracket(preferences, totals, masses, rounded.slack)
        found = Totals(None, value, bracket, np.array(lengths), tosses, masses.min())
        if rounded.is_exact:
            return found._replace(law=distribution_of(totals, masses))
        note = "The game has too many totals to list, so the distribution shows rounded ones."
        return found._replace(law=coarse(totals, masses), note=note)

    return refined(world, table.flows(), attempt, work, None, share)


def coarse(totals: Array, masses: Array) -> Any:
    """The distribution with neighbouring totals merged at their mean."""
    width = np.ptp(totals) / SHOWN_TOTALS or 1
    bins = np.unique((totals - totals.min()) // width, return_inverse=True)[1]
    merged = np.bincount(bins, masses)
    return distribution_of(np.bincount(bins, masses * totals) / merged, merged)
