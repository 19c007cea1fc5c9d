"""Under a deadline, the reward may assume another probability of making the first bet than the agent's.

Weighting makes every stop-loss a local optimum, and staying out too. Each of the two rules avoids one.

While the first bet is delayed, φ is computed as if that bet were rare, which keeps the stop-loss small.
Later, a frequent first bet may pay while a rare one does not. Then φ assumes the lowest probability that
pays.
"""

from functools import cached_property

import numpy as np

from casino_env.cpt.preferences import sides
from casino_env.envs.aids.base import Aid, Counts, StopTables
from casino_env.envs.aids.entry_values import ENTRIES, values_by_entry

RARE = np.array([1e-6, 1e-3])  # The weighting overweights tails if w(p) / p differs between these two ...
OVERWEIGHTING = 1.5  # ... by more than this factor.
OFTEN = 0.5  # An agent that makes the first bet more often than this is not about to stay out.


class AssumedEntry(Aid):
    def stop_tables(self, tables: StopTables, counts: Counts) -> StopTables:
        if not tables.is_entry_observed:
            # With a rare first bet, all outcomes are overweighted tails, which keeps the stop-loss shallow.
            return tables.with_entry(self.grid, float(ENTRIES[-1])) if self._feels_tails else tables
        entry = tables.entry(self.grid)
        if not self.grid.rules.deadline or entry > OFTEN:
            return tables
        values = values_by_entry(self.config.objective, counts)
        if not values.max() > 0 >= values[-1]:
            return tables
        # If a frequent first bet pays and a rare one does not,
        # gradient steps from a rare one lead to staying out.
        least_worthwhile = float(ENTRIES[values > 0][-1])
        return tables.with_entry(self.grid, least_worthwhile) if least_worthwhile > entry else tables

    @cached_property
    def _feels_tails(self) -> bool:
        rarer, rare = sides(self.config.scenario.preferences)[0].weight(RARE, 1 - RARE) / RARE
        return bool(rarer > OVERWEIGHTING * rare)
