"""Any policy whose probabilities can be read, as a table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from casino_env import CasinoError, Distribution, HouseRules, Scenario, get_scenario
from casino_env.arrays import Array
from casino_env.rules import SAFETY_CAP
from policies.adapters import FunctionPolicy, adapt
from policies.base import MemorylessPolicy, Policy
from policies.embeddings.azema_yor import AzemaYor
from policies.embeddings.coin import markovian_coins
from policies.embeddings.target import Target
from policies.evaluation.drawdown import stages
from policies.grid import Grid, check_size
from policies.table import PolicyTable

PEAK_REACH = 256  # How far a policy that reads the peak is followed on a side that no rule closes.


class NotTabular(CasinoError):
    """The policy's chances of stopping cannot be written down state by state."""


def tabulate(
    policy: Any, scenario: str | Scenario = "table-limit", seed: int | None = None, *, normalizer: Any = None
) -> PolicyTable:
    """A table with the same exit law as `policy`: ours, a stable-baselines3 model or a function.

    Azéma–Yor becomes its memoryless form, which reads the peak and tosses other coins.
    """
    rules = get_scenario(scenario).rules
    policy = adapt(policy, rules, normalizer=normalizer)
    if isinstance(policy, MemorylessPolicy):
        table = table_of(policy, rules)
        return PolicyTable(table.grid, table.stop, seed)
    if isinstance(policy, Policy) and rules.deadline:
        return PolicyTable(*_averaged_over_memory(policy, rules), seed)
    if isinstance(policy, AzemaYor) and rules.is_bounded and not policy.mirror:
        return PolicyTable(*_coins_per_peak(policy, rules), seed)
    raise NotTabular(
        "this policy has no table here: Azéma–Yor needs a deadline or both table limits, "
        "its mirror image needs a deadline, and a bare predict() hides its probabilities"
    )


def table_of(policy: MemorylessPolicy, rules: HouseRules) -> PolicyTable:
    if isinstance(policy, PolicyTable) and policy.grid.rules == rules:
        return policy
    if "time" in policy.columns and not rules.deadline:
        raise CasinoError("the policy reads the time but the scenario has no deadline; use its own scenario")
    by_peak = "peak" in policy.columns
    grid = Grid(rules, PEAK_REACH if by_peak else SAFETY_CAP)
    free = grid.free_by_peak() if by_peak else grid.free
    stop, states = np.ones(free.shape), grid.states(free)
    stop[free] = policy.stop_probability(**states)
    if isinstance(policy, FunctionPolicy):
        # A function that tosses its own coins would be frozen into one arbitrary plan.
        nearest = np.argsort(np.abs(states["wealth"]) + states["time"] + states["peak"], kind="stable")[:32]
        asked = np.append(np.tile(nearest, 64), np.arange(min(free.sum(), 2**16)))
        again = policy.stop_probability(**{name: values[asked] for name, values in states.items()})
        if not np.array_equal(again, stop[free][asked], equal_nan=True):
            raise NotTabular(
                "the policy function gives different answers in one state; return the probability"
            )
    return PolicyTable(grid, stop)


def arrivals_with_memory(
    policy: Policy, rules: HouseRules
) -> Iterator[tuple[int, Array, Array, Array, Array]]:
    """For each time up to the deadline: wealth, peak, probability and chance of stopping of each state."""
    p = rules.win_probability
    states = np.array([[0, 0, *policy.first_memory]])
    mass: Array = np.ones(1)
    seen = 0
    for time in range((rules.deadline or 0) + 1):
        check_size(seen := seen + len(mass))
        wealth, peak = states[:, 0], states[:, 1]
        stop, memory = policy.decide(states[:, :1], tuple(states[:, 2:].T))
        stop = np.where(rules.ends(wealth, time), 1.0, stop)
        yield time, wealth, peak, mass, stop
        if not (going := stop < 1).any():
            return
        moves = [
            np.column_stack([wealth + step, np.maximum(peak, wealth + step), *memory])[going]
            for step in (1, -1)
        ]
        states, bets = np.concatenate(moves), (mass * (1 - stop))[going]
        shifted = states - states.min(axis=0)
        keys = np.ravel_multi_index(tuple(shifted.T), shifted.max(axis=0) + 1)
        _, first, merged = np.unique(keys, return_index=True, return_inverse=True)
        states, mass = states[first], np.bincount(merged, np.append(p * bets, (1 - p) * bets))


def _averaged_over_memory(policy: Policy, rules: HouseRules) -> tuple[Grid, Array]:
    grid = Grid(rules)
    arrivals, exits = np.zeros((2, *grid.free_by_peak().shape))
    for time, wealth, peak, mass, stop in arrivals_with_memory(policy, rules):
        where: Any = (np.minimum(peak, len(exits) - 1), time, wealth + grid.door)
        np.add.at(arrivals, where, mass)
        np.add.at(exits, where, mass * stop)
    return grid, np.divide(exits, arrivals, out=np.ones(exits.shape), where=arrivals > 0)


def _coins_per_peak(rule: AzemaYor, rules: HouseRules) -> tuple[Grid, Array]:
    """Under each peak, the Markovian coin for the law of how that peak ends."""
    grid, p = Grid(rules), rules.win_probability
    stop = np.ones(grid.free_by_peak().shape)
    stage = stages(rule.floors(len(stop) - 1, grid.wealth[0] - 1), p, rule.redraw, rules.max_loss)
    for peak, climb in enumerate(stage.climb):
        rows = stage.floors.peak == peak
        ends = np.bincount(stage.floors.level[rows] + grid.door, stage.exits[rows], len(grid.wealth))
        ends[grid.door + peak + 1] = climb
        target = Target(Distribution.from_arrays(grid.wealth - peak, ends), p, tolerance=1)
        stop[peak] = markovian_coins(target, grid.wealth - peak)
    return grid, stop
