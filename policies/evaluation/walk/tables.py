"""Stopping rules as tables."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casino_env import CasinoError, Distribution, HouseRules
from casino_env.common.arrays import Array
from casino_env.envs.config import observed
from casino_env.walk.grid import Grid
from casino_env.walk.rules import SAFETY_CAP
from policies.embeddings.azema_yor import AzemaYor
from policies.embeddings.coin import markovian_coins
from policies.embeddings.target import Target
from policies.evaluation.walk.exact import arrivals_with_memory, has_closed_form, stages
from policies.evaluation.walk.far_states import far_nodes
from policies.reading.base import Reading, unmatched_assumption
from policies.tables.base import FunctionPolicy, MemorylessPolicy, NotTabular, Policy
from policies.tables.stops import Far, PolicyTable

PEAK_REACH = 256  # How far a policy that reads the peak is followed on a side that no rule closes.


class Stops(MemorylessPolicy):
    """A user's policy as a stopping rule."""

    def __init__(self, policy: Reading, rules: HouseRules) -> None:
        self._policy, self.assumptions, self.reach = policy, policy.assumptions, policy.reach
        self._hides_time = "time" in policy.columns and not rules.deadline
        self.columns = observed(rules, "drawdown" if "peak" in policy.columns else "wealth")

    def stop_probability(self, wealth: ArrayLike, time: ArrayLike = 0, peak: ArrayLike = 0) -> Array:
        if self._hides_time:  # A late time is read and real play is early, so any effect of the time shows.
            time = np.abs(wealth) + SAFETY_CAP
        return self._policy.probabilities_at(np.stack(np.broadcast_arrays(wealth, time, peak)))[:, 0]

    def lacks(self, wealth: Array, time: Array, peak: Array) -> Array | None:
        return self._policy.lacks(np.stack([wealth, time, peak]))


def exact_form(policy: Policy, rules: HouseRules) -> Policy:
    """Return the policy as `exact_outcome` takes it: a table, unless it has a memory or a closed form."""
    if isinstance(policy, MemorylessPolicy) and not has_closed_form(policy, rules):
        return table_of(policy, rules)
    return policy


def table_of(policy: Policy, rules: HouseRules) -> PolicyTable:
    if isinstance(policy, PolicyTable) and policy.grid.rules == rules:
        return policy
    if isinstance(policy, MemorylessPolicy):
        if "time" in policy.columns and not rules.deadline:
            raise CasinoError(
                "the policy reads the time but the scenario has no deadline; use its own scenario"
            )
        return read_table(policy, rules)
    if rules.deadline:
        return PolicyTable(*_averaged_over_memory(policy, rules))
    if isinstance(policy, AzemaYor) and rules.is_bounded and not policy.mirror:
        return PolicyTable(*_coins_per_peak(policy, rules))
    raise NotTabular("Azéma–Yor needs a deadline or both table limits, and its mirror image needs a deadline")


def table_of_rule(rule: Callable[..., Any], rules: HouseRules) -> PolicyTable:
    """For a function of our own, which keeps no memory and so needs no real play."""
    return read_table(FunctionPolicy(rule, rules), rules)


def read_table(policy: MemorylessPolicy, rules: HouseRules) -> PolicyTable:
    by_peak = "peak" in policy.columns
    grid = Grid(rules, min(PEAK_REACH if by_peak else SAFETY_CAP, policy.reach or SAFETY_CAP))
    if by_peak:
        free = grid.free_by_peak()
    else:
        free = grid.free
    stop = np.ones(free.shape)
    states = grid.states(free)
    stop[free] = policy.stop_probability(**states)
    table = PolicyTable(grid, stop)
    if not (by_peak or rules.is_bounded or policy.reach):
        table = PolicyTable(grid, stop, far=_far_part(policy, table))
    table.assumptions = dict(policy.assumptions)
    lacks = policy.lacks(**states)
    if lacks is not None:
        table.unmatched = _reach_probability(table, free, lacks)
    if table.unmatched:
        table.assumptions |= unmatched_assumption(table.unmatched)
    return table


def _reach_probability(table: PolicyTable, free: Array, chosen: Array) -> float:
    """Return the probability that play reaches any of the `chosen` ones among the `free` states."""
    mask = np.zeros(free.shape, dtype=bool)
    mask[free] = chosen
    return float(table.grid.arrivals(np.where(mask, 1.0, table.stop))[mask].sum())


def _far_part(policy: MemorylessPolicy, table: PolicyTable) -> Far | None:
    """Return the policy beyond each open edge that it reaches.

    None if there is none, or it is undefined there.
    """
    nodes = far_nodes(SAFETY_CAP)
    reached = table.reached_edges
    sides = [side for side, wanted in zip((-nodes[::-1], nodes), reached, strict=True) if wanted]
    if not sides:
        return None
    wealth = np.concatenate(sides)
    try:
        with np.errstate(all="ignore"):
            stop = policy.stop_probability(wealth)
    except CasinoError:
        return None
    if ((stop >= 0) & (stop <= 1)).all():
        return Far(wealth, stop)
    return None


def _averaged_over_memory(policy: Policy, rules: HouseRules) -> tuple[Grid, Array]:
    grid = Grid(rules)
    arrivals, exits = np.zeros((2, *grid.free_by_peak().shape))
    for time, wealth, peak, mass, stop in arrivals_with_memory(policy, rules):
        where: Any = (np.minimum(peak, len(exits) - 1), time, wealth + grid.origin)
        np.add.at(arrivals, where, mass)
        np.add.at(exits, where, mass * stop)
    return grid, np.divide(exits, arrivals, out=np.ones(exits.shape), where=arrivals > 0)


def _coins_per_peak(rule: AzemaYor, rules: HouseRules) -> tuple[Grid, Array]:
    """Under each peak, the Markovian coin for the distribution of how that peak ends."""
    grid, p = Grid(rules), rules.win_probability
    stop = np.ones(grid.free_by_peak().shape)
    stage = stages(rule.floors(len(stop) - 1, grid.wealth[0] - 1), p, rule.redraw, rules.max_loss)
    for peak, climb in enumerate(stage.climb):
        rows = stage.floors.peak == peak
        ends = np.bincount(stage.floors.level[rows] + grid.origin, stage.exits[rows], len(grid.wealth))
        ends[grid.origin + peak + 1] = climb
        target = Target(Distribution.from_arrays(grid.wealth - peak, ends), p, tolerance=1)
        stop[peak] = markovian_coins(target, grid.wealth - peak)
    return grid, stop
