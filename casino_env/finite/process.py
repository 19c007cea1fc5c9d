"""A table with its start, its horizon and its discount: all that decides which totals play can have."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from casino_env.common.arrays import Array
from casino_env.finite.dynamics import Dynamics

FLOAT_ERROR = 1e-13  # Of the largest total. A discounted game's bounds allow this much for arithmetic.


@dataclass(frozen=True)
class Process:
    """Totals are whole numbers of 1 / `per_unit`. An endless one is cut off after `steps`."""

    dynamics: Dynamics
    packed_start: bytes
    steps: int
    discount: float = 1.0
    is_endless: bool = False

    @cached_property
    def start(self) -> Array:
        return np.frombuffer(self.packed_start)

    @cached_property
    def factors(self) -> Array:
        return self.discount ** np.arange(self.steps)

    @cached_property
    def fineness(self) -> Array:
        """By how much `rounded` divides its unit at each time. The root of the discount costs least work."""
        halvings = np.arange(self.steps) * min(-math.log2(self.discount) / 2, 1)
        return 2.0 ** np.minimum(halvings, 40).astype(int)

    @cached_property
    def per_unit(self) -> float:
        if self.discount == 1:
            return self.dynamics.per_unit
        return 2.0 ** (50 - math.ceil(math.log2(max(*np.abs(self.rest(0)), 1e-200))))

    def units_at(self, entries: Any, time: Any) -> Any:
        """Return what these transitions add to the total."""
        if self.discount == 1:
            return self.dynamics.units[entries]
        return np.rint(self.dynamics.reward[entries] * self.factors[time] * self.per_unit).astype(np.int64)

    @cached_property
    def table(self) -> tuple[Array, ...]:
        """As `kernels.advance` takes it."""
        names = ("first", "probability", "target", "units", "ends", "taken", "reward")
        if self.discount < 1:
            scales = self.factors * self.per_unit
        else:
            scales = np.zeros(0)
        return *(getattr(self.dynamics, name) for name in names), scales

    def rest(self, time: int) -> Array:
        """Return the least and the most that all the steps from this time on can add."""
        after_the_cut = 0.0
        if self.is_endless:
            after_the_cut = self.discount**self.steps / (1 - self.discount)
        rewards = np.array([min(self.dynamics.reward.min(), 0), max(self.dynamics.reward.max(), 0)])
        return rewards * (self.factors[time:].sum() + after_the_cut)

    def slack(self, longest: int, played: "Process | None" = None) -> Array:
        """Return the least and the most by which a true total exceeds ours, if no episode is longer than
        this.

        `played` is the part of the process that a policy keeps to.
        """
        error = longest * self.dynamics.error
        if self.discount < 1:
            error = longest / self.per_unit + FLOAT_ERROR * np.abs(self.rest(0)).max()
        slack = np.array([-error, error])
        if longest == self.steps:
            slack += (played or self).rest(self.steps)
        return slack

    def only(self, is_taken: Array) -> Self:
        """Return the part that play can reach with the marked actions of each state.

        Units and allowances follow the largest reward. So they are much finer in a part with no penalty.
        """
        is_reached = self.dynamics.reached_from(self.start > 0, is_taken)
        return replace(self, dynamics=self.dynamics.only(is_taken & is_reached[:, None]))

    def played_with(self, is_taken: Array) -> Self:
        """Return the part that a policy keeps to, from the actions that it ever takes in each state.

        Endless play may later get to a state in which the policy has no choice. There it may take any action.
        """
        if self.is_endless:
            is_taken = is_taken | ~is_taken.any(axis=1, keepdims=True)
        return self.only(is_taken)
