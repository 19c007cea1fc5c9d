"""The tally: stops and bets counted in each state, and the reward that is expanded around it.

The table stops / (stops + bets) has the exit law of whatever mixture of plans was played from the
door (He, Hu, Obłój and Zhou, 2019, section 2). For a policy that reads only its observation it stays
right wherever episodes start, and it gives tails that no episode has reached.
"""

import math

import numpy as np

from casino_env.arrays import Array
from casino_env.checks import CasinoError
from casino_env.compiled import compiled
from casino_env.envs.game import Game
from casino_env.envs.practice import Practice
from casino_env.envs.rewards import STATIONARY, Payout
from casino_env.grid import Grid
from casino_env.preferences import expansion_of, ignores_rare_gains, value_of

MAX_STATES = 2**22
AGEING = 8  # In the long count, play after n steps weighs n to this power.
VISITS_PER_MEMORY = 100  # A state with no rarer action forgets over this many times `memory` visits.
PRIOR = 0.02  # Of a count. w′ is infinite at 0, so φ is taken as if each action had been seen.
SLIP_COUNT, SLIP_SHARE = 5, 1e-3
TINY = 1e-100
LEAST_SLOPE = 0.1  # Of φ across 0, for that unit. Under CVaR it can be 0.
MAX_BEND = 30  # In practice, in units of φ(1) − φ(−1).
POOL_LIFE = 2**18  # Steps, after which the starts of practice are drawn anew.
TAIL_FROM = 12  # The wealth from which an open side is pooled.
POOLED_STOPS = 20  # What the bin before counts for.
UNWEIGHTED_STEPS = 60_000  # Over which φ goes from v to its own, so that her threshold starts high.
INTERVAL = 1024  # Steps between two refreshes, at least.
PRACTICE_INTERVAL = 256  # In practice, this many for each lane are enough.


class Tally:
    """Counts have shape (states, 2): stops, then bets. A state's number is that of the discrete encoding.

    Envs count into `fresh`. `recent` follows the agent closely: a state forgets over `memory` choices
    of its rarer action, so a rare coin is known as well as a fair one. `total` forgets slowly, and
    in all states alike.
    """

    def __init__(self, game: Game, memory: int) -> None:
        if (size := int(game.numbering.space().n)) > MAX_STATES:
            raise CasinoError(
                f"this casino has {size:,} states and a tally holds {MAX_STATES:,}; lower the deadline, the "
                "table limits or safety_cap, or play Casino-v0 without practice, which only counts exits"
            )
        self.grid, self.memory = Grid(game.scenario.rules, game.safety_cap), memory
        self.free = self.grid.free_by_peak() if "peak" in game.columns else self.grid.free
        self.entrance = (0,) * (self.free.ndim - 1) + (self.grid.door,)
        self.numbers = np.flatnonzero(self.free)
        self.fresh = np.zeros((size, 2), dtype=np.int64)
        self.recent, self.total = np.zeros((2, len(self.numbers), 2))
        self.steps = 0

    def absorb(self) -> None:
        """Move the fresh counts into the other two."""
        self.steps += _absorb(self.fresh, self.numbers, self.recent, self.total, self.steps, self.memory)

    def long_counts(self) -> Array:
        """`total` with the fresh counts, for each state in which she has a choice."""
        return self.total + self.fresh[self.numbers]

    def law_on_entering(self) -> Array:
        """The probability of leaving with each wealth, by the recent counts, if the first bet is sure."""
        stop = self.table(without_slips(self.recent))
        stop[self.entrance] = 0
        return self.grid.exits(stop)

    def pool_tails(self, *tables: Array) -> None:
        """On each open side, replace the far rates of these (wealths,) tables by odds of c / wealth².

        No single far state sees enough stops. So bins that double in width each get their own c,
        and one with few stops leans on the bin before it.
        """
        wealth = self.grid.wealth[self.free]
        stops, bets = self.recent.T
        for sign, is_open in zip((-1, 1), self.grid.open_ends, strict=True):
            far = np.flatnonzero(sign * wealth >= TAIL_FROM) if is_open else np.zeros(0, dtype=int)
            squares = wealth[far].astype(float) ** 2
            bins = np.log2(np.abs(wealth[far]) / TAIL_FROM).astype(int)
            counts = zip(np.bincount(bins, stops[far]), np.bincount(bins, bets[far] / squares), strict=True)
            constants, c, weight = [], float(TAIL_FROM**2), PRIOR
            for seen, exposure in counts:
                c, weight = (seen + weight) / (exposure + weight / c), POOLED_STOPS
                constants.append(c)
            odds = np.array(constants)[bins] / squares
            for table in tables:
                table[self.numbers[far]] = odds / (1 + odds)

    def table(self, counts: Array, prior: float = 0.0, unseen: float = 0.5) -> Array:
        """The chances of stopping on the grid, with `prior` added to every count."""
        stop = np.ones(self.free.size)
        _fill_rates(stop, self.numbers, counts, prior, unseen)
        return stop.reshape(self.free.shape)


class TallyPayout(Payout):
    """Pays V's expansion around the law of the tally. `due` counts steps here, and not exits."""

    tally: Tally

    def __init__(self, game: Game, lanes: int) -> None:
        self._game = game
        super().__init__(game, lanes)
        # Spaced so that refreshing stays a small part of a step's cost.
        steps_per_lane = min(max(lanes // 256, 4), 16)
        least = min(PRACTICE_INTERVAL * lanes, INTERVAL) if game.practice else INTERVAL
        self._interval = max(least, steps_per_lane * lanes, self.tally.free.size // 4)

    def _forget(self) -> None:
        super()._forget()
        self.tally, self.due = Tally(self._game, self._memory), 32
        self.practice = None
        if self._game.practice:
            self.practice = Practice(self.tally.grid, self.tally.free, self._scenario.preferences)
            self.practice.is_waiting &= self._reward not in STATIONARY  # Then her value is not V.

    def _remembers(self) -> bool:
        return bool(self.tally.steps or self.tally.fresh.any())

    def refresh(self) -> None:
        tally, preferences = self.tally, self._scenario.preferences
        pools = tally.steps // POOL_LIFE
        tally.absorb()
        if self.practice and tally.steps // POOL_LIFE > pools:
            self.practice.redraw()
        self.due = min(max(tally.steps // 2, 32), self._interval)
        if self._reward in STATIONARY:
            return
        played = tally.table(tally.recent)
        smoothed = tally.table(tally.recent, PRIOR)
        if any(tally.grid.open_ends) and smoothed.ndim == 1:
            tally.pool_tails(played, smoothed)
        if self.practice:
            entry = 1 - smoothed[tally.entrance]
            hoped = self.practice.entry_for_reward(entry, tally.law_on_entering, tally.steps)
            if hoped != entry:
                played[tally.entrance] = smoothed[tally.entrance] = 1 - hoped
        masses = tally.grid.exits(played)
        floor = TINY if self.practice else 1 / tally.steps
        gradient = expansion_of(preferences, self._wealth, tally.grid.exits(smoothed), floor)[1]
        if self.practice:
            gradient = tamed(gradient, tally.grid.door)
            if ignores_rare_gains(preferences) and tally.steps < UNWEIGHTED_STEPS:
                gradient += (1 - tally.steps / UNWEIGHTED_STEPS) * (
                    preferences.sure_value(self._wealth) - gradient
                )
        value = float(value_of(preferences, self._wealth, masses))
        self._pay(gradient, value - float(masses @ gradient))


def without_slips(counts: Array) -> Array:
    """A bet made very seldom is a slip. Kept, it opens a tail of losses that weighting magnifies."""
    stops, bets = counts.T
    return np.column_stack([stops, bets * ((bets >= SLIP_COUNT) | (bets >= SLIP_SHARE * stops))])


def tamed(gradient: Array, door: int) -> Array:
    """φ with its second differences, which are what a fair bet pays, clipped.

    Exploring starts lead to states of almost no probability, whose huge rewards would drown all
    others. A floor on the tails would also do that, but would turn the sign of those rewards.
    """
    limit = MAX_BEND * max(gradient[door + 1] - gradient[door - 1], LEAST_SLOPE)
    result = np.zeros(len(gradient))
    for side in (slice(door, None), slice(door, None, -1)):
        slopes = np.diff(gradient[side])
        bends = np.diff(slopes, prepend=0).clip(-limit, limit)
        result[side][1:] = bends.cumsum().cumsum()
    return result


@compiled
def _absorb(fresh: Array, numbers: Array, recent: Array, total: Array, steps: int, memory: int) -> int:
    """`fresh` has a row for every state; `recent` and `total` have one for each of `numbers`."""
    added = fresh.sum()
    kept = (steps / max(steps + added, 1)) ** AGEING
    for row, number in enumerate(numbers):
        visits = fresh[number, 0] + fresh[number, 1]
        remembered = 1.0
        if visits:
            rarer = int(recent[row, 1] < recent[row, 0])
            expected = visits * (recent[row, rarer] + 0.5) / (recent[row, 0] + recent[row, 1] + 1)
            age = max(expected, fresh[number, rarer]) + visits / VISITS_PER_MEMORY
            remembered = math.exp(-age / memory)
        for action in range(2):
            recent[row, action] = remembered * recent[row, action] + fresh[number, action]
            total[row, action] = kept * total[row, action] + fresh[number, action]
            fresh[number, action] = 0
    return added


@compiled
def _fill_rates(stop: Array, numbers: Array, counts: Array, prior: float, unseen: float) -> None:
    """stop = (stops + prior) / (visits + 2 prior) in each of `numbers`, or `unseen` with no visit."""
    for row, number in enumerate(numbers):
        visits = counts[row, 0] + counts[row, 1]
        stop[number] = (counts[row, 0] + prior) / (visits + 2 * prior) if visits > 0 else unseen
