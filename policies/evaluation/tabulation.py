"""Any policy whose probabilities can be read, as a table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from casino_env import CasinoError, Distribution, HouseRules, Scenario
from casino_env.arrays import Array
from casino_env.grid import Grid, TooManyStates, check_size
from casino_env.rules import SAFETY_CAP
from policies.adapters.function import FunctionPolicy
from policies.adapters.generators import seeded_globals
from policies.adapters.outsider import Outsider
from policies.adapters.subject import prepare
from policies.base import MemorylessPolicy, NotTabular, Policy
from policies.embeddings.azema_yor import AzemaYor
from policies.embeddings.coin import markovian_coins
from policies.embeddings.target import Target
from policies.evaluation.drawdown import stages
from policies.evaluation.far import far_nodes
from policies.table import Far, PolicyTable

PEAK_REACH = 256  # How far a policy that reads the peak is followed on a side that no rule closes.


def tabulate(
    policy: Any,
    scenario: str | Scenario | None = None,
    seed: int | None = None,
    *,
    env: Any = None,
    observation: str | None = None,
    normalizer: Any = None,
    deterministic: bool | None = None,
) -> PolicyTable:
    """A table with the same exit law as `policy`. The arguments are those of `evaluate`.

    Azéma–Yor becomes its memoryless form, which reads the peak and tosses other coins.
    """
    subject = prepare(
        policy, scenario, env=env, observation=observation, normalizer=normalizer, deterministic=deterministic
    )
    policy, rules = subject.policy, subject.scenario.rules
    if isinstance(policy, MemorylessPolicy):
        try:
            with seeded_globals(0):
                table = table_of(policy, rules)
                unmatched = unmatched_probability(policy, table)
        except NotTabular as error:
            raise NotTabular(f"this policy has no table: {error}; evaluate can simulate it") from None
        result = PolicyTable(table.grid, table.stop, seed, table.far)
        if isinstance(policy, Outsider):
            result.assumptions = {"actions": policy.description(was_read=True), **subject.assumptions}
            result.assumptions |= unmatched_assumption(unmatched)
        else:
            result.assumptions = dict(policy.assumptions)
        return result
    if rules.deadline:
        return PolicyTable(*_averaged_over_memory(policy, rules), seed)
    if isinstance(policy, AzemaYor) and rules.is_bounded and not policy.mirror:
        return PolicyTable(*_coins_per_peak(policy, rules), seed)
    raise NotTabular(
        "this policy has no table here: Azéma–Yor needs a deadline or both table limits, "
        "and its mirror image needs a deadline"
    )


def table_if_any(policy: Any, scenario: Scenario, **reading: Any) -> PolicyTable | None:
    try:
        return tabulate(policy, scenario, **reading)
    except (NotTabular, TooManyStates):
        return None


def table_of(policy: MemorylessPolicy, rules: HouseRules) -> PolicyTable:
    if isinstance(policy, PolicyTable) and policy.grid.rules == rules:
        return policy
    if "time" in policy.columns and not rules.deadline:
        raise CasinoError("the policy reads the time but the scenario has no deadline; use its own scenario")
    by_peak = "peak" in policy.columns
    grid = Grid(rules, min(PEAK_REACH if by_peak else SAFETY_CAP, policy.reach or SAFETY_CAP))
    free = grid.free_by_peak() if by_peak else grid.free
    stop = np.ones(free.shape)
    states = grid.states(free)
    stop[free] = policy.stop_probability(**states)
    if isinstance(policy, FunctionPolicy):
        # A function that tosses its own coins would be frozen into one arbitrary plan.
        nearest = np.argsort(np.abs(states["wealth"]) + states["time"] + states["peak"], kind="stable")[:32]
        asked = np.append(np.tile(nearest, 64), np.arange(min(free.sum(), 2**16)))
        again = policy.stop_probability(**{name: values[asked] for name, values in states.items()})
        if not np.array_equal(again, stop[free][asked], equal_nan=True):
            raise NotTabular("its function gives different answers in one state, and not the probability")
    table = PolicyTable(grid, stop)
    if by_peak or rules.is_bounded or policy.reach:
        return table
    return PolicyTable(grid, stop, far=_far_part(policy, table))


def unmatched_probability(policy: Policy, table: PolicyTable) -> float:
    """For a dict of Q-values, the probability that play reaches a state that is not among its keys."""
    if not (isinstance(policy, Outsider) and policy.is_dict):
        return 0.0
    free = table.grid.free_by_peak() if table.by_peak else table.grid.free
    lacking = np.zeros(free.shape, dtype=bool)
    lacking[free] = policy.lacks(**table.grid.states(free))
    return float(table.grid.arrivals(np.where(lacking, 1.0, table.stop))[lacking].sum())


def unmatched_assumption(probability: float | None) -> dict[str, str]:
    """The entry of a result's assumptions for that probability, if it is above 0."""
    if not probability:
        return {}
    return {
        "unmatched": "the Q-table's default holds in the states that it lacks, which play reaches with "
        f"probability {probability:.3g} (if that is a surprise, check how its keys were made)"
    }


def _far_part(policy: MemorylessPolicy, table: PolicyTable) -> Far | None:
    """The policy beyond each open edge that it reaches. None if there is none, or it is undefined there."""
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
    return Far(wealth, stop) if ((stop >= 0) & (stop <= 1)).all() else None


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
        states = states[first]
        mass = np.bincount(merged, np.append(p * bets, (1 - p) * bets))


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
