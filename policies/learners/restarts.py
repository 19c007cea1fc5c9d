"""Starts from which a learner can reach other local optima: the rules "stop at a loss of a or a gain of b".

Under probability weighting, each stop-loss and each target can be a local optimum. A learner chooses among
these starts by its own model or by its own samples, and never sees the solver's answer.

For example, take five bets with a win probability of 0.63, and the weighting wang(-0.58). The best policy
never stops, and is worth 0.07. Gradient steps from a uniform policy can end at a local optimum of −0.20.
"""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from casino_env import CasinoEnv
from casino_env.common.arrays import Array
from casino_env.cpt.objective import Objective
from casino_env.envs.aids import ENTRIES
from policies.learners.linear_features import STEP_FEATURES, wealth_features

THRESHOLDS = (1, 2, 3, 5, 8, np.inf)
MOST_SAMPLED_STEPS = 2**17
SAMPLED_SHARE = 1 / 16  # Of a learner's budget.
GROUPS = 8  # The episodes are split into this many groups, whose spread gives a standard error.
CAUTION = 1.0  # A rule is rated this many standard errors below its sampled value.


def threshold_rules(wealth: Array, losses: Iterable[float], gains: Iterable[float]) -> Array:
    """Return the distinct rules, with shape (rules, len(wealth)): +1 where a rule stops and −1 where it
    bets.
    """
    stops = [(wealth <= -loss) | (wealth >= gain) for loss, gain in product(losses, gains)]
    return np.unique(np.where(stops, 1.0, -1.0), axis=0)


def steps_to_sample(budget: int, batch: int) -> int:
    """Return a whole number of the learner's batches. It is 0 if no batch would be left for learning."""
    wanted = min(int(SAMPLED_SHARE * budget), MOST_SAMPLED_STEPS)
    if budget >= 2 * batch:
        return max(wanted // batch, 1) * batch
    return 0


class Start(NamedTuple):
    weights: Array  # On `wealth_features`. They give the log-odds of stopping.
    initial_logit: float  # The log-odds of stopping in the initial state, which replace the rule's.


def sampled_start(env: CasinoEnv, steps: int, seed: int, logit: float) -> Start | None:
    """Return the threshold rule whose sampled exits are worth most.

    The result is None if no rule is clearly better than staying out. `env` is a bounded real game with
    the raw encoding, and `logit` is the size of the rule's log-odds.
    """
    objective = env.config.objective
    features = wealth_features(*objective.wealth[[0, -1]].tolist())
    knots = objective.wealth[features[:, :-STEP_FEATURES].argmax(axis=0)]
    rules = logit * threshold_rules(knots, [*-knots[knots < 0], np.inf], [*knots[knots > 0], np.inf])
    candidates = np.pad(rules, ((0, 0), (0, STEP_FEATURES)))
    paths = _Paths(env, steps, seed)
    if paths.episodes < GROUPS:
        return None
    ratings = np.array(
        [_ratings(paths.masses(features @ weights, objective), objective) for weights in candidates]
    )
    rule, entry = np.unravel_index(ratings.argmax(), ratings.shape)
    if ratings.max() <= objective.value(objective.staying_out()):
        return None
    weights, first_bet = candidates[rule], float(ENTRIES[entry])
    if first_bet == 1:
        return Start(weights, -logit)
    # Without a deadline, play returns to the initial state. The stops are spread over all those visits.
    if "time" in env.config.columns:
        visits = 1.0
    else:
        visits = paths.visits_to_zero(features @ weights, objective)
    return Start(weights, float(np.log((1 - first_bet) / (first_bet * visits))))


def _ratings(masses: Array, objective: Objective) -> Array:
    """Return a cautious value of a rule, for each probability in `ENTRIES` of making the first bet."""
    entries = ENTRIES[:, None, None]
    mixed = entries * masses + (1 - entries) * objective.staying_out()
    errors = objective.value(mixed).std(axis=1, ddof=1) / np.sqrt(GROUPS)
    return objective.value(mixed.mean(axis=1)) - CAUTION * errors


class _Paths:
    """Episodes in which the agent never stops.

    Stopping only cuts an episode short, so one such episode shows where every rule would have left.
    """

    def __init__(self, env: CasinoEnv, steps: int, seed: int) -> None:
        env.reset(seed=seed)
        self.episodes, peak, complete = 0, 0, 0
        rows = [(0, 0, 0, False)]
        for _ in range(steps):
            observation, _, ended, _, _ = env.step(1)
            wealth = int(observation[0])
            peak = max(peak, wealth)
            rows.append((self.episodes, wealth, peak, ended))
            if ended:
                env.reset()
                self.episodes = self.episodes + 1
                peak = 0
                complete = len(rows)
                rows.append((self.episodes, 0, 0, False))
        self._episode, self._wealth, self._peak, self._ended = np.array(rows)[:complete].T
        self._first = np.searchsorted(self._episode, self._episode)

    def masses(self, logits: Array, objective: Objective) -> Array:
        """Return the exits and peaks of the policy with these log-odds of stopping at each wealth.

        The result has a row for each group of episodes, laid out as in `Objective`.
        """
        places = self._wealth - objective.wealth[0]
        exits = self._reached(logits[places]) * np.where(self._ended, 1, expit(logits[places]))
        width = len(objective.wealth) + len(objective.peaks)
        row_starts = width * (self._episode % GROUPS)
        counts = np.bincount(row_starts + places, exits, GROUPS * width)
        if objective.peaks.size:
            counts += np.bincount(row_starts + len(objective.wealth) + self._peak, exits, GROUPS * width)
        counts = counts.reshape(GROUPS, width)
        return counts / objective.split(counts)[0].sum(axis=1, keepdims=True)

    def visits_to_zero(self, logits: Array, objective: Objective) -> float:
        """Return how often an episode of that policy is at wealth 0, on average."""
        reached = self._reached(logits[self._wealth - objective.wealth[0]])
        return float(reached[self._wealth == 0].sum() / self.episodes)

    def _reached(self, step_logits: Array) -> Array:
        """For each step, the probability that the policy has not stopped earlier in its episode."""
        log_bet = -np.logaddexp(0, step_logits)
        log_reached = np.cumsum(log_bet) - log_bet
        return np.exp(log_reached - log_reached[self._first])
