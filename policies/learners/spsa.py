"""CPT-SPSA (Prashanth, Jie, Fu, Marcus and Szepesvári, 2016).

It nudges all the weights at random, plays both nudged policies, and steps towards the one whose sampled exits
have the higher CPT value. It gets the piecewise-linear features of our agents, and a forced first bet.
"""

from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from casino_env.common.arrays import Array
from casino_env.envs.config import STATIONARY, observed
from policies.learners.job import Job
from policies.learners.linear_features import LinearLogits
from policies.learners.tabular import TabularLearner


class Spsa(TabularLearner):
    settings: Mapping[str, float] = MappingProxyType(
        {"updates": 2000, "step_size": 0.1, "nudge": 0.2, "memory": 0.99}
    )
    saved = ("theta", "square", "updates")

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._features = LinearLogits(self.grid, self.free, observed(job.scenario.rules, job.observation))
        self.theta = np.zeros(self._features.shape)
        self.square, self.updates = 0.0, 0

    def logits(self) -> Array:
        return self._features.logits(self.theta)

    def update(self) -> None:
        settings, self.updates = self.settings, self.updates + 1
        # Spall's exponents for the gains. Samples grow, as the paper's convergence proof requires.
        step_size = settings["step_size"] / (1 + 10 * self.progress) ** 0.602
        nudge = settings["nudge"] / (1 + 10 * self.progress) ** 0.101
        steps = self.job.steps / settings["updates"] * (0.25 + 0.75 * self.progress)
        direction = self.rng.choice([-1.0, 1.0], self.theta.shape)
        tables = [
            self.table(self._features.logits(self.theta + sign * nudge * direction)) for sign in (1, -1)
        ]
        seed = int(self.rng.integers(2**63))
        (ahead, episodes, bets), (behind, more_episodes, more_bets) = (
            self.play(table, steps, seed) for table in tables
        )
        self.length = 1 + (bets + more_bets) / (episodes + more_episodes)
        difference = self._value(ahead / episodes) - self._value(behind / more_episodes)
        # Scaling by the recent differences lets one step size serve values from 0.03 to 1.
        self.square += max(1 - settings["memory"], 1 / self.updates) * (difference**2 - self.square)
        step = step_size * difference / np.sqrt(self.square + 1e-300)
        self.theta = (self.theta + step * direction).clip(-12, 12)

    def _value(self, masses: Array) -> float:
        if self.job.reward in STATIONARY:
            return float(masses @ self.stationary_payoff(self.objective))
        return float(self.objective.value(masses))
