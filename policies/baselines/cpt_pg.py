"""CPT-PG (Lepel and Barakat, 2024): REINFORCE on raw returns, with each episode weighted by φ of its return.

φ comes from the batch's own returns. We add piecewise-linear features. We also make the first bet of every
episode, and mix staying out into the sample with its known probability. An agent that really stayed out would
see no more returns, and could never learn that it was wrong.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from casino_env import Lottery
from policies import ActionProbabilities
from policies.learners import LinearLogits, TrackJob

Array = NDArray[Any]
ROLLOUT, STEP_SIZE, MEMORY = 32, 0.25, 0.99
MOST_STAYING_OUT = 0.99


class CptPolicyGradient:
    settings = {"rollout": ROLLOUT, "step_size": STEP_SIZE, "memory": MEMORY}  # noqa: RUF012
    saved = ("steps", "theta", "squares", "updates", "returns", "pending", "scores")  # In a checkpoint.
    keeps_episodes = True

    def __init__(self, job: TrackJob, num_envs: int | None = None) -> None:
        # The batches grow with the budget, so that even the smallest has room for some updates.
        num_envs = num_envs or 2 ** min(max(job.steps.bit_length() // 2 - 2, 0), 10)
        self.job = job
        self.env = job.make_vector_env(num_envs, encoding="discrete", reward="wealth")
        self.rng = np.random.default_rng([job.seed, 1])
        self.initial = self.env.reset(seed=job.seed)[0][0]
        self.features = LinearLogits(self.env)
        self.theta, self.squares = np.zeros((2, *self.features.shape))
        self.steps = self.updates = 0
        self.returns: Array = np.zeros(num_envs)
        # The sub-environment and the state of each step of the episodes under way, and its d ln π / d logit.
        self.pending: Array = np.zeros((2, 0), dtype=np.int64)
        self.scores: Array = np.zeros(0)

    def stop_probabilities(self) -> Array:
        stop = expit(self.features.logits(self.theta))
        stop[self.initial] = min(stop[self.initial], MOST_STAYING_OUT)
        return stop

    def update(self) -> None:
        progress = self.steps / self.job.steps
        stop = self.stop_probabilities()
        stays_out = stop[self.initial] * np.clip((progress - 0.3) / 0.2, 0, 1)  # A beginner plays at a loss.
        returns, peaks, episodes, states, scores = self.rollout(stop)
        if len(returns) < 2:
            return
        weights = self.payoffs(returns, stays_out) + self.job.preferences.peak_weight * self.payoffs(
            peaks, stays_out
        )
        by_logit = np.bincount(states, (weights - weights.mean())[episodes] * scores, len(stop)) / len(
            returns
        )
        by_logit[self.initial] -= stays_out * weights.mean()  # Staying out has φ = 0.
        ascent = self.features.gradient(by_logit)
        # Adam with no momentum, which would lag behind φ.
        self.updates += 1
        self.squares += max(1 - MEMORY, 1 / self.updates) * (ascent**2 - self.squares)
        self.theta += STEP_SIZE * (1 - progress) * ascent / np.sqrt(self.squares + 1e-300)

    def payoffs(self, samples: Array, stays_out: float) -> Array:
        """φ of each sample, around the samples' own distribution mixed with staying out."""
        values, counts = np.unique(samples, return_counts=True)
        each = (1 - stays_out) / len(samples)
        law = Lottery([(0, stays_out), *zip(values, counts * each, strict=True)])
        return self.job.preferences.gradient(law, floor=each)(samples)

    def rollout(self, stop: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Return the returns and peaks of finished episodes; and the episode, state and score of their
        steps.
        """
        count = self.env.num_envs
        has_bet = np.isin(np.arange(count), self.pending[0])
        states, stopped, ended, peaks = np.zeros((4, ROLLOUT, count), dtype=np.int64)
        returns, probabilities = np.zeros((2, ROLLOUT, count))
        for step in range(ROLLOUT):
            states[step], _ = self.env.reset(options={"reset_mask": ended[step - 1] > 0})
            probabilities[step] = stop[states[step]] * has_bet
            stopped[step] = self.rng.random(count) < probabilities[step]
            _, rewards, terminated, truncated, info = self.env.step(1 - stopped[step])
            ended[step], peaks[step] = terminated | truncated, info.get("peak", 0)
            returns[step] = self.returns + rewards
            self.returns = returns[step] * (1 - ended[step])
            has_bet = ended[step] == 0
        self.env.reset(options={"reset_mask": ended[-1] > 0})
        self.steps += states.size
        # Each step belongs to the next episode that ends in its sub-environment, if one does.
        numbers = np.where(ended, ended.cumsum().reshape(ended.shape) - 1, ended.size)
        owners = np.minimum.accumulate(numbers[::-1])[::-1]
        episodes = np.append(owners[0, self.pending[0]], owners)
        steps = np.hstack([self.pending, [np.tile(np.arange(count), ROLLOUT), states.ravel()]])
        scores = np.append(self.scores, stopped - probabilities)
        done = episodes < ended.size
        self.pending, self.scores = steps[:, ~done], scores[~done]
        return returns[ended > 0], peaks[ended > 0], episodes[done], steps[1, done], scores[done]


def learner(job: TrackJob) -> ActionProbabilities:
    agent = CptPolicyGradient(job)
    while agent.steps < job.steps:
        agent.update()
    stop = agent.stop_probabilities()
    return ActionProbabilities(np.column_stack([stop, 1 - stop]))
