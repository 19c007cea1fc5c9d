"""A distribution that is given as a function, cut down to a finite one."""

import math
from collections.abc import Callable

from casino_env.common.arrays import mend_rounding
from casino_env.common.checks import CasinoError, blamed_on

MAX_REACH = 2**20


def truncated(probability: Callable[[int], float], tolerance: float, mean: float | None) -> dict[int, float]:
    """The probabilities out to where at most `tolerance` is left, and that rest."""
    masses, rest = _listed(probability, tolerance)
    if mean is None:
        return {wealth: mass / (1 - rest) for wealth, mass in masses.items()}
    missing = mean - math.fsum(wealth * mass for wealth, mass in masses.items())
    if abs(missing) < 1e-13:
        return {wealth: mass / (1 - rest) for wealth, mass in masses.items()}
    if abs(missing) > 2 * MAX_REACH * rest:
        raise CasinoError(
            f"the distribution's mean is {mean - missing:.6g}, not {mean:g}; "
            "centre it or, if it has a heavy tail, use a larger tolerance"
        )
    # The rest goes to the two wealths around its own mean.
    below = math.floor(missing / rest)
    upper_share = missing / rest - below
    for wealth, share in ((below, 1 - upper_share), (below + 1, upper_share)):
        masses[wealth] = masses.get(wealth, 0.0) + share * rest
    return masses


def _listed(probability: Callable[[int], float], tolerance: float) -> tuple[dict[int, float], float]:
    masses: dict[int, float] = {}
    total, check_at = 0.0, 1
    for size in range(MAX_REACH + 1):
        for wealth in {size, -size}:
            with blamed_on(
                f"the distribution's function at wealth {wealth}", "return 0 where there is no probability"
            ):
                mass = mend_rounding(float(probability(wealth)))
            if not 0 <= mass <= 1:
                raise CasinoError(f"the probability of wealth {wealth} is {mass}; use a number from 0 to 1")
            if mass:
                masses[wealth] = mass
        if size == check_at:
            before, total = total, math.fsum(masses.values())
            check_at += size // 8 + 1
            if total > 1 + 1e-9 or (0 < total == before and size > 10_000):
                break
            if 1 - total <= tolerance:
                return masses, max(1 - total, 0.0)
    raise CasinoError(
        f"the probabilities out to wealth ±{size:,} sum to {total:.12g}; "
        "make them sum to 1, or use a larger tolerance"
    )
