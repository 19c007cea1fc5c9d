"""What playing a policy leads to, before anyone judges it."""

from dataclasses import dataclass

from casino_env import Distribution
from casino_env.common.arrays import Array


@dataclass(frozen=True)
class Outcome:
    """An unfinished episode counts as an exit at the wealth where it was cut off."""

    exit_law: Distribution
    peak_tail: Array  # P(peak ≥ n) for n = 0, 1, …
    expected_bets: float | None
    expected_tosses: float | None
    unfinished: float = 0.0
    episodes: int | None = None  # None if exact
    bets_error: float | None = None  # The standard error of a simulated `expected_bets`.
    method: str = "exact"  # As in `Evaluation`.
    value: float | None = None  # The limit of V, where `exit_law` ends too early to give it.
    bracket: tuple[float, float] | None = None  # Of V, where a cut matters.
    leans_on_credit: bool = False
    far_states: bool = False  # Whether it rests on a sample of the states beyond the table.
    underflow: bool = False  # Whether probabilities too small for a float may hide some of the value.
