"""Quantile regression for a spectral risk measure (after Moghimi and Ku, 2025), as a table.

A node is a state with the time and the total so far. The agent learns quantiles of the rest of the return,
and takes the action with the highest mean of φ(total + rest). φ comes from the quantiles of the initial
states, and is renewed after each round of play. That can end in a local optimum, so we also try a shifted φ
in each round. It applies only where worse outcomes weigh more, as under CVaR and Wang's transform.

The original uses a network, which may generalize better than this table.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from casino_env import Lottery, Preferences
from policies.learners import TrackJob

Array = NDArray[Any]
Payoff = Callable[[Any], Array]
QUANTILES, ROUNDS = 200, 32
FIRST_EXPLORATION, LAST_EXPLORATION = 1.0, 0.2
TIE_BREAK = 1e-6  # The weight of the mean return. Under CVaR, φ is flat above the quantile.
SHIFT = 0.1  # Its standard deviation, as a share of the range of the totals that were seen.
END = -1  # The node after an episode's last step.


def is_spectral(preferences: Preferences) -> bool:
    p = np.linspace(0, 1, 101)
    of_the_worst = preferences.weight(p, "loss")
    is_one_distortion = np.allclose(of_the_worst, 1 - preferences.weight(1 - p, "gain"))
    is_concave = bool((np.diff(of_the_worst, 2) < 1e-9).all())
    return is_one_distortion and is_concave and not preferences.peak_weight


class Fit(NamedTuple):
    greedy: dict[int, int]  # The action in each node.
    usual: Array  # The most frequent of them in each state, for a new node.
    returns: Lottery


class QuantileAgent:
    def __init__(self, job: TrackJob) -> None:
        self.env = job.make_vector_env(max(job.steps // 2**11, 2), encoding="discrete", reward="wealth")
        self.actions = int(self.env.single_action_space.n)
        self.rng = np.random.default_rng([job.seed, 1])
        self.states, _ = self.env.reset(seed=job.seed)
        self.times = np.zeros(self.env.num_envs, dtype=int)
        self.totals = np.zeros(self.env.num_envs)
        self.numbers: dict[tuple[int, int, float], int] = {}  # Of the nodes.
        self.replay: Counter[tuple[int, int, float, int]] = Counter()  # Node, action, reward and next node.
        self.fitted = Fit({}, np.zeros(self.env.single_observation_space.n, dtype=int), Lottery([(0, 1)]))

    def nodes(self) -> list[int]:
        keys = zip(self.states.tolist(), self.times.tolist(), self.totals.round(6).tolist(), strict=True)
        return [self.numbers.setdefault(key, len(self.numbers)) for key in keys]

    def play(self, steps: int, exploration: float) -> None:
        count = self.env.num_envs
        nodes = self.nodes()
        for _ in range(steps):
            greedy = [*map(self.choice, nodes, self.states)]
            explores = self.rng.random(count) < exploration
            actions = np.where(explores, self.rng.integers(self.actions, size=count), greedy)
            _, rewards, ended, _, _ = self.env.step(actions)
            self.states, _ = self.env.reset(options={"reset_mask": ended})
            self.times = np.where(ended, 0, self.times + 1)
            self.totals = np.where(ended, 0, self.totals + rewards)
            before, nodes = nodes, self.nodes()
            following = np.where(ended, END, nodes)
            self.replay.update(
                zip(before, actions.tolist(), rewards.tolist(), following.tolist(), strict=True)
            )

    def fit(self, phi: Payoff) -> Fit:
        """Regress on the whole replay, from the last time to the first."""
        state, time, total = map(np.array, zip(*self.numbers, strict=True))
        node, action, reward, following = map(np.array, zip(*self.replay, strict=True))
        counts = np.array([*self.replay.values()])
        rest = np.zeros((len(self.numbers) + 1, QUANTILES))  # Under greedy play. The last row is for END.
        greedy: dict[int, int] = {}
        for now in np.unique(time[node])[::-1]:
            at = time[node] == now
            pairs, groups = np.unique(node[at] * self.actions + action[at], return_inverse=True)
            quantiles = quantiles_by_group(reward[at, None] + rest[following[at]], counts[at], groups)
            nodes, actions = np.divmod(pairs, self.actions)
            returns = total[nodes, None] + quantiles
            values = (phi(returns) + TIE_BREAK * returns).mean(axis=1)
            ranked = np.lexsort((-values, nodes))
            _, firsts = np.unique(nodes[ranked], return_index=True)
            best = ranked[firsts]
            rest[nodes[best]] = quantiles[best]
            greedy.update(zip(nodes[best].tolist(), actions[best].tolist(), strict=True))
        votes = np.zeros((len(self.fitted.usual), self.actions))
        np.add.at(votes, (state[node], [greedy[one] for one in node]), counts)
        is_first = time[node] == 0
        masses = np.repeat(counts[is_first] / counts[is_first].sum() / QUANTILES, QUANTILES)
        returns = Lottery(zip(rest[node[is_first]].ravel(), masses, strict=True))
        return Fit(greedy, votes.argmax(axis=1), returns)

    def renew(self, preferences: Preferences) -> None:
        """Fit with the φ of the last fit's returns and with a shifted one, and keep the better estimate."""
        phi = preferences.gradient(self.fitted.returns, floor=0.5 / QUANTILES)
        before = [total for _, _, total in self.numbers]
        after = [before[node] + reward for node, _, reward, _ in self.replay]
        shift = SHIFT * self.rng.normal() * np.ptp(after)
        fits = self.fit(phi), self.fit(lambda returns: phi(returns + shift))
        self.fitted = max(fits, key=lambda fit: preferences.value(fit.returns))

    def choice(self, node: int, state: int) -> int:
        return self.fitted.greedy.get(node, int(self.fitted.usual[state]))

    def act(self, state: int, time: int, total: float) -> int:
        return self.choice(self.numbers.get((state, time, round(total, 6)), END), state)


def quantiles_by_group(targets: Array, counts: Array, groups: Array) -> Array:
    """Return what minimizes each group's pinball loss.

    A row of `targets` occurred `counts` times, in one group.
    """
    masses = np.repeat(counts / np.bincount(groups, counts)[groups] / QUANTILES, QUANTILES)
    order = np.lexsort((targets.ravel(), np.repeat(groups, QUANTILES)))
    # Each group has mass 1, so group g covers the cumulative masses from g to g + 1.
    levels = np.arange(groups.max() + 1)[:, None] + (np.arange(QUANTILES) + 0.5) / QUANTILES
    return targets.ravel()[order][masses[order].cumsum().searchsorted(levels)]


def learner(job: TrackJob) -> Callable[[int, int, float], int]:
    if not is_spectral(job.preferences) or not job.deadline:
        return NotImplemented
    agent = QuantileAgent(job)
    length = job.steps // agent.env.num_envs
    rounds = np.array_split(np.arange(length), min(ROUNDS, length))
    for steps in rounds:
        progress = steps[0] / length
        agent.play(len(steps), max(FIRST_EXPLORATION * (1 - 2 * progress), LAST_EXPLORATION))
        agent.renew(job.preferences)
    return agent.act
