"""The tally: the exit distribution, estimated from the stops and bets counted in each state.

The policy stops / (stops + bets) has the exit distribution of whatever mixture of policies was played from
the initial state (He, Hu, Obłój and Zhou, 2019, section 2). For a policy that reads only its observation
this holds wherever episodes start, and it gives tails that no episode has reached.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.checks import CasinoError
from casino_env.common.compiled import compiled
from casino_env.envs import kernels
from casino_env.envs.aids.base import Aid, Counts, StopTables
from casino_env.envs.config import MAX_TALLY_STATES, EnvConfig
from casino_env.envs.estimators.base import FIRST_UPDATE, Estimate, Estimator
from casino_env.walk.grid import Grid

MEMORY = 1000  # A state's counts fade over this many uses of its less frequent action.
VISITS_PER_MEMORY = 100  # They also fade over this many times `memory` visits.
AGEING = 8  # In the long count, play after n steps weighs n to this power.
INTERVAL = 1024  # Steps between two updates, at least.
PRIOR = 0.02  # It is added to every count for φ, since w′ is infinite at 0.
SLIP_COUNT, SLIP_SHARE = 5, 1e-3


class Tally(Estimator):
    """Counts have shape (states, 2): stops, then bets. A state's number is that of the discrete encoding.

    The recent counts follow the agent closely, and since they forget by the rarer action, a small stop
    probability is known as well as a large one. The long counts forget slowly, and in all states alike.
    """

    def __init__(
        self, config: EnvConfig, grid: Grid, free: Array, num_envs: int, aids: Sequence[Aid]
    ) -> None:
        self.grid, self.free = grid, free
        self._numbers = np.flatnonzero(self.free)
        self._strides, self._low = tuple(config.tracked.strides.tolist()), config.low
        self._aids, self._objective = aids, config.objective
        memory, interval = MEMORY, INTERVAL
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
        counts = Counts(self._recent, self.steps, self._masses_if_entering)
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
        """The long counts with the fresh ones, for each state in which the agent has a choice."""
        return self._long + self._fresh_counts()[self._numbers]

    def table(self, counts: Array, prior: float = 0.0, unseen: float = 0.5) -> Array:
        """The stop probabilities on the grid, with `prior` added to every count."""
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
        self.steps, self._due = int(state["tally/steps"]), int(state["payout/due"])


def tallied_states(config: EnvConfig) -> tuple[Grid, Array]:
    """The grid, and a mask of the states on it in which the agent has a choice."""
    if (size := int(config.tracked.space().n)) > MAX_TALLY_STATES:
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
