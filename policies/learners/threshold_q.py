"""Q-learning with a threshold in its state, after Bäuerle and Ott (2011). It learns from raw returns.

CVaR is the best, over thresholds b, of an expectation of min(utility, b), and each of those is an ordinary
MDP. One table learns all of them from the same steps. The last steps go to playing each threshold's greedy
policy, and the one whose sampled exits have the highest CPT value is kept. For preferences other than CVaR
this is a heuristic, which cannot randomize.
"""

from collections.abc import Callable

import numpy as np

from casino_env import CasinoVectorEnv
from casino_env.common.arrays import Array
from casino_env.cpt.objective import Objective
from casino_env.game.grid import Grid

LEARNING_SHARE = 0.5  # Of the budget.
RATE_DECAY = 0.6  # A state's learning rate is this power of the share of its visits that are new.


def threshold_policies(
    env: CasinoVectorEnv, grid: Grid, objective: Objective, steps: int, seed: int
) -> Array:
    """The distinct greedy policies, with shape (policies, states), from `steps` bets in a discrete `env`.

    The payoff of stopping follows from the preferences, so only that of betting is learned, and the
    agent can always bet while it learns.
    """
    utility = objective.preferences.sure_value(grid.wealth)
    states = int(env.single_observation_space.n)  # type: ignore[attr-defined]
    by_state = utility[np.arange(states) % len(utility)]
    of_stopping = np.minimum(by_state[:, None], utility[grid.wealth > 0])
    of_betting, visits = of_stopping.copy(), np.zeros(states)
    always = np.ones(env.num_envs, dtype=int)
    state, _ = env.reset(seed=seed)
    for _ in range(steps // env.num_envs):
        after, _, ended, _, _ = env.step(always)
        # No bet is made where play ends, so both actions keep the payoff of that exit.
        targets = np.maximum(of_stopping[after], of_betting[after])
        seen, places, counts = np.unique(state, return_inverse=True, return_counts=True)
        means = np.zeros((len(seen), targets.shape[1]))
        np.add.at(means, places, targets / counts[places, None])
        visits[seen] += counts
        rates = (counts / visits[seen]) ** RATE_DECAY
        of_betting[seen] += rates[:, None] * (means - of_betting[seen])
        state = env.reset(options={"reset_mask": ended})[0] if ended.any() else after
    return np.unique((of_stopping >= of_betting).T, axis=0).astype(float)


def best_by_samples(policies: Array, sampled_value: Callable[[Array, int], float], steps: int) -> Array:
    """Successive halving within `steps`. Staying out is worth 0, and wins if no sample is above that."""
    rounds = max(int(np.ceil(np.log2(len(policies)))), 1)
    for _ in range(rounds):
        each = steps // (rounds * len(policies))
        values = np.array([sampled_value(policy, each) for policy in policies])
        policies = policies[np.argsort(-values, kind="stable")[: (len(policies) + 1) // 2]]
    return policies[0] if values.max() > 0 else np.ones_like(policies[0])
