"""Distributions that bets cannot reach, and the nearest ones that they can."""

import numpy as np

from casino_env import Distribution
from casino_env.common.arrays import Array
from policies.embeddings import walk
from policies.embeddings.target import Target, Unreachable


def fault_of(law: Distribution, win_probability: float) -> Unreachable | None:
    try:
        Target(law, win_probability)
    except Unreachable as error:
        return error
    return None


def nearest_reachable(wealth: Array, masses: Array, p: float) -> Array:
    """The nearest reachable distribution in χ² distance, which changes small probabilities little."""
    masses = masses / masses.sum()
    height = walk.scale(wealth, p)
    for _ in range(2):  # The second round removes the rounding of the first.
        offset = height - masses @ height
        with np.errstate(divide="ignore", invalid="ignore"):
            masses = masses * (1 - (masses @ height) * offset / (masses @ offset**2))
    return np.where(masses >= 0, masses, np.nan)
