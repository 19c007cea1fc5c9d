"""What the agent's play would be worth if it made the first bet more or less often. Two aids ask that."""

import numpy as np

from casino_env.common.arrays import Array
from casino_env.cpt.objective import Objective
from casino_env.envs.aids.base import Counts

ENTRIES = np.array([1, 0.85, 0.7, 0.55, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02])


def values_by_entry(objective: Objective, counts: Counts) -> Array:
    """The value for each probability in `ENTRIES` of making the first bet."""
    entry = ENTRIES[:, None]
    return objective.value(entry * counts.masses_if_entering() + (1 - entry) * objective.staying_out())
