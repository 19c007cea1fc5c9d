"""What a solver returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from casino_env import CasinoError, Distribution
from casino_env.common.arrays import Array
from casino_env.problem import Problem, problem_lines, world_of
from policies.tables.actions import GameTable
from policies.tables.base import MemorylessPolicy, described
from policies.tables.thresholds import risk_neutral_table

ROUNDING = 1e-10  # Of a value.
LEVELS = (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99)


@dataclass(frozen=True)
class Solution:
    """A strategy and its value, as `solve` returns them. Print it for a summary.

    Attributes:
        value: The CPT value of `policy`, judged from the initial state.
        upper_bound: No strategy is worth more. With `coins=False`, it covers the deterministic policies that
            read only time and wealth. With fair bets and no house rules, it leaves out the strategies that
            rely on unlimited credit. It is None for a naive or a sophisticated gambler.
        exit_law: The distribution of the exit wealth under `policy`. In a game it is that of the total, and
            is a `Lottery` unless all totals are whole numbers.
        policy: The strategy, with the methods `predict` and `stop_probability`. In a game it is a
            `GameTable`.
        note: What else to know, such as why the gap is still open, or None.
        peak_law: The distribution of the peak if that is valued, or None.
        risk_neutral_value: In a game, what a policy with the highest mean total is worth under these
            preferences. Among equally good actions, that policy takes the first. Like `value`, it is a lower
            bound if the method is "bounded".
        problem: The scenario or the game that it solves.
        method: "exact", or "bounded" in a game with a discount or with too many totals. Then `value` is a
            proved lower bound for `policy`, and `note` says how `exit_law` was made.
        gambler: The gambler who was solved for, as `solve` takes it.
        coins: Whether random choices were allowed.
    """

    value: float
    upper_bound: float | None
    exit_law: Any  # A Distribution, or a Lottery.
    policy: MemorylessPolicy | GameTable
    note: str | None = None
    peak_law: Distribution | None = None  # The distribution of the peak, if that is valued.
    risk_neutral_value: float | None = None
    problem: Problem | None = field(default=None, repr=False, compare=False)
    method: str = "exact"
    gambler: str = "precommitted"
    coins: bool = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.policy.problem = self.problem  # A policy that was pickled before 2.0 lacks it.

    @property
    def gap(self) -> float | None:
        """How much better another strategy could be: `upper_bound` minus `value`, or None with no bound."""
        if self.upper_bound is None:
            return None
        return self.upper_bound - self.value

    def __str__(self) -> str:
        if self.problem:
            lines = [*problem_lines(self.problem)]
        else:
            lines = []
        if self.gambler != "precommitted" or not self.coins:
            lines.append(f"Gambler: {self.gambler}, {'with' if self.coins else 'with no'} random choices.")
        lines += [f"{'value' if self.method == 'exact' else 'at least':<13}{self.value:.10g}"]
        if self.upper_bound is not None:
            lines.append(f"upper bound  {self.upper_bound:.10g}")
        if self.risk_neutral_value is not None:
            at_least = "at least "
            if self.method == "exact":
                at_least = ""
            lines.append(f"The risk-neutral optimum is worth {at_least}{self.risk_neutral_value:.10g}.")
        law = self.exit_law
        listed = sorted(sorted(law.to_dict(20).items(), key=lambda entry: -entry[1])[:25])
        heading = f"{world_of(self.problem).outcome_name if self.problem else 'outcome':>11}  probability"
        lines += ["", heading, *(f"{wealth:>11.10g}  {mass:.7g}" for wealth, mass in listed)]
        if not law.is_finite or len(listed) < len(law.atoms()[0]):
            rest = max(1 - sum(mass for _, mass in listed), 0)
            lines.append(f"  elsewhere  {rest:.7g}{'' if law.is_finite else ', without end'}")
        if sum(mass for _, mass in listed) < 0.5 or (self.method == "bounded" and len(listed) > 10):
            # The likeliest outcomes say little.
            outcomes, masses = law.atoms()
            quantiles = (f"{outcomes[masses.cumsum().searchsorted(p)]:>11.5g}  {p:g}" for p in LEVELS)
            lines[-len(listed) - 2 :] = [heading + " of so much or less", *quantiles]
        if self.peak_law:
            peaks = list(self.peak_law.to_dict().items())[:25]
            lines += ["", "       peak  probability", *(f"{peak:>11}  {mass:.7g}" for peak, mass in peaks)]
        if self.problem:
            lines += ["", "What it does in its most visited states:", *self._choices(self.problem)]
        return "\n".join([*lines, "", self.note] if self.note else lines)

    def _choices(self, problem: Any) -> list[str]:
        world, policy = world_of(problem), self.policy
        if not isinstance(policy, MemorylessPolicy):
            return described(
                world, policy._sure_probabilities, risk_neutral_table(problem)._sure_probabilities
            )

        def ask(positions: Array) -> Array:
            stop = policy.stop_probability(*positions)
            return np.column_stack([stop, 1 - stop])

        # At fair odds every policy has the same mean.
        drift = problem.rules.win_probability - 0.5

        def neutral(positions: Any) -> Any:
            return np.eye(2)[int(drift > 0)]

        return described(world, ask, neutral if drift else None, bool(problem.preferences.peak_weight))


def check_bound(value: float, bound: float, size: float = 0) -> None:
    """Raise an error if a value exceeds its upper bound by more than rounding.

    `size` is that of the terms that were added up, where they may be far larger than the value.
    """
    if value - bound > ROUNDING * max(abs(bound), size):
        raise RuntimeError(
            f"the value {value!r} exceeds its upper bound {bound!r}. This is a fault in casino-env, and not "
            "in your input; please report it with the problem that you gave"
        )


def size_of_values(solution: Solution) -> float:
    """Return the largest size that the value of a sure outcome of the solution has."""
    if solution.problem is None:
        return 1.0
    outcomes = solution.exit_law.atoms()[0]
    return float(np.abs(solution.problem.preferences.sure_value(outcomes[[0, -1]])).max())


class NoOptimum(CasinoError):
    """The error that `solve` raises where no strategy is best.

    Args:
        message: Why there is none, and which house rule would give one.
        supremum: The value that strategies can approach. It may be infinite.
    """

    def __init__(self, message: str, supremum: float = float("inf")) -> None:
        super().__init__(message)
        self.supremum = supremum


Optimum = Solution | NoOptimum
