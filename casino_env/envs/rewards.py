"""The rewards as tables. A CPT reward pays V's first-order expansion around an exit distribution.

With a peak weight b, let ψ be b times the φ of the peak's own distribution. `cpt` then adds ψ(peak) at the
exit, `cpt-dense` adds p (ψ(n+1) − ψ(n)) for a bet at the peak n, and `utility` adds b · v(peak).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.checks import CasinoError
from casino_env.common.compiled import compiled
from casino_env.envs import kernels
from casino_env.envs.aids import Aid, StartPool, StopTables, TallyCounts, choose_aids
from casino_env.envs.config import MAX_TALLY_STATES, STATIONARY, EnvConfig
from casino_env.stored_data import Payout as Payout  # Old pickles look for it here.
from casino_env.walk.grid import Grid

FIRST_UPDATE = 32  # The number of records after which the first estimate is made.


class Estimate(NamedTuple):
    """Two versions of the masses that the `Objective` values."""

    played: Array  # The reward's level is taken here, so that the mean return is V.
    smoothed: Array  # φ is taken here.
    floor: float  # In φ, tails are kept this far from 0 and 1, where w′ is infinite.


class Estimator(ABC):
    """It takes records of play. Once it `is_due`, an `update` moves them into its estimate.

    What a record is differs: `ExitCounts` takes exits, and `Tally` takes the choice made in each state.
    """

    memory: int  # Its `reward_memory`.
    _due: int  # The records that are left until the next update.

    @property
    def is_due(self) -> bool:
        return self._due <= 0

    @property
    @abstractmethod
    def has_records(self) -> bool: ...

    @abstractmethod
    def update(self) -> None: ...

    @abstractmethod
    def estimate(self) -> Estimate: ...

    @abstractmethod
    def state(self) -> dict[str, Array]:
        """Return all that changes in play, under the keys of the checkpoint format."""

    @abstractmethod
    def restore(self, state: Mapping[str, Array]) -> None: ...


EXIT_MEMORY = 20_000  # The number of exits over which old ones are forgotten.
EXIT_INTERVAL = 512  # Exits between two updates, at least.


class ExitCounts(Estimator):
    def __init__(self, config: EnvConfig, num_envs: int) -> None:
        self._low, width = config.low, config.high - config.low + 1
        self.memory = config.reward_memory or EXIT_MEMORY
        self._interval = max(EXIT_INTERVAL, 2 * num_envs, width // 4)  # So that updates stay a small cost.
        self._width, self._has_peaks = width, config.values_peak
        self._fresh = np.zeros(width + len(config.objective.peaks), dtype=np.int64)
        self._history = np.zeros(len(self._fresh))
        self._due = FIRST_UPDATE

    def record(self, wealth: int, peak: int) -> bool:
        """Count one exit. Returns whether an update is due."""
        self._fresh[wealth - self._low] += 1
        if self._has_peaks:
            self._fresh[self._width + peak] += 1
        self._due -= 1
        return self._due <= 0

    def record_batch(self, state: Array, terminated: Array, is_chosen: Array) -> None:
        """Count the exits of a batch, but for episodes whose start the user chose."""
        self._due -= kernels.count_exits(state[0], self._low, terminated, is_chosen, self._fresh)
        if self._has_peaks:
            kernels.count_exits(state[2], -self._width, terminated, is_chosen, self._fresh)

    @property
    def has_records(self) -> bool:
        return bool(self._fresh.any() or self._history.any())

    def update(self) -> None:
        self._history *= math.exp(-self._fresh[: self._width].sum() / self.memory)
        self._history += self._fresh
        self._fresh[:] = 0
        self._due = min(max(int(self._count / 2), FIRST_UPDATE), self._interval)

    @property
    def _count(self) -> float:
        return float(self._history[: self._width].sum())

    def estimate(self) -> Estimate:
        masses = self._history / self._count
        return Estimate(masses, masses, 1 / self._count)

    def state(self) -> dict[str, Array]:
        return {
            "payout/fresh": self._fresh,
            "payout/history": self._history,
            "payout/due": np.array(self._due),
        }

    def restore(self, state: Mapping[str, Array]) -> None:
        self._fresh, self._history = state["payout/fresh"], state["payout/history"]
        self._due = int(state["payout/due"])


TALLY_MEMORY = 1000  # A state's counts fade over this many uses of its less frequent action.
VISITS_PER_MEMORY = 100  # They also fade over this many times `memory` visits.
AGEING = 8  # In the long count, play after n steps weighs n to this power.
TALLY_INTERVAL = 1024  # Steps between two updates, at least.
PRIOR = 0.02  # It is added to every count for φ, since w′ is infinite at 0.
SLIP_COUNT, SLIP_SHARE = 5, 1e-3


class Tally(Estimator):
    """The tally: the exit distribution, estimated from the stops and bets counted in each state.

    The policy stops / (stops + bets) has the exit distribution of whatever mixture of policies was played
    from the initial state (He, Hu, Obłój and Zhou, 2019, section 2). For a policy that reads only its
    observation this holds wherever episodes start, and it gives tails that no episode has reached.

    TallyCounts have shape (states, 2): stops, then bets. A state's number is that of the discrete encoding.

    The recent counts follow the agent closely, and since they forget by the rarer action, a small stop
    probability is known as well as a large one. The long counts forget slowly, and in all states alike.
    """

    def __init__(
        self, config: EnvConfig, grid: Grid, free: Array, num_envs: int, aids: Sequence[Aid]
    ) -> None:
        self.grid, self.free = grid, free
        self._numbers = np.flatnonzero(self.free)
        self._strides = tuple(config.tracked.strides.tolist())
        self._low = config.low
        self._aids, self._objective = aids, config.objective
        memory, interval = TALLY_MEMORY, TALLY_INTERVAL
        for aid in aids:
            memory, interval = aid.memory_and_interval(memory, interval, num_envs)
        self.memory = config.reward_memory or memory
        steps_per_env = min(max(num_envs // 256, 4), 16)  # So that updates stay a small cost.
        self._interval = max(interval, steps_per_env * num_envs, self.free.size // 4)
        self._fresh = np.zeros((int(config.tracked.space().n), 2), dtype=np.int64)
        self._unsorted: list[int] = []  # A single env's records. A list takes them faster than an array.
        self._recent, self._long = np.zeros((2, len(self._numbers), 2))
        self.steps = 0
        self._due = FIRST_UPDATE

    def record(self, number: int, action: int) -> bool:
        """Count one choice in the state of this number. Returns whether an update is due."""
        self._unsorted.append(2 * number + action)
        self._due -= 1
        return self._due <= 0

    def record_batch(self, state: Array, bets: Array, over: Array, is_chosen: Array) -> None:
        """Count the choices of a batch, but for episodes that are over or whose start the user chose."""
        self._due -= kernels.count_choices(
            state, self._strides, self._low, bets, over, is_chosen, self._fresh
        )

    def _fresh_counts(self) -> Array:
        if self._unsorted:
            np.add.at(self._fresh.reshape(-1), np.array(self._unsorted, dtype=np.int64), 1)
            self._unsorted.clear()
        return self._fresh

    @property
    def has_records(self) -> bool:
        return bool(self.steps or self._fresh_counts().any())

    def update(self) -> None:
        fresh = self._fresh_counts()
        self.steps += _absorb(fresh, self._numbers, self._recent, self._long, self.steps, self.memory)
        self._due = min(max(self.steps // 2, FIRST_UPDATE), self._interval)

    def estimate(self) -> Estimate:
        counts = TallyCounts(self._recent, self.steps, self._masses_if_entering)
        tables = StopTables(self.table(self._recent), self.table(self._recent, PRIOR), 1 / self.steps)
        for aid in self._aids:
            tables = aid.stop_tables(tables, counts)
        played, smoothed = (
            self.grid.masses(stop, self._objective) for stop in (tables.played, tables.smoothed)
        )
        return Estimate(played, smoothed, tables.floor)

    def _masses_if_entering(self) -> Array:
        stop = self.table(without_slips(self._recent))
        stop[(0,) * (stop.ndim - 1) + (self.grid.origin,)] = 0
        return self.grid.masses(stop, self._objective)

    def long_counts(self) -> Array:
        """Return the long counts with the fresh ones, for each state in which the agent has a choice."""
        return self._long + self._fresh_counts()[self._numbers]

    def table(self, counts: Array, prior: float = 0.0, unseen: float = 0.5) -> Array:
        """Return the stop probabilities on the grid, with `prior` added to every count."""
        stop = np.ones(self.free.size)
        _fill_rates(stop, self._numbers, counts, prior, unseen)
        return stop.reshape(self.free.shape)

    def state(self) -> dict[str, Array]:
        counts = {
            "tally/fresh": self._fresh_counts(),
            "tally/recent": self._recent,
            "tally/total": self._long,
        }
        return counts | {"tally/steps": np.array(self.steps), "payout/due": np.array(self._due)}

    def restore(self, state: Mapping[str, Array]) -> None:
        self._fresh = state["tally/fresh"]
        self._recent = state["tally/recent"]
        self._long = state["tally/total"]
        self.steps = int(state["tally/steps"])
        self._due = int(state["payout/due"])


def find_tallied_states(config: EnvConfig) -> tuple[Grid, Array]:
    """Return the grid, and a mask of the states on it in which the agent has a choice."""
    size = int(config.tracked.space().n)
    if size > MAX_TALLY_STATES:
        raise CasinoError(
            f"this casino has {size:,} states and the env's tally of stops and bets holds "
            f"{MAX_TALLY_STATES:,}; lower the deadline, the table limits or safety_cap, or "
            "leave practice and estimate out"
        )
    grid = Grid(config.scenario.rules, config.safety_cap)
    return grid, grid.free_by_peak() if "peak" in config.tracked.columns else grid.free


def without_slips(counts: Array) -> Array:
    """Drop very rare bets as mistakes. They would add a tail of losses, which the weighting magnifies."""
    stops, bets = counts.T
    return np.column_stack([stops, bets * ((bets >= SLIP_COUNT) | (bets >= SLIP_SHARE * stops))])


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


class RewardTables(NamedTuple):
    """The first two are indexed by wealth from the lowest. The last two are by peak, if it is valued."""

    per_bet: Array
    per_exit: Array
    stake: float  # What a won bet pays on top, and a lost one costs.
    per_bet_at_peak: Array
    per_exit_by_peak: Array


def unweighted_tables(config: EnvConfig) -> RewardTables:
    """Return those of the stationary rewards, and of a CPT reward before anything was played."""
    return _tables(config, config.objective.unweighted_payoff(), 0.0)


def expanded_tables(config: EnvConfig, estimate: Estimate, adjust: Callable[[Array], Array]) -> RewardTables:
    """`adjust` lets training aids change the payoff. The mean return is the value whatever they do."""
    value, payoff = config.objective.expansion(estimate.smoothed, estimate.floor)
    if estimate.played is not estimate.smoothed:
        value = float(config.objective.value(estimate.played))
    payoff = adjust(payoff)
    return _tables(config, payoff, value - float(estimate.played @ payoff))


def _tables(config: EnvConfig, payoff: Array, constant: float) -> RewardTables:
    of_exit, of_peak = config.objective.split(payoff)
    per_bet = np.zeros(len(of_exit))
    at_peak = np.zeros(len(of_peak))
    if config.reward == "wealth":
        return RewardTables(per_bet, per_bet, 1.0, at_peak, at_peak)
    if config.reward != "cpt-dense":
        return RewardTables(per_bet, of_exit + constant, 0.0, at_peak, of_peak)
    p = config.scenario.rules.win_probability
    per_bet[1:-1] = p * of_exit[2:] + (1 - p) * of_exit[:-2] - of_exit[1:-1]
    at_peak[:-1] = p * np.diff(of_peak)
    constant += of_exit[-config.low]  # The bets pay only for the change from wealth 0.
    return RewardTables(per_bet, np.full(len(of_exit), constant), 0.0, at_peak, np.zeros(len(of_peak)))


class RewardModel:
    """Envs record play in `tally` or in `exits`, whichever is there, and call `refresh` when that is due.

    They pay from `tables`, and start their episodes from `starts` if it is there.
    """

    estimator: Estimator
    exits: ExitCounts | None = None
    tally: Tally | None = None
    starts: StartPool | None = None
    first_seed: int | None = None  # Of a run in which every episode so far has had a seed of its own.
    _last_seed: int | None = None

    def __init__(self, config: EnvConfig, num_envs: int) -> None:
        self._config, self._num_envs = config, num_envs
        self._begin()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as arguments and plain arrays, so that the classes within are free to change."""
        seeds = {"first_seed": self.first_seed, "_last_seed": self._last_seed}
        return _restore_reward_model, (self._config, self._num_envs, self.state()), seeds

    def _begin(self) -> None:
        self.tables = unweighted_tables(self._config)
        self._aids: list[Aid] = []
        if self._config.estimate == "exits":
            self.estimator = self.exits = ExitCounts(self._config, self._num_envs)
            return
        grid, free = find_tallied_states(self._config)
        self._aids = choose_aids(self._config, grid, free)
        self.estimator = self.tally = Tally(self._config, grid, free, self._num_envs, self._aids)
        if any(aid.moves_starts for aid in self._aids):
            # An agent that cannot see the peak could not know one that it had not reached itself.
            self.starts = StartPool(grid, free if "peak" in self._config.columns else grid.free, self._aids)

    def reseed(self, seed: int) -> bool:
        """Take note of a seeded reset. Returns whether it begins a new run, for which all play is forgotten.

        A seed must repeat a run, but tutorials give each episode a new one. So a run goes on for as long as
        each seed serves one episode, and is neither the run's first seed nor the last one.
        """
        goes_on = self.first_seed is not None and seed not in (self.first_seed, self._last_seed)
        self._last_seed = seed
        if goes_on and self.estimator.has_records:
            return False
        self.first_seed = seed
        self._begin()
        return True

    def refresh(self) -> None:
        self.estimator.update()
        if self._config.reward not in STATIONARY:
            self.tables = expanded_tables(self._config, self.estimator.estimate(), self._adjusted)
        if self.starts:
            self.starts.renew(self._steps)

    def _adjusted(self, payoff: Array) -> Array:
        for aid in self._aids:
            payoff = aid.payoff(payoff, self._steps)
        return payoff

    @property
    def _steps(self) -> int:
        if not (self.tally):
            return 0
        return self.tally.steps

    def state(self) -> dict[str, Array]:
        state = {"payout/per_bet": self.tables.per_bet, "payout/per_exit": self.tables.per_exit}
        state |= {
            "payout/at_peak": self.tables.per_bet_at_peak,
            "payout/by_peak": self.tables.per_exit_by_peak,
        }
        for part in filter(None, (self.estimator, *self._aids, self.starts)):
            state |= part.state()
        return state

    def restore(self, state: Mapping[str, Array]) -> None:
        by_wealth = state["payout/per_bet"], state["payout/per_exit"]
        self.tables = RewardTables(
            *by_wealth, self.tables.stake, state["payout/at_peak"], state["payout/by_peak"]
        )
        self.estimator.restore(state)
        for aid in self._aids:
            aid.restore(state)
        if self.starts:
            self.starts.restore(state, self._steps)


def _restore_reward_model(config: EnvConfig, num_envs: int, state: Mapping[str, Array]) -> RewardModel:
    model = RewardModel(config, num_envs)
    model.restore(state)
    return model
