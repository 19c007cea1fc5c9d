"""The training aids of practice mode. Each is a subclass of `Aid`, and has a switch in `PracticeOptions`."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from casino_env.common.arrays import Array
from casino_env.cpt.objective import Objective
from casino_env.cpt.preferences import ignores_rare_gains, sides
from casino_env.envs.config import STATIONARY, EnvConfig
from casino_env.walk.grid import Grid


class TallyCounts(NamedTuple):
    """What the tally knows of recent play."""

    choices: Array  # Stops and bets, with shape (free states, 2).
    steps: int
    masses_if_entering: Callable[[], Array]  # The masses of `Objective` with a sure first bet.


class StopTables(NamedTuple):
    """The tally's stop probabilities, from which the fields of an `Estimate` are computed."""

    played: Array
    smoothed: Array
    floor: float
    is_entry_observed: bool = True  # False while the agent is not offered the first bet.

    def entry(self, grid: Grid) -> float:
        """Return the probability of making the first bet."""
        return float(1 - self.smoothed.flat[grid.origin])

    def with_entry(self, grid: Grid, probability: float) -> "StopTables":
        played = self.played.copy()
        smoothed = self.smoothed.copy()
        played.flat[grid.origin] = smoothed.flat[grid.origin] = 1 - probability
        return self._replace(played=played, smoothed=smoothed)


class Aid:
    """By itself it changes nothing. `free` marks the states of `grid` in which the agent has a choice."""

    moves_starts = False  # Whether it overrides `start_weights`.

    def __init__(self, config: EnvConfig, grid: Grid, free: Array) -> None:
        self.config, self.grid, self.free = config, grid, free

    @property
    def phase(self) -> int:
        """Whenever this changes, `start_weights` is asked again."""
        return 0

    def start_weights(self, weights: Array, states: Array) -> Array:
        """Return how often episodes start in each of `states`, which has shape (3, n)."""
        return weights

    def memory_and_interval(self, memory: int, interval: int, num_envs: int) -> tuple[int, int]:
        """Return the tally's default memory, and the least number of steps between its updates."""
        return memory, interval

    def stop_tables(self, tables: StopTables, counts: TallyCounts) -> StopTables:
        """Return the policy around which the reward is expanded."""
        return tables

    def payoff(self, payoff: Array, steps: int) -> Array:
        """φ, and the peak's ψ, laid out as in `Objective`."""
        return payoff

    def state(self) -> dict[str, Array]:
        """Return all that changes in play, under the keys of the checkpoint format."""
        return {}

    def restore(self, state: Mapping[str, Array]) -> None:
        """The inverse of `state`."""


ENTRIES = np.array([1, 0.85, 0.7, 0.55, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02])


def values_by_entry(objective: Objective, counts: TallyCounts) -> Array:
    """Return what each probability in `ENTRIES` of making the first bet adds to the value of staying out."""
    entry = ENTRIES[:, None]
    staying_out = objective.staying_out()
    values = objective.value(entry * counts.masses_if_entering() + (1 - entry) * staying_out)
    return values - objective.value(staying_out)


class ExploringStarts(Aid):
    """Half of the episodes start away from the initial state.

    A beginner never gets to the far states, so it would never learn what to do there.

    A state has the weight 1 / ((1 + |wealth|)² (1 + time) (1 + drawdown)), where only the part of the
    drawdown above wealth 0 counts.
    """

    moves_starts = True

    def start_weights(self, weights: Array, states: Array) -> Array:
        """Near and early states, which matter most, are chosen most often."""
        wealth, time, peak = states
        time = time * bool(self.grid.rules.deadline)
        drawdown = peak - np.maximum(wealth, 0)
        is_initial = ~states.any(axis=0)
        weights = ~is_initial / ((1.0 + np.abs(wealth)) ** 2 * (1 + time) * (1 + drawdown))
        weights[is_initial] = weights.sum() or 1
        return weights


IMPROVEMENT = 0.05  # A smaller relative gain in value does not count.
PATIENCE = 150_000  # Steps for which a first bet that is not worthwhile is delayed, at least.


class DelayedFirstBet(Aid):
    """Under a deadline, no episode starts in the initial state until the first bet is worth making.

    A beginner plays at a loss, and would learn to stay out before it learns to play. Where staying out is
    best, the first bet is offered once the agent has not improved for half of all its steps.
    """

    moves_starts = True

    def __init__(self, config: EnvConfig, grid: Grid, free: Array) -> None:
        super().__init__(config, grid, free)
        has_later_choices = bool(grid.rules.deadline) and np.count_nonzero(free) > 1
        # Under a stationary reward the agent does not seek V, so V cannot say what is worthwhile.
        self._is_waiting = bool(has_later_choices and config.reward not in STATIONARY)
        self._best_value, self._best_steps = -np.inf, 0

    @property
    def phase(self) -> int:
        return int(self._is_waiting)

    def start_weights(self, weights: Array, states: Array) -> Array:
        if not self._is_waiting:
            return weights
        wealth, time, _ = states
        later = weights * (time > 0)
        if later.any():
            return later
        p = self.grid.rules.win_probability  # With no exploring starts, the first bet is made for the agent.
        return (time == 1) * np.where(wealth > 0, p, 1 - p)

    def stop_tables(self, tables: StopTables, counts: TallyCounts) -> StopTables:
        if not self._is_waiting:
            return tables
        values = values_by_entry(self.config.objective, counts)
        if values[0] > self._best_value + IMPROVEMENT * abs(values[0]):
            self._best_value, self._best_steps = float(values[0]), counts.steps
        if values.max() > 0 or counts.steps > max(PATIENCE, 2 * self._best_steps):
            self._is_waiting = False
        return tables.with_entry(self.grid, 1.0)._replace(is_entry_observed=False)

    def state(self) -> dict[str, Array]:
        return {
            "practice/is_waiting": np.array(self._is_waiting),
            "practice/best_value": np.array(self._best_value),
            "practice/best_steps": np.array(self._best_steps),
        }

    def restore(self, state: Mapping[str, Array]) -> None:
        self._is_waiting = bool(state["practice/is_waiting"])
        self._best_value = float(state["practice/best_value"])
        self._best_steps = int(state["practice/best_steps"])


RARE = np.array([1e-6, 1e-3])  # The weighting overweights tails if w(p) / p differs between these two ...
OVERWEIGHTING = 1.5  # ... by more than this factor.
OFTEN = 0.5  # An agent that makes the first bet more often than this is not about to stay out.


class AssumedEntry(Aid):
    """Under a deadline, the reward may assume another probability of making the first bet than the agent's.

    Weighting makes every stop-loss a local optimum, and staying out too. Each of the two rules avoids one.

    While the first bet is delayed, φ is computed as if that bet were rare, which keeps the stop-loss small.
    Later, a frequent first bet may pay while a rare one does not. Then φ assumes the lowest probability that
    pays.
    """

    def stop_tables(self, tables: StopTables, counts: TallyCounts) -> StopTables:
        if not tables.is_entry_observed:
            # With a rare first bet, all outcomes are overweighted tails, which keeps the stop-loss shallow.
            if self._feels_tails:
                return tables.with_entry(self.grid, float(ENTRIES[-1]))
            return tables
        entry = tables.entry(self.grid)
        if not self.grid.rules.deadline or entry > OFTEN:
            return tables
        values = values_by_entry(self.config.objective, counts)
        if not values.max() > 0 >= values[-1]:
            return tables
        # If a frequent first bet pays and a rare one does not,
        # gradient steps from a rare one lead to staying out.
        least_worthwhile = float(ENTRIES[values > 0][-1])
        if least_worthwhile > entry:
            return tables.with_entry(self.grid, least_worthwhile)
        return tables

    @cached_property
    def _feels_tails(self) -> bool:
        rarer, rare = sides(self.config.scenario.preferences)[0].weight(RARE, 1 - RARE) / RARE
        return bool(rarer > OVERWEIGHTING * rare)


MAX_BEND = 30  # In units of φ(1) − φ(−1).
LEAST_UNIT = 0.1  # Under CVaR, φ(1) − φ(−1) can be 0.
NO_FLOOR = 1e-100


class Clipping(Aid):
    """It clips the second differences of φ, which are what a fair bet pays, and the pay for a new peak.

    Exploring starts lead to states of almost no probability, whose huge rewards would drown all others.
    The usual floor on the tails would also prevent that, but can turn the sign of those rewards.
    """

    def stop_tables(self, tables: StopTables, counts: TallyCounts) -> StopTables:
        return tables._replace(floor=NO_FLOOR)

    def payoff(self, payoff: Array, steps: int) -> Array:
        payoff, of_peak = self.config.objective.split(payoff)
        zero = self.grid.origin
        limit = MAX_BEND * max(payoff[zero + 1] - payoff[zero - 1], LEAST_UNIT)
        clipped = np.zeros(len(payoff))
        for outward in (slice(zero, None), slice(zero, None, -1)):
            slopes = np.diff(payoff[outward])
            bends = np.diff(slopes, prepend=0).clip(-limit, limit)
            clipped[outward][1:] = bends.cumsum().cumsum()
        rises = np.diff(of_peak, prepend=0).clip(max=limit)
        return np.append(clipped, rises.cumsum())


WARM_UP_STEPS = 60_000


class CvarWarmUp(Aid):
    """Under CVaR, φ begins as the unweighted value function and turns into its own.

    CVaR's φ is flat above a threshold, and every threshold is a local optimum. An agent would otherwise
    stop at its first small gain; this way its threshold starts high.
    """

    def payoff(self, payoff: Array, steps: int) -> Array:
        preferences = self.config.scenario.preferences
        if steps >= WARM_UP_STEPS or not ignores_rare_gains(preferences):
            return payoff
        unweighted = self.config.objective.unweighted_payoff()
        return payoff + (1 - steps / WARM_UP_STEPS) * (unweighted - payoff)


TAIL_FROM = 12  # The size of wealth from which states are pooled.
FIRST_WEIGHT = 0.02  # The first bin leans on even odds, which count for this many stops.
LATER_WEIGHT = 20  # The bin before counts for this many stops.


class PooledTails(Aid):
    """On a side that no rule closes, the odds of stopping in far states are estimated as c / wealth².

    No single far state sees enough stops. So bins that double in width each get their own c, and a bin with
    few stops leans on the one before it.
    """

    def stop_tables(self, tables: StopTables, counts: TallyCounts) -> StopTables:
        if self.free.ndim > 1 or not any(self.grid.open_ends):
            return tables
        played = tables.played.copy()
        smoothed = tables.smoothed.copy()
        wealth = self.grid.wealth[self.free]
        for sign, is_open in zip((-1, 1), self.grid.open_ends, strict=True):
            if is_open:
                far = sign * wealth >= TAIL_FROM
                odds = _pooled_odds(np.abs(wealth[far]), counts.choices[far])
                places = wealth[far] + self.grid.origin
                played[places] = smoothed[places] = odds / (1 + odds)
        return tables._replace(played=played, smoothed=smoothed)


def _pooled_odds(size: Array, choices: Array) -> Array:
    squares = size.astype(float) ** 2
    bins = np.log2(size / TAIL_FROM).astype(int)
    stops, bets = choices.T
    constants, c, weight = [], float(TAIL_FROM**2), FIRST_WEIGHT
    for seen, exposure in zip(np.bincount(bins, stops), np.bincount(bins, bets / squares), strict=True):
        c = (seen + weight) / (exposure + weight / c)
        constants.append(c)
        weight = LATER_WEIGHT
    return np.array(constants)[bins] / squares


MEMORY_PER_ENV, LONGEST_MEMORY = 3, 100
INTERVAL_PER_ENV = 256


class ShortMemory(Aid):
    """The tally forgets sooner, and with few environments it is also updated more often.

    With a single environment, the policy can change faster than the reward follows it. Training then
    oscillates, and the agent may learn never to stop after a win.
    """

    def memory_and_interval(self, memory: int, interval: int, num_envs: int) -> tuple[int, int]:
        return min(MEMORY_PER_ENV * num_envs, LONGEST_MEMORY), min(INTERVAL_PER_ENV * num_envs, interval)


# By their switches in `PracticeOptions`. They act in this order.
AIDS = {
    "exploring_starts": ExploringStarts,
    "delayed_first_bet": DelayedFirstBet,
    "assumed_entry": AssumedEntry,
    "clipping": Clipping,
    "cvar_warm_up": CvarWarmUp,
    "pooled_tails": PooledTails,
    "short_memory": ShortMemory,
}


def choose_aids(config: EnvConfig, grid: Grid, free: Array) -> list[Aid]:
    """Return the aids that are switched on. Outside practice mode, a tally still pools its tails."""
    if not config.practice:
        return [PooledTails(config, grid, free)]
    return [aid(config, grid, free) for name, aid in AIDS.items() if getattr(config.practice, name)]


POOL_SIZE = 2**14  # Starts are drawn ahead, this many at a time.
POOL_LIFE = 2**18  # Steps after which they are drawn anew.


class StartPool:
    """`states`, with shape (3, n), are all those in which an episode can start."""

    def __init__(self, grid: Grid, free: Array, aids: Sequence[Aid]) -> None:
        wealth, time, peak = grid.states(free).values()
        peak = np.maximum(peak, wealth)
        self.states = np.stack([wealth, np.maximum(time, 2 * peak - wealth), peak]).astype(np.int32)
        self._aids = aids
        self._pool = self.states[:, :0]
        self._era = self._era_at(0)

    def draw(self, rng: np.random.Generator) -> tuple[Array, int]:
        """Return the pool, with shape (3, POOL_SIZE), and a random column of it."""
        if self.is_empty:
            self.fill(rng)
        return self._pool, int(rng.random() * POOL_SIZE)

    def start_at(self, draw: float) -> list[int]:
        """Return the start that this random number chooses from a filled pool."""
        return self._pool[:, int(draw * POOL_SIZE)].tolist()

    @property
    def is_empty(self) -> bool:
        return not self._pool.size

    def fill(self, rng: np.random.Generator) -> None:
        weights = (~self.states.any(axis=0)).astype(float)
        for aid in self._aids:
            weights = aid.start_weights(weights, self.states)
        self._pool = self.states[:, rng.choice(len(weights), POOL_SIZE, p=weights / weights.sum())].copy()

    def renew(self, steps: int) -> None:
        """Drop the pool if it has grown old, or an aid has changed its mind."""
        era = self._era_at(steps)
        if era != self._era:
            self._pool, self._era = self.states[:, :0], era

    def _era_at(self, steps: int) -> list[int]:
        return [steps // POOL_LIFE, *(aid.phase for aid in self._aids)]

    def state(self) -> dict[str, Array]:
        return {"practice/pool": self._pool}

    def restore(self, state: Mapping[str, Array], steps: int) -> None:
        self._pool, self._era = state["practice/pool"], self._era_at(steps)
