"""A game whose rewards are rounded to one unit. Its totals enclose the true ones, up to a known slack.

No node is listed. Each state has a row with an expected payoff for every total so far, and a transition only
shifts and scales a row. A row spans the totals from which the payoff's corner at 0 can still be reached.
Outside those, it goes on in a straight line.
"""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import cycle
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.compiled import compiled
from casino_env.finite.induction import Choices, Flows, choices_at, extent, widened
from casino_env.finite.process import Process

BLOCK = 2048  # So many totals go through SIMD together, and stay in a near cache.
TIE = 1e-12  # An action replaces the preferred one only if it is better by this share.
MAX_CELLS = 2**25  # At one time. Each takes 20 bytes.
CELLS_PER_WORK = 4e9  # Transitions times totals.
FIRST_POINTS = 4096
LEAST_VALUE = 0.01  # Of the range of the totals. A value nearer to 0 counts as this large.
THREADS = min(os.cpu_count() or 1, 8)
ALWAYS = -1e300  # The least total of a rule that has none.


class Rows(NamedTuple):
    lowest: Array  # The total, in units, with which the row of each state begins.
    first: Array  # Its place in `values`.
    values: Array


class Rounded:
    """After `expected`, a true total exceeds a rounded one by at least `slack[0]` and at most `slack[1]`."""

    def __init__(self, process: Process, unit: float, flows: Flows = None) -> None:
        self.process, self.unit, self._flows = process, unit, flows
        self.is_exact = process.discount == 1 and unit == 1 / process.per_unit
        # Once no reward reaches a unit, it is cheaper to allow for all the rest.
        matters = process.factors * np.abs(process.dynamics.reward).max() >= unit / 4
        self.steps = max(int(matters.sum()), 1) if process.discount < 1 else process.steps
        self._units = unit / process.fineness[: self.steps]
        self._errors, self._changes = np.zeros((self.steps, 2)), list[Array]()

    @property
    def slack(self) -> Array:
        """It also allows for a best threshold that lies between two units."""
        if self.is_exact:
            return self.process.slack(self.steps)
        return self._errors.sum(axis=0) + self.process.rest(self.steps) + [0, self.unit * (not self._flows)]

    def expected(
        self, payoff: Callable[[Array], Array], preferred: Sequence[Array] = ()
    ) -> tuple[Array, Array]:
        """Rising thresholds z, and the highest E payoff(total − z) for each. They span all the totals.

        With the `preferred` action of each state at each time, it also notes the best actions for `rules`.
        Under a policy, the payoff must be 1 at 0 and 0 elsewhere, which gives the probability of each total.
        """
        process, states = self.process, len(self.process.start)
        (low, high), widest, _ = extent(process, self._flows)
        room = int(max(widest, high - low) / self.unit) + (states + 1) * (2 * self.steps + 8)
        buffers, chosen = cycle(np.empty((2, room))), np.zeros(room, np.int32)
        ranges, self._changes = np.zeros((2, states + 1)), []
        corner = payoff(self._units[-1] * np.arange(-2.0, 3))
        rows = _rows(ranges, np.tile(corner[1:4], states + 1))

        def shifted(choices: Choices, units: Array, liked: Array) -> Rows:
            now, slopes = _rows(widened(choices, units, ranges), next(buffers)), np.diff(corner)[[0, -1]]
            now.values[now.first[-2] : now.first[-1]] = corner[1:4]
            parts = THREADS if now.first[-1] * len(units) > 1e6 * states else 1
            arguments = choices, units.astype(np.int64), rows, now, slopes, liked, chosen, parts
            [*(pool.map if parts > 1 else map)(partial(shift_rows, *arguments), range(parts))]
            return now

        with ThreadPoolExecutor(THREADS) as pool:
            for time in reversed(range(self.steps)):
                choices = choices_at(process, self._flows, time)
                units = self._rounded(time, choices[1] > 0)
                rows = shifted(choices, units, preferred[time] if preferred else np.zeros(states, np.int32))
                ranges = widened(choices, units, ranges)
                self._changes += [_changes(rows, chosen, time)] if preferred else []
                if time and self._units[time - 1] > self._units[time]:
                    ranges = np.stack([np.floor(ranges[0] / 2), np.ceil(ranges[1] / 2)])
                    rows = _doubled(
                        rows, _rows(ranges, next(buffers)), np.diff(corner)[[0, -1]], bool(self._flows)
                    )
                    corner = payoff(self._units[time - 1] * np.arange(-2.0, 3))
                    self._errors[time, 0] -= self._units[time] * bool(self._flows)
            # The start is one more step, from a single state.
            starts = np.flatnonzero(process.start)
            choices = np.array([0, len(starts)]), process.start[starts], 1, starts
            rows = shifted(choices, np.zeros(len(starts)), np.zeros(1, np.int32))
        length = rows.first[1]
        return -self.unit * (rows.lowest[0] + np.arange(length))[::-1], rows.values[:length][::-1].copy()

    def _rounded(self, time: int, is_possible: Array) -> Array:
        rewards, unit = self.process.dynamics.reward * self.process.factors[time], self._units[time]
        errors = (rewards - (units := np.rint(rewards / unit)) * unit)[is_possible]
        allowance = self.process.dynamics.error + 1e-4 * self.unit  # It covers the arithmetic of a total.
        self._errors[time] = errors.min(initial=0) - allowance, errors.max(initial=0) + allowance
        return units

    def rules(self, threshold: float) -> tuple[Array, Array]:
        """The positions from whose total on another action is best at this threshold, and those actions.

        They act on the true total. Less the errors that rounding may have made so far, that is never below
        the rounded one. So they earn at least what the rounded game promises, plus `slack[0]`.
        """
        state, time, units, action = np.concatenate(self._changes, axis=1)
        time, reward = time.astype(int), self.process.dynamics.reward
        drift = np.append(0, self._errors[:, 0].cumsum())[time] * (not self.is_exact)
        total = np.maximum(threshold + drift + units * self._units[time], ALWAYS)
        until = np.where(np.roll(total, -1) == ALWAYS, np.inf, np.roll(total, -1))
        # Totals that no play can have by that time need no rule.
        passed = np.append(0, self.process.factors.cumsum())[time]
        is_needed = (total <= passed * reward.max() + self.unit) & (until > passed * reward.min() - self.unit)
        total[is_needed & ~np.roll(is_needed, 1)] = ALWAYS
        return np.stack([state, time, total])[:, is_needed], action[is_needed].astype(np.int32)


@compiled
def _doubled(fine: Rows, coarse: Rows, slopes: Array, adds_up: bool) -> Rows:
    """The rows at twice the unit. Probabilities of totals add up in pairs, and other payoffs are sampled."""
    for state in range(len(fine.lowest)):
        row = fine.values[fine.first[state] : fine.first[state + 1]]
        for k in range(coarse.first[state + 1] - coarse.first[state]):
            wanted = 2 * (coarse.lowest[state] + k) - fine.lowest[state]
            at = min(max(wanted, 0), len(row) - 1)
            beside = row[wanted + 1] if adds_up and 0 <= wanted + 1 < len(row) else 0
            coarse.values[coarse.first[state] + k] = row[at] + slopes[int(at > 0)] * (wanted - at) + beside
    return coarse


def _rows(ranges: Array, values: Array) -> Rows:
    """Each row has one more cell on both sides, from which it goes on in a straight line."""
    lowest, highest = ranges.astype(np.int64)
    return Rows(-highest - 1, np.append(0, np.cumsum(highest - lowest + 3)), values)


def _changes(rows: Rows, chosen: Array, time: int) -> Array:
    """The state, time, total in units and action, for each cell whose action differs from the one before."""
    used = chosen[: rows.first[-2]]
    places = np.union1d(1 + np.flatnonzero(used[1:] != used[:-1]), rows.first[:-2])
    state = np.searchsorted(rows.first, places, "right") - 1
    units = np.where(places == rows.first[state], -np.inf, rows.lowest[state] + places - rows.first[state])
    return np.stack([state, np.full(len(state), time), units, used[places]])


@compiled
def shift_rows(
    choices: Choices,
    units: Array,
    later: Rows,
    now: Rows,
    slopes: Array,
    liked: Array,
    chosen: Array,
    parts: int,
    part: int,
) -> None:
    """Fill in one of so many `parts` of `now` and of `chosen`."""
    first, chances, actions, onward = choices
    values, source = now.values, later.values
    sums, best, picks = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK, np.int64)
    ends = now.lowest + np.diff(now.first)
    blocks = range(now.lowest.min(), ends.max(), BLOCK)
    for number, block in enumerate(blocks):
        for state in range(len(liked)):
            begin = max(block, now.lowest[state])
            count = min(block + BLOCK, ends[state]) - begin
            if count <= 0 or (number // 4 if len(blocks) > 32 * parts else state) % parts != part:
                continue
            # Unsigned places need no check for a negative index, so these loops run in SIMD.
            place = np.uint64(now.first[state] + begin - now.lowest[state])
            for turn in range(actions):
                action = (max(liked[state], 0) + turn) % actions
                pair = state * actions + action
                if turn and first[pair] == first[pair + 1]:
                    continue
                for k in range(count):
                    sums[k] = 0.0
                for entry in range(first[pair], first[pair + 1]):
                    chance, row = chances[entry], later.first[onward[entry]]
                    if chance == 0:
                        continue
                    last = later.first[onward[entry] + 1] - 1
                    shift = row + begin + units[entry] - later.lowest[onward[entry]]
                    low = min(max(row - shift, 0), count)
                    high = min(max(last + 1 - shift, low), count)
                    for k in range(low if source[row] or slopes[0] else 0):
                        sums[k] += chance * (source[row] + slopes[0] * (shift + k - row))
                    for k in range(high - low):
                        sums[np.uint64(low + k)] += chance * source[np.uint64(shift + low + k)]
                    for k in range(count - high if source[last] or slopes[1] else 0):
                        sums[np.uint64(high + k)] += chance * (
                            source[last] + slopes[1] * (shift + high + k - last)
                        )
                for k in range(count):
                    is_better = (turn == 0) | (sums[k] > best[k] + TIE * abs(best[k]))
                    best[k] = sums[k] if is_better else best[k]
                    picks[k] = action if is_better else picks[k]
            for k in range(count):
                values[place + np.uint64(k)], chosen[place + np.uint64(k)] = best[k], picks[k]


class Bounded(Protocol):
    @property
    def bracket(self) -> tuple[float, float]: ...


Found = TypeVar("Found", bound=Bounded)


def refined(
    process: Process,
    flows: Flows,
    attempt: Callable[[Rounded], Found],
    work: float,
    gap: float | None,
    share: float,
) -> Found:
    """Try ever finer units, until the bracket is within `gap`, or with none within this `share` of the value.

    It stops sooner where that would take more `work` or memory. Whole rewards are not rounded if they fit.
    """
    (low, high), widest, volume = extent(process, flows)
    finest = max(widest / MAX_CELLS, (high - low) / MAX_CELLS, volume / (work * CELLS_PER_WORK), 1e-100)
    if process.discount == 1 and 1 / process.per_unit >= finest:
        return attempt(Rounded(process, 1 / process.per_unit, flows))
    unit = max((high - low) / FIRST_POINTS, finest)
    while True:
        found = attempt(rounded := Rounded(process, unit, flows))
        wanted = gap or max(share * min(map(abs, found.bracket)), share * LEAST_VALUE * (high - low))
        width = min(found.bracket[1] - found.bracket[0], 10 * np.ptp(rounded.slack))
        if width <= wanted or unit < 2 * finest or not math.isfinite(width):
            return found
        unit = max(unit * max(0.7 * wanted / width, 1 / 256), finest)
