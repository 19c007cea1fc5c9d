"""A policy gradient on replayed episodes, with restarts. It is model-free, and is for the casino alone.

Stopping only cuts an episode short. So an episode in which the agent never stops shows what every policy
would have done on those bets, and the whole budget goes into a replay buffer of such episodes. The agent then
climbs the CPT value of that buffer, as Peshkin and Shelton (2002) climb a mean. It learns no transition
probability.
"""

from itertools import product
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.special import expit

from casino_env import Distribution
from policies import ActionProbabilities
from policies.learners import LinearLogits, TrackJob

Array = NDArray[Any]
THRESHOLDS = (1, 2, 3, 5, 8, np.inf)  # The restarts stop at such a loss or gain, ...
FIRST_STOPS = (-4.0, 1.0)  # ... and have these log-odds of stopping in the initial state.
START_LOGIT, STEP_SIZE, MEMORY = 4.0, 0.25, 0.9
# Updates, survivors, and the steps that are replayed.
RACE = ((0, 8, 2**17), (25, 2, 2**17), (150, 1, 2**30))


class Replay:
    def __init__(self, job: TrackJob) -> None:
        env = job.make_vector_env(max(job.steps // 2**13, 1), encoding="discrete", reward="wealth")
        self.preferences, self.features = job.preferences, LinearLogits(env)
        self.shown = env.decode(np.arange(env.single_observation_space.n))
        length = job.steps // env.num_envs
        bets = np.ones(env.num_envs, dtype=int)
        after = np.zeros((length, env.num_envs), dtype=int)
        ended = np.zeros((length, env.num_envs), dtype=bool)
        self.initial = env.reset(seed=job.seed)[0][0]
        for step in range(length):
            after[step], _, ended[step], _, _ = env.step(bets)
            if ended[step].any():
                env.reset(options={"reset_mask": ended[step]})
        is_finished = np.maximum.accumulate(ended[::-1])[::-1]
        # Episode after episode: the state after each bet, and whether the house ended play there.
        self.after, self.ended = after.T[is_finished.T], ended.T[is_finished.T]

    def assess(self, logits: Array, steps: int) -> tuple[float, Array]:
        """Return the CPT value over the first `steps` of the buffer, and its derivative in each state's
        logit.
        """
        end = np.flatnonzero(self.ended[:steps])[-1] + 1
        after, ended, stop = self.after[:end], self.ended[:end], expit(logits)
        reached, exits = forward(after, ended, stop, self.initial)
        payoff, laws = np.zeros(len(stop)), []
        for name, weight in (("wealth", 1), ("peak", self.preferences.peak_weight)):
            if weight:
                outcomes = self.shown[name]
                masses = np.bincount(outcomes - outcomes.min(), exits)
                laws.append(
                    Distribution.from_arrays(outcomes.min() + np.arange(len(masses)), masses / masses.sum())
                )
                payoff += weight * self.preferences.gradient(laws[-1])(outcomes)
        return self.preferences.value(*laws), backward(after, ended, stop, self.initial, reached, payoff)

    def climbed(self, start: Array, updates: int, steps: int) -> Array:
        theta, squares = np.zeros((2, *self.features.shape))
        for update in range(updates):
            ascent = self.features.gradient(self.assess(start + self.features.logits(theta), steps)[1])
            squares += max(1 - MEMORY, 1 / (update + 1)) * (ascent**2 - squares)
            theta += STEP_SIZE * (1 - update / updates) * ascent / np.sqrt(squares + 1e-300)
        return start + self.features.logits(theta)


@njit
def forward(after: Array, ended: Array, stop: Array, initial: int) -> tuple[Array, Array]:
    """Return the probability that the policy gets to each step's state, and its exits in each state."""
    reached, exits = np.empty(len(after)), np.zeros(len(stop))
    state, mass = initial, 1.0
    for step in range(len(after)):
        reached[step] = mass
        exits[state] += mass * stop[state]
        state, mass = after[step], mass * (1 - stop[state]) * (mass > 1e-100)
        if ended[step]:
            exits[state] += mass
            state, mass = initial, 1.0
    return reached, exits


@njit
def backward(after: Array, ended: Array, stop: Array, initial: int, reached: Array, payoff: Array) -> Array:
    """Return the derivative of the summed `payoff` of all exits, in each state's log-odds of stopping."""
    gradient, following = np.zeros(len(stop)), 0.0
    for step in range(len(after) - 1, -1, -1):
        state = initial if step == 0 or ended[step - 1] else after[step - 1]
        following = payoff[after[step]] if ended[step] else following
        gradient[state] += reached[step] * (payoff[state] - following)
        following += stop[state] * (payoff[state] - following)
    return gradient * stop * (1 - stop)


def learner(job: TrackJob) -> ActionProbabilities:
    if job.preferences.peak_weight and job.observation != "drawdown":
        return NotImplemented  # It reads each episode's peak from its last observation.
    replay = Replay(job)
    if not replay.ended.any():
        return ActionProbabilities(np.tile([1.0, 0.0], (len(replay.shown["wealth"]), 1)))
    wealth, tables = replay.shown["wealth"], []
    for loss, gain, first_stop in product(THRESHOLDS, THRESHOLDS, FIRST_STOPS):
        tables.append(np.where((wealth <= -loss) | (wealth >= gain), START_LOGIT, -1.5 * START_LOGIT))
        tables[-1][replay.initial] = first_stop
    tables = list(np.unique(tables, axis=0))
    for updates, kept, steps in RACE:
        climbed = [replay.climbed(table, updates, steps) for table in tables]
        values = [replay.assess(logits, steps)[0] for logits in climbed]
        tables = [climbed[at] for at in np.argsort(np.negative(values), kind="stable")[:kept]]
    return ActionProbabilities(expit(np.column_stack([tables[0], -tables[0]])))
