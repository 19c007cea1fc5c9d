"""The optimum of a risk measure in a bounded casino."""

import numpy as np

from casino_env import Preferences
from casino_env.common.arrays import Array
from casino_env.cpt.measures import Threshold, Tilt
from casino_env.cpt.objective import Objective
from casino_env.walk.grid import Grid
from policies.solvers.limit import Limit, Tell
from policies.solvers.search.scans import best_threshold
from policies.solvers.walk.induction import best_reply

WORK_PER_STATE = 2e-9


def best_under(
    preferences: Preferences, grid: Grid, gap: float, limit: Limit, tell: Tell
) -> tuple[Array, float]:
    """Return the stop probabilities, and an upper bound."""
    measure = preferences._measure
    objective = Objective(preferences, grid.wealth)
    if isinstance(measure, Tilt):
        # At each aversion all bets have one entropic value, so she makes either none or all that she can.
        never = np.where(grid.free, 0.0, 1.0)
        value = float(measure.value(grid.wealth, grid.log_exits(never)))
        if value > 1e-12:
            return (never, value)
        return (np.ones(never.shape), max(value, 0))

    def reply(payoff: Array) -> tuple[float, Array, Array]:
        return best_reply(grid, objective, payoff, np.zeros((0, 3), dtype=np.int64))

    def replies(payoffs: Array) -> Array:
        return np.array([reply(payoff)[0] for payoff in payoffs])

    assert isinstance(measure, Threshold)
    cost = WORK_PER_STATE * len(grid.wealth) ** 2
    payoff, bound = best_threshold(measure, 1.0 * grid.wealth, replies, cost, gap, limit, tell)
    return 1.0 - reply(payoff)[1], bound
