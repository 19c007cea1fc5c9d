"""Law files, and the repair of a law that was rounded."""

import warnings
from pathlib import Path

import numpy as np

from casino_env import CasinoError, Distribution
from casino_env.distribution import TOLERANCE
from experiments.files.code import load_function, split_reference
from experiments.files.tables import Layout, read_table
from policies.services import fault_of, nearest_reachable

LAW = Layout("probability", json_key="exit_law")
MAX_REPAIR = 0.05  # The total of the changes in probability that can pass for rounding.


class Repaired(UserWarning):
    """Says what a repair changed."""


def read_law(
    path: str | Path, *, win_probability: float | None = None, repair: bool = False, tolerance: float = 1e-12
) -> Distribution:
    """The law in a CSV or JSON file. With `win_probability`, bets of those odds must be able to reach it.

    `repair=True` mends a sum or a mean that rounding has spoilt, and tells what changed in a warning.
    A Python file gives the law as its function `probability(wealth)`, which is cut within `tolerance`.
    """
    if reference := split_reference(str(path)):
        function = load_function(*reference, usual=("probability",))
        return Distribution.from_function(function, tolerance, mean=0 if win_probability == 0.5 else None)
    columns = read_table(Path(path), LAW)
    wealth = np.array(columns["wealth"])
    masses = np.array(columns["probability"])
    total = float(masses.sum())
    if total == 0:
        raise CasinoError(f"{path}: the probabilities sum to 0; make them sum to 1")
    law = Distribution.from_arrays(wealth, masses / total)
    fault = fault_of(law, win_probability)
    if not fault and abs(total - 1) <= TOLERANCE:
        return Distribution.from_arrays(wealth, masses)
    facts = (
        f"{path}: the probabilities sum to {total:.12g} and the mean is "
        f"{round(float(wealth @ masses), 14):.6g}"
    )
    mended = (
        nearest_reachable(wealth, masses, win_probability) if fault and win_probability else masses / total
    )
    demand = str(fault)
    if win_probability in (None, 0.5) or not fault:
        demand = "the sum must be 1" + " and the mean 0" * (win_probability == 0.5)
    shifts = np.abs(mended - masses)
    if not (moved := shifts.sum()) <= MAX_REPAIR:
        raise CasinoError(f"{facts}; {demand}. That is too far off to be rounding, so correct the law")
    if not repair:
        raise CasinoError(
            f"{facts}; {demand}. Use exact fractions such as 1/3, or --repair if the law was rounded"
        )
    most = np.argsort(-shifts, kind="stable")[:8]
    changes = ", ".join(
        f"{masses[at]:.6g} to {mended[at]:.9g} at wealth {wealth[at]:.0f}" for at in sorted(most)
    )
    warnings.warn(
        Repaired(f"{facts}. Repaired by changes that total {moved:.3g}; the largest: {changes}."),
        stacklevel=2,
    )
    return Distribution.from_arrays(wealth, mended)
