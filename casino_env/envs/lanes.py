"""Many tables at once: the core of both vector envs."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from casino_env.arrays import Array
from casino_env.checks import CasinoError, whole
from casino_env.envs import kernels
from casino_env.envs.actions import checked_actions
from casino_env.envs.game import Game
from casino_env.envs.rendering import render
from casino_env.meter import RUNNING

MAX_LANES = 2**22
MAX_LOOKUP = 2**18  # States whose scaled features are kept in a table.
LONGEST = 2**31 - 1
DOOR = np.zeros((3, 1), dtype=np.int32)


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
        self.began = np.zeros(self.count, dtype=np.int32)  # The time at the episode's start.
        self.placed = np.zeros(self.count, dtype=bool)  # Whether the user chose a start past the door.
        self.over = np.zeros(self.count, dtype=bool)
        self.payout = game.payout(self.count)
        rules = game.scenario.rules
        limits = (rules.max_loss, rules.max_win, rules.deadline, game.cap, game.max_episode_steps)
        self._limits = tuple(np.int32(min(limit or LONGEST, LONGEST)) for limit in limits)
        # A fair coin needs only one bit, but the stream of v0 must stay as it is.
        self._tosses_bits = game.has_tally and rules.win_probability == 0.5 and self.count > 1024
        self._strides = tuple(game.numbering.strides.tolist())
        self._features = None
        if game.encoding == "scaled" and (size := game.numbering.sizes.prod()) <= MAX_LOOKUP:
            self._features = game.encoder.encode(game.numbering.decode(np.arange(size)))
            self._columns = tuple(range(self._features.shape[1]))

    def restart(
        self, rng: np.random.Generator, mask: Array | bool = True, states: Array | None = None
    ) -> None:
        """Begin anew where `mask` says: in `states`, of shape (3, count), or where the game chooses."""
        mask = np.full(self.count, mask, dtype=bool) if np.ndim(mask) == 0 else np.asarray(mask, dtype=bool)
        if mask.shape != (self.count,):
            raise CasinoError(
                f"reset_mask has shape {mask.shape}; give one entry for each of {self.count} lanes"
            )
        practice = self.payout.practice
        pool = practice.starts(rng) if practice else DOOR
        first = int(rng.random() * pool.shape[1]) if practice else 0
        kernels.restart(mask, pool, first, self.state, self.began, self.placed, self.over)
        if states is not None:
            self.state[:, mask] = states[:, mask]
            self.began[mask] = states[1, mask]
            self.placed[mask] = states[1, mask] > 0

    def observe(self) -> Array:
        if self._features is not None:
            return kernels.look_up(self._features, self.numbers(), self._columns)
        if self.game.encoding == "raw":
            return kernels.observe(self.state, self.game.encoder.rows)
        return self.numbers() if self.game.encoding == "discrete" else self.game.encoder.encode(self.state)

    def numbers(self) -> Array:
        """Each lane's state in the discrete encoding."""
        return kernels.numbers(self.state, self._strides, self.game.low)

    def step(self, actions: Any, rng: np.random.Generator) -> Step:
        payout, actions = self.payout, checked_actions(actions, self.count)
        bets = np.empty(self.count, dtype=bool)
        if not kernels.read_bets(actions, bets):
            raise CasinoError(f"an action is {actions[actions != bets][0]}; use 0 to stop or 1 to bet")
        restarting = self.over.copy() if payout.practice and np.count_nonzero(self.over) else None
        if meter := RUNNING.get() or self.game.meter:  # A step that only restarts is no decision.
            meter.add_steps(self.count - int(np.count_nonzero(self.over)))
        if payout.tally:
            numbering = self.state, self._strides, self.game.low
            payout.due -= kernels.count(*numbering, bets, self.over, self.placed, payout.tally.fresh)
        lanes = (self.state, self.began, self.placed, self.over)
        fresh = None if payout.tally else payout.fresh  # A tally has no use for exits.
        tables = (payout.per_bet, payout.per_exit, payout.stake, fresh, self.game.low)
        draws, p = self._draws(rng), self.game.scenario.rules.win_probability
        *result, exits = kernels.advance(bets, draws, p, *lanes, self._limits, *tables)
        if restarting is not None:
            self.restart(rng, restarting)
        payout.due -= exits
        if payout.due <= 0:
            payout.refresh()
        return Step(*result)

    def _draws(self, rng: np.random.Generator) -> Array:
        """A number for each lane, which wins if it is below the win probability."""
        if self._tosses_bits:
            words = rng.bit_generator.random_raw(-(-self.count // 64))
            return np.unpackbits(words.view(np.uint8), count=self.count)
        return rng.random(self.count)

    def snapshot(self) -> dict[str, Array]:
        """All that changes in play, as plain arrays."""
        return {key: np.asarray(getattr(owner, name)) for key, owner, name in self._changing()}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        """What an older snapshot lacks stays as it is."""
        for key, owner, name in self._changing():
            if key in snapshot:
                setattr(owner, name, snapshot[key] if snapshot[key].ndim else snapshot[key].item())

    def _changing(self) -> Iterator[tuple[str, Any, str]]:
        payout = self.payout
        parts = {
            "lanes": (self, "state began placed over"),
            "payout": (payout, "fresh history due per_bet per_exit"),
            "tally": (payout.tally, "fresh recent total steps"),
            "practice": (payout.practice, "is_waiting best_value best_steps pool"),
        }
        for prefix, (owner, names) in parts.items():
            if owner is not None:
                yield from ((f"{prefix}/{name}", owner, name) for name in names.split())

    def render(self) -> list[Any]:
        points = zip(self.state[1].tolist(), self.state[0].tolist(), self.over.tolist(), strict=True)
        return [render(self.game, [(time, wealth)], over) for time, wealth, over in points]
