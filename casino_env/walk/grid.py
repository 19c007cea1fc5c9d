"""The states of a casino, as the axes of an array."""

from functools import cached_property
from itertools import starmap
from typing import Any

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.compiled import compiled, compiled_above
from casino_env.cpt.measures import logs_of
from casino_env.cpt.objective import Objective
from casino_env.problem import Edges, TooManyStates
from casino_env.walk.rules import HouseRules

# How probability flows through the casino under a table of stop probabilities.
#
# A table is `stop[wealth]`, or `stop[time, wealth]` under a deadline, and may have the peak as a
# further, first axis. It holds 1 wherever the house ends play, so at both ends of the wealth axis.
# `start` is the index of the wealth at which play begins.


@compiled_above(10_000)
def timed_arrivals(stop: Array, p: float, start: int) -> Array:
    """Return the probability of each state, shape (times, wealths): a(t+1, x±1) gets p± a(t, x) (1 −
    stop).
    """
    arrivals = np.zeros(stop.shape)
    arrivals[0, start] = 1.0
    for t in range(len(stop) - 1):
        for x in range(1, stop.shape[1] - 1):
            bets = arrivals[t, x] * (1 - stop[t, x])
            arrivals[t + 1, x + 1] += p * bets
            arrivals[t + 1, x - 1] += (1 - p) * bets
    return arrivals


@compiled_above(10_000)
def ladder(stop: Array, wins: Array, lost: float) -> tuple[Array, Array]:
    """From each wealth: the probability of reaching the next one up, and the probability of stopping first.

    This is Gaussian elimination of the tridiagonal system without a subtraction (after Grassmann,
    Taksar and Heyman, 1985), so that probabilities of 1e-15 keep their digits. `lost` is the
    probability of never coming back from the lowest wealth, and `wins` that of a step up from each.
    """
    climbs = np.zeros(len(stop))
    falls = np.full(len(stop), lost)
    for x in range(1, len(stop)):
        up = (1 - stop[x]) * wins[x]
        out = stop[x] + (1 - stop[x]) * (1 - wins[x]) * falls[x - 1]
        if up + out > 0:
            climbs[x], falls[x] = up / (up + out), out / (up + out)
        else:  # The probability of rising has underflowed, and the walk is sure to come back from below.
            climbs[x], falls[x] = 1.0, 0.0
    return climbs, falls


@compiled_above(10_000)
def stationary_arrivals(stop: Array, p: float, start: int, lost: tuple[float, float]) -> Array:
    """Visits to each wealth; at the two ends, the probability of never coming back from there."""
    return chain_arrivals(stop, np.full(len(stop), p), start, lost)


@compiled_above(10_000)
def chain_arrivals(stop: Array, wins: Array, start: int, lost: tuple[float, float]) -> Array:
    """Return the same where each wealth has its own probability of a step up."""
    climbs, lost_below = ladder(stop, wins, lost[0])
    sinks, lost_above = ladder(stop[::-1].copy(), 1 - wins[::-1], lost[1])
    sinks, lost_above = sinks[::-1], lost_above[::-1]
    arrivals = np.ones(len(stop))
    for x in range(start + 1, len(stop)):
        arrivals[x] = arrivals[x - 1] * climbs[x - 1]
    for x in range(start - 1, -1, -1):
        arrivals[x] = arrivals[x + 1] * sinks[x + 1]
    for x in range(1, len(stop) - 1):
        arrivals[x] /= stop[x] + (1 - stop[x]) * (
            wins[x] * lost_above[x + 1] + (1 - wins[x]) * lost_below[x - 1]
        )
    arrivals[0] = arrivals[1] * (1 - stop[1]) * (1 - wins[1]) * lost[0]
    arrivals[-1] = arrivals[-2] * (1 - stop[-2]) * wins[-2] * lost[1]
    return arrivals


@compiled
def timed_arrivals_by_peak(stop: Array, p: float, start: int) -> Array:
    """A win that reaches the highest wealth stays in the last layer: no choice is made there.

    `stop` and the result have shape (peaks, times, wealths).
    """
    arrivals = np.zeros(stop.shape)
    arrivals[0, 0, start] = 1.0
    for peak in range(len(stop)):
        for t in range(peak, stop.shape[1] - 1):
            for x in range(1, start + peak + 1):
                bets = arrivals[peak, t, x] * (1 - stop[peak, t, x])
                arrivals[min(max(peak, x + 1 - start), len(stop) - 1), t + 1, x + 1] += p * bets
                arrivals[peak, t + 1, x - 1] += (1 - p) * bets
    return arrivals


@compiled
def stationary_arrivals_by_peak(stop: Array, p: float, start: int) -> Array:
    """Visits to each state, shape (peaks, wealths). Under each peak, the next one is an exit."""
    arrivals = np.zeros(stop.shape)
    reached = 1.0
    for peak in range(len(stop)):
        top = start + peak + 1
        visits = reached * stationary_arrivals(stop[peak, : top + 1], p, top - 1, (1.0, 1.0))
        for x in range(top):
            arrivals[peak, x] = visits[x]
        reached = visits[top]
    arrivals[-1, -1] = reached
    return arrivals


@compiled_above(2_000)
def _timed_peak_tail(stop: Array, p: float, start: int) -> Array:
    """P(peak ≥ n) from a (times, wealths) table: one pass for each n, with an exit there."""
    tail = np.zeros(stop.shape[1] - start)
    tail[0] = 1.0
    for top in range(start + 1, stop.shape[1]):
        here = np.zeros(top + 1)
        here[start] = 1.0
        for t in range(len(stop) - 1):
            # Wealth has the parity of time, so one array can hold this step and the next.
            for x in range(max(start - t, 2 - (start + t) % 2), min(top, start + t + 1), 2):
                bets, here[x] = here[x] * (1 - stop[t, x]), 0.0
                here[x + 1] += p * bets
                here[x - 1] += (1 - p) * bets
        tail[top - start] = here[top]
    return tail


def peak_tail(stop: Array, p: float, start: int, lost: float = 1.0) -> Array:
    """P(peak ≥ n) for n = 0, 1, …, under a table without a peak axis."""
    if stop.ndim == 2:
        return _timed_peak_tail(stop, p, start)
    return np.append(1.0, np.cumprod(ladder(stop, np.full(len(stop), p), lost)[0][start:-1]))


@compiled_above(10_000)
def timed_advantages(stop: Array, p: float, payoff: Array) -> Array:
    """A(t, x) = p U(t+1, x+1) + (1−p) U(t+1, x−1) − payoff(x), where U = payoff + (1 − stop) A.

    `stop` and the result have shape (times, wealths), and `payoff` (wealths,).
    """
    advantages, values = np.zeros(stop.shape), payoff
    for t in range(len(stop) - 2, -1, -1):
        for x in range(1, len(payoff) - 1):
            advantages[t, x] = p * values[x + 1] + (1 - p) * values[x - 1] - payoff[x]
        values = payoff + (1 - stop[t]) * advantages[t]
    return advantages


@compiled
def stationary_advantages(stop: Array, p: float, payoff: Array) -> Array:
    """Return the same with no time. All have shape (wealths,)."""
    return chain_advantages(stop, np.full(len(stop), p), payoff)


@compiled
def chain_advantages(stop: Array, wins: Array, payoff: Array) -> Array:
    """Return the same where each wealth has its own probability of a step up. It takes a sweep each way."""
    climbs, falls = ladder(stop, wins, 1.0)
    values = payoff.copy()
    for x in range(1, len(stop) - 1):
        bet, p = 1 - stop[x], wins[x]
        leaving = stop[x] + bet * (p + (1 - p) * falls[x - 1])
        values[x] = (stop[x] * payoff[x] + bet * (1 - p) * values[x - 1]) / leaving
    for x in range(len(stop) - 2, 0, -1):
        values[x] += climbs[x] * values[x + 1]
    advantages = np.zeros(len(stop))
    for x in range(1, len(stop) - 1):
        advantages[x] = wins[x] * values[x + 1] + (1 - wins[x]) * values[x - 1] - payoff[x]
    return advantages


@compiled
def timed_advantages_by_peak(stop: Array, p: float, payoff: Array, rises: Array, start: int) -> Array:
    """Return the same for a table of shape (peaks, times, wealths). Passing peak n pays `rises[n]` on top."""
    advantages = np.zeros(stop.shape)
    for t in range(stop.shape[1] - 2, -1, -1):
        for peak in range(min(len(stop), t + 1)):
            for x in range(1, start + peak + 1):
                higher = min(max(peak, x + 1 - start), len(stop) - 1)
                won = payoff[x + 1] + (1 - stop[higher, t + 1, x + 1]) * advantages[higher, t + 1, x + 1]
                won += rises[peak] * (x == start + peak)
                lost = payoff[x - 1] + (1 - stop[peak, t + 1, x - 1]) * advantages[peak, t + 1, x - 1]
                advantages[peak, t, x] = p * won + (1 - p) * lost - payoff[x]
    return advantages


@compiled
def stationary_advantages_by_peak(stop: Array, p: float, payoff: Array, rises: Array, start: int) -> Array:
    """Under each peak, setting the next one is an exit that pays what the next peak is worth."""
    advantages = np.zeros(stop.shape)
    ends = payoff.copy()
    for peak in range(len(stop) - 1, -1, -1):
        top = start + peak + 1
        ends[top] += rises[peak]
        for x, advantage in enumerate(stationary_advantages(stop[peak, : top + 1], p, ends[: top + 1])):
            advantages[peak, x] = advantage
        ends[top - 1] += (1 - stop[peak, top - 1]) * advantages[peak, top - 1]
    return advantages


MAX_TABLE_STATES = 2**25


class Grid:
    """The states that the rules allow, out to ±`reach` on a side that they leave open.

    A table on it is `stop[wealth]`, or `stop[time, wealth]` under a deadline. `origin` is the index of
    wealth 0.
    """

    def __init__(self, rules: HouseRules, reach: int = 0) -> None:
        self.rules = rules
        low, high = rules.wealth_range(reach)
        check_size(((rules.deadline or 0) + 1) * (high - low + 1))
        self.wealth, self.origin = np.arange(low, high + 1), -low
        if rules.deadline:
            self.time = np.arange(rules.deadline + 1)[:, None]
        else:
            self.time = np.array(0)
        if rules.deadline:
            self.initial_state: tuple[int, ...] = (0, self.origin)
        else:
            self.initial_state = (self.origin,)
        # Where the gambler can be, and has a choice.
        self.free = ~rules.ends(self.wealth, self.time) & (self.wealth > low) & (self.wealth < high)
        if rules.deadline:
            self.free &= (np.abs(self.wealth) <= self.time) & ((self.wealth + self.time) % 2 == 0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed = {"door": "origin", "entrance": "initial_state"}  # Pickles before 1.3 have the old names.
        vars(self).update({renamed.get(name, name): value for name, value in state.items()})

    @property
    def open_ends(self) -> tuple[bool, bool]:
        """For losses and for gains: whether the grid ends where the house does not."""
        rules = self.rules
        return not (rules.deadline or rules.max_loss), not (rules.deadline or rules.max_win)

    def free_by_peak(self) -> Array:
        """`free`, with a first axis for the peak so far."""
        check_size(self.free.size * int(self.wealth[-1]))
        peak = np.arange(self.wealth[-1]).reshape(-1, *[1] * self.free.ndim)
        possible = self.free & (self.wealth <= peak)
        if self.rules.deadline:
            return possible & (2 * peak - self.wealth <= self.time)
        return possible

    def states(self, mask: Array) -> dict[str, Array]:
        """Return the wealth, time and peak of each state in a mask; 0 for an axis that it lacks."""
        index = np.nonzero(mask)
        zeros = np.zeros_like(index[-1])
        return {
            "wealth": self.wealth[index[-1]],
            "time": index[-2] if self.rules.deadline else zeros,
            "peak": index[0] if mask.ndim > self.free.ndim else zeros,
        }

    def arrivals(self, stop: Array) -> Array:
        """Return the expected number of visits to each state, with or without a first axis for the peak."""
        p, timed = self.rules.win_probability, self.rules.deadline
        if stop.ndim > self.free.ndim:
            if timed:
                by_peak = timed_arrivals_by_peak
            else:
                by_peak = stationary_arrivals_by_peak
            return by_peak(stop, p, self.origin)
        if timed:
            return timed_arrivals(stop, p, self.origin)
        return stationary_arrivals(stop, p, self.origin, (1.0, 1.0))

    def exits(self, stop: Array) -> Array:
        """Return the probability of leaving with each wealth."""
        return (self.arrivals(stop) * stop).reshape(-1, len(self.wealth)).sum(axis=0)

    def log_exits(self, stop: Array) -> Array:
        """Their logarithms, which do not underflow under a long deadline."""
        if stop.ndim == 1:
            return logs_of(self.exits(stop))
        up, down = logs_of(np.array([self.rules.win_probability, 1 - self.rules.win_probability]))
        here = logs_of(self.wealth == 0)
        exits = np.full(len(self.wealth), -np.inf)
        for row in stop:
            exits = np.logaddexp(exits, here + logs_of(row))
            betting = here + logs_of(1 - row)
            here = np.logaddexp(np.roll(betting, 1) + up, np.roll(betting, -1) + down)
        return exits

    def crossings(self) -> tuple[Array, Array]:
        """Return how likely a gambler who never stops is to reach each loss and each gain.

        No policy does more.
        """
        never, p = np.where(self.free, 0.0, 1.0), self.rules.win_probability
        gains = self._rises(never, p, self.origin)
        losses = self._rises(never[..., ::-1].copy(), 1 - p, len(self.wealth) - 1 - self.origin)
        return losses[:0:-1], gains[1:]

    def _rises(self, never: Array, p: float, start: int) -> Array:
        """P(peak ≥ n). If no limit can end play below, only the distance counts, and one pass gives all n."""
        if not self.rules.deadline or start < self.rules.deadline:
            return peak_tail(never, p, start)
        reaches = np.zeros(self.rules.deadline + 2)
        reaches[0] = 1
        for _ in range(self.rules.deadline):
            reaches[1:-1] = p * reaches[:-2] + (1 - p) * reaches[2:]
        return reaches[: len(self.wealth) - start]

    def by_peak(self, stop: Array) -> Array:
        """Return the table with a first axis for the peak, whether or not it reads that."""
        if stop.ndim > self.free.ndim:
            return stop
        return np.where(self.free_by_peak(), stop, 1.0)

    def peaks(self, exits: Array) -> Array:
        """Return the probability of each peak from 0, given that of leaving in each state of a table by
        peak.
        """
        below_the_top = exits[..., :-1].reshape(len(exits), -1).sum(axis=1)
        return np.append(below_the_top, exits[..., -1].sum())

    def masses(self, stop: Array, objective: Objective) -> Array:
        """Return the probabilities that `objective` values."""
        if not objective.peaks.size:
            return self.exits(stop)
        stop = self.by_peak(stop)
        exits = self.arrivals(stop) * stop
        return np.append(exits.reshape(-1, len(self.wealth)).sum(axis=0), self.peaks(exits))

    def advantages(self, stop: Array, payoff: Array) -> Array:
        """In each state: the expected `payoff` after one more bet, less that of stopping.

        `payoff` is laid out as in `Objective`. If it has a part for the peak, `stop` must be by peak.
        """
        p, timed = self.rules.win_probability, self.rules.deadline
        if stop.ndim > self.free.ndim:
            if timed:
                by_peak = timed_advantages_by_peak
            else:
                by_peak = stationary_advantages_by_peak
            of_exit, of_peak = np.split(payoff, [len(self.wealth)])
            if of_peak.size:
                rises = np.diff(of_peak)
            else:
                rises = np.zeros(len(stop))
            return by_peak(stop, p, of_exit, rises, self.origin)
        return (timed_advantages if timed else stationary_advantages)(stop, p, payoff)


class Choices:
    """A grid as `States`. By peak, its masses and payoffs have a part for the peak, as in `Objective`."""

    def __init__(self, grid: Grid, by_peak: bool) -> None:
        self._grid, self._by_peak, self.outcomes = grid, by_peak, grid.wealth
        if by_peak:
            self._free = grid.free_by_peak()
        else:
            self._free = grid.free

    @cached_property
    def positions(self) -> Array:
        return np.stack([*self._grid.states(self._free).values()])

    @cached_property
    def allowed(self) -> Array:
        return np.ones((self.positions.shape[1], 2), dtype=bool)

    def named(self, place: int) -> str:
        is_shown = {"wealth": True, "time": self._grid.rules.deadline, "peak": self._by_peak}
        parts = zip(is_shown, self.positions[:, place], strict=True)
        return ", ".join(f"{name} {part}" for name, part in parts if is_shown[name])

    def reach(self, policy: Array) -> tuple[Array, Array]:
        stop = self.to_stops(policy)
        arrivals = self._grid.arrivals(stop)
        exits = arrivals * stop
        masses = exits.reshape(-1, len(self.outcomes)).sum(axis=0)
        return arrivals[self._free], np.append(masses, self._grid.peaks(exits) if self._by_peak else [])

    def action_values(self, policy: Array, payoff: Array) -> Array:
        advantages = self._grid.advantages(self.to_stops(policy), payoff)[self._free]
        return np.column_stack([0 * advantages, advantages])

    def list_edges(self) -> Edges:
        grid = self._grid
        wealth, time, peak = self.positions
        count = len(wealth)
        numbers = np.full(self._free.shape, -1)
        numbers[self._free] = np.arange(count)
        p = grid.rules.win_probability
        parts = []
        for action, move, probability in ((0, 0, 1.0), (1, 1, p), (1, -1, 1 - p)):
            x = wealth + move + grid.origin
            top = np.maximum(peak, wealth + move)
            index = (time + action, x)
            if self._by_peak:  # A peak at the highest wealth has no layer, and play has ended there.
                index = (np.minimum(top, len(numbers) - 1), *index)  # type: ignore[assignment]
            goes_on = (numbers[index] >= 0) & bool(action)
            every = np.arange(count)
            parts.append((every, action, np.where(goes_on, numbers[index], count + x), probability))
            if self._by_peak:
                parts.append((every[~goes_on], action, count + len(grid.wealth) + top[~goes_on], probability))
        columns = [
            np.concatenate(column) for column in zip(*starmap(np.broadcast_arrays, parts), strict=True)
        ]
        order = np.argsort(columns[0], kind="stable")
        return Edges(*(column[order] for column in columns))

    def to_stops(self, policy: Array) -> Array:
        """Return a policy as a table of stop probabilities on the grid."""
        stop = np.ones(self._free.shape)
        stop[self._free] = policy[:, 0]
        return stop


def check_size(states: int) -> None:
    if states > MAX_TABLE_STATES:
        raise TooManyStates(
            f"this casino needs a table of {states:,} states and the limit is {MAX_TABLE_STATES:,}; "
            "lower the deadline or the table limits"
        )
