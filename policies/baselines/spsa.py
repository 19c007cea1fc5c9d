"""CPT-SPSA (Prashanth, Jie, Fu, Marcus and Szepesvári, 2016).

It nudges all the weights at random, plays both nudged policies, and steps towards the one whose sampled exits
have the higher CPT value. We add piecewise-linear features, and a first bet that is forced at first.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from casino_env import Distribution
from policies import ActionProbabilities
from policies.learners import LinearLogits, TrackJob

Array = NDArray[Any]
STEP_SIZE, NUDGE, MEMORY, MOST_UPDATES = 0.1, 0.2, 0.99, 2000
ROLLOUT = 128  # The most steps of a sub-environment in one sample. Far fewer would favour short episodes.


class Spsa:
    saved = ("steps", "theta", "square", "updates")  # In a checkpoint.
    keeps_episodes = False

    def __init__(self, job: TrackJob) -> None:
        updates = min(math.isqrt(job.steps) // 2 + 1, MOST_UPDATES)
        self.settings = {"updates": updates, "step_size": STEP_SIZE, "nudge": NUDGE, "memory": MEMORY}
        self.sample = job.steps / updates  # The steps for one policy, at the end of training.
        self.job, self.rng = job, np.random.default_rng([job.seed, 1])
        self.env = job.make_vector_env(math.ceil(self.sample / ROLLOUT), encoding="discrete", reward="wealth")
        self.features = LinearLogits(self.env)
        self.theta = np.zeros(self.features.shape)
        self.square, self.steps, self.updates = 0.0, 0, 0

    def stop_probabilities(self) -> Array:
        return expit(self.features.logits(self.theta))

    def update(self) -> None:
        progress = self.steps / self.job.steps
        # Spall's exponents for the gains. Samples grow, as the paper's convergence proof requires.
        step_size = STEP_SIZE / (1 + 10 * progress) ** 0.602
        nudge = NUDGE / (1 + 10 * progress) ** 0.101
        direction = self.rng.choice([-1.0, 1.0], self.theta.shape)
        seed = int(self.rng.integers(2**63))
        ahead, behind = (
            self.value(self.theta + sign * nudge * direction, progress, seed) for sign in (1, -1)
        )
        # Scaling by the recent differences lets one step size serve values from 0.03 to 1.
        self.updates += 1
        self.square += max(1 - MEMORY, 1 / self.updates) * ((ahead - behind) ** 2 - self.square)
        step = step_size * (ahead - behind) / math.sqrt(self.square + 1e-300)
        self.theta = (self.theta + step * direction).clip(-12, 12)

    def value(self, theta: Array, progress: float, seed: int) -> float:
        """Return the CPT value of a sample of episodes.

        Both policies of an update get the same random numbers.
        """
        states, _ = self.env.reset(seed=seed)
        stop = expit(self.features.logits(theta))
        stop[states[0]] *= np.clip((progress - 0.3) / 0.2, 0, 1)  # A beginner would learn to stay out.
        rng, count = np.random.default_rng([seed, 1]), self.env.num_envs
        end = min(self.steps + self.sample * (0.25 + 0.75 * progress), self.job.steps)
        exits, peaks, ended = [], [], np.zeros(count, dtype=bool)
        while self.steps + (deciding := count - int(ended.sum())) <= self.job.steps and self.steps < end:
            states, _, terminated, truncated, info = self.env.step(rng.random(count) >= stop[states])
            self.steps += deciding
            ended = terminated | truncated
            exits.append(info["exit_wealth"][terminated])
            peaks.append(info.get("peak", info["exit_wealth"])[terminated])
        if self.steps < end:  # What is left of the budget is too little for another step.
            self.steps = self.job.steps
        return self.job.preferences.value(sampled(exits), sampled(peaks))


def sampled(parts: list[Array]) -> Distribution:
    values, counts = np.unique(np.concatenate([[], *parts]), return_counts=True)
    if values.size:
        return Distribution.from_arrays(values, counts / counts.sum())
    return Distribution({0: 1})


def learner(job: TrackJob) -> ActionProbabilities:
    agent = Spsa(job)
    while agent.steps < job.steps:
        agent.update()
    stop = agent.stop_probabilities()
    return ActionProbabilities(np.column_stack([stop, 1 - stop]))
