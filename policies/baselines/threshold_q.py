"""Q-learning with a threshold in its state, after Bäuerle and Ott (2011). It learns from raw returns.

CVaR is the best, over thresholds b, of an expectation of min(utility, b), and each of those is an ordinary
MDP. One table learns all of them from the same steps. The last steps go to playing each threshold's greedy
policy, and the one whose sampled exits have the highest CPT value is kept. For preferences other than CVaR
this is a heuristic, which cannot randomize.
"""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casino_env import CasinoEnv, Distribution, Preferences
from policies import ActionProbabilities
from policies.learners import TrackJob

Array = NDArray[Any]
LEARNING_SHARE = 0.5  # Of the budget.
RATE_DECAY = 0.6  # A state's learning rate is this power of the share of its visits that are new.


def threshold_policies(job: TrackJob, steps: int) -> Array:
    """Return the distinct greedy policies, with shape (policies, states), from `steps` bets.

    The payoff of stopping follows from the preferences, so only that of betting is learned, and the
    agent can always bet while it learns.
    """
    env = job.make_vector_env(max(job.steps // 2**12, 16), encoding="discrete", reward="wealth")
    states = int(env.single_observation_space.n)
    utility = job.preferences.sure_value(env.decode(np.arange(states))["wealth"])
    of_stopping = np.minimum(utility[:, None], np.unique(utility[utility > 0]))
    of_betting = of_stopping.copy()
    visits = np.zeros(states)
    always = np.ones(env.num_envs, dtype=int)
    state, _ = env.reset(seed=job.seed)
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
        if ended.any():
            state = env.reset(options={"reset_mask": ended})[0]
        else:
            state = after
    return np.unique((of_stopping >= of_betting).T, axis=0).astype(float)


def sampled_value(
    env: CasinoEnv, preferences: Preferences, stops: list[float], steps: int, seed: int
) -> float:
    exits = Counter[int]()
    peaks = Counter[int]()
    state, _ = env.reset(seed=seed)
    for _ in range(steps):
        state, _, ended, _, info = env.step(int(not stops[state]))
        if ended:
            exits[info["exit_wealth"]] += 1
            peaks[info.get("peak", 0)] += 1
            state, _ = env.reset()
    laws = (Distribution({x: n / counts.total() for x, n in counts.items()}) for counts in (exits, peaks))
    if not (exits):
        return 0.0
    return preferences.value(*laws)


def learner(job: TrackJob) -> ActionProbabilities:
    """Successive halving chooses the threshold.

    Staying out is worth 0, and wins if no sample is above that.
    """
    learning = int(LEARNING_SHARE * job.steps)
    policies = threshold_policies(job, learning)
    env = job.make_env(encoding="discrete", reward="wealth")
    rng = np.random.default_rng([job.seed, 1])
    rounds = max(int(np.ceil(np.log2(len(policies)))), 1)
    for _ in range(rounds):
        each = (job.steps - learning) // (rounds * len(policies))
        seeds = rng.integers(2**32, size=len(policies)).tolist()
        values = np.array(
            [
                sampled_value(env, job.preferences, p.tolist(), each, s)
                for p, s in zip(policies, seeds, strict=True)
            ]
        )
        policies = policies[np.argsort(-values, kind="stable")[: (len(policies) + 1) // 2]]
    if values.max() > 0:
        stop = policies[0]
    else:
        stop = np.ones_like(policies[0])
    return ActionProbabilities(np.column_stack([stop, 1 - stop]))
