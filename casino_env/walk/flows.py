"""How probability flows through the casino under a table of stop probabilities.

A table is `stop[wealth]`, or `stop[time, wealth]` under a deadline, and may have the peak as a
further, first axis. It holds 1 wherever the house ends play, so at both ends of the wealth axis.
`start` is the index of the wealth at which play begins.
"""

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.compiled import compiled


@compiled
def timed_arrivals(stop: Array, p: float, start: int) -> Array:
    """The probability of each state, shape (times, wealths): a(t+1, x±1) gets p± a(t, x) (1 − stop)."""
    arrivals = np.zeros(stop.shape)
    arrivals[0, start] = 1.0
    for t in range(len(stop) - 1):
        for x in range(1, stop.shape[1] - 1):
            bets = arrivals[t, x] * (1 - stop[t, x])
            arrivals[t + 1, x + 1] += p * bets
            arrivals[t + 1, x - 1] += (1 - p) * bets
    return arrivals


@compiled
def ladder(stop: Array, wins: Array, lost: float = 1.0) -> tuple[Array, Array]:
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


@compiled
def stationary_arrivals(stop: Array, p: float, start: int, lost: tuple[float, float] = (1.0, 1.0)) -> Array:
    """Visits to each wealth; at the two ends, the probability of never coming back from there."""
    return chain_arrivals(stop, np.full(len(stop), p), start, lost)


@compiled
def chain_arrivals(stop: Array, wins: Array, start: int, lost: tuple[float, float]) -> Array:
    """The same where each wealth has its own probability of a step up."""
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
        arrivals[peak, :top], reached = visits[:top], visits[top]
    arrivals[-1, -1] = reached
    return arrivals


@compiled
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


@compiled
def timed_advantages(stop: Array, p: float, payoff: Array) -> Array:
    """A(t, x) = p U(t+1, x+1) + (1−p) U(t+1, x−1) − payoff(x), where U = payoff + (1 − stop) A.

    `stop` and the result have shape (times, wealths), and `payoff` (wealths,).
    """
    advantages, values = np.zeros(stop.shape), payoff
    for t in range(len(stop) - 2, -1, -1):
        advantages[t, 1:-1] = p * values[2:] + (1 - p) * values[:-2] - payoff[1:-1]
        values = payoff + (1 - stop[t]) * advantages[t]
    return advantages


@compiled
def stationary_advantages(stop: Array, p: float, payoff: Array) -> Array:
    """The same with no time. All have shape (wealths,)."""
    return chain_advantages(stop, np.full(len(stop), p), payoff)


@compiled
def chain_advantages(stop: Array, wins: Array, payoff: Array) -> Array:
    """The same where each wealth has its own probability of a step up. It takes a sweep each way."""
    climbs, falls = ladder(stop, wins, 1.0)
    values = payoff.copy()
    for x in range(1, len(stop) - 1):
        bet, p = 1 - stop[x], wins[x]
        leaving = stop[x] + bet * (p + (1 - p) * falls[x - 1])
        values[x] = (stop[x] * payoff[x] + bet * (1 - p) * values[x - 1]) / leaving
    for x in range(len(stop) - 2, 0, -1):
        values[x] += climbs[x] * values[x + 1]
    advantages = np.zeros(len(stop))
    advantages[1:-1] = wins[1:-1] * values[2:] + (1 - wins[1:-1]) * values[:-2] - payoff[1:-1]
    return advantages


@compiled
def timed_advantages_by_peak(stop: Array, p: float, payoff: Array, rises: Array, start: int) -> Array:
    """The same for a table of shape (peaks, times, wealths). Passing peak n pays `rises[n]` on top."""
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
        advantages[peak, : top + 1] = stationary_advantages(stop[peak, : top + 1], p, ends[: top + 1])
        ends[top - 1] += (1 - stop[peak, top - 1]) * advantages[peak, top - 1]
    return advantages
