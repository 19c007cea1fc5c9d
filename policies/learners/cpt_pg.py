"""CPT-PG (Lepel and Barakat): REINFORCE on raw returns, with each episode weighted by φ of its return.

φ comes from the order statistics of the batch's own returns. Like `spsa`, it gets the piecewise-linear
features of our agents, and a forced first bet.
"""

from collections.abc import Mapping

import numpy as np

from casino_env.common.arrays import Array
from casino_env.cpt.preferences import Preferences, expansion_of
from casino_env.envs.batch import EnvBatch
from casino_env.envs.config import EnvConfig
from policies.learners.job import Job
from policies.learners.linear_features import LinearLogits
from policies.learners.tabular import TABLE_REACH, TabularLearner


def _payoffs(preferences: Preferences, samples: Array) -> Array:
    """φ of each sample, around the samples' own distribution."""
    values, places, counts = np.unique(samples, return_inverse=True, return_counts=True)
    return expansion_of(preferences, values, counts / len(samples), 1 / len(samples))[1][places]


class CptPolicyGradient(TabularLearner):
    saved = ("theta", "squares", "updates", "returns", "pending", "scores")

    def __init__(self, job: Job, batch: EnvBatch | None = None, rollout: int = 64) -> None:
        """`batch` holds the envs to play in, if they are not to be made from the job's scenario."""
        super().__init__(job)
        config = EnvConfig(
            job.scenario,
            "wealth",
            job.observation,
            encoding="discrete",
            safety_cap=TABLE_REACH[job.observation],
        )
        self._batch = batch or EnvBatch(config, 512)
        self.settings = {"lanes": self._batch.num_envs, "rollout": rollout, "step_size": 0.5, "memory": 0.99}
        self._features = LinearLogits(self.grid, self.free, config.columns)
        self.theta, self.squares = np.zeros((2, *self._features.shape))
        self.updates = 0
        self.returns: Array = np.zeros(self._batch.num_envs)
        # The sub-environment and the state of each step of the episodes under way, and its d ln π / d logit.
        self.pending: Array = np.zeros((2, 0), dtype=np.int64)
        self.scores: Array = np.zeros(0)

    def logits(self) -> Array:
        return self._features.logits(self.theta)

    def update(self) -> None:
        settings = self.settings
        returns, peaks, episodes, states, scores = self._rollout()
        if len(returns) < 2:
            return
        preferences = self.job.scenario.preferences
        weights = _payoffs(preferences, returns)
        if preferences.peak_weight:
            weights += preferences.peak_weight * _payoffs(preferences, peaks)
        weights -= weights.mean()
        by_state = np.bincount(states, weights[episodes] * scores, self.free.size)[self.free.ravel()]
        ascent = self._features.gradient(by_state) / len(returns)
        # Adam with no momentum, as in our other agents.
        self.updates += 1
        self.squares += max(1 - settings["memory"], 1 / self.updates) * (ascent**2 - self.squares)
        self.theta += settings["step_size"] * (1 - self.progress) * ascent / np.sqrt(self.squares + 1e-300)

    def _rollout(self) -> tuple[Array, Array, Array, Array, Array]:
        """The returns and peaks of finished episodes; and the episode, state and score of their steps."""
        batch, rng, stop = self._batch, self.rng, self.table(self.logits()).ravel()
        length, every = int(self.settings["rollout"]), np.arange(batch.num_envs)
        states, stopped, ended, peaks = np.zeros((4, length, batch.num_envs), dtype=np.int64)
        returns = np.zeros((length, batch.num_envs))
        for step in range(length):
            states[step] = batch.numbers()
            stopped[step] = rng.random(batch.num_envs) < stop[states[step]]
            self.returns += batch.step(1 - stopped[step], rng).reward
            ended[step], returns[step] = batch.over, self.returns
            peaks[step] = batch.states[2]  # An exit's info gives it too.
            self.returns *= ~batch.over
            batch.restart(rng, batch.over.copy())
        self.steps += states.size
        # Each step belongs to the next episode that ends in its sub-environment, if one does.
        numbers = np.where(ended, ended.cumsum().reshape(ended.shape) - 1, ended.size)
        owners = np.minimum.accumulate(numbers[::-1])[::-1]
        episodes = np.append(owners[0, self.pending[0]], owners)
        steps = np.hstack([self.pending, [np.tile(every, length), states.ravel()]])
        scores = np.append(self.scores, stopped - stop[states])
        done = episodes < ended.size
        self.pending, self.scores = steps[:, ~done], scores[~done]
        return returns[ended > 0], peaks[ended > 0], episodes[done], steps[1, done], scores[done]

    def state(self) -> dict[str, Array]:
        return super().state() | self._batch.state()

    def restore(self, state: Mapping[str, Array]) -> None:
        super().restore(state)
        self._batch.restore(state)
