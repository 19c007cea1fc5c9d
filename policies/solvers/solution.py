"""What a solver returns."""

from dataclasses import dataclass

from casino_env import CasinoError, Distribution
from policies.base import MemorylessPolicy


@dataclass(frozen=True)
class Solution:
    """A playable policy, and its exact value to the gambler at the door.

    No pre-committed strategy is worth more than `upper_bound`; without coins, no plan that reads
    only time and wealth is. With fair bets and no house rules it leaves out the strategies that
    lean on unlimited credit. It is None for gamblers who do not commit.
    """

    value: float
    upper_bound: float | None
    exit_law: Distribution
    policy: MemorylessPolicy
    note: str | None = None
    peak_law: Distribution | None = None  # The distribution of the peak, if that is valued.

    @property
    def gap(self) -> float | None:
        return None if self.upper_bound is None else self.upper_bound - self.value

    def __str__(self) -> str:
        lines = [f"value        {self.value:.10g}"]
        if self.upper_bound is not None:
            lines.append(f"upper bound  {self.upper_bound:.10g}")
        law = self.exit_law
        listed = sorted(sorted(law.to_dict(20).items(), key=lambda entry: -entry[1])[:25])
        lines += ["", "exit wealth  probability", *(f"{wealth:>11}  {mass:.7g}" for wealth, mass in listed)]
        if not law.is_finite or len(listed) < len(law.support()):
            rest = max(1 - sum(mass for _, mass in listed), 0)
            lines.append(f"  elsewhere  {rest:.7g}{', without end' * (not law.is_finite)}")
        if self.peak_law:
            peaks = list(self.peak_law.to_dict().items())[:25]
            lines += ["", "       peak  probability", *(f"{peak:>11}  {mass:.7g}" for peak, mass in peaks)]
        return "\n".join([*lines, self.note] if self.note else lines)


class NoOptimum(CasinoError):
    """No strategy is best. Values come as close as one likes to `supremum`, which may be infinite."""

    def __init__(self, message: str, supremum: float = float("inf")) -> None:
        super().__init__(message)
        self.supremum = supremum


Optimum = Solution | NoOptimum
