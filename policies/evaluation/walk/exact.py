"""Exact outcomes, computed from the rule that is played."""

import math
from dataclasses import replace

import numpy as np

from casino_env import Distribution, HouseRules, Preferences
from casino_env.common.arrays import Array, suffix_sums
from casino_env.cpt.measures import Measure
from casino_env.cpt.preferences import sides, unweighted_measure
from casino_env.distributions.distribution import MAX_WEALTH
from casino_env.distributions.tails import Tail
from casino_env.walk import flows
from casino_env.walk.grid import Grid
from policies.embeddings.azema_yor import AzemaYor
from policies.embeddings.coin import MarkovianCoin
from policies.evaluation.outcome import Outcome
from policies.evaluation.underflow import bracket_underflow, hidden_by_underflow
from policies.evaluation.walk.drawdown import drawdown_outcome
from policies.evaluation.walk.far_states import Chain, cut_matters, limit_outcome
from policies.evaluation.walk.log_tails import log_exits, value_from_logs
from policies.evaluation.walk.memory import arrivals_with_memory
from policies.tables.base import Policy
from policies.tables.stops import PolicyTable


def has_closed_form(policy: Policy, rules: HouseRules) -> bool:
    """Whether it is a Markovian coin that needs no table, and so keeps its infinite tails."""
    return (
        isinstance(policy, MarkovianCoin) and not rules.deadline and policy.target.p == rules.win_probability
    )


def exact_outcome(policy: Policy, rules: HouseRules, preferences: Preferences | None = None) -> Outcome:
    """`policy` is a table for these `rules`, Azéma–Yor, or one that `has_closed_form`.

    With `preferences`, a cut or an underflow is made good, or bracketed, wherever they feel it.
    """
    if isinstance(policy, MarkovianCoin):
        assert has_closed_form(policy, rules)
        return bracket_underflow(_coin_outcome(policy, rules), rules.wealth_range(MAX_WEALTH), preferences)
    if not isinstance(policy, PolicyTable):
        return bracket_underflow(
            _outcome_with_memory(policy, rules), rules.wealth_range(MAX_WEALTH), preferences
        )
    outcome = _table_outcome(policy)
    if preferences is None:
        return outcome
    if (measure := unweighted_measure(preferences)) and not policy.by_peak:
        return _measured(outcome, policy, measure)
    whole = _uncut(outcome, policy, preferences) if outcome.unfinished else outcome
    return _with_rare_tails(whole, policy, preferences)


def _outcome_with_memory(policy: Policy, rules: HouseRules) -> Outcome:
    if isinstance(policy, AzemaYor) and not rules.deadline:
        return drawdown_outcome(policy, rules)
    grid = Grid(rules)
    exits = np.zeros(len(grid.wealth))
    peaks = np.zeros(grid.wealth[-1] + 1)
    bets = tosses = 0.0
    for _, wealth, peak, mass, stop in arrivals_with_memory(policy, rules):
        np.add.at(exits, wealth + grid.origin, mass * stop)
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
        peak_tail = suffix_sums(grid.peaks(exits))
    else:
        peak_tail = flows.peak_tail(stop, rules.win_probability, grid.origin)
    unfinished = masses[[0, -1]] @ grid.open_ends
    law = Distribution.from_arrays(grid.wealth, masses)
    visits = (grid.wealth, arrivals.reshape(-1, len(grid.wealth)).sum(axis=0))
    return Outcome(law, peak_tail, *_effort(arrivals, stop), float(unfinished), visits=visits)


def _measured(outcome: Outcome, table: PolicyTable, measure: Measure) -> Outcome:
    """The value from the logarithms of the probabilities. It is exact if far wealths add nothing to it."""
    grid = table.grid
    if grid.rules.deadline:
        return replace(outcome, value=float(measure.value(grid.wealth, grid.log_exits(table.stop))))
    chain = _chain_of(table)
    logs, is_open = log_exits(chain), np.where(chain.wealth < 0, *grid.open_ends)
    nearer = np.where(is_open, chain.wealth.clip(*grid.wealth[[0, -1]] // 2), chain.wealth)
    near, far = (float(measure.value(wealth, logs)) for wealth in (nearer, chain.wealth))
    if math.isclose(near, far, rel_tol=1e-9, abs_tol=1e-12):
        return replace(outcome, value=far, unfinished=outcome.unfinished * (outcome.unfinished > 1e-20))
    if abs(far) > MAX_WEALTH / 1e6:  # It grows with the wealth to which play is followed.
        value = math.copysign(math.inf, far)
        return replace(outcome, method="limit", value=value, bracket=(value, value), far_states=True)
    return replace(outcome, method="cut off", bracket=(-math.inf, math.inf))


def _uncut(outcome: Outcome, table: PolicyTable, preferences: Preferences) -> Outcome:
    grid = table.grid
    edges = grid.wealth[[0, -1]][list(grid.open_ends)].tolist()
    if not any(cut_matters(preferences, edge, outcome.exit_law[edge]) for edge in edges):
        return outcome
    cut_off = replace(outcome, method="cut off", bracket=(-np.inf, np.inf))
    if table.far is None:
        return cut_off
    return limit_outcome(_chain_of(table), preferences, int(grid.wealth[-1])) or cut_off


def _chain_of(table: PolicyTable) -> Chain:
    wealth = table.grid.wealth if table.far is None else np.union1d(table.grid.wealth, table.far.wealth)
    return Chain.of(wealth, table.stop_probability(wealth), table.grid.rules.win_probability)


def _with_rare_tails(outcome: Outcome, table: PolicyTable, preferences: Preferences) -> Outcome:
    """Take the value from the logarithms of the tails, where their probabilities are not enough."""
    rules, reached = table.grid.rules, table.reached_edges
    if table.stop.ndim > 1 or preferences.peak_weight or (any(reached) and table.far is None):
        return bracket_underflow(outcome, rules.wealth_range(MAX_WEALTH), preferences)
    open_sides = (
        side for side, is_reached in zip(sides(preferences), reached[::-1], strict=True) if is_reached
    )
    feels_any_tail = any(side.weight.order == 0 for side in open_sides)
    chain = _chain_of(table)
    if not feels_any_tail and not hidden_by_underflow(outcome, preferences, rules.wealth_range(MAX_WEALTH)):
        return outcome
    wanders = outcome.expected_bets == math.inf and outcome.unfinished and any(chain.endless)
    if wanders:
        return outcome
    found = value_from_logs(chain, preferences)
    if found is None:
        return replace(outcome, method="cut off", value=None, bracket=(-math.inf, math.inf))
    if not any(reached):
        return replace(outcome, value=found.value)
    has_limit = math.isinf(found.value) or math.isfinite(found.high - found.low)
    method = "limit" if has_limit else "cut off"
    outcome = replace(outcome, unfinished=0.0 if has_limit else outcome.unfinished)
    return replace(
        outcome, method=method, value=found.value, bracket=(found.low, found.high), far_states=True
    )


def _coin_outcome(coin: MarkovianCoin, rules: HouseRules) -> Outcome:
    """One solve over the target's window. A walk into an infinite tail returns with a known probability."""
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
        # Wald's identity gives the bets beyond the window, where every visit is a random choice.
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
    """The expected numbers of bets and of random choices."""
    return float((arrivals * (1 - stop)).sum()), float(arrivals[(stop > 0) & (stop < 1)].sum())
