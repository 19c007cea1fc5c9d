"""Count and plan: explore, count the transitions, and solve the counted model. It is model-based.

It assumes nothing about the game. Where the counts show that an action's rewards are alike in all states,
each state borrows from the others. A transition that was never seen leads to a state called unknown, which
behaves as the average state does.

The solver gets a fixed amount of work, so the result does not depend on the machine's load.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, softmax

from casino_env import CasinoError, Game, Lottery, Preferences
from policies import solve
from policies.learners import TrackJob

Array = NDArray[Any]
Transitions = dict[int, dict[int, list[tuple[float, int, float, bool]]]]
Policy = Callable[[int, int, float], Any]
UNKNOWN = -1
ROUNDS, SWEEPS, DISCOUNT, RANDOM_SHARE, NOISE = 64, 8, 0.9, 0.02, 0.1  # Of exploration.
STRENGTHS = 10.0 ** np.arange(-2, 6.5, 0.5)  # The numbers of visits that the other states may count for.
GAP, WORK = 1e-3, 2.0
THRESHOLDS, RACE = (1, 3, 7, np.inf), ((30, 3), (150, 1))  # Updates, and how many starts survive them.


class TransitionCounts:
    def __init__(self, job: TrackJob) -> None:
        self.transitions: Counter[tuple[int, int, int, float, bool]] = Counter()
        self.last_steps: Counter[tuple[int, int, int, float, bool]] = Counter()  # Those at the horizon.
        self.starts: Counter[int] = Counter()
        self.horizon = job.deadline or np.inf
        self.env = job.make_vector_env(max(job.steps // 2**12, 4), encoding="discrete", reward="wealth")
        shape = self.env.single_observation_space.n, self.env.single_action_space.n
        self.tries = np.zeros(shape)
        self.allowed = np.ones(shape, dtype=bool)
        self.total, self.peak = np.zeros((2, shape[0]))  # At each state's last visit.
        self.novelty = np.full(shape, 1 / (1 - DISCOUNT))

    def explore(self, steps: int, seed: int) -> None:
        """Act towards the pairs of a state and an action that have been tried least."""
        env, rng = self.env, np.random.default_rng([seed, 1])
        states, _ = env.reset(seed=seed)
        self.starts.update(states.tolist())
        time, total, peak = np.zeros((3, env.num_envs))
        for stretch in np.array_split(np.arange(steps // env.num_envs), ROUNDS):
            for _ in stretch:
                self.allowed[states] = getattr(env, "action_masks", lambda: True)()
                self.total[states], self.peak[states] = total, peak
                is_random = rng.random((env.num_envs, 1)) < RANDOM_SHARE
                noise = rng.random(self.novelty[states].shape)
                appeal = np.where(is_random, noise, self.novelty[states] * (1 + NOISE * noise))
                actions = np.where(self.allowed[states], appeal, -1).argmax(axis=1)
                after, rewards, ended, _, _ = env.step(actions)
                columns = (states, actions, after, rewards, ended)
                is_last = time + 1 == self.horizon
                for counter, chosen in ((self.transitions, ~is_last), (self.last_steps, is_last)):
                    counter.update(zip(*(column[chosen].tolist() for column in columns), strict=True))
                np.add.at(self.tries, (states, actions), 1)
                time = (time + 1) * ~ended
                total = (total + rewards) * ~ended
                peak = np.maximum(peak, total) * ~ended
                states, _ = env.reset(options={"reset_mask": ended})
                self.starts.update(states[ended].tolist())
            self.settle_last_steps()
            self.rate_novelty()

    def settle_last_steps(self) -> None:
        """The horizon ends every step, so earlier steps must say whether such a one ends play by itself."""
        goes_on = {action for _, action, _, _, ended in self.transitions if not ended}
        for (state, action, after, reward, _), count in self.last_steps.items():
            ends = action not in goes_on or (state, action, after, reward, True) in self.transitions
            self.transitions[state, action, after, reward, ends] += count
        self.last_steps.clear()

    def rate_novelty(self) -> None:
        """Value iteration on a bonus of 1 / √tries, where the end of an episode leads to a new start.

        An action that has always ended play, and paid the same, has little left to teach.
        """
        if not self.transitions:
            return
        state, action, after, reward, ended = np.array([*self.transitions]).T
        state, action, after, ended = (column.astype(int) for column in (state, action, after, ended))
        kinds = range(self.tries.shape[1])
        is_dull = [
            own.any() and ended[own].all() and not np.ptp(reward[own]) for own in (action == a for a in kinds)
        ]
        pairs = state * len(kinds) + action
        shares = np.array([*self.transitions.values()]) / self.tries[state, action]
        for _ in range(SWEEPS):
            values = (self.novelty * self.allowed).max(axis=1)
            later = np.where(ended, values[[*self.starts]].mean(), values[after])
            following = np.bincount(pairs, shares * later, self.tries.size).reshape(self.tries.shape)
            known = 1 / np.sqrt(self.tries + 1) + DISCOUNT * following
            self.novelty = np.where(is_dull, 0, np.where(self.tries > 0, known, 1 / (1 - DISCOUNT)))

    def model(self) -> Transitions:
        seen: dict[tuple[int, int], dict[float, Counter[Any]]] = defaultdict(lambda: defaultdict(Counter))
        pooled: dict[int, dict[float, Counter[Any]]] = defaultdict(lambda: defaultdict(Counter))
        for (state, action, after, reward, ended), count in self.transitions.items():
            seen[state, action][reward][after if self.tries[after].any() else UNKNOWN, ended] += count
            pooled[action][reward][UNKNOWN, ended] += count
        table: Transitions = defaultdict(dict)
        for action, everywhere in pooled.items():
            usual = np.array([outcomes.total() for outcomes in everywhere.values()], dtype=float)
            usual /= usual.sum()
            states = [UNKNOWN, *np.flatnonzero(self.tries.any(axis=1) & self.allowed[:, action]).tolist()]
            counts = np.array([[seen[s, action][reward].total() for reward in everywhere] for s in states])
            strength = likeliest_strength(counts, usual)
            for state, own in zip(states, counts, strict=True):
                weights = own + usual * (strength if strength > 0.5 or not own.any() else 0)
                table[state][action] = [
                    (weight / weights.sum() * count / outcomes.total(), after, reward, ended)
                    for reward, weight in zip(everywhere, weights, strict=True)
                    for outcomes in [seen[state, action][reward] or everywhere[reward]]
                    for (after, ended), count in outcomes.items()
                    if weight
                ]
        return table


def likeliest_strength(counts: Array, usual: Array) -> float:
    """Empirical Bayes for a Dirichlet prior around `usual`. `counts` has shape (states, rewards)."""

    def likelihood(strength: float) -> float:
        by_reward = gammaln(counts + strength * usual) - gammaln(strength * usual)
        return float(by_reward.sum() - (gammaln(counts.sum(axis=1) + strength) - gammaln(strength)).sum())

    return float(max(STRENGTHS[::-1], key=likelihood))


def with_a_horizon(table: Transitions, counts: TransitionCounts, job: TrackJob) -> Policy:
    start = {state: n / counts.starts.total() for state, n in counts.starts.items() if state in table}
    start = {state: share / sum(start.values()) for state, share in start.items()}
    game = Game(table, start=start, horizon=job.deadline, preferences=job.preferences)
    best: Any = solve(game, gap=GAP, work=WORK, progress=lambda *_: None).policy

    def policy(state: int, time: int, total: float) -> Array:
        probabilities = np.zeros(counts.tries.shape[1])
        for stand_in in (state, UNKNOWN):
            with suppress(CasinoError):  # The model may never get there.
                probabilities[list(game.actions)] = best(stand_in, time, total)
                return probabilities
        probabilities[counts.tries[state].argmax()] = 1
        return probabilities

    return policy


class Climber:
    """A natural policy gradient in a model with no horizon, whose states show the total and a valued peak.

    Play ends where the model leads to the unknown state.
    """

    def __init__(self, table: Transitions, counts: TransitionCounts, preferences: Preferences) -> None:
        self.states = sorted(table.keys() - {UNKNOWN})
        self.preferences = preferences
        self.shape = (len(self.states), counts.tries.shape[1])
        number = {s: n for n, s in enumerate(self.states)}
        rows = [
            (number[state], action, -1 if ended else number.get(after, -1), probability, reward)
            for state in self.states
            for action, entries in table[state].items()
            for probability, after, reward, ended in entries
        ]
        state, action, after, self.chance, reward = map(np.array, zip(*rows, strict=True))
        self.state = state
        self.action = action
        self.after = after
        self.ends = after < 0
        self.totals = counts.total[self.states]
        exits = (self.totals[state] + reward)[self.ends]
        self.outcomes = exits, np.maximum(counts.peak[self.states][state][self.ends], exits)
        self.start = np.array([counts.starts[state] for state in self.states], dtype=float)

    def assess(self, logits: Array) -> tuple[float, Array]:
        """Return the value of a softmax policy, and the advantage of each action under its φ."""
        policy = softmax(logits, axis=1)
        count = len(self.states)
        flow, moves = self.chance * policy[self.state, self.action], ~self.ends
        steps = np.bincount((self.state * count + self.after)[moves], flow[moves], count**2).reshape(
            count, count
        )
        visits = np.linalg.inv((1 + 1e-12) * np.eye(count) - steps)
        masses = np.maximum((self.start @ visits)[self.state] * flow, 0)[self.ends]
        laws = [Lottery(zip(x, masses / masses.sum(), strict=True)) for x in self.outcomes]
        of_exit, of_peak = (
            self.preferences.gradient(law, 1e-30)(x) for law, x in zip(laws, self.outcomes, strict=True)
        )
        payoff = np.zeros(len(flow))
        payoff[self.ends] = of_exit + self.preferences.peak_weight * of_peak
        values = visits @ np.bincount(self.state, flow * payoff, count)
        returns = self.chance * np.where(self.ends, payoff, values[self.after])
        by_action = np.bincount(self.state * self.shape[1] + self.action, returns, policy.size).reshape(
            self.shape
        )
        return self.preferences.value(*laws), by_action - by_action.mean(axis=1, keepdims=True)

    def climbed(self, logits: Array, updates: int) -> Array:
        squares = np.zeros(self.shape)
        for step_size in np.linspace(0.25, 0, updates):
            advantages = self.assess(logits)[1]
            squares += 0.05 * (advantages**2 - squares)  # Each is measured against its own recent size.
            logits = logits + step_size * np.clip(advantages / np.sqrt(squares + 1e-300), -1, 1)
        return logits

    def policy(self) -> Policy:
        """It starts from rules that take the first action once the total has left a range, and races them."""
        first = np.arange(self.shape[1]) == 0
        outside = [
            (self.totals <= -low) | (self.totals >= high) for low, high in product(THRESHOLDS, repeat=2)
        ]
        tables = [3.0 * (rule[:, None] == first) for rule in np.unique(outside, axis=0)]
        for updates, kept in RACE:
            climbed = (self.climbed(table, updates) for table in tables)
            tables = heapq.nlargest(kept, climbed, key=lambda logits: self.assess(logits)[0])
        rows = dict(zip(self.states, softmax(tables[0], axis=1), strict=True))
        return lambda state, time, total: rows.get(state, first)


def learner(job: TrackJob) -> Policy:
    if job.deadline and job.preferences.peak_weight:
        return NotImplemented
    job.declare_model_based()
    counts = TransitionCounts(job)
    counts.explore(job.steps, job.seed)
    table = counts.model()
    if job.deadline:
        return with_a_horizon(table, counts, job)
    return Climber(table, counts, job.preferences).policy()
