"""What the three risk rewards share: the time and the total of each env, and the estimate that pays them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from casino_env.common.arrays import Array
from casino_env.common.checks import number
from casino_env.risk.estimate import RiskEstimate
from casino_env.risk.observations import Augmented


class Bookkeeper:
    _discount = 1.0
    _ended: Any = False  # The envs whose next step only restarts them.

    def _open_books(
        self,
        estimate: RiskEstimate,
        discount: Any,
        space: spaces.Space,
        count: int,
        of_env: Callable[[str], Any],
    ) -> None:
        """`of_env` gives an attribute or None. The horizon is the lower of a time limit and a game's."""
        limits = getattr(of_env("spec"), "max_episode_steps", None), of_env("horizon")
        self._discount = number(
            "discount", of_env("game_discount") or 1 if discount is None else discount, 0, 1
        )
        self.estimate = estimate
        self._augmented = Augmented(
            space, min((limit for limit in limits if isinstance(limit, int)), default=None)
        )
        self._time, self._total = np.zeros((2, count))

    def _pay(self, rewards: Any, ended: Array) -> Array:
        """The risk rewards of one step.

        A step that only restarts an env pays nothing, and counts for nothing.
        """
        is_playing = ~np.broadcast_to(self._ended, len(ended))
        gains = np.where(is_playing, rewards, 0) * self._discount**self._time
        paid, self._total = self.estimate.pay(self._total * is_playing, gains, ended, int(is_playing.sum()))
        self._time, self._ended = (self._time + 1) * is_playing, ended
        return paid

    def _restart(self, envs: Any = True) -> None:
        goes_on = ~np.broadcast_to(envs, len(self._total))
        self._time, self._total = self._time * goes_on, self._total * goes_on
        self._ended = self._ended & goes_on

    def _set_back(self, time: Array) -> None:
        """Go on from these times with totals of 0, so that the next step can stand for a whole path."""
        self._restart()
        self._time = time

    def _freeze(self, frozen: bool) -> bool:
        """Returns whether the estimate was frozen. It can be called in another process."""
        was_frozen, self.estimate.frozen = self.estimate.frozen, frozen
        return was_frozen
