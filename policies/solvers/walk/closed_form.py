"""The optimum for fair bets, power weighting and no ceiling, where any centred distribution can be embedded.

Two numbers fix the best distribution: the probability of losing, and the mean `depth` of a loss. Losses fall
on the two levels around that depth. Gains spend the same mean in closed form. docs/maths.md derives both.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from casino_env import CasinoError, Distribution, PowerTail, Preferences
from casino_env.common.arrays import Array, power_step
from policies.solvers.solution import NoOptimum

FARTHEST = 1e12  # The deepest stop-loss that is searched.
DEEPEST = 1e6  # The deepest that is returned.


class Gains(NamedTuple):
    value: Array
    per_mean: Array  # The derivatives of `value`.
    per_chance: Array
    sure: Array  # Tails up to this wealth use the whole probability of not losing.
    next_tail: Array


class Problem:
    def __init__(self, preferences: Preferences) -> None:
        self.tastes = preferences
        alpha, delta = preferences.alpha_gain, preferences.delta_gain
        if delta < 1:
            self.shape: PowerTail | None = PowerTail(1, 1, alpha, 1 / (1 - delta))
        else:
            self.shape = None

    def gains(self, mean: ArrayLike, probability: ArrayLike) -> Gains:
        """Return the best gains with this mean, whose tails are at most `probability`. Concave in both."""
        alpha, delta = self.tastes.alpha_gain, self.tastes.delta_gain
        mean = np.asarray(mean)
        probability = np.asarray(probability)
        if self.shape:
            overshoot: Any = self.shape.overshoot
        else:
            overshoot = np.ones_like
        few = np.full(mean.shape, -1.0)
        sure = np.ceil(mean / probability)
        while (sure - few > np.maximum(1, 1e-14 * sure)).any():
            middle = np.ceil((few + sure) / 2)
            enough = middle + overshoot(middle) >= mean / probability
            few = np.where(enough, few, middle)
            sure = np.where(enough, middle, sure)
        tail = np.maximum((mean - sure * probability) / overshoot(sure), 1e-305)
        step = power_step(sure + 1, alpha)
        value = probability**delta * sure**alpha + tail**delta * step * overshoot(sure)
        per_mean = step * delta * tail ** (delta - 1)
        return Gains(
            value, per_mean, delta * probability ** (delta - 1) * sure**alpha - sure * per_mean, sure, tail
        )

    def losses(self, depth: ArrayLike, losing: ArrayLike) -> Array:
        """λ y^δ (a^α + (d − a)^δ Δu(a + 1)), for depth d, level a = ⌊d⌋ and probability of losing y."""
        preferences, level = self.tastes, np.floor(depth)
        beyond = (depth - level) ** preferences.delta_loss * power_step(level + 1, preferences.alpha_loss)
        return (
            preferences.loss_aversion
            * np.asarray(losing) ** preferences.delta_loss
            * (level**preferences.alpha_loss + beyond)
        )

    def value(self, depth: ArrayLike, losing: ArrayLike) -> Array:
        """V for each pair of `depth` and `losing`: the gains have the mean that the losses have."""
        gains = self.gains(np.multiply(depth, losing), 1 - np.asarray(losing))
        return gains.value - self.losses(depth, losing)

    def bound(self, cells: Array) -> Array:
        """For cells of (depth, depth, losing, losing): a plane above the gains, less concave losses."""
        shallow, deep, rare, likely = cells
        losing = (rare + likely) / 2
        mean = np.sqrt(shallow * deep) * losing
        gains, preferences = self.gains(mean, 1 - losing), self.tastes
        depth, probability = cells[[0, 0, 1, 1]], cells[[2, 3, 2, 3]]
        plane = (
            gains.value
            + gains.per_mean * (depth * probability - mean)
            - gains.per_chance * (probability - losing)
        )
        # Losses are concave between two levels. Across levels they exceed this concave function.
        ratio = preferences.alpha_loss / preferences.delta_loss
        tangent = shallow**ratio * (1 + ratio * (depth / shallow - 1))
        minorant = preferences.loss_aversion * (probability * tangent) ** preferences.delta_loss
        losses = np.where(deep <= np.floor(shallow) + 1, self.losses(depth, probability), minorant)
        return (plane - losses).max(axis=0)

    def search(self, shallow: float, deep: float, gap: float) -> tuple[float, float, float]:
        """Return the best depth and probability of losing, and an upper bound, by bisecting cells."""
        cells = np.array([[shallow], [deep], [0.0], [1.0]])
        # Even a first bet that is far too rare to affect the gap counts.
        losing = np.geomspace(1e-280, 0.5, 1000)
        depth = np.full(1000, shallow)
        best = 0.0
        bound = 0.0
        point = (shallow, 0.0)
        while cells.size:
            values = self.value(depth, losing)
            if values.max() > best:
                best = values.max()
                point = (depth[values.argmax()], losing[values.argmax()])
            bounds = self.bound(cells)
            live = (
                (bounds > best + gap * max(1, best))
                & (cells[3] > 1e-280)
                & (cells[2] < 1 - 1e-14)
                & (len(bounds) < 2e5)
            )
            bound = max(bound, bounds[~live].max(initial=0))
            cells = _bisect(cells[:, live])
            depth, losing = cells[0], (cells[2] + cells[3]) / 2
        return float(point[0]), float(point[1]), float(bound)

    def polish(self, depth: float, losing: float, shallow: float, deep: float) -> tuple[float, float]:
        """Solve the first-order conditions near a point, on a level and between two."""
        preferences, level = self.tastes, math.floor(depth)

        def best_chance(depth: float) -> float:
            def slope(log_losing: float) -> float:
                y = math.exp(log_losing)
                gains = self.gains(depth * y, 1 - y)
                return float(
                    y * (depth * gains.per_mean - gains.per_chance)
                    - preferences.delta_loss * self.losses(depth, y)
                )

            return math.exp(_climb(slope, math.log(losing), -690, -1e-15))

        def slope(depth: float) -> float:
            y, delta = best_chance(depth), preferences.delta_loss
            cost = (
                preferences.loss_aversion
                * y**delta
                * delta
                * (depth - level) ** (delta - 1)
                * power_step(level + 1, preferences.alpha_loss)
            )
            return float(y * self.gains(depth * y, 1 - y).per_mean - cost)

        depths = [float(level), level + 1.0]
        if level + 1e-6 < depth:
            depths.append(_climb(slope, depth, level + 1e-6, level + 1))
        points = [(d, best_chance(d)) for d in depths if shallow <= d <= deep] + [(depth, losing)]
        values = np.array([float(self.value(*point)) for point in points])
        return points[int(np.argmax(values >= values.max() - 1e-12 * abs(values.max())))]

    def law(self, depth: float, losing: float) -> Distribution:
        gains = self.gains(depth * losing, 1 - losing)
        level = math.floor(depth)
        sure = int(gains.sure)
        tail = float(gains.next_tail)
        masses = {
            -level - 1: losing * (depth - level),
            -level: losing * (level + 1 - depth),
            sure: max(1 - losing - tail, 0),
        }
        if self.shape is None:
            return Distribution(masses | {sure + 1: tail})
        return Distribution(
            masses, gain_tail=PowerTail(sure + 1, tail, self.shape.alpha, self.shape.exponent)
        )


def best_centred_law(
    preferences: Preferences, max_loss: int | None, gap: float
) -> tuple[Distribution, float]:
    """Return the optimal distribution and an upper bound.

    It needs a finite value of gains, and α₋ ≥ δ₋ with a loss limit.
    """
    tastes, problem = preferences, Problem(preferences)
    fix = "set max_loss, or a deadline"
    if not max_loss and tastes.alpha_loss < tastes.delta_loss:
        raise NoOptimum(
            "the value is infinite: "
            f"with alpha_loss < delta_loss, ever rarer and deeper losses cost ever less; {fix}"
        )
    # With α₋ = δ₋ a loss costs the same at any depth, and depth leaves more room for gains.
    indifferent = not max_loss and tastes.alpha_loss == tastes.delta_loss
    span = (FARTHEST if indifferent else 1.0, float(max_loss or FARTHEST))
    depth, losing, bound = problem.search(*span, min(gap, 1e-9))
    if not max_loss and (
        tastes.alpha_gain > tastes.alpha_loss
        or (tastes.alpha_gain == tastes.alpha_loss and depth * losing > 1e7)
    ):
        raise NoOptimum(
            f"the value is infinite: scaling a strategy up adds more to its gains than to its losses; {fix}"
        )
    if losing == 0 or problem.value(depth, losing) <= 1e-12 * problem.losses(depth, losing):
        return Distribution({0: 1}), bound
    if depth * losing < DEEPEST:
        depth, losing = problem.polish(depth, losing, *span)
    if indifferent and (mean := depth * losing) < DEEPEST:
        gains = problem.gains(mean, 1)
        if gains.sure > 0 or gains.next_tail > 1 - 1e-9:
            supremum = float(gains.value - tastes.loss_aversion * mean**tastes.delta_loss)
            raise NoOptimum(
                f"the value {supremum:.9g} is approached but not attained: with alpha_loss = delta_loss, "
                f"a deeper stop-loss is always a little better; {fix}",
                supremum,
            )
        depth = math.ceil(mean / (1 - gains.next_tail))
        losing = mean / depth
    if max(depth, depth * losing / (1 - losing)) > DEEPEST:
        raise CasinoError(f"the best strategy plays beyond wealth ±{DEEPEST:,.0f}, which is the limit; {fix}")
    return problem.law(depth, losing), bound


def _bisect(cells: Array) -> Array:
    """Halve each cell along its relatively longer side. Depths are cut at whole levels first."""
    shallow, deep, rare, likely = cells
    by_depth = (deep - shallow) / deep > np.minimum((likely - rare) / np.minimum(likely, 1 - rare), 0.5)
    depth = np.where(
        deep - shallow > 1,
        np.clip(np.round(np.sqrt(shallow * deep)), shallow + 1, deep - 1),
        (shallow + deep) / 2,
    )
    losing = (rare + likely) / 2
    first = [shallow, np.where(by_depth, depth, deep), rare, np.where(by_depth, likely, losing)]
    second = [np.where(by_depth, depth, shallow), deep, np.where(by_depth, rare, losing), likely]
    return np.concatenate([first, second], axis=1)


def _climb(slope: Callable[[float], float], start: float, low: float, high: float) -> float:
    """Go uphill from `start` to where the slope changes sign, or to the end of the interval."""
    step = math.copysign(1e-4, slope(start))
    while (end := min(max(start + step, low), high)) != start:
        if slope(end) * step <= 0:
            return float(brentq(slope, start, end, xtol=1e-15))
        start, step = end, 4 * step
    return start
