"""Holding a copy of a user's env to a game's table: its starts, its steps, its ends and their frequencies."""

import math
import random
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.checks import CasinoError
from casino_env.finite.world import Finite
from casino_env.problem import Position

RESETS = 1000
FALSE_ALARMS = 1e-9  # The most that each of the two tests of frequencies refuses a true table.
SWEEPS, SWEPT_TRANSITIONS = 100, 1e6  # Of value iteration at once, and the most that they may visit.
LENGTHS = (200, 30)  # Steered episodes are cut off after these steps in turn, since some faults come early.


class Disagreement(CasinoError):
    """The env does not play as the table says."""


def key_of(observation: Any) -> Any:
    """Return an observation or an action as a table would name it."""
    if hasattr(observation, "tolist"):
        plain = observation.tolist()
    else:
        plain = observation
    if isinstance(plain, (list, tuple)):
        return tuple(map(key_of, plain))
    return plain


def copy_of(env: Any) -> Any:
    twin = deepcopy(env, {id(table): table for table in [vars(env).get("P")]})
    twin.unwrapped.render_mode = None
    twin.reset(seed=1)
    return twin


def as_in_env(labels: tuple[Any, ...], needed: Any, space: gym.Space[Any], own: tuple[Any, ...]) -> list[Any]:
    """Return what an env calls each of a table's states or actions: its name if that fits, and otherwise its
    place.

    `own` holds the names of a `Game-v0`, which shows them by its own numbers.
    """
    numbers = {label: number for number, label in enumerate(own)}
    wanted = [label for label, is_needed in zip(labels, needed, strict=True) if is_needed]
    if own and numbers.keys() >= {*wanted}:
        return [numbers.get(label, 0) for label in labels]
    is_discrete = isinstance(space, gym.spaces.Discrete)
    if not own and (not is_discrete or all(isinstance(label, int) and label in space for label in wanted)):
        return [*labels]
    return [getattr(space, "start", 0) + place for place in range(len(labels))]


class Judge:
    """It follows the env through the table. Each method raises `Disagreement` where the two part."""

    def __init__(
        self, world: Finite, env: Any, time_limit: int | None = None, checks_starts: bool = True
    ) -> None:
        dynamics = world.dynamics
        self.world, self.dynamics, self.env = world, dynamics, env
        own = getattr(env, "_game", None)
        playable: Any = dynamics.allowed.any(axis=1)
        self.observations = as_in_env(
            dynamics.shown, playable, env.observation_space, own.dynamics.shown if own else ()
        )
        self.actions = as_in_env(
            world.actions, dynamics.allowed.any(axis=0), env.action_space, own.actions if own else ()
        )
        self._last_step = min(world.horizon, time_limit or world.horizon)
        self._checks_starts = checks_starts
        # Of the states that look alike, one in which play can start comes last, and so counts.
        self._starts = {
            self.observations[state]: int(state)
            for state in np.argsort(world.start, kind="stable")
            if playable[state]
        }
        source = dynamics.pair // len(world.actions)
        self._is_idle = (
            np.bincount(source, (dynamics.target != source) | (dynamics.reward != 0), len(playable)) == 0
        )
        self._start_counts = np.zeros(len(playable))
        self._counts = np.zeros(len(source))
        self._chances = dynamics.probability.copy()  # Outcomes that look alike count as the first of them.
        self._outcomes: dict[int, list[list[Any]]] = {}
        self._ranks: list[float] = []
        self._random = random.Random(0)

    def started(self, observation: Any) -> Position:
        state = self._starts.get(key_of(observation))
        if state is None or (self._checks_starts and not self.world.start[state]):
            raise Disagreement(f"it starts in the state {key_of(observation)}, where the game does not")
        self._start_counts[state] += 1
        return state, 0, 0.0

    def stepped(self, position: Position, action: int, result: tuple[Any, ...]) -> tuple[Position, bool]:
        """Return the next position, and whether play has ended, from the `result` of the env's step."""
        state, time, _ = position
        seen = key_of(result[0])
        reward = float(result[1])
        has_ended = bool(result[2] or result[3])
        is_last, before = time + 1 >= self._last_step, 0.0
        fault = "which the table does not list"
        for entry, observation, pay, ends, is_idle in self._listed(state, action):
            is_same_state = seen == observation or (ends and has_ended)
            if is_same_state and math.isclose(pay, reward, rel_tol=1e-6, abs_tol=1e-12):
                if ends == has_ended or is_last or is_idle:
                    self._counts[entry] += 1
                    self._ranks.append(before + self._random.random() * self._chances[entry])
                    return self.world.moved(position, entry)[0], has_ended or ends or is_last
                fault = f"and unlike the table it {'ended' if has_ended else 'went on'} after step {time + 1}"
            before += self._chances[entry]
        where = f"in the state {self.observations[state]}, its action {self.actions[action]}"
        raise Disagreement(f"{where} led to the state {seen} with the reward {reward:g}, {fault}")

    def _listed(self, state: int, action: int) -> list[list[Any]]:
        dynamics = self.dynamics
        pair = state * len(self.actions) + dynamics.taken[state, action]
        if pair not in self._outcomes:
            found: dict[Any, list[Any]] = {}
            for entry in range(dynamics.first[pair], dynamics.first[pair + 1]):
                following, ends = dynamics.target[entry], bool(dynamics.ends[entry])
                pay = float(dynamics.reward[entry])
                outcome = [entry, self.observations[following], pay, ends, self._is_idle[following]]
                first = found.setdefault((None if ends else outcome[1], pay), outcome)[0]
                if first != entry:
                    self._chances[[first, entry]] = self._chances[first] + self._chances[entry], 0
            self._outcomes[pair] = [*found.values()]
        return self._outcomes[pair]

    def play(
        self,
        choose: Callable[[Position], int],
        steps: int,
        length: Callable[[int], float] = lambda _: math.inf,
    ) -> None:
        """Take so many steps in a copy of the env. `length` gives the most steps of each numbered episode."""
        env, episodes = copy_of(self.env), 0
        env.reset(seed=self._random.randrange(2**31))
        while steps > 0:
            position = self.started(env.reset()[0])
            is_over = False
            most = min(length(episodes), steps)
            while not is_over and position[1] < most:
                action = choose(position)
                position, is_over = self.stepped(position, action, env.step(self.actions[action]))
            steps = steps - position[1]
            episodes = episodes + 1
        self._check_frequencies()

    def explore(self, steps: int) -> None:
        """Make many short episodes, then some that last, and then steer for the transitions least seen."""
        dynamics, width = self.dynamics, len(self.actions)
        sweeps = int(np.clip(SWEPT_TRANSITIONS / len(self._counts), 3, SWEEPS))
        values = np.ones(len(dynamics.states))
        planned_at = -math.inf
        goal = 0.0  # A transition that has been seen no more often than this is sought.

        def worth(entries: Any, is_sought: Any) -> Array:
            following = 0.99 * values[dynamics.target[entries]] * ~dynamics.ends[entries]
            return self._chances[entries] * np.where(is_sought, 1, following)

        def plan(is_sought: Any) -> None:
            for _ in range(sweeps):
                by_pair = np.bincount(dynamics.pair, worth(slice(None), is_sought), dynamics.allowed.size)
                values[:] = by_pair.reshape(-1, width).max(axis=1)

        def steer(position: Position, learns: bool = True) -> int:
            entries = slice(*dynamics.first[[position[0] * width, (position[0] + 1) * width]])
            is_sought = learns and self._counts[entries] <= goal
            by_action = np.bincount(dynamics.pair[entries] % width, worth(entries, is_sought) + 1e-30, width)
            if learns:
                values[position[0]] = by_action.max()
            return int(self._random.choice(np.flatnonzero(by_action >= 0.999 * by_action.max())))

        def replanned(episode: int) -> int:
            nonlocal goal, planned_at
            if len(self._ranks) >= planned_at + steps / 40:
                planned_at = len(self._ranks)
                plan(self._counts <= goal)
                if values @ self.world.start < 0.01:
                    goal = 2 * goal + 1
                    plan(self._counts <= goal)
            return LENGTHS[episode % 2]

        self.play(lambda position: steer(position, False), min(RESETS, steps // 10), lambda _: 1)
        plan(False)
        self.play(lambda position: steer(position, False), steps // 5)
        self.play(steer, steps - len(self._ranks), replanned)

    @property
    def coverage(self) -> str:
        """In words, the share that play has shown of the transitions out of the states that it can reach."""
        dynamics, is_reached = self.dynamics, self.world.start > 0
        source = dynamics.pair // len(self.actions)
        for _ in range(min(self.world.horizon - 1, 1000)):
            is_reached[dynamics.target[is_reached[source] & ~dynamics.ends]] = True
        percent = math.floor(100 * np.mean(self._counts[is_reached[source] & (self._chances > 0)] > 0))
        return (
            f"{len(self._ranks):,} steps in a copy of the env met {percent}% of its transitions and no "
            "others, "
            "which does not rule out a small error in a probability"
        )

    def _check_frequencies(self) -> None:
        """By Chernoff's bound for each outcome, and by the Kolmogorov distance for all steps together."""
        tries = np.bincount(self.dynamics.pair, self._counts)[self.dynamics.pair]
        tests = [("one of its steps", self._counts, tries, self._chances)]
        if self._checks_starts:
            starts = self._start_counts
            tests.append(("one of its starts", starts, starts.sum(), self.world.start))
        for what, counts, tried, probabilities in tests:
            sides = (counts, probabilities), (tried - counts, np.maximum(1 - probabilities, 1e-15))
            with np.errstate(divide="ignore", invalid="ignore"):
                frequencies = counts / tried
                parts = [seen * np.log(seen / (tried * p)) for seen, p in sides]
            surprise = np.nansum(parts, axis=0)
            if surprise.max() > math.log(2 * len(counts) * len(self._ranks) / FALSE_ALARMS):
                at = surprise.argmax()
                raise Disagreement(
                    f"{what} has the frequency {frequencies[at]:.3g}, not {probabilities[at]:.3g}"
                )
        distance = np.abs(np.sort(self._ranks) - np.linspace(0, 1, len(self._ranks))).max()
        if 2 * math.exp(-2 * len(self._ranks) * distance**2) < FALSE_ALARMS:
            raise Disagreement("its steps do not have the probabilities that the table lists")
