"""The rewards, as two tables: what a bet pays, and what an exit pays."""

import math
import warnings
from typing import TYPE_CHECKING

import numpy as np

from casino_env.arrays import Array
from casino_env.preferences import expansion_of

if TYPE_CHECKING:
    from casino_env.envs.game import Game
    from casino_env.envs.practice import Practice
    from casino_env.envs.tally import Tally

STATIONARY = ("utility", "wealth")
REWARDS = ("cpt", "cpt-dense", *STATIONARY)
WIPES_BEFORE_WARNING = 10  # The env checkers make fewer seeded resets than this.
WIPED = (
    "reset(seed=...) keeps erasing the play from which the CPT reward is estimated, so the env pays "
    "plain utility; seed only the first reset, and call reset() with no seed after that"
)


class Payout:
    """Pays V's first-order expansion around the law of the recent exits.

    `per_bet` and `per_exit` are indexed by wealth − `game.low`. Envs count exits into `fresh`, take them
    off `due`, and call `refresh` when none are left.
    """

    def __init__(self, game: "Game", lanes: int) -> None:
        self._scenario, self._reward = game.scenario, game.reward
        self._memory = game.reward_memory(lanes)
        self._wealth = np.arange(game.low, game.high + 1)
        # Spaced so that refreshing stays a small part of a step's cost.
        self._interval = max(512, 2 * lanes, len(self._wealth) // 4)
        self.stake = float(game.reward == "wealth")  # What a won bet pays on top, and a lost one costs.
        self.tally: Tally | None = None
        self.practice: Practice | None = None
        self._wipes = 0
        self._forget()

    def clear(self) -> None:
        """Forget the exits, as a seeded reset must. Warns once if that keeps happening."""
        if self._reward not in STATIONARY and self._remembers():
            self._wipes += 1
            if self._wipes == WIPES_BEFORE_WARNING:
                warnings.warn(WIPED, stacklevel=3)
        self._forget()

    def _remembers(self) -> bool:
        return bool(self.fresh.any() or self.history.any())

    def _forget(self) -> None:
        self.fresh = np.zeros(len(self._wealth), dtype=np.int64)
        self.history = np.zeros(len(self._wealth))
        self.due = 2**62 if self._reward in STATIONARY else 32
        self._pay(self._scenario.preferences.sure_value(self._wealth), 0.0)

    def refresh(self) -> None:
        self.history *= math.exp(-self.fresh.sum() / self._memory)
        self.history += self.fresh
        self.fresh[:] = 0
        count = self.history.sum()
        self.due = min(max(int(count / 2), 32), self._interval)
        self.expand_around(self.history / count, 1 / count)

    def expand_around(self, masses: Array, floor: float) -> None:
        value, gradient = expansion_of(self._scenario.preferences, self._wealth, masses, floor)
        self._pay(gradient, value - float(masses @ gradient))

    def _pay(self, gradient: Array, constant: float) -> None:
        self.per_bet = np.zeros(len(gradient))
        if self._reward == "cpt-dense":
            p = self._scenario.rules.win_probability
            self.per_bet[1:-1] = p * gradient[2:] + (1 - p) * gradient[:-2] - gradient[1:-1]
            self.per_exit = np.full(len(gradient), constant)
        elif self._reward == "wealth":
            self.per_exit = np.zeros(len(gradient))
        else:
            self.per_exit = gradient + constant
