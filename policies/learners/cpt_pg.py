"""CPT-PG (Lepel and Barakat): REINFORCE on raw returns, with each episode weighted by φ of its return.

φ comes from the order statistics of the batch's own returns. Like `spsa`, it gets the hat features of
our agents, and a forced first bet.
"""

from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from casino_env.arrays import Array
from casino_env.envs.game import Game
from casino_env.envs.lanes import Lanes
from casino_env.preferences import expansion_of
from policies.learners.hats import HatLogits
from policies.learners.job import Job
from policies.learners.tabular import REACH, TabularLearner


class CptPolicyGradient(TabularLearner):
    settings = MappingProxyType({"lanes": 512, "rollout": 64, "step_size": 0.5, "memory": 0.99})
    saved = ("theta", "squares", "updates", "returns", "pending", "scores")

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        game = Game(
            job.scenario, "wealth", job.observation, encoding="discrete", safety_cap=REACH[job.observation]
        )
        self._lanes = Lanes(game, int(self.settings["lanes"]))
        self._hats = HatLogits(self.grid, self.free, game.columns)
        self.theta, self.squares = np.zeros((2, *self._hats.shape))
        self.updates = 0
        self.returns: Array = np.zeros(self._lanes.count)
        # The lane and the state of each step of the episodes under way, and its d ln π / d logit.
        self.pending: Array = np.zeros((2, 0), dtype=np.int64)
        self.scores: Array = np.zeros(0)

    def logits(self) -> Array:
        return self._hats.logits(self.theta)

    def update(self) -> None:
        settings = self.settings
        returns, episodes, states, scores = self._rollout()
        if len(returns) < 2:
            return
        wealth, places, counts = np.unique(returns, return_inverse=True, return_counts=True)
        gradient = expansion_of(
            self.job.scenario.preferences, wealth, counts / len(returns), 1 / len(returns)
        )[1]
        weights = gradient[places] - gradient[places].mean()
        by_state = np.bincount(states, weights[episodes] * scores, self.free.size)[self.free.ravel()]
        ascent = self._hats.gradient(by_state) / len(returns)
        # Adam with no momentum, as in our other agents.
        self.updates += 1
        self.squares += max(1 - settings["memory"], 1 / self.updates) * (ascent**2 - self.squares)
        self.theta += settings["step_size"] * (1 - self.progress) * ascent / np.sqrt(self.squares + 1e-300)

    def _rollout(self) -> tuple[Array, Array, Array, Array]:
        """The returns of the episodes that ended; and the episode, state and score of their steps."""
        lanes, rng, stop = self._lanes, self.rng, self.table(self.logits()).ravel()
        length, every = int(self.settings["rollout"]), np.arange(lanes.count)
        states, stopped, ended = np.zeros((3, length, lanes.count), dtype=np.int64)
        returns = np.zeros((length, lanes.count))
        for step in range(length):
            states[step] = lanes.numbers()
            stopped[step] = rng.random(lanes.count) < stop[states[step]]
            self.returns += lanes.step(1 - stopped[step], rng).reward
            ended[step], returns[step] = lanes.over, self.returns
            self.returns *= ~lanes.over
            lanes.restart(rng, lanes.over.copy())
        self.steps += states.size
        # Each step belongs to the next episode that ends in its lane, if one does.
        numbers = np.where(ended, ended.cumsum().reshape(ended.shape) - 1, ended.size)
        owners = np.minimum.accumulate(numbers[::-1])[::-1]
        episodes = np.append(owners[0, self.pending[0]], owners)
        steps = np.hstack([self.pending, [np.tile(every, length), states.ravel()]])
        scores = np.append(self.scores, stopped - stop[states])
        done = episodes < ended.size
        self.pending, self.scores = steps[:, ~done], scores[~done]
        return returns[ended > 0], episodes[done], steps[1, done], scores[done]

    def state(self) -> dict[str, Array]:
        return super().state() | self._lanes.snapshot()

    def restore(self, state: Mapping[str, Array]) -> None:
        super().restore(state)
        self._lanes.restore(state)
