"""The rewards as tables. A CPT reward pays V's first-order expansion around an exit distribution."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from casino_env.common.arrays import Array
from casino_env.cpt.preferences import expansion_of, value_of
from casino_env.envs.config import EnvConfig
from casino_env.envs.estimators.base import Estimate


class RewardTables(NamedTuple):
    """Both arrays are indexed by wealth, from the lowest."""

    per_bet: Array
    per_exit: Array
    stake: float  # What a won bet pays on top, and a lost one costs.


def unweighted_tables(config: EnvConfig) -> RewardTables:
    """Those of the stationary rewards, and of a CPT reward before anything was played."""
    return _tables(config, config.scenario.preferences.sure_value(_wealth(config)), 0.0)


def expanded_tables(config: EnvConfig, estimate: Estimate, adjust: Callable[[Array], Array]) -> RewardTables:
    """`adjust` lets training aids change φ. The mean return is V whatever they do."""
    preferences, wealth = config.scenario.preferences, _wealth(config)
    value, payoff = expansion_of(preferences, wealth, estimate.smoothed, estimate.floor)
    if estimate.played is not estimate.smoothed:
        value = float(value_of(preferences, wealth, estimate.played))
    payoff = adjust(payoff)
    return _tables(config, payoff, value - float(estimate.played @ payoff))


def _tables(config: EnvConfig, payoff: Array, constant: float) -> RewardTables:
    per_bet = np.zeros(len(payoff))
    if config.reward == "wealth":
        return RewardTables(per_bet, np.zeros(len(payoff)), 1.0)
    if config.reward != "cpt-dense":
        return RewardTables(per_bet, payoff + constant, 0.0)
    p = config.scenario.rules.win_probability
    per_bet[1:-1] = p * payoff[2:] + (1 - p) * payoff[:-2] - payoff[1:-1]
    return RewardTables(per_bet, np.full(len(payoff), constant), 0.0)


def _wealth(config: EnvConfig) -> Array:
    return np.arange(config.low, config.high + 1)
