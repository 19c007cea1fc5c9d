"""A game whose rewards are rounded to one unit. Its totals enclose the true ones, up to a known slack.

No node is listed. Each state has a row with an expected payoff for every total so far, and a transition only
shifts and scales a row. A row spans the totals at which the payoff's corner at 0 still matters. Outside
those, it goes on in a straight line.
"""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.compiled import THREADS, compiled
from casino_env.finite.induction import Choices, Flows, choices_at, extent, widen
from casino_env.finite.process import Process

BLOCK = 2048  # So many totals go through SIMD together, and stay in a near cache.
TIE = 1e-12  # An action replaces the preferred one only if it is better by this share.
MAX_CELLS = 2**25  # At one time. Each takes 20 bytes.
# More cells are taken only for a gap that the user gave, or if they make a bracket as tight as is sought.
USUAL_CELLS = 4.5e6
ROUGH = 1e-3  # A bracket of this share or more is for a figure on the side, and never takes more.
CELLS_PER_WORK = 4e9  # Transitions times totals.
CELLS_FOR_THREADS = 1e6  # A smaller step is quicker in one thread.
FIRST_POINTS = 4096
LEAST_VALUE = 0.01  # Of the range of the totals. A value nearer to 0 counts as this large.
ALWAYS = -1e300  # The least total of a rule that has none.

Payoff = Callable[[Array], Array]


class OutOfTime(Exception):
    """A pass was given up at its deadline."""


class Rows(NamedTuple):
    """The rows of all states, end to end. The last one is for the end of play."""

    lowest: Array  # The total, in units, with which the row of each state begins.
    first: Array  # Its place in `values`.
    values: Array


class Rounded:
    """After `expected`, a true total exceeds a rounded one by at least `slack[0]` and at most `slack[1]`.

    With `flows` it follows that policy, and otherwise it takes the best actions. A pass raises `OutOfTime`
    once `time.monotonic` has passed the `deadline`.
    """

    def __init__(
        self, process: Process, unit: float, flows: Flows = None, deadline: float = math.inf
    ) -> None:
        self.process = process
        self.unit = unit
        self.is_exact = process.discount == 1 and unit == 1 / process.per_unit
        self.steps = process.steps
        if process.discount < 1:
            # Once no reward reaches a unit, it is cheaper to allow for all the rest.
            matters = process.factors * np.abs(process.dynamics.reward).max() >= unit / 4
            self.steps = max(int(matters.sum()), 1)
        self._flows = flows
        self._deadline = deadline
        self._units = unit / process.fineness[: self.steps]
        self._errors = np.zeros((self.steps, 2))  # The least and the most that rounding takes at each time.
        self._changes: list[Array] = []

    @property
    def slack(self) -> Array:
        """The errors of rounding, and the rest of play after the last step that was followed."""
        if self.is_exact:
            return self.process.slack(self.steps)
        slack = self._errors.sum(axis=0) + self.process.rest(self.steps)
        if self._flows is None:
            slack[1] += self.unit  # The best threshold may lie between two units.
        return slack

    def expected(self, payoff: Payoff, preferred: Sequence[Array] = ()) -> tuple[Array, Array]:
        """Return rising thresholds z, and the highest E payoff(total − z) for each.

        With the `preferred` action of each state at each time, it also notes the best actions for `rules`.
        Under a policy, the payoff must be 1 at 0 and 0 elsewhere, which gives the probability of each total.
        """
        self._changes = []
        with ThreadPoolExecutor(THREADS) as pool:
            backward = _BackwardPass(self, payoff, self._flows, pool)
            backward.begin(self._units[-1])
            for step in reversed(range(self.steps)):
                if time.monotonic() > self._deadline:
                    raise OutOfTime
                self._step_back(backward, step, preferred)

            # The start is one more step, from a single state.
            starts = np.flatnonzero(self.process.start)
            choices = np.array([0, len(starts)]), self.process.start[starts], 1, starts
            backward.shift(choices, np.zeros(len(starts)), np.zeros(1, np.int32))

        rows = backward.rows
        length = rows.first[1]
        thresholds = -self.unit * (rows.lowest[0] + np.arange(length))
        return thresholds[::-1], rows.values[:length][::-1].copy()

    def _step_back(self, backward: "_BackwardPass", step: int, preferred: Sequence[Array]) -> None:
        choices = choices_at(self.process, self._flows, step)
        units = self._round_rewards(step, is_possible=choices[1] > 0)
        if preferred:
            backward.shift(choices, units, preferred[step])
            self._changes.append(_find_changes(backward.rows, backward.chosen, step))
        else:
            backward.shift(choices, units, np.zeros(len(self.process.start), np.int32))

        if step and self._units[step - 1] > self._units[step]:
            backward.coarsen(self._units[step - 1])
            if self._flows:
                self._errors[step, 0] -= self._units[step]  # Totals were merged with those a unit above.

    def _round_rewards(self, step: int, is_possible: Array) -> Array:
        """Return the discounted rewards in whole units, and note the errors."""
        rewards = self.process.dynamics.reward * self.process.factors[step]
        units = np.rint(rewards / self._units[step])
        errors = (rewards - units * self._units[step])[is_possible]
        allowance = self.process.dynamics.error + 1e-4 * self.unit  # It covers the arithmetic of a total.
        self._errors[step] = errors.min(initial=0) - allowance, errors.max(initial=0) + allowance
        return units

    def rules(self, threshold: float) -> tuple[Array, Array]:
        """Return the positions from whose total on another action is best at a threshold, and those actions.

        They act on the true total. Less the errors that rounding may have made so far, that is never below
        the rounded one. So they earn at least what the rounded game promises, plus `slack[0]`.
        """
        state, step, units, action = np.concatenate(self._changes, axis=1)
        step = step.astype(int)
        total = threshold + units * self._units[step]
        if not self.is_exact:
            drift = np.append(0, self._errors[:, 0].cumsum())
            total += drift[step]
        total = np.maximum(total, ALWAYS)

        # Totals that no play can have by that time need no rule.
        following = np.roll(total, -1)
        until = np.where(following == ALWAYS, np.inf, following)
        passed = np.append(0, self.process.factors.cumsum())[step]
        rewards = self.process.dynamics.reward
        is_needed = (total <= passed * rewards.max() + self.unit) & (
            until > passed * rewards.min() - self.unit
        )
        total[is_needed & ~np.roll(is_needed, 1)] = ALWAYS
        return np.stack([state, step, total])[:, is_needed], action[is_needed].astype(np.int32)


class _BackwardPass:
    """The `rows` of one time, and the action that is `chosen` in each of their cells."""

    def __init__(self, rounded: Rounded, payoff: Payoff, flows: Flows, pool: ThreadPoolExecutor) -> None:
        self._payoff = payoff
        self._pool = pool
        self._holds_probabilities = flows is not None
        self._is_flat = is_flat(payoff)
        count = len(rounded.process.start) + 1
        (low, high), widest, _ = extent(rounded.process, flows, self._is_flat)
        room = int(max(widest, high - low) / rounded.unit) + count * (2 * rounded.steps + 8)
        self._buffers = cycle(np.empty((2, room)))
        self._ranges = np.zeros((2, count))
        self.chosen = np.zeros(room, np.int32)

    def begin(self, unit: float) -> None:
        """Start after the last step, where each row is the payoff itself."""
        self._set_unit(unit)
        self.rows = _lay_out(self._ranges, np.tile(self._corner, self._ranges.shape[1]))

    def _set_unit(self, unit: float) -> None:
        around = self._payoff(unit * np.arange(-2.0, 3))
        self._corner = around[1:4]
        self._slopes = np.array([around[1] - around[0], around[4] - around[3]])

    def shift(self, choices: Choices, units: Array, preferred: Array) -> None:
        """Go one step back."""
        self._ranges = widen(choices, units, self._ranges, self._is_flat)
        earlier = _lay_out(self._ranges, next(self._buffers))
        earlier.values[earlier.first[-2] : earlier.first[-1]] = self._corner
        arguments = choices, units.astype(np.int64), self.rows, earlier, self._slopes, preferred, self.chosen
        if earlier.first[-1] * len(units) < CELLS_FOR_THREADS * len(preferred):
            _shift_rows(*arguments, 1, 0)
        else:
            parts = [self._pool.submit(_shift_rows, *arguments, THREADS, part) for part in range(THREADS)]
            for part in parts:
                part.result()
        self.rows = earlier

    def coarsen(self, unit: float) -> None:
        """Change to this unit, which is twice the present one."""
        self._ranges = np.stack([np.floor(self._ranges[0] / 2), np.ceil(self._ranges[1] / 2)])
        coarse = _lay_out(self._ranges, next(self._buffers))
        _halve_rows(self.rows, coarse, self._slopes, self._holds_probabilities)
        self.rows = coarse
        self._set_unit(unit)


def is_flat(payoff: Payoff) -> bool:
    """Tell whether a payoff stays level above its corner."""
    near, far = payoff(np.array([1.0, 2.0]))
    return bool(near == far)


def _lay_out(ranges: Array, values: Array) -> Rows:
    """Give each row one more cell on both sides, from which it goes on in a straight line."""
    lowest, highest = ranges.astype(np.int64)
    first = np.zeros(len(lowest) + 1, np.int64)
    np.cumsum(highest - lowest + 3, out=first[1:])
    return Rows(-highest - 1, first, values)


@compiled
def _halve_rows(fine: Rows, coarse: Rows, slopes: Array, adds_up: bool) -> None:
    """Fill in the rows at twice the unit. Probabilities add up in pairs, and other payoffs are sampled."""
    for state in range(len(fine.lowest)):
        row = fine.values[fine.first[state] : fine.first[state + 1]]
        for k in range(coarse.first[state + 1] - coarse.first[state]):
            wanted = 2 * (coarse.lowest[state] + k) - fine.lowest[state]
            at = min(max(wanted, 0), len(row) - 1)
            value = row[at] + slopes[int(at > 0)] * (wanted - at)
            if adds_up and 0 <= wanted + 1 < len(row):
                value += row[wanted + 1]
            coarse.values[coarse.first[state] + k] = value


def _find_changes(rows: Rows, chosen: Array, step: int) -> Array:
    """Return the state, time, total in units and action of each cell whose action differs from the last."""
    used = chosen[: rows.first[-2]]
    is_new = np.empty(len(used), dtype=bool)
    np.not_equal(used[1:], used[:-1], out=is_new[1:])
    is_new[rows.first[:-2]] = True
    places = np.flatnonzero(is_new)
    state = np.searchsorted(rows.first, places, "right") - 1
    within = places - rows.first[state]
    units = np.where(within == 0, -np.inf, rows.lowest[state] + within)
    return np.stack([state, np.full(len(state), step), units, used[places]])


@compiled
def _shift_rows(
    choices: Choices,
    units: Array,
    later: Rows,
    now: Rows,
    slopes: Array,
    preferred: Array,
    chosen: Array,
    parts: int,
    part: int,
) -> None:
    """Fill in one of so many `parts` of `now` and of `chosen`. A state with no action gets the action −1.

    Unsigned places need no check for a negative index, so the inner loops run in SIMD.
    """
    first, probabilities, actions, following = choices
    values = now.values
    source = later.values
    sums = np.empty(BLOCK)
    best = np.empty(BLOCK)
    picks = np.empty(BLOCK, np.int64)
    blocks = 0
    for state in range(len(preferred)):
        blocks = max(blocks, (now.first[state + 1] - now.first[state] + BLOCK - 1) // BLOCK)
    for block in range(blocks):
        for state in range(len(preferred)):
            count = min(now.first[state + 1] - now.first[state] - block * BLOCK, BLOCK)
            owner = state
            if blocks > 32 * parts:
                owner = block // 4
            if count <= 0 or owner % parts != part:
                continue

            begin = now.lowest[state] + block * BLOCK
            is_first = True
            for turn in range(actions):
                action = (max(preferred[state], 0) + turn) % actions
                pair = state * actions + action
                if first[pair] == first[pair + 1]:
                    continue
                for k in range(count):
                    sums[k] = 0.0
                for entry in range(first[pair], first[pair + 1]):
                    probability = probabilities[entry]
                    if probability == 0:
                        continue
                    # The cells from `low` up to `high` fall within the later row.
                    row = later.first[following[entry]]
                    last = later.first[following[entry] + 1] - 1
                    shift = row + begin + units[entry] - later.lowest[following[entry]]
                    low = min(max(row - shift, 0), count)
                    high = min(max(last + 1 - shift, low), count)
                    if source[row] or slopes[0]:
                        for k in range(low):
                            sums[k] += probability * (source[row] + slopes[0] * (shift + k - row))
                    for k in range(high - low):
                        sums[np.uint64(low + k)] += probability * source[np.uint64(shift + low + k)]
                    if source[last] or slopes[1]:
                        for k in range(count - high):
                            beyond = shift + high + k - last
                            sums[np.uint64(high + k)] += probability * (source[last] + slopes[1] * beyond)
                for k in range(count):
                    # A choice between two values compiles to SIMD, where a branch does not.
                    is_better = is_first | (sums[k] > best[k] + TIE * abs(best[k]))
                    best[k] = sums[k] if is_better else best[k]
                    picks[k] = action if is_better else picks[k]
                is_first = False

            if is_first:
                for k in range(count):
                    best[k] = 0.0
                    picks[k] = -1
            place = np.uint64(now.first[state] + block * BLOCK)
            for k in range(count):
                values[place + np.uint64(k)] = best[k]
                chosen[place + np.uint64(k)] = picks[k]


class Bounded(Protocol):
    """A result whose true value lies within its bracket."""

    @property
    def bracket(self) -> tuple[float, float]: ...


class Precision(NamedTuple):
    """How narrow a bracket is to be, and what may be spent on that."""

    share: float  # Of the value.
    work: float
    gap: float | None = None  # A width that takes the place of the share.
    deadline: float = math.inf


Found = TypeVar("Found", bound=Bounded)


def refine(
    process: Process, flows: Flows, flat: bool, attempt: Callable[[Rounded], Found], precision: Precision
) -> Found:
    """Try ever finer units, until the bracket is narrow enough, or work, time or memory would run out.

    `flat` says whether the attempt's payoffs are flat. Whole rewards are not rounded if they fit.
    """
    (low, high), widest, volume = extent(process, flows, flat)
    affordable = volume / (precision.work * CELLS_PER_WORK)
    countable = np.abs(process.rest(0)).max() / 2**50  # A float holds every whole number of such units.
    finest = max(widest / MAX_CELLS, (high - low) / MAX_CELLS, affordable, countable, 1e-100)
    if process.discount == 1 and 1 / process.per_unit >= finest:
        return attempt(Rounded(process, 1 / process.per_unit, flows))

    # A total that is nearly sure has no range to speak of, so its size counts too.
    unit = max((high - low) / FIRST_POINTS, max(abs(low), abs(high)) / FIRST_POINTS**2, finest)
    if precision.deadline < math.inf:
        unit = max(unit, 16 * affordable)  # The first attempt cannot be given up.
    rounded = Rounded(process, unit, flows)
    started = time.monotonic()
    found = attempt(rounded)

    while True:
        size = max(min(abs(end) for end in found.bracket), LEAST_VALUE * (high - low))
        wanted = precision.gap or precision.share * size
        width = min(found.bracket[1] - found.bracket[0], 10 * np.ptp(rounded.slack))
        now = time.monotonic()
        share_of_the_time = (now - started) / max(precision.deadline - now, 1e-9)
        least = max(finest, 1.25 * unit * share_of_the_time)  # The time grows at most as the unit shrinks.
        is_within_reach = unit * wanted >= least * width
        if precision.gap is None and (precision.share >= ROUGH or not is_within_reach):
            least = max(least, widest / USUAL_CELLS)
        if width <= wanted or unit < 2 * least or not math.isfinite(width):
            return found

        unit = max(unit * max(0.7 * wanted / width, 1 / 256), least)
        rounded = Rounded(process, unit, flows, precision.deadline)
        started = now
        try:
            found = attempt(rounded)
        except OutOfTime:
            return found
