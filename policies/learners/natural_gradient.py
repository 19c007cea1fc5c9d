"""A tabular natural policy gradient (Kakade, 2001), with a model of the coin learned from counts.

For a softmax table, the natural gradient in each logit is that state's advantage, however rare the
state. The model gives advantages, and the tails that φ needs, where samples would give none.
"""

from copy import copy
from dataclasses import replace
from types import MappingProxyType

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.meter import note_model_use
from casino_env.cpt.objective import Objective
from casino_env.cpt.preferences import ignores_rare_gains
from casino_env.envs.config import STATIONARY
from casino_env.game.grid import Grid
from policies.learners.job import Job
from policies.learners.tabular import TabularLearner

SECOND_CLIMB = 1000  # Updates.


class NaturalGradient(TabularLearner):
    settings = MappingProxyType({"updates": 4000, "step_size": 0.3, "memory": 0.99, "max_logit": 30.0})
    saved = ("theta", "squares", "wins", "bets")

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        note_model_use(job.scenario)
        self.theta, self.squares = np.zeros((2, self.free.sum()))
        self.wins = self.bets = 0.0
        self._unweighted = 0.0  # The share of v in her payoff.

    def logits(self) -> Array:
        return self.theta

    def advantages(self, stop: Array) -> Array:
        """Of betting over stopping in each free state, under the table `stop`, by her model."""
        model = self._model()
        payoff = self.payoff(self.objective, model.masses(stop, self.objective))
        if stop.ndim > model.free.ndim or not self.objective.peaks.size:
            return model.advantages(stop, payoff)[self.free]
        # The peak matters and is not seen, so each wealth averages over the peaks that it comes with.
        stop = model.by_peak(stop)
        visits = model.arrivals(stop)
        weighted = (visits * model.advantages(stop, payoff)).sum(axis=0)
        return weighted[self.free] / np.maximum(visits.sum(axis=0)[self.free], 1e-300)

    @property
    def believed_odds(self) -> float:
        return (self.wins + 1) / (self.bets + 2)

    def payoff(self, objective: Objective, masses: Array) -> Array:
        if self.job.reward in STATIONARY:
            return self.stationary_payoff(objective)
        gradient = objective.expansion(masses, 1e-30)[1]
        if self._unweighted:
            gradient += self._unweighted * (objective.unweighted_payoff() - gradient)
        return gradient

    def update(self) -> None:
        wealth = self.grid.wealth
        stop = self.table(self.logits())
        counts, episodes, bets = self.play(
            stop, self.job.steps / self.settings["updates"], int(self.rng.integers(2**63))
        )
        self.length = 1 + bets / episodes
        exits = self.objective.split(counts)[0]
        self.wins, self.bets = self.wins + (bets + int(exits @ wealth)) / 2, self.bets + bets
        has_thresholds = (
            ignores_rare_gains(self.job.scenario.preferences) and self.job.reward not in STATIONARY
        )
        if has_thresholds:  # Begin unweighted, so that her threshold starts high.
            self._unweighted = max(1 - self.progress / 0.3, 0)
        self._climb(stop, self.progress)
        if has_thresholds and self.progress >= 1:
            self._try_a_low_threshold()

    def _try_a_low_threshold(self) -> None:
        """Climb again in her model alone, weighted from the start, and keep the table it rates higher."""
        first_table, first_value = self.theta, self._believed_value()
        self.theta, self.squares = np.zeros((2, len(self.theta)))
        for progress in np.linspace(0, 1, SECOND_CLIMB):
            self._climb(self.table(self.logits()), progress)
        if self._believed_value() <= first_value:
            self.theta = first_table

    def _model(self) -> Grid:
        model = copy(self.grid)  # The odds change no state.
        model.rules = replace(model.rules, win_probability=self.believed_odds)
        return model

    def _believed_value(self) -> float:
        model = self._model()
        return float(self.objective.value(model.masses(self.table(self.logits()), self.objective)))

    def _climb(self, stop: Array, progress: float) -> None:
        settings = self.settings
        advantages = self.advantages(stop)
        # Advantages differ by orders of magnitude, so each is measured against its own recent size.
        self.squares += (1 - settings["memory"]) * (advantages**2 - self.squares)
        step = np.clip(advantages / np.sqrt(self.squares + 1e-300), -1, 1)
        self.theta -= settings["step_size"] * (1 - progress) * step
        # Logits are held near 0 at first, so that no choice hardens before the others are good.
        limit = settings["max_logit"] / 15 ** max(1 - progress / 0.8, 0)
        self.theta = self.theta.clip(-limit, limit)
