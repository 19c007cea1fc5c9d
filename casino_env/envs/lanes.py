"""Many tables at once: the compiled core of both vector envs."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from casino_env.arrays import Array
from casino_env.checks import CasinoError, shown, whole
from casino_env.envs.game import NEVER, Game
from casino_env.envs.rendering import render

MAX_LANES = 2**22


class Step(NamedTuple):
    reward: Array
    terminated: Array
    truncated: Array
    exit_wealth: Array  # 0 where a lane did not terminate


class Lanes:
    """The state of `count` tables that share one estimate of the exit law.

    A lane whose episode is `over` spends its next step restarting, unless `restart` comes first.
    """

    def __init__(self, game: Game, count: int) -> None:
        self.game, self.count = game, whole("num_envs", count, 1, MAX_LANES)
        self.state = np.zeros((3, self.count), dtype=np.int32)  # wealth, time, peak
        self.over = np.zeros(self.count, dtype=bool)
        self.payout = game.payout(self.count)
        rules = game.scenario.rules
        self._limits = (
            rules.max_loss or NEVER,
            rules.max_win or NEVER,
            rules.deadline or NEVER,
            game.cap,
            game.max_episode_steps or NEVER,
        )
        self._rows = np.array([("wealth", "time", "peak").index(name) for name in game.columns])

    def restart(self, mask: Array | bool = True) -> None:
        kept = np.logical_not(mask)
        self.state *= kept
        self.over &= kept

    def observe(self) -> Array:
        return _observe(self.state, self._rows)

    def step(self, actions: Any, rng: np.random.Generator) -> Step:
        payout = self.payout
        wins = rng.random(self.count) < self.game.scenario.rules.win_probability
        tables = (payout.per_bet, payout.per_exit, payout.fresh, self.game.low)
        *result, exits = _advance(self._bets(actions), wins, self.state, self.over, self._limits, *tables)
        payout.due -= exits
        if payout.due <= 0:
            payout.refresh()
        return Step(*result)

    def render(self) -> list[Any]:
        points = zip(self.state[1].tolist(), self.state[0].tolist(), self.over.tolist(), strict=True)
        return [render(self.game, [(time, wealth)], over) for time, wealth, over in points]

    def _bets(self, actions: Any) -> Array:
        actions = np.asarray(actions)
        if actions.shape != (self.count,):
            raise CasinoError(
                f"got actions of shape {actions.shape}; give one for each of {self.count} lanes"
            )
        if actions.dtype.kind not in "iub":
            raise CasinoError(f"the actions are {shown(actions)}; use the integers 0 to stop and 1 to bet")
        if not 0 <= np.bitwise_or.reduce(actions) <= 1:
            culprit = actions[(actions != 0) & (actions != 1)][0]
            raise CasinoError(f"an action is {culprit}; use 0 to stop or 1 to bet")
        return actions.astype(bool)


@njit(cache=True)
def _observe(state: Array, rows: Array) -> Array:
    observation = np.empty((state.shape[1], len(rows)), np.float32)
    for column, row in enumerate(rows):
        for lane in range(state.shape[1]):
            observation[lane, column] = state[row, lane]
    return observation


@njit(cache=True)
def _advance(
    bets: Array,
    wins: Array,
    state: Array,
    over: Array,
    limits: tuple[int, int, int, int, int],
    per_bet: Array,
    per_exit: Array,
    fresh: Array,
    low: int,
) -> tuple[Array, Array, Array, Array, int]:
    """`CasinoEnv.step` for every lane, without branches: random ones would be mispredicted."""
    max_loss, max_win, deadline, cap, time_limit = limits
    count = len(bets)
    reward, exit_wealth = np.empty(count), np.empty(count, np.int64)
    terminated, truncated = np.empty(count, np.bool_), np.empty(count, np.bool_)
    wealths, times, peaks, paid = state[0], state[1], state[2], np.empty(count, np.uint32)
    exits = 0
    for lane in range(count):  # No table is read here, so the compiler can use SIMD.
        live = not over[lane]
        bet = bets[lane] & live
        before = wealths[lane] * live
        wealth = before + bet * (2 * wins[lane] - 1)
        time = times[lane] * live + bet
        ended = live & ((not bet) | (wealth >= max_win) | (wealth <= -max_loss) | (time >= deadline))
        capped = (not ended) & (time >= cap)
        cut = live & (not ended) & (time >= min(cap, time_limit))
        paid[lane] = (before - low) * (bet & (not capped))  # Entry 0 of `per_bet` is 0.
        wealths[lane], times[lane], peaks[lane] = wealth, time, max(peaks[lane] * live, wealth)
        terminated[lane], truncated[lane], over[lane] = ended, cut, ended | cut
        exit_wealth[lane] = wealth * ended
        exits += ended
    for lane in range(count):
        at = np.uint64(wealths[lane] - low)
        reward[lane] = per_bet[paid[lane]] + per_exit[at] * terminated[lane]
        fresh[at] += terminated[lane]
    return reward, terminated, truncated, exit_wealth, exits
