"""Exact outcomes, computed from the rule that is played."""

from dataclasses import replace

import numpy as np

from casino_env import Distribution, HouseRules, Preferences, flows
from casino_env.arrays import Array
from casino_env.grid import Grid
from casino_env.tails import Tail
from policies.base import MemorylessPolicy, Policy
from policies.embeddings.azema_yor import AzemaYor
from policies.embeddings.coin import MarkovianCoin
from policies.evaluation.drawdown import drawdown_outcome
from policies.evaluation.far import Chain, cut_matters, limit_outcome
from policies.evaluation.outcome import Outcome
from policies.evaluation.tabulation import arrivals_with_memory, table_of
from policies.table import PolicyTable


def exact_outcome(policy: Policy, rules: HouseRules, preferences: Preferences | None = None) -> Outcome:
    """With `preferences`, a cut at the edge of the table is lifted or bracketed wherever they feel it."""
    if isinstance(policy, MarkovianCoin) and not rules.deadline and policy.target.p == rules.win_probability:
        return _coin_outcome(policy, rules)
    if isinstance(policy, MemorylessPolicy):
        table = table_of(policy, rules)
        outcome = _table_outcome(table)
        return _uncut(outcome, table, preferences) if preferences and outcome.unfinished else outcome
    if isinstance(policy, AzemaYor) and not rules.deadline:
        return drawdown_outcome(policy, rules)
    grid = Grid(rules)
    exits = np.zeros(len(grid.wealth))
    peaks = np.zeros(grid.wealth[-1] + 1)
    bets = tosses = 0.0
    for _, wealth, peak, mass, stop in arrivals_with_memory(policy, rules):
        np.add.at(exits, wealth + grid.door, mass * stop)
        np.add.at(peaks, peak, mass * stop)
        more_bets, more_tosses = _effort(mass, stop)
        bets, tosses = bets + more_bets, tosses + more_tosses
    return Outcome(Distribution.from_arrays(grid.wealth, exits), np.cumsum(peaks[::-1])[::-1], bets, tosses)


def _table_outcome(table: PolicyTable) -> Outcome:
    grid, stop, rules = table.grid, table.stop, table.grid.rules
    arrivals = grid.arrivals(stop)
    exits = arrivals * stop
    masses = exits.reshape(-1, len(grid.wealth)).sum(axis=0)
    if table.by_peak:
        peaks = np.append(exits[..., :-1].reshape(len(stop), -1).sum(axis=1), masses[-1])
        peak_tail = np.cumsum(peaks[::-1])[::-1]
    else:
        peak_tail = flows.peak_tail(stop, rules.win_probability, grid.door)
    unfinished = masses[[0, -1]] @ grid.open_ends
    return Outcome(
        Distribution.from_arrays(grid.wealth, masses), peak_tail, *_effort(arrivals, stop), float(unfinished)
    )


def _uncut(outcome: Outcome, table: PolicyTable, preferences: Preferences) -> Outcome:
    grid = table.grid
    edges = grid.wealth[[0, -1]][list(grid.open_ends)].tolist()
    if not any(cut_matters(preferences, edge, outcome.exit_law[edge]) for edge in edges):
        return outcome
    cut_off = replace(outcome, method="cut off", bracket=(-np.inf, np.inf))
    if table.far is None:
        return cut_off
    wealth = np.union1d(grid.wealth, table.far.wealth)
    chain = Chain.of(wealth, table.stop_probability(wealth), grid.rules.win_probability)
    return limit_outcome(chain, preferences, int(grid.wealth[-1])) or cut_off


def _coin_outcome(coin: MarkovianCoin, rules: HouseRules) -> Outcome:
    """One solve over the law's window. Beyond it, an infinite tail acts as a leaky wall."""
    law, p = coin.law, rules.win_probability
    low, high = coin.target.window
    edges = np.array([-(rules.max_loss or 1 - low), rules.max_win or high + 1])
    endless = (None if rules.max_loss else law.loss_tail, None if rules.max_win else law.gain_tail)
    sizes = np.abs(edges).tolist()
    tails = [tail and tail.starting_at(size) for tail, size in zip(endless, sizes, strict=True)]
    entries = coin.target.visits(edges - np.sign(edges)) / 2
    lost = tuple(tail.mass / entry if tail else 1.0 for tail, entry in zip(tails, entries, strict=True))
    wealth = np.arange(edges[0], edges[1] + 1)
    stop = coin.stop_probability(wealth)
    stop[[0, -1]] = 1
    arrivals = flows.stationary_arrivals(stop, p, -edges[0], lost)
    masses = arrivals * stop
    loss_tail, gain_tail = (_split_off(tail, masses, end) for tail, end in zip(tails, (0, -1), strict=True))
    exit_law = Distribution.from_arrays(wealth, masses, gain_tail=gain_tail, loss_tail=loss_tail)
    bets, tosses = _effort(arrivals, stop)
    if not exit_law.is_finite:
        # Wald's identity gives the bets beyond the window, where every visit is a toss.
        beyond = exit_law.second_moment - bets
        bets += beyond
        tosses += beyond + sum(tail.mass for tail in (loss_tail, gain_tail) if tail)
    return Outcome(exit_law, flows.peak_tail(stop, p, -edges[0], lost[0]), bets, tosses)


def _split_off(tail: Tail | None, masses: Array, end: int) -> Tail | None:
    if tail is None or masses[end] == 0:
        return None
    mass, masses[end] = float(masses[end]), 0
    return replace(tail, mass=mass)


def _effort(arrivals: Array, stop: Array) -> tuple[float, float]:
    """The expected numbers of bets and of coin tosses."""
    return float((arrivals * (1 - stop)).sum()), float(arrivals[(stop > 0) & (stop < 1)].sum())
