"""Gamblers who cannot commit (Barberis, 2012). Both keep the reference point 0, and stop on a tie."""

from collections.abc import Callable

import numpy as np

from casino_env import HouseRules, Preferences
from casino_env.common.arrays import Array
from casino_env.cpt.preferences import value_of
from casino_env.walk.grid import Grid
from policies.solvers.limit import Limit
from policies.solvers.walk.bounded import search_on

TIE = 1e-12
Report = Callable[[float], object]


def naive_table(
    preferences: Preferences, grid: Grid, coins: bool, gap: float, limit: Limit, report: Report
) -> tuple[Array, float]:
    """She solves the problem anew in every state, and plays the first move. Also returns the widest gap."""
    rules = grid.rules
    stop = np.ones(grid.free.shape)
    widest = 0.0
    assert rules.deadline
    here = grid.wealth == 0
    for time, free in enumerate(grid.free):
        for x in np.flatnonzero(here & free):
            wealth = int(grid.wealth[x])
            win = rules.max_win and rules.max_win - wealth
            loss = rules.max_loss and rules.max_loss + wealth
            rest = Grid(HouseRules(rules.deadline - time, win, loss, rules.win_probability))
            search = search_on(preferences, rest, gap, coins, start=wealth)
            search.run(limit)
            stop[time, x] = search.table()[rest.initial_state]
            widest = max(widest, search.upper_bound - search.value)
            report((time / rules.deadline) ** 2)
        bets = here & (stop[time] < 1)
        here = np.roll(bets, 1) | np.roll(bets, -1)
    return stop, widest


def sophisticated_table(preferences: Preferences, grid: Grid, coins: bool, report: Report) -> Array:
    """She works backwards, and takes what her later selves will do as given."""
    p, stop = grid.rules.win_probability, np.ones(grid.free.shape)
    sure = np.eye(len(grid.wealth))
    laws = sure  # Row x is the exit distribution from wealth x, one step later.
    for time in reversed(range(len(stop) - 1)):
        x = np.flatnonzero(grid.free[time])
        following = p * laws[x + 1] + (1 - p) * laws[x - 1]
        bets = _best_chance_of_betting(preferences, grid.wealth, sure[x], following, coins)
        stop[time, x], laws = 1 - bets, sure.copy()
        laws[x] = (1 - bets[:, None]) * sure[x] + bets[:, None] * following
        report(1 - (time / len(stop)) ** 2)
    return stop


def _best_chance_of_betting(
    preferences: Preferences, wealth: Array, sure: Array, following: Array, coins: bool
) -> Array:
    """For each state, the q that maximises V((1 − q) sure + q onward). Both are (states, wealths)."""
    used = (sure + following).any(axis=0)

    def worth(bets: Array) -> Array:
        laws = (1 - bets[..., None]) * sure[:, used] + bets[..., None] * following[:, used]
        return value_of(preferences, wealth[used], laws)

    staying, betting = worth(np.outer([0, 1], np.ones(len(sure))))
    pure = (betting > staying + TIE).astype(float)
    if not coins:
        return pure
    # V is not concave in q, so scan all its log-odds, and then refine the best.
    best = np.zeros(len(sure))
    span = 30.0
    for points in (121, *[11] * 10):
        odds = best + np.linspace(-span, span, points)[:, None]
        best = np.take_along_axis(odds, worth(1 / (1 + np.exp(-odds))).argmax(axis=0)[None], 0)[0]
        span *= 2 / (points - 1)
    coin = 1 / (1 + np.exp(-best))
    return np.where(worth(coin) > np.maximum(staying, betting) + TIE, coin, pure)
