"""Exact outcomes, computed from the rule that is played."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from casino_env import CasinoError, Distribution, HouseRules, Preferences
from casino_env.common.arrays import Array, suffix_sums
from casino_env.cpt.measures import Measure
from casino_env.cpt.preferences import sides, unweighted_measure
from casino_env.distributions.distribution import MAX_WEALTH
from casino_env.distributions.tails import Tail
from casino_env.problem import TooManyStates
from casino_env.walk import grid as flows
from casino_env.walk.grid import Grid, check_size
from policies.embeddings.azema_yor import AzemaYor, Floors, last_peak, sums_before
from policies.embeddings.coin import MarkovianCoin
from policies.embeddings.target import MAX_SPAN, duration, fall, scale
from policies.evaluation.outcome import Outcome, bracket_underflow, hidden_by_underflow
from policies.evaluation.walk.far_states import Chain, cut_matters, limit_outcome, log_exits, value_from_logs
from policies.tables.base import Policy
from policies.tables.stops import PolicyTable


def arrivals_with_memory(
    policy: Policy, rules: HouseRules
) -> Iterator[tuple[int, Array, Array, Array, Array]]:
    """For each time up to the deadline: each state's wealth, peak, probability and stop probability."""
    p = rules.win_probability
    states = np.array([[0, 0, *policy.first_memory]])
    mass: Array = np.ones(1)
    seen = 0
    for time in range((rules.deadline or 0) + 1):
        seen = seen + len(mass)
        check_size(seen)
        wealth, peak = states[:, 0], states[:, 1]
        stop, memory = policy.decide(states[:, :1], tuple(states[:, 2:].T))
        stop = np.where(rules.ends(wealth, time), 1.0, stop)
        yield time, wealth, peak, mass, stop
        going = stop < 1
        if not going.any():
            return
        moves = [
            np.column_stack([wealth + step, np.maximum(peak, wealth + step), *memory])[going]
            for step in (1, -1)
        ]
        states = np.concatenate(moves)
        bets = (mass * (1 - stop))[going]
        shifted = states - states.min(axis=0)
        keys = np.ravel_multi_index(tuple(shifted.T), shifted.max(axis=0) + 1)
        _, first, merged = np.unique(keys, return_index=True, return_inverse=True)
        states = states[first]
        mass = np.bincount(merged, np.append(p * bets, (1 - p) * bets))


@dataclass(frozen=True)
class Stages:
    """What happens under each peak, given that it is reached. Per row of `floors`, but for `climb`."""

    floors: Floors
    exits: Array
    bets: Array
    tosses: Array
    climb: Array  # Per peak: the probability of setting the next one.
    rounds: Array  # The expected number of floors drawn under the row's peak.


def stages(floors: Floors, p: float, redraw: bool, max_loss: int | None = None) -> Stages:
    """Gambler's ruin between each floor and the next peak, with one entry for each row of `floors`."""
    tossed = floors.coin < 1
    if max_loss:
        tossed &= floors.level > -max_loss
        depth = np.minimum(floors.depth, floors.peak + max_loss)
        floors = Floors(floors.peak, np.maximum(floors.level, -max_loss), depth, floors.chance)
    depth, probability = floors.depth, floors.chance
    hit = _hit(depth, p, redraw)
    if redraw:
        climb = floors.per_peak(probability * (depth > 0) * p)
        bets = (depth > 0) * (1 + (1 - p) * duration(np.maximum(depth - 1, 0), p))
    else:
        climb = floors.per_peak(probability * (1 - hit))
        bets = duration(depth, p)
    decided = climb + floors.per_peak(probability * hit)
    rounds = 1 / decided[floors.peak - floors.peak[0]]
    tosses = tossed * (probability + floors.below) * hit
    return Stages(
        floors,
        probability * hit * rounds,
        probability * bets * rounds,
        tosses * rounds,
        climb / decided,
        rounds,
    )


def drawdown_outcome(rule: AzemaYor, rules: HouseRules) -> Outcome:
    if rule.mirror:
        rules = HouseRules(None, rules.max_loss, rules.max_win, 1 - rules.win_probability)
    target, p = rule.target, rules.win_probability
    if abs(p - target.p) > 1e-15 and not rules.is_bounded and (target.spare or not target.law.is_finite):
        raise TooManyStates(
            "an endless rule for another win probability has no finite table; set table limits"
        )
    if rules.max_win:
        last = rules.max_win - 1
    else:
        last = _last_followed(rule)
    stage = stages(
        rule.floors(last, -rules.max_loss - 1 if rules.max_loss else target.window[0]),
        p,
        rule.redraw,
        rules.max_loss,
    )
    floors = stage.floors
    peak_tail = np.append(1.0, np.cumprod(stage.climb, dtype=np.longdouble).astype(float))
    reached = peak_tail[floors.peak]
    law = _exit_law(rule, rules, floors.level, reached * stage.exits, float(peak_tail[-1]))
    if law.is_finite:
        bets = float(reached @ stage.bets)
    else:
        bets = law.second_moment
    if rule.mirror:
        deepest = rules.max_loss or -target.window[0]
        law = law.mirror()
        peak_tail = _trough_tail(stage, p, rule.redraw, deepest)
    return Outcome(law, peak_tail, bets, float(reached @ stage.tosses))


def _hit(depth: Array, p: float, redraw: bool) -> Array:
    """Return the probability of coming down to a floor while it stands."""
    if not redraw:
        return fall(depth, p)
    return np.where(depth > 0, (1 - p) * fall(np.maximum(depth - 1, 0), p), 1.0)


def _last_followed(rule: AzemaYor) -> int:
    """Return a peak by which the floor has entered the gain tail, if there is one."""
    target = rule.target
    last = last_peak(target)
    if last is not None:
        return last
    ends = np.array([target.high, target.window[1] if target.law.gain_tail else target.high])
    needed, wanted = ends + target.headroom(ends)
    if needed > MAX_SPAN:
        raise CasinoError(
            f"the floor reaches this distribution's tail only at peak {needed:.3g}; the limit is {MAX_SPAN:,}"
        )
    return math.ceil(max(needed, min(wanted, 2**18), target.window[1]))


def _exit_law(rule: AzemaYor, rules: HouseRules, level: Array, masses: Array, beyond: float) -> Distribution:
    """Return the exits under the peaks that were followed, and the mass `beyond` that climbed higher."""
    law = rule.target.law
    gain_tail = loss_tail = None
    if law.loss_tail and not rules.max_loss and masses[0] > 0:
        loss_tail = replace(law.loss_tail, start=-int(level[0]), mass=float(masses[0]))
        masses[0] = 0
    final = rules.max_win or int(level[-1])
    if law.gain_tail and not rules.max_win and (gain_tail := law.gain_tail.starting_at(final + 1)):
        # The higher peaks end at the last floor or in the tail above it, and their mean is the next peak.
        mean_above = float(gain_tail.overshoot(np.array(float(final))))
        gain_tail = replace(gain_tail, mass=beyond * (_last_followed(rule) + 1 - final) / mean_above)
        beyond = max(beyond - gain_tail.mass, 0)
    level = np.append(level, final)
    masses = np.append(masses, beyond)
    starts = np.flatnonzero(np.append(True, level[1:] != level[:-1]))
    return Distribution.from_arrays(
        level[starts], np.add.reduceat(masses, starts), gain_tail=gain_tail, loss_tail=loss_tail
    )


def _trough_tail(stage: Stages, p: float, redraw: bool, deepest: int) -> Array:
    """P(lowest wealth ≤ −m) for m = 0 … `deepest`.

    She walks freely until the first peak that has a floor above −m, and is safe after that peak.
    """
    floors, m = stage.floors, np.arange(1, deepest + 1)
    row = np.searchsorted(floors.level, -m, "right")
    peak = np.append(floors.peak, floors.peak[-1] + 1)[row]
    there = np.append(floors.below, 0)[row] * _hit((peak + m).astype(float), p, redraw)
    if redraw:
        # Each round ends by hitting −m, by a higher floor or by a new peak.
        others = (1 - sums_before(floors.peak, stage.exits)) / stage.rounds
        there = there / (there + np.append(others, 1)[row])
    toward = min(p, 1 - p)  # The form of the ruin probability that cannot overflow.
    ruin = scale(peak, 1 - toward) / scale(peak + m, 1 - toward)
    before = ruin * (min((1 - p) / p, 1.0) ** m)
    return np.append(1.0, before + (1 - before) * there)


def has_closed_form(policy: Policy, rules: HouseRules) -> bool:
    """Tell whether it is a Markovian coin that needs no table, and so keeps its infinite tails."""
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
    measure = unweighted_measure(preferences)
    if measure and not policy.by_peak:
        return _measured(outcome, policy, measure)
    if outcome.unfinished:
        whole = _uncut(outcome, policy, preferences)
    else:
        whole = outcome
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
        bets = bets + more_bets
        tosses = tosses + more_tosses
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
    """Return the value from the logarithms of the probabilities.

    It is exact if far wealths add nothing to it.
    """
    grid = table.grid
    if grid.rules.deadline:
        return replace(outcome, value=float(measure.value(grid.wealth, grid.log_exits(table.stop))))
    chain = _chain_of(table)
    logs = log_exits(chain)
    is_open = np.where(chain.wealth < 0, *grid.open_ends)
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
    if table.far is None:
        wealth = table.grid.wealth
    else:
        wealth = np.union1d(table.grid.wealth, table.far.wealth)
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
    """Return the expected numbers of bets and of random choices."""
    return float((arrivals * (1 - stop)).sum()), float(arrivals[(stop > 0) & (stop < 1)].sum())
