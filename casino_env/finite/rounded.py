"""A game whose rewards are rounded to one unit. Its totals enclose the true ones, up to a known slack.

No node is listed. Each state has a row with an expected payoff for every total so far, and a transition only
shifts and scales a row. A row spans the totals from which the payoff's corner at 0 can still be reached.
Outside those, it goes on in a straight line.
"""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.compiled import compiled
from casino_env.finite.induction import Choices, Flows, choices_at, extent, widened
from casino_env.finite.process import Process

BLOCK = 1024  # So many totals go through SIMD together, and stay in the nearest cache.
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
        matters = process.factors * np.abs(process.dynamics.reward).max() >= unit / 2
        self.steps = max(int(matters.sum()), 1) if process.discount < 1 else process.steps
        self._errors, self._changes = np.zeros((self.steps, 2)), list[Array]()

    @property
    def slack(self) -> Array:
        if self.is_exact:
            return self.process.slack(self.steps)
        return self._errors.sum(axis=0) + self.process.rest(self.steps)

    def expected(
        self, payoff: Callable[[Array], Array], preferred: list[Array] | None = None
    ) -> tuple[Array, Array]:
        """Rising thresholds z, and the highest E payoff(total − z) for each. They span all the totals.

        With the `preferred` action of each state at each time, it also notes the best actions for `rules`.
        """
        process, states = self.process, len(self.process.start)
        corner = payoff(self.unit * np.arange(-2.0, 3))
        slopes = np.diff(corner)[[0, -1]]
        room = int(extent(process, self._flows).widest / self.unit) + (states + 1) * (self.steps + 4)
        buffers, chosen = np.empty((2, room)), np.zeros(room, np.int32)
        ranges, self._changes = np.zeros((2, states + 1)), []
        rows = _rows(ranges, np.tile(corner[1:4], states + 1))
        with ThreadPoolExecutor(THREADS) as pool:

            def shifted(choices: Choices, units: Array, liked: Array, values: Array) -> Rows:
                now = _rows(ranges, values)
                values[now.first[-2] : now.first[-1]] = corner[1:4]
                parts = THREADS if now.first[-1] * len(units) > 1e6 * states else 1
                arguments = choices, units.astype(np.int64), rows, now, slopes, liked, chosen, parts
                [*(pool.map if parts > 1 else map)(lambda part: shift_rows(*arguments, part), range(parts))]
                return now

            for time in reversed(range(self.steps)):
                choices = choices_at(process, self._flows, time)
                units = self._units(time, choices[1] > 0)
                ranges = widened(choices, units, ranges)
                liked = preferred[time] if preferred else np.zeros(states, np.int32)
                rows = shifted(choices, units, liked, buffers[time % 2])
                if preferred:
                    self._changes.append(_changes(rows, chosen, time))
            # The start is one more step, from a single state.
            starts = np.flatnonzero(process.start)
            choices = np.array([0, len(starts)]), process.start[starts], 1, starts
            ranges = widened(choices, np.zeros(len(starts)), ranges)
            chosen = np.zeros(int(ranges[1, 0] - ranges[0, 0]) + 6, np.int32)
            rows = shifted(choices, 0 * starts, np.zeros(1, np.int32), np.empty(len(chosen)))
        length = rows.first[1]
        return -self.unit * (rows.lowest[0] + np.arange(length))[::-1], rows.values[:length][::-1]

    def _units(self, time: int, is_possible: Array) -> Array:
        rewards = self.process.dynamics.reward * self.process.factors[time]
        units = np.rint(rewards / self.unit)
        errors = (rewards - units * self.unit)[is_possible]
        allowance = self.process.dynamics.error + 1e-4 * self.unit  # It covers the arithmetic of a total.
        self._errors[time] = errors.min(initial=0) - allowance, errors.max(initial=0) + allowance
        return units

    def rules(self, threshold: float) -> tuple[Array, Array]:
        """The positions from whose total on another action is best at this threshold, and those actions.

        They act on the true total. Less the errors that rounding may have made so far, that is never below
        the rounded one. So they earn at least what the rounded game promises, plus `slack[0]`.
        """
        state, time, units, action = np.concatenate(self._changes, axis=1)
        drift = np.append(0, self._errors[:, 0].cumsum())[time.astype(int)] * (not self.is_exact)
        total = np.maximum(threshold + drift + units * self.unit, ALWAYS)
        # Totals that no play can have by that time need no rule.
        low, high = np.transpose([self.process.rest(0) - self.process.rest(t) for t in range(self.steps)])
        until = np.where(np.roll(total, -1) == ALWAYS, np.inf, np.roll(total, -1))
        is_needed = (total <= high[time.astype(int)] + self.unit) & (
            until > low[time.astype(int)] - self.unit
        )
        total[is_needed & ~np.roll(is_needed, 1)] = ALWAYS
        return np.stack([state, time, total])[:, is_needed], action[is_needed].astype(np.int32)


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
    sums, ends = np.empty(BLOCK), now.lowest + np.diff(now.first)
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
                    at = place + np.uint64(k)
                    is_better = (turn == 0) | (sums[k] > values[at] + TIE * abs(values[at]))
                    values[at] = sums[k] if is_better else values[at]
                    chosen[at] = action if is_better else chosen[at]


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
