"""The optimum of a game: on its nodes if they can be listed, and otherwise between two bounds."""

import time
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from casino_env import Game
from casino_env.common.seeding import stream
from casino_env.cpt.measures import Cvar, Threshold, Tilt
from casino_env.cpt.preferences import cvar_level, form_of, value_of
from casino_env.finite.induction import extent, induced, size_of
from casino_env.finite.nodes import played
from casino_env.finite.rounded import TIE, Rounded, refined
from casino_env.problem import TooManyStates
from policies.solvers.limit import DEFAULT_GAP, Limit, Tell
from policies.solvers.search.scans import best_aversion, best_threshold
from policies.solvers.solution import Solution
from policies.tables.actions import GameTable
from policies.tables.thresholds import ThresholdTable, actions_by_time, risk_neutral_table
from policies.tables.totals import TILTED_PER_WORK, Totals, coarse, totals_of

SHARE_OF_THE_VALUE = 3e-4  # The gap of a rounded game, unless the user asks for another.
SEARCHED_PER_WORK = 50_000  # The most outcomes that the search takes.
TRIED_AVERSIONS = (0, 2, -2, 8, -8, 32, -32, 128)  # Times the range of the totals.
SAMPLED_EPISODES = 20_000
SHARE_FOR_TOTALS = 0.1  # Of the work, for each of the two distributions that follow the search.


class Found(NamedTuple):
    """A table that is worth at least `bracket[0]`, where none is worth more than `bracket[1]`."""

    table: GameTable
    bracket: tuple[float, float]
    cause: str = ""  # Of a gap that is left, unless the limit was reached.


def solve_game(game: Game, gap: float | None, limit: Limit, tell: Tell) -> tuple[Solution, float, str]:
    """The solution, the gap that was sought, and the cause if that is still open."""
    started, world, preferences = time.monotonic(), game._world, game.preferences
    form, work = form_of(preferences), min(limit)
    is_scanned = isinstance(form, Threshold) or cvar_level(preferences)
    if isinstance(form, Tilt) and not (is_scanned and world.is_small):
        found = _by_induction(game, form, gap or DEFAULT_GAP, limit, tell)
    elif world.is_small and (is_scanned or len(world.states().outcomes) <= max(work, 1) * SEARCHED_PER_WORK):
        found = _on_nodes(game, gap or DEFAULT_GAP, limit.since(started), tell)
    else:
        work = min(limit.since(started))
        found = (
            _by_rows(game, form, gap, work, tell) if isinstance(form, Threshold) else _by_trial(game, work)
        )
        gap = gap or SHARE_OF_THE_VALUE * max(map(abs, found.bracket))
    spare = work * SHARE_FOR_TOTALS
    totals = _totals(found, spare)
    value = float(totals.bracket[0] if totals.bracket else totals.value)
    neutral = totals_of(risk_neutral_table(game), preferences, min(spare, 1), 1e-3).value
    solution = Solution(value, float(found.bracket[1]), totals.law, found.table, totals.note)
    solution = replace(solution, risk_neutral_value=neutral, method="bounded" if totals.bracket else "exact")
    return solution, (gap or DEFAULT_GAP) + 2 * np.ptp(world.slack(world.steps)), found.cause


def _totals(found: Found, work: float) -> Totals:
    table, (low, high) = found.table, map(float, found.bracket)
    world, preferences = table.game._world, table.game.preferences
    with suppress(TooManyStates):
        totals = totals_of(table, preferences, min(work, 2))
        return totals._replace(bracket=totals.bracket and (max(totals.bracket[0], low), high))
    assert isinstance(table, ThresholdTable)
    episodes = int(np.clip(4e6 * work / world.steps, 100, SAMPLED_EPISODES))
    sample, lengths = played(world, table._sure_chances, episodes, stream(0, "simulation"))
    law = coarse(sample, np.full(len(sample), 1 / len(sample)))
    note = (
        f"The optimum has too many totals to list, so its distribution is that of {len(sample):,} episodes."
    )
    totals = Totals(law, low, (low, high), np.bincount(lengths)[:0:-1].cumsum() / len(sample), 0.0, note=note)
    table.proof = world, preferences, totals
    return totals


def _on_nodes(game: Game, gap: float, limit: Limit, tell: Tell) -> Found:
    from policies.solvers.finite.on_nodes import WORK_PER_BATCHED_EDGE, GameMixtures
    from policies.solvers.search.branch_and_bound import Search, why_open
    from policies.solvers.search.terms import Terms

    started, nodes, preferences = time.monotonic(), game._world.states(), game.preferences
    worth, level, cause = preferences.sure_value(nodes.outcomes), cvar_level(preferences), ""
    measure = Cvar(level) if level else form_of(preferences)
    if level == 1 or len(worth) == 1:
        bound, actions = nodes.best_reply(worth)
        table = nodes.surely(actions)
    elif isinstance(measure, Threshold):
        cost = nodes.edges * WORK_PER_BATCHED_EDGE
        payoff, bound = best_threshold(measure, worth, nodes.best_values, cost, gap, limit, tell)
        table = nodes.surely(nodes.best_reply(payoff)[1])
    else:
        search = Search(GameMixtures(nodes, Terms(preferences, nodes.outcomes), gap, min(limit)), gap)
        search.run(limit.since(started), lambda search: tell(search.value, search.upper_bound, search.spent))
        cause, table, bound = why_open(search), search.table(), search.upper_bound
    # The decision weights of the gains add up to at most 1, and so do those of the losses.
    bound += 2 * (preferences.sure_value(nodes.outcomes + nodes.slack[1]) - worth).max()
    return Found(GameTable(game, table), (-np.inf, bound + 1e-13 * abs(bound)), cause)


def _by_induction(game: Game, measure: Tilt, gap: float, limit: Limit, tell: Tell) -> Found:
    world = game._world
    span, cost = np.ptp(extent(world).bounds) or 1.0, size_of(world) / TILTED_PER_WORK + 1e-5 * world.steps
    aversion, *bracket = best_aversion(
        measure, lambda aversion: induced(world, aversion), span, cost, gap, limit, tell
    )
    low, high = bracket + world.slack(world.steps) + 1e-13 * span * np.array([-1, 1])
    return Found(ThresholdTable.by_time(game, actions_by_time(game, aversion)), (low, high))


def _by_rows(game: Game, measure: Threshold, gap: float | None, work: float, tell: Tell) -> Found:
    neutral = actions_by_time(game, 0)  # Where nothing is at stake, the policy seeks the highest mean.

    def attempt(rounded: Rounded) -> Found:
        thresholds, expected = rounded.expected(measure.payoff, neutral)
        values = measure.worth(thresholds, expected)
        at = values.argmax()
        allowance = 4 * TIE * rounded.steps * abs(expected[at]) + TIE * abs(thresholds[at])
        low, high = values[at] + rounded.slack + [-allowance, allowance]
        tell(low, high, 0)
        table = ThresholdTable(game, *rounded.rules(thresholds[at]))
        return Found(
            table, (low, high), "a finer rounding of the rewards would pass the limit on time or memory"
        )

    return refined(game._world, None, attempt, 0.7 * work, gap, SHARE_OF_THE_VALUE)


def _by_trial(game: Game, work: float) -> Found:
    """The best of some entropic optima. No policy has a larger tail anywhere than the best for that tail."""
    world, preferences = game._world, game.preferences
    span = np.ptp(extent(world).bounds) or 1.0
    tried = TRIED_AVERSIONS[: max(int(work * TILTED_PER_WORK / size_of(world) / 20), 1)]
    tables = [ThresholdTable.by_time(game, actions_by_time(game, aversion / span)) for aversion in tried]
    table = max(tables, key=lambda table: totals_of(table, preferences, work / 100, 2e-3).value)

    def attempt(rounded: Rounded) -> Found:
        # Each end is computed from its own small probabilities, which weighting magnifies.
        totals, misses = rounded.expected(lambda excess: -1.0 * (excess < 0))
        hits = rounded.expected(lambda excess: 1.0 * (excess >= 0))[1]
        masses = np.maximum(-np.where(hits[:-1] > 0.5, np.diff(misses), np.diff(hits)), 0)
        low, high = (float(value_of(preferences, totals[:-1] + end, masses)) for end in rounded.slack)
        return Found(table, (low, high + 1e-9 * abs(high)))

    bound = refined(world, None, attempt, work / 8, None, 2e-3).bracket[1]
    cause = "with so many totals, only the risk measures other than Wang's have a tight bound"
    return Found(table, (-np.inf, bound), cause)
