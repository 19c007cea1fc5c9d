"""Pausing and resuming an agent of `policies.baselines`, which knows nothing of checkpoints."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from casino_env.common.arrays import Array
from casino_env.walk.grid import Grid
from policies.learners.jobs import Job
from policies.learners.parts.base import Learner
from policies.tables.stops import PolicyTable


class Stepwise(Learner):
    """`make(job)` gives an agent with `update()`, `stop_probabilities()`, `steps`, `settings` and `rng`.

    It plays in its `env`. Its `saved` names the attributes that change. If it has `keeps_episodes`, its env
    is saved too.
    """

    def __init__(self, make: Callable[..., Any], job: Job) -> None:
        self._make, self._job = make, job
        self._agent = make(job)

    @property
    def settings(self) -> Mapping[str, Any]:  # type: ignore[override]
        return {"lanes": self._agent.env.num_envs, **self._agent.settings}

    def learn(self, between_updates: Callable[[], None]) -> None:
        while self.steps < self._job.steps:
            between_updates()
            self._agent.update()
            self.steps = self._agent.steps

    def policy(self) -> PolicyTable:
        config = self._agent.env.config
        grid = Grid(config.scenario.rules, config.safety_cap)
        free = grid.free_by_peak() if "peak" in config.columns else grid.free
        return PolicyTable(grid, self._agent.stop_probabilities()[: free.size].reshape(free.shape))

    def reseed(self, rng: np.random.Generator) -> None:
        self._agent.rng, self._agent.env.np_random = rng.spawn(2)

    def state(self) -> dict[str, Array]:
        own = {name: np.asarray(getattr(self._agent, name)) for name in self._agent.saved}
        return own | (self._agent.env.batch.state() if self._agent.keeps_episodes else {})

    def restore(self, state: Mapping[str, Array]) -> None:
        if self._agent.keeps_episodes:
            self._agent = self._make(self._job, len(state["lanes/over"]))
            self._agent.env.batch.restore(state)
        for name in self._agent.saved:
            setattr(self._agent, name, state[name] if state[name].ndim else state[name].item())
        self.steps = self._agent.steps
