"""The points at which a training aid can act. An aid overrides those that it needs."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import NamedTuple

from casino_env.common.arrays import Array
from casino_env.envs.config import EnvConfig
from casino_env.walk.grid import Grid


class Counts(NamedTuple):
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
        """The probability of making the first bet."""
        return float(1 - self.smoothed.flat[grid.origin])

    def with_entry(self, grid: Grid, probability: float) -> "StopTables":
        played, smoothed = self.played.copy(), self.smoothed.copy()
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
        """How often episodes start in each of `states`, which has shape (3, n)."""
        return weights

    def memory_and_interval(self, memory: int, interval: int, num_envs: int) -> tuple[int, int]:
        """The tally's default memory, and the least number of steps between its updates."""
        return memory, interval

    def stop_tables(self, tables: StopTables, counts: Counts) -> StopTables:
        """The policy around which the reward is expanded."""
        return tables

    def payoff(self, payoff: Array, steps: int) -> Array:
        """φ, and the peak's ψ, laid out as in `Objective`."""
        return payoff

    def state(self) -> dict[str, Array]:
        """All that changes in play, under the keys of the checkpoint format."""
        return {}

    def restore(self, state: Mapping[str, Array]) -> None:
        """The inverse of `state`."""


def aids_of(config: EnvConfig, grid: Grid, free: Array) -> list[Aid]:
    """The aids that are switched on. Outside practice mode, a tally still pools its tails."""
    switches = vars(config.practice) if config.practice else {"pooled_tails": True}
    aids = []
    for name in filter(switches.get, switches):
        module = import_module(f"casino_env.envs.aids.{name}")
        aids.append(getattr(module, name.title().replace("_", ""))(config, grid, free))
    return aids
