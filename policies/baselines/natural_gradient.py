"""A tabular natural policy gradient (Kakade, 2001), with a model whose win probability comes from counts.

For a softmax table, the natural gradient in each logit is that state's advantage, however rare the
state. The model gives advantages, and the tails that φ needs, where samples would give none.

Each advantage is divided by its own recent size. The logits are limited at first, so that no choice becomes
certain too early. At the end, the agent restarts from each threshold rule, once from soft rules and once from
firm ones. These restarts use only its model, and it keeps whatever its model rates best.
"""

import heapq
from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import replace
from types import MappingProxyType

import numpy as np

from casino_env.common.arrays import Array
from casino_env.cpt.objective import Objective
from casino_env.envs.config import STATIONARY
from casino_env.walk.grid import Grid
from casino_env.walk.rules import MAX_RULE
from policies.evaluation.walk.kernels import run_table
from policies.learners.jobs import Job
from policies.learners.restarts import THRESHOLDS, threshold_rules
from policies.learners.resumable import TABLE_REACH, Learner, forced_entry
from policies.tables.stops import PolicyTable

# A soft start can still find a randomized policy nearby. A firm one stays with its thresholds.
START_LOGITS = (4.0, 8.0)
# The restarts compete in rounds. Each round has so many updates, and keeps so many of the best tables.
ROUNDS = ((20, 6), (80, 2), (300, 1))


class NaturalGradient(Learner):
    settings = MappingProxyType({"updates": 4000, "step_size": 0.3, "memory": 0.99, "max_logit": 30.0})
    saved = ("steps", "length", "theta", "squares", "wins", "bets")

    def __init__(self, job: Job) -> None:
        job.declare_model_based()
        self.job = job
        self.grid = Grid(job.scenario.rules, TABLE_REACH[job.observation])
        if job.observation == "drawdown":
            self.free = self.grid.free_by_peak()
        else:
            self.free = self.grid.free
        self.objective = Objective(job.preferences, self.grid.wealth)
        self.theta, self.squares = np.zeros((2, self.free.sum()))
        self.wins = self.bets = 0.0
        self.length = 10.0  # The steps in an episode, at the last count.

    @property
    def progress(self) -> float:
        return min(self.steps / self.job.steps, 1.0)

    def logits(self) -> Array:
        """Return the log-odds of stopping in each free state."""
        return self.theta

    def learn(self, between_updates: Callable[[], None]) -> None:
        while self.steps < self.job.steps:
            between_updates()
            self.update()

    def policy(self) -> PolicyTable:
        return PolicyTable(self.grid, self.table(self.logits(), aided=False))

    def table(self, logits: Array, aided: bool = True) -> Array:
        """Return the probabilities of stopping on the grid, from `logits` of shape (free states,)."""
        stop = np.ones(self.free.shape)
        stop[self.free] = 1 / (1 + np.exp(-np.maximum(logits, -700)))
        if aided:
            stop[(0,) * (stop.ndim - 1) + (self.grid.origin,)] *= 1 - forced_entry(self.progress)
        return stop

    def reseed(self, rng: np.random.Generator) -> None:
        self.rng = rng

    def state(self) -> dict[str, Array]:
        return {name: np.asarray(getattr(self, name)) for name in self.saved}

    def restore(self, state: Mapping[str, Array]) -> None:
        for name in self.saved:
            setattr(self, name, state[name] if state[name].ndim else state[name].item())

    def advantages(self, stop: Array) -> Array:
        """Return the model's advantage of betting over stopping in each free state, under the table
        `stop`.
        """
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
        if self.job.reward == "wealth":
            return np.append(objective.wealth, np.zeros(len(objective.peaks)))
        if self.job.reward == "utility":
            return objective.unweighted_payoff()
        return objective.expansion(masses, 1e-30)[1]

    def update(self) -> None:
        stop = self.table(self.logits())
        self._play(stop)
        # Logits are held near 0 at first, so that no choice hardens before the others are good.
        self._climb(stop, self.progress, self.settings["max_logit"] / 15 ** max(1 - self.progress / 0.8, 0))
        if self.progress >= 1 and self.job.reward not in STATIONARY:
            self._restart()

    def _play(self, stop: Array) -> None:
        """Count the bets and the wins of one update's episodes."""
        episodes = max(round(self.job.steps / self.settings["updates"] / self.length), 1)
        rng = np.random.default_rng(int(self.rng.integers(2**63)))
        exits, _, (bets, *_) = run_table(self.grid, stop, episodes, MAX_RULE, rng)
        self.steps += int(bets) + episodes
        self.length = 1 + float(bets) / episodes
        self.wins += (float(bets) + int(exits @ self.grid.wealth)) / 2
        self.bets += float(bets)

    def _restart(self) -> None:
        """Climb again from each threshold rule in the model alone, and keep the table that it rates best."""
        learned = self.theta
        winners = [self._best_restart(logit) for logit in START_LOGITS]
        staying_out = np.full(len(learned), np.inf)
        self.theta = max(learned, *winners, staying_out, key=self._rating)

    def _best_restart(self, logit: float) -> Array:
        wealth, places = np.unique(self.wealth_of_logits(), return_inverse=True)
        rules = threshold_rules(wealth, THRESHOLDS, THRESHOLDS)
        tables: Iterable[Array] = (logit * rule[places] for rule in rules)
        for updates, kept in ROUNDS:
            climbed = (self._climbed(table, updates) for table in tables)
            tables = heapq.nlargest(kept, climbed, key=self._rating)
        return next(iter(tables))

    def _climbed(self, start: Array, updates: int) -> Array:
        self.theta = start.copy()
        self.squares = np.zeros(len(start))
        for progress in np.arange(updates) / updates:
            self._climb(self.table(self.logits()), progress, self.settings["max_logit"])
        return self.theta

    def _rating(self, theta: Array) -> float:
        self.theta = theta
        return self.believed_value(self.table(self.logits()))

    def wealth_of_logits(self) -> Array:
        """Return the wealth to which each entry of `theta` belongs."""
        return self.grid.states(self.free)["wealth"]

    def _model(self) -> Grid:
        model = copy(self.grid)  # The odds change no state.
        model.rules = replace(model.rules, win_probability=self.believed_odds)
        return model

    def believed_value(self, stop: Array) -> float:
        return float(self.objective.value(self._model().masses(stop, self.objective)))

    def _climb(self, stop: Array, progress: float, limit: float) -> None:
        settings = self.settings
        advantages = self.advantages(stop)
        # Advantages differ by orders of magnitude, so each is measured against its own recent size.
        self.squares += (1 - settings["memory"]) * (advantages**2 - self.squares)
        step = np.clip(advantages / np.sqrt(self.squares + 1e-300), -1, 1)
        self.theta = (self.theta - settings["step_size"] * (1 - progress) * step).clip(-limit, limit)
