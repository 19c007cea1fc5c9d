"""The CVaR policy gradient (Tamar, Glassner and Mannor, 2015), with a level that is lowered gradually.

Only the episodes below the batch's quantile count, each by how far it falls short. That is blind to success,
so the level starts at 1, as in the soft risk of Greenberg, Chow, Ghavamzadeh and Mannor (2022). We add a
baseline and a fading entropy bonus. It applies only to CVaR.

The logits are a sum of four tables: by state, by state and time, by time and total, and by all three.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import entr, softmax

from casino_env import Preferences
from policies.learners import TrackJob

Array = NDArray[Any]
STEP_SIZE, MEMORY, BASELINE_RATE = 0.1, 0.99, 0.05
LOWERING = 0.2  # The share of the budget over which the level falls.
ENTROPY_BONUS = 0.2  # In standard deviations of the shortfall.
BONUS_FADES = 0.8  # The share of the budget after which it is 0.
# The logits are a weighted sum of rows from four tables, so that similar situations learn from each other.
WEIGHTS = np.array([2, 0.5, 0.5, 0.5])
BY_TIME_AND_TOTAL = 2  # The table whose rows also have a baseline.


def level_of(preferences: Preferences) -> float | None:
    """Return the level of CVaR, or None for any other preferences."""
    level = 1e-9 / float(preferences.weight(1e-9, "loss") or 1e-18)
    p = np.linspace(0, 1, 101)
    of_the_worst = [preferences.weight(p, "loss"), 1 - preferences.weight(1 - p, "gain")]
    is_cvar = np.allclose(of_the_worst, np.minimum(p / level, 1))
    if is_cvar and not preferences.peak_weight:
        return level
    return None


class CvarPolicyGradient:
    def __init__(self, job: TrackJob, horizon: int) -> None:
        count = max(int(np.sqrt(job.steps / horizon) / 4), 2)  # The batches grow with the budget.
        self.env = job.make_vector_env(count, encoding="discrete", reward="wealth")
        self.env.reset(seed=job.seed)
        self.job, self.horizon = job, horizon
        self.rng = np.random.default_rng([job.seed, 1])
        self.steps = 0
        self.numbers: dict[tuple[int | None, int | None, float | None], int] = {}  # Of the tables' rows.
        self.theta, self.squares = np.zeros((2, 1, self.env.single_action_space.n))
        self.updates, self.baselines = np.zeros((2, 1))

    def rows(self, state: int, time: int, total: float) -> list[int]:
        total = round(total, 6)
        keys = (state, None, None), (state, time, None), (None, time, total), (state, time, total)
        return [self.numbers.setdefault(key, len(self.numbers)) for key in keys]

    def logits(self, rows: Any) -> Array:
        while len(self.theta) < len(self.numbers):
            tables = self.theta, self.squares, self.updates, self.baselines
            doubled = (np.concatenate([table, np.zeros_like(table)]) for table in tables)
            self.theta, self.squares, self.updates, self.baselines = doubled
        return WEIGHTS @ self.theta[rows]

    def rollout(self) -> tuple[Array, Array, Array, Array]:
        """Return the return of one episode in each env; and the episode, the rows and the action of each
        step.
        """
        count = self.env.num_envs
        states, _ = self.env.reset()
        totals = np.zeros(count)
        playing = np.ones(count, dtype=bool)
        ended = np.zeros(count, dtype=bool)
        taken = []
        for time in range(self.horizon):
            envs = np.flatnonzero(playing)
            if not envs.size:
                break
            situations = zip(states[envs].tolist(), totals[envs].tolist(), strict=True)
            rows = np.array([self.rows(state, time, total) for state, total in situations])
            logits = self.logits(rows)
            actions = np.zeros(count, dtype=int)
            actions[envs] = (logits + self.rng.gumbel(size=logits.shape)).argmax(axis=1)
            taken.append((envs, rows, actions[envs]))
            self.steps += count - int(ended.sum())  # An env whose episode is over plays on, at a cost.
            states, rewards, ended, _, _ = self.env.step(actions)
            totals += rewards * playing
            playing &= ~ended
        episodes, rows, actions = map(np.concatenate, zip(*taken, strict=True))
        return totals, episodes, rows, actions

    def update(self, final_level: float) -> None:
        totals, episodes, rows, actions = self.rollout()
        progress = self.steps / self.job.steps
        level = np.interp(progress, (0, LOWERING), (1, final_level))
        worth = self.job.preferences.sure_value(totals)
        shortfalls = np.minimum(worth - np.quantile(worth, level), 0)
        payoffs = shortfalls - shortfalls.mean()
        advantages = self.less_baseline(payoffs[episodes], rows[:, BY_TIME_AND_TOTAL])
        probabilities = softmax(self.logits(rows), axis=1)
        scores = np.eye(probabilities.shape[1])[actions] - probabilities
        entropies = entr(probabilities)
        of_entropy = entropies - probabilities * entropies.sum(axis=1, keepdims=True)
        bonus = np.interp(progress, (0, BONUS_FADES), (ENTROPY_BONUS, 0)) * shortfalls.std()
        self.ascend(rows, scores * advantages[:, None] + bonus * of_entropy)

    def less_baseline(self, payoffs: Array, rows: Array) -> Array:
        """Return each payoff less its row's running mean, which is then updated."""
        advantages = payoffs - self.baselines[rows]
        seen, places, counts = np.unique(rows, return_inverse=True, return_counts=True)
        rates = 1 - (1 - BASELINE_RATE) ** counts
        self.baselines[seen] += rates * np.bincount(places, advantages) / counts
        return advantages

    def ascend(self, rows: Array, by_logit: Array) -> None:
        """Adam with no momentum, for each row by itself."""
        seen, places = np.unique(rows, return_inverse=True)
        ascent = np.zeros(self.theta[seen].shape)
        np.add.at(ascent, places.reshape(rows.shape), by_logit[:, None])
        self.updates[seen] += 1
        rates = np.maximum(1 - MEMORY, 1 / self.updates[seen, None])
        self.squares[seen] += rates * (ascent**2 - self.squares[seen])
        sizes = np.sqrt(self.squares[seen].mean(axis=1, keepdims=True) + 1e-300)
        self.theta[seen] += STEP_SIZE * ascent / sizes


def learner(job: TrackJob) -> Callable[[int, int, float], Array]:
    level = level_of(job.preferences)
    if level is None or not job.deadline:
        return NotImplemented
    agent = CvarPolicyGradient(job, job.deadline)
    while agent.steps + agent.env.num_envs * job.deadline <= job.steps:
        agent.update(level)
    return lambda state, time, total: softmax(agent.logits(agent.rows(state, time, total)))
