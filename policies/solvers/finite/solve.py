"""The optimum of a game: on its nodes if they can be listed, and otherwise between two bounds."""

import time
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from casino_env import Game, Preferences
from casino_env.common.arrays import Array
from casino_env.common.seeding import stream
from casino_env.cpt.measures import Cvar, Mean, Threshold, Tilt
from casino_env.cpt.preferences import cvar_level, form_of, value_of
from casino_env.finite.induction import best_actions, extent, size_of
from casino_env.finite.nodes import Nodes, play
from casino_env.finite.rounded import TIE, Precision, Rounded, is_flat, refine
from casino_env.finite.world import Finite
from casino_env.problem import TooManyStates
from policies.solvers.finite.penalties import deepen, drop_penalties, size_of_totals
from policies.solvers.limit import DEFAULT_GAP, Limit, Tell, unit_of_value
from policies.solvers.search.scans import best_aversion, best_threshold
from policies.solvers.solution import Solution, check_bound
from policies.tables.actions import GameTable
from policies.tables.thresholds import ThresholdTable, risk_neutral_table, table_by_induction
from policies.tables.totals import SHARE_FOR_A_SCORE, TILTED_PER_WORK, Totals, coarse, totals_of

SHARE_OF_THE_VALUE = 3e-4  # The gap of a rounded game, unless the user asks for another.
SEARCHED_PER_WORK = 50_000  # The most outcomes that the search takes.
SECONDS_FOR_ALL_NODES = 10  # With less time, a game must have fewer nodes to be solved on them.
TRIED_AVERSIONS = (0, 2, -2, 8, -8, 32, -32, 128)  # Divided by the range of the totals.
SAMPLED_EPISODES = 20_000
SHARE_FOR_TOTALS = 0.1  # Of the limit, for each of the two distributions that go with the search.
MOST_WORK_FOR_TOTALS = 2.0
SHARE_FOR_THE_NEUTRAL = 1e-3  # The width of the bracket of the risk-neutral optimum.


class Found(NamedTuple):
    """A table that is worth at least `bracket[0]`, where none is worth more than `bracket[1]`."""

    table: GameTable
    bracket: tuple[float, float]
    gap: float  # The one that was sought.
    cause: str = ""  # Of a gap that is left, unless the limit was reached.


def solve_game(game: Game, gap: float | None, limit: Limit, tell: Tell) -> tuple[Solution, float, str]:
    """Return the solution, the gap that was sought, and the cause if that is still open."""
    started = time.monotonic()
    preferences = game.preferences
    world = game._world
    with suppress(TooManyStates):  # A game that is too long for induction may still have few nodes.
        world = drop_penalties(world, form_of(preferences))
    has_nodes = _can_list(world, limit)

    work = min(min(limit) * SHARE_FOR_TOTALS, MOST_WORK_FOR_TOTALS)
    if has_nodes and world is game._world:
        neutral_table = risk_neutral_table(game)
    else:
        neutral_table = table_by_induction(game, world, 0)
    before = time.monotonic()
    neutral = totals_of(neutral_table, preferences, Precision(SHARE_FOR_THE_NEUTRAL, work))

    # The distribution of the optimum will take about as long as that one did.
    left = limit.since(started - (time.monotonic() - before))
    found = _search(game, world, has_nodes, gap, left, tell)
    table = found.table
    if isinstance(form_of(preferences), Mean) and not has_nodes and deepen(world) is world:
        totals = neutral  # It is the same policy.
    else:
        totals = _totals(found, work)
    value = totals.value
    if totals.bracket:
        value = max(totals.bracket[0], found.bracket[0])  # Each is proved by itself.
        check_bound(value, totals.bracket[1])
    if least_value(neutral) > value + 1e-12 * abs(value):  # Rounding or the limit kept the search from it.
        table, totals, value = neutral_table, neutral, least_value(neutral)

    solution = Solution(
        float(value),
        float(found.bracket[1]),
        totals.law,
        table,
        totals.note,
        risk_neutral_value=min(least_value(neutral), value),
        method="bounded" if totals.bracket or neutral.bracket else "exact",
    )
    return solution, found.gap, found.cause


def _can_list(world: Finite, limit: Limit) -> bool:
    if limit.seconds < SECONDS_FOR_ALL_NODES:
        return world.is_smaller_than(limit.seconds / SECONDS_FOR_ALL_NODES)
    return world.is_small


def least_value(totals: Totals) -> float:
    """Return the value of some totals, or its lower bound."""
    if totals.bracket:
        return float(totals.bracket[0])
    return float(totals.value)


def _search(game: Game, world: Finite, has_nodes: bool, gap: float | None, limit: Limit, tell: Tell) -> Found:
    """Choose the method by the objective and the size."""
    measure = form_of(game.preferences)
    is_scanned = isinstance(measure, Threshold) or cvar_level(game.preferences)
    if has_nodes and is_scanned:
        return _on_nodes(game, world, gap, limit, tell)
    if isinstance(measure, Tilt):
        return best_by_induction(game, deepen(world), measure, gap, limit, tell)
    if isinstance(measure, Threshold):
        return _by_rows(game, deepen(world), measure, gap, limit, tell)
    if has_nodes and len(world.states().outcomes) <= max(min(limit), 1) * SEARCHED_PER_WORK:
        return _on_nodes(game, world, gap, limit, tell)
    return _by_trial(game, deepen(world), gap, limit)


def _totals(found: Found, work: float) -> Totals:
    """Return the distribution of the table that was found. It is sampled if it has too many totals."""
    table = found.table
    world = table.game._world
    preferences = table.game.preferences
    with suppress(TooManyStates):
        return totals_of(table, preferences, Precision(SHARE_FOR_A_SCORE, work))

    assert isinstance(table, ThresholdTable)
    episodes = int(np.clip(4e6 * work / world.steps, 100, SAMPLED_EPISODES))
    sample, lengths = play(world, table._sure_probabilities, episodes, stream(0, "simulation"))
    law = coarse(sample, np.full(len(sample), 1 / len(sample)))
    note = (
        f"The optimum has too many totals to list, so its distribution is that of {len(sample):,} episodes."
    )
    at_least = np.bincount(lengths)[:0:-1].cumsum()[::-1] / len(sample)
    totals = Totals(law, found.bracket[0], found.bracket, at_least, 0.0, note=note)
    table.proof = world, preferences, totals
    return totals


def best_on_nodes(
    nodes: Nodes, preferences: Preferences, gap: float | None, limit: Limit, tell: Tell
) -> tuple[Array, float, float, str]:
    """Return the best policy, an upper bound, the gap that was sought, and the cause if that is open."""
    from policies.solvers.finite.on_nodes import WORK_PER_BATCHED_EDGE, GameMixtures
    from policies.solvers.search.branch_and_bound import Search, why_open
    from policies.solvers.search.terms import Terms

    started = time.monotonic()
    worth = preferences.sure_value(nodes.outcomes)
    best_mean, actions = nodes.best_reply(worth)
    unit = unit_of_value(max(abs(worth[-1]), abs(best_mean)))
    gap = gap or DEFAULT_GAP * unit
    level = cvar_level(preferences)
    if level:
        measure: Any = Cvar(level)
    else:
        measure = form_of(preferences)
    cause = ""

    if level == 1 or len(worth) == 1:
        policy = nodes.surely(actions)
        bound = best_mean
    elif isinstance(measure, Threshold):
        cost = nodes.edges * WORK_PER_BATCHED_EDGE
        payoff, bound = best_threshold(measure, worth, nodes.best_values, cost, gap, limit, tell)
        policy = nodes.surely(nodes.best_reply(payoff)[1])
    else:
        terms = Terms(preferences, nodes.outcomes, unit)
        search = Search(GameMixtures(nodes, terms, gap / unit, min(limit)), gap / unit)
        search.run(limit.since(started), lambda at: tell(at.value * unit, at.upper_bound * unit, at.spent))
        cause = why_open(search)
        policy = search.table()
        bound = search.upper_bound * unit

    return policy, bound, gap, cause


def _on_nodes(game: Game, world: Finite, gap: float | None, limit: Limit, tell: Tell) -> Found:
    nodes = world.states()
    preferences = game.preferences
    policy, bound, gap, cause = best_on_nodes(nodes, preferences, gap, limit, tell)
    worth = preferences.sure_value(nodes.outcomes)
    # The decision weights of the gains add up to at most 1, and so do those of the losses.
    above = 2 * (preferences.sure_value(nodes.outcomes + nodes.slack[1]) - worth).max()
    below = 2 * (worth - preferences.sure_value(nodes.outcomes + nodes.slack[0])).max()
    bracket = -np.inf, bound + above + 1e-13 * abs(bound)
    gap += above + below
    if world is game._world:
        return Found(GameTable(game, policy), bracket, gap, cause)
    return Found(ThresholdTable.from_nodes(game, nodes, policy), bracket, gap, cause)


def best_by_induction(
    game: Game, world: Finite, measure: Tilt, gap: float | None, limit: Limit, tell: Tell
) -> Found:
    """Return the optimum of the mean, the entropic measure or EVaR, which needs no nodes."""
    gap = gap or DEFAULT_GAP * unit_of_value(size_of_totals(world))
    span = np.ptp(extent(world, None, False).bounds) or 1.0
    cost = size_of(world) / TILTED_PER_WORK + 1e-5 * world.steps
    aversion, low, high = best_aversion(
        measure, lambda aversion: best_actions(world, aversion)[0], span, cost, gap, limit, tell
    )
    slack = world.slack(world.steps)
    allowance = 1e-13 * span
    bracket = low + slack[0] - allowance, high + slack[1] + allowance
    return Found(table_by_induction(game, world, aversion), bracket, gap + np.ptp(slack))


def _by_rows(
    game: Game, world: Finite, measure: Threshold, gap: float | None, limit: Limit, tell: Tell
) -> Found:
    deadline = time.monotonic() + limit.seconds
    neutral = best_actions(world, 0)[1]  # Where nothing is at stake, the policy seeks the highest mean.
    cause = "a finer rounding of the rewards would pass the limit on time or memory"

    def attempt(rounded: Rounded) -> Found:
        thresholds, expected = rounded.expected(measure.payoff, neutral)
        values = measure.worth(thresholds, expected)
        at = values.argmax()
        allowance = 4 * TIE * rounded.steps * abs(expected[at]) + TIE * abs(thresholds[at])
        low, high = (values[at] + rounded.slack + [-allowance, allowance]).tolist()
        tell(low, high, 0)
        table = ThresholdTable(game, *rounded.rules(thresholds[at]))
        return Found(table, (low, high), gap or SHARE_OF_THE_VALUE * max(abs(low), abs(high)), cause)

    precision = Precision(SHARE_OF_THE_VALUE, 0.7 * min(limit), gap, deadline)
    return refine(world, None, is_flat(measure.payoff), attempt, precision)


def _by_trial(game: Game, world: Finite, gap: float | None, limit: Limit) -> Found:
    """Return the best of some entropic optima.

    No policy has a larger tail anywhere than the best for that tail.
    """
    started = time.monotonic()
    preferences = game.preferences
    work = min(limit)
    span = np.ptp(extent(world, None, True).bounds) or 1.0
    tried = TRIED_AVERSIONS[: max(int(work * TILTED_PER_WORK / size_of(world) / 20), 1)]
    values = {}
    for aversion in tried:
        table = table_by_induction(game, world, aversion / span)
        values[table] = totals_of(table, preferences, Precision(2e-3, work / 100)).value
        if limit.spent(started, 0) > 0.5:
            break
    table = max(values, key=values.__getitem__)
    cause = "with so many totals, only the risk measures other than Wang's have a tight bound"

    def attempt(rounded: Rounded) -> Found:
        # Each end is computed from its own small probabilities, which weighting magnifies.
        totals, misses = rounded.expected(lambda excess: -1.0 * (excess < 0))
        hits = rounded.expected(lambda excess: 1.0 * (excess >= 0))[1]
        masses = np.maximum(-np.where(hits[:-1] > 0.5, np.diff(misses), np.diff(hits)), 0)
        low, high = (float(value_of(preferences, totals[:-1] + end, masses)) for end in rounded.slack)
        return Found(table, (low, high + 1e-9 * abs(high)), gap or SHARE_OF_THE_VALUE * abs(high), cause)

    found = refine(world, None, True, attempt, Precision(2e-3, work / 8, None, started + limit.seconds))
    return found._replace(bracket=(-np.inf, found.bracket[1]))
