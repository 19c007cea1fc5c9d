"""Large penalties, by which users forbid actions. Left in a game, they would set its units and its bounds."""

import math
from dataclasses import replace

import numpy as np

from casino_env.common.arrays import Array
from casino_env.cpt.measures import Cvar, Mean, MeanCvar, Measure, Tilt, Wang
from casino_env.finite.dynamics import MAX_HORIZON
from casino_env.finite.induction import MAX_SIZE, best_actions, extent
from casino_env.finite.process import Process
from casino_env.finite.world import Finite

LARGE = 2.0  # A penalty is large if it is this many times the size of the totals.


def size_of_totals(process: Process) -> float:
    """Return the size of the totals of good play: that of the highest one, or of the highest mean."""
    highest = extent(process, None, True).bounds[1]
    return max(abs(highest), abs(best_actions(process, 0)[0]))


def drop_penalties(world: Finite, measure: Measure | None) -> Finite:
    """Return the game without the actions that have a large penalty and can never be best.

    Every objective rises with the total. So an action is needless if, at every time, its best case is below
    what the state guarantees. If the objective never prefers a risk to its mean, the action's mean may
    stand for its best case.
    """
    dynamics = world.dynamics
    margin = LARGE * size_of_totals(world)
    is_penalty = dynamics.reward < -margin
    if not is_penalty.any():
        return world

    least, most = _shortfalls(world, _is_averse(measure))
    is_needless = (least > 0) & (most > margin)
    is_reached = dynamics.reached_from(world.start > 0, dynamics.allowed)
    if is_needless.any() or not is_reached[dynamics.source[is_penalty]].all():
        # The largest penalty may have hidden a smaller one.
        return drop_penalties(world.only(dynamics.allowed & ~is_needless), measure)
    return world


def _is_averse(measure: Measure | None) -> bool:
    if isinstance(measure, Tilt):
        return measure.aversion >= 0
    if isinstance(measure, Wang):
        return measure.shift <= 0
    return isinstance(measure, (Cvar, MeanCvar, Mean))


def _shortfalls(world: Finite, by_the_mean: bool) -> tuple[Array, Array]:
    """Return the least and the most by which each action ever falls short of what its state guarantees."""
    dynamics = world.dynamics
    pairs = np.flatnonzero(dynamics.allowed)
    firsts = dynamics.first[pairs]
    owners = pairs // len(dynamics.actions)

    def best_of(by_pair: Array) -> Array:
        values = np.full(len(dynamics.states) + 1, -np.inf)
        np.maximum.at(values, owners, by_pair)
        return np.where(values > -np.inf, values, 0)

    # Values are counted from their own time. Endless play begins with bounds on all that follows the cut.
    floor, ceiling = world.rest(0) * world.is_endless
    guaranteed = np.append(np.full(len(dynamics.states), floor), 0.0)
    hoped = np.append(np.full(len(dynamics.states), ceiling), 0.0)
    least = np.full(len(pairs), np.inf)
    most = np.full(len(pairs), -np.inf)
    for _ in range(world.steps):
        worst = np.minimum.reduceat(dynamics.reward + world.discount * guaranteed[dynamics.onward], firsts)
        hopes = dynamics.reward + world.discount * hoped[dynamics.onward]
        if by_the_mean:
            best = np.add.reduceat(dynamics.probability * hopes, firsts)
        else:
            best = np.maximum.reduceat(hopes, firsts)
        guaranteed = best_of(worst)
        hoped = best_of(best)
        shortfall = guaranteed[owners] - np.maximum(best, worst)  # Rounding may put a mean below its worst.
        least = np.minimum(least, shortfall)
        most = np.maximum(most, shortfall)

    found = np.zeros((2, dynamics.allowed.size))
    if world.is_endless:  # Every time is like the first.
        found[:, pairs] = shortfall
    else:
        found[:, pairs] = least, most
    return found[0].reshape(dynamics.allowed.shape), found[1].reshape(dynamics.allowed.shape)


def deepen(world: Finite) -> Finite:
    """Return an endless game with its cut so late that the largest penalty after it no longer matters."""
    if not world.is_endless:
        return world
    ratio = -world.rest(0)[0] / (size_of_totals(world) or math.inf)
    if ratio <= LARGE:
        return world
    steps = world.steps + math.ceil(math.log(1 / ratio, world.discount))
    affordable = min(MAX_HORIZON, MAX_SIZE // len(world.dynamics.reward))
    return replace(world, steps=min(steps, affordable))
