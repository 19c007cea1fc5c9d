"""The rewards as tables. A CPT reward pays V's first-order expansion around an exit distribution.

With a peak weight b, let ψ be b times the φ of the peak's own distribution. `cpt` then adds ψ(peak) at the
exit, `cpt-dense` adds p (ψ(n+1) − ψ(n)) for a bet at the peak n, and `utility` adds b · v(peak).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from casino_env.common.arrays import Array
from casino_env.compat.old_pickles import Payout as Payout  # Old pickles look for it here.
from casino_env.envs.config import EnvConfig
from casino_env.envs.estimators.base import Estimate


class RewardTables(NamedTuple):
    """The first two are indexed by wealth from the lowest. The last two are by peak, if it is valued."""

    per_bet: Array
    per_exit: Array
    stake: float  # What a won bet pays on top, and a lost one costs.
    per_bet_at_peak: Array
    per_exit_by_peak: Array


def unweighted_tables(config: EnvConfig) -> RewardTables:
    """Those of the stationary rewards, and of a CPT reward before anything was played."""
    return _tables(config, config.objective.unweighted_payoff(), 0.0)


def expanded_tables(config: EnvConfig, estimate: Estimate, adjust: Callable[[Array], Array]) -> RewardTables:
    """`adjust` lets training aids change the payoff. The mean return is the value whatever they do."""
    value, payoff = config.objective.expansion(estimate.smoothed, estimate.floor)
    if estimate.played is not estimate.smoothed:
        value = float(config.objective.value(estimate.played))
    payoff = adjust(payoff)
    return _tables(config, payoff, value - float(estimate.played @ payoff))


def _tables(config: EnvConfig, payoff: Array, constant: float) -> RewardTables:
    of_exit, of_peak = config.objective.split(payoff)
    per_bet, at_peak = np.zeros(len(of_exit)), np.zeros(len(of_peak))
    if config.reward == "wealth":
        return RewardTables(per_bet, per_bet, 1.0, at_peak, at_peak)
    if config.reward != "cpt-dense":
        return RewardTables(per_bet, of_exit + constant, 0.0, at_peak, of_peak)
    p = config.scenario.rules.win_probability
    per_bet[1:-1] = p * of_exit[2:] + (1 - p) * of_exit[:-2] - of_exit[1:-1]
    at_peak[:-1] = p * np.diff(of_peak)
    return RewardTables(per_bet, np.full(len(of_exit), constant), 0.0, at_peak, np.zeros(len(of_peak)))
