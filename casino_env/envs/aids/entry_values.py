"""What the agent's play would be worth if it made the first bet more or less often. Two aids ask that."""

import numpy as np

from casino_env.common.arrays import Array
from casino_env.cpt.preferences import value_of
from casino_env.envs.aids.base import Counts
from casino_env.envs.config import EnvConfig
from casino_env.game.grid import Grid

ENTRIES = np.array([1, 0.85, 0.7, 0.55, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02])


def values_by_entry(config: EnvConfig, grid: Grid, counts: Counts) -> Array:
    """V for each probability in `ENTRIES` of making the first bet."""
    distributions = ENTRIES[:, None] * counts.exits_if_entering()
    distributions[:, grid.door] += 1 - ENTRIES
    return value_of(config.scenario.preferences, grid.wealth, distributions)
