"""What the two learners without a network share: a table of logits, played in the compiled kernel."""

from abc import abstractmethod
from collections.abc import Callable, Mapping

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.meter import meter_for
from casino_env.cpt.objective import Objective
from casino_env.game.grid import Grid
from casino_env.game.rules import MAX_RULE
from policies.evaluation.simulation import run_table
from policies.learners.job import Job, Learner, forced_entry
from policies.table import PolicyTable

TABLE_REACH = {"wealth": 200, "drawdown": 50}  # Where the table ends on a side that no rule closes.


class TabularLearner(Learner):
    saved: tuple[str, ...]  # The attributes that make up its state, beside those of this class.

    def __init__(self, job: Job) -> None:
        self.job, self.grid = job, Grid(job.scenario.rules, TABLE_REACH[job.observation])
        self.free = self.grid.free_by_peak() if job.observation == "drawdown" else self.grid.free
        self.objective = Objective(job.scenario.preferences, self.grid.wealth)
        self.length = 10.0  # The steps in an episode, at the last count.

    @property
    def progress(self) -> float:
        return min(self.steps / self.job.steps, 1.0)

    @abstractmethod
    def logits(self) -> Array:
        """The log-odds of stopping in each free state."""

    @abstractmethod
    def update(self) -> None: ...

    def learn(self, between_updates: Callable[[], None]) -> None:
        while self.steps < self.job.steps:
            between_updates()
            self.update()

    def policy(self) -> PolicyTable:
        return PolicyTable(self.grid, self.table(self.logits(), aided=False))

    def table(self, logits: Array, aided: bool = True) -> Array:
        """The probabilities of stopping on the grid, from `logits` of shape (free states,)."""
        stop = np.ones(self.free.shape)
        stop[self.free] = 1 / (1 + np.exp(-np.maximum(logits, -700)))
        if aided:
            stop[(0,) * (stop.ndim - 1) + (self.grid.door,)] *= 1 - forced_entry(self.progress)
        return stop

    def stationary_payoff(self, objective: Objective) -> Array:
        """What each exit, and each peak, returns under the reward `utility` or `wealth`."""
        if self.job.reward == "wealth":
            return np.append(objective.wealth, np.zeros(len(objective.peaks)))
        return objective.unweighted_payoff()

    def play(self, stop: Array, steps: float, seed: int) -> tuple[Array, int, float]:
        """Play for about that many steps.

        Returns the counts that `objective` takes, the episodes and the bets.
        """
        episodes = max(round(steps / self.length), 1)
        exits, peaks, totals = run_table(self.grid, stop, episodes, MAX_RULE, np.random.default_rng(seed))
        taken = int(totals[0]) + episodes
        self.steps += taken
        if meter := meter_for(self.job.scenario):
            meter.add_steps(taken)
        counts = np.append(exits, peaks[self.grid.door :][: len(self.objective.peaks)])
        return counts, episodes, float(totals[0])

    def reseed(self, rng: np.random.Generator) -> None:
        self.rng = rng

    def state(self) -> dict[str, Array]:
        return {name: np.asarray(getattr(self, name)) for name in ("steps", "length", *self.saved)}

    def restore(self, state: Mapping[str, Array]) -> None:
        for name in ("steps", "length", *self.saved):
            setattr(self, name, state[name] if state[name].ndim else state[name].item())
