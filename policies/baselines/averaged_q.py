"""Tabular Q-learning whose greedy policies, averaged, become the Markovian coin.

Each greedy policy is a best reply to the reward around the average so far, as in fictitious play. Each is
deterministic, but their average is randomized (He, Hu, Obłój and Zhou, 2019, section 2).

Three quarters of its environments explore. They jump to states of its choice, which an agent in a real game
cannot do, and they do not count towards the average. At first it does not bet when it is behind.
"""

from collections.abc import Callable, Mapping
from types import MappingProxyType

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.compiled import compiled
from policies.learners.jobs import Job
from policies.learners.resumable import TABLE_REACH, Learner
from policies.reading.averaging import average_of
from policies.tables.stops import PolicyTable


class AveragedQ(Learner):
    """The first envs explore: each step they try one action in a new state, and the tally ignores them.

    The others play the greedy policy in practice mode.
    """

    settings = MappingProxyType(
        {
            "lanes": 4096,
            "explorers": 3072,
            "reward_memory": 100_000,
            "first_rate": 0.01,
            "last_rate": 0.0003,
            "warm_up": 0.05,
        }
    )

    def __init__(self, job: Job) -> None:
        self._job, num_envs = job, int(self.settings["lanes"])
        memory = int(self.settings["reward_memory"])
        reach = TABLE_REACH[job.observation]
        env = job.make_vector_env(
            num_envs, encoding="discrete", practice=True, reward_memory=memory, safety_cap=reach
        )
        self._batch = env.batch
        self._exploring = np.arange(num_envs) < self.settings["explorers"]
        assert self._batch.reward_model.starts is not None
        self._states = self._batch.reward_model.starts.states
        self.q = np.zeros((env.config.numbering.sizes.prod(), 2))

    def learn(self, between_updates: Callable[[], None]) -> None:
        while self.steps < self._job.steps:
            between_updates()
            for _ in range(min(16, -(-(self._job.steps - self.steps) // self._batch.num_envs))):
                self._update()

    def _update(self) -> None:
        batch, settings, rng = self._batch, self.settings, self._rng
        explorers = int(settings["explorers"])
        batch.restart(rng, batch.over | self._exploring if self.steps else True)
        # Practice seldom starts far out, so a third of the explorers tour all states in turn.
        tour = np.arange(explorers // 3) + self.steps // batch.num_envs * (explorers // 3)
        batch.explore(explorers, self._states.take(tour % self._states.shape[1], axis=1))
        states = batch.numbers()
        actions = _choose(self.q, states, explorers, int(rng.integers(2)))
        progress = self.steps / self._job.steps
        if progress < settings["warm_up"]:
            # Until the tally has a tail of gains, its φ is so large that every loss seems worth riding.
            # That would last, as a local optimum. So at first the agent does not bet when behind.
            actions[explorers:] *= batch.states[0, explorers:] >= 0
        step = batch.step(actions, rng)
        rate = settings["first_rate"] * (settings["last_rate"] / settings["first_rate"]) ** progress
        _learn(self.q, states, actions, step.reward, batch.numbers(), step.terminated, rate)
        self.steps += batch.num_envs

    def policy(self) -> PolicyTable:
        tally = self._batch.reward_model.tally
        assert tally is not None
        return average_of([tally])

    def reseed(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def state(self) -> dict[str, Array]:
        return {"steps": np.asarray(self.steps), "q": self.q} | self._batch.state()

    def restore(self, state: Mapping[str, Array]) -> None:
        self.steps, self.q = int(state["steps"]), state["q"]
        self._batch.restore(state)


@compiled
def _choose(q: Array, states: Array, explorers: int, turn: int) -> Array:
    """Explorers take the two actions by turns, and the others the greedy one. Ties stop."""
    actions = np.empty(len(states), np.int64)
    for env, state in enumerate(states):
        actions[env] = (env + turn) % 2 if env < explorers else q[state, 1] > q[state, 0]
    return actions


@compiled
def _learn(
    q: Array, states: Array, actions: Array, rewards: Array, following: Array, ended: Array, rate: float
) -> None:
    """Q(s, a) += rate · (r + max Q(s′, ·) − Q(s, a)), with no discount (Watkins and Dayan, 1992)."""
    for env, state in enumerate(states):
        later = max(q[following[env], 0], q[following[env], 1]) * (not ended[env])
        q[state, actions[env]] += rate * (rewards[env] + later - q[state, actions[env]])
