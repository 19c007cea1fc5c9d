"""Many sub-environments stepped at once: the core of both vector envs."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.checks import CasinoError, whole
from casino_env.compat import old_pickles
from casino_env.envs import kernels
from casino_env.envs.actions import checked_actions
from casino_env.envs.config import EnvConfig
from casino_env.envs.rendering import render
from casino_env.envs.reward_model import RewardModel

MAX_ENVS = 2**22
MAX_LOOKUP = 2**18  # States whose scaled features are kept in a table.
LONGEST = 2**31 - 1
INITIAL_STATE = np.zeros((3, 1), dtype=np.int32)


class Step(NamedTuple):
    reward: Array
    terminated: Array
    truncated: Array
    exit_wealth: Array  # 0 where an episode did not terminate


class EnvBatch:
    """The state of `num_envs` sub-environments that share one reward model.

    One whose episode is `over` spends its next step restarting, unless `restart` comes first.
    """

    _ends: Array | None = None  # How many episodes each env has ended since the last seed.

    def __init__(self, config: EnvConfig, num_envs: int) -> None:
        self.config, self.num_envs = config, whole("num_envs", num_envs, 1, MAX_ENVS)
        self.reward_model = RewardModel(config, self.num_envs)
        self.states = np.zeros((3, self.num_envs), dtype=np.int32)  # wealth, time, peak
        self.over = np.zeros(self.num_envs, dtype=bool)
        self._began = np.zeros(self.num_envs, dtype=np.int32)  # The time at the episode's start.
        self._is_chosen = np.zeros(self.num_envs, dtype=bool)  # Such episodes stay out of the estimate.
        rules = config.scenario.rules
        limits = (rules.max_loss, rules.max_win, rules.deadline, config.cap, config.max_episode_steps)
        self._limits = tuple(np.int32(min(limit or LONGEST, LONGEST)) for limit in limits)
        # A fair bet needs only one random bit, though a small batch does not gain from that.
        self._draws_bits = (
            config.estimate == "tally" and rules.win_probability == 0.5 and self.num_envs > 1024
        )
        self._strides = tuple(config.numbering.strides.tolist())
        self._tracked_strides = tuple(config.tracked.strides.tolist())
        self._values_peak = config.values_peak
        self._features = None
        if config.encoding == "scaled" and (size := config.numbering.sizes.prod()) <= MAX_LOOKUP:
            self._features = config.encoder.encode(config.numbering.decode(np.arange(size)))
            self._columns = tuple(range(self._features.shape[1]))

    @classmethod
    def migrated(cls, batch_record: old_pickles.Retired) -> Self:
        batch = cls(EnvConfig.checked(**old_pickles.batch_arguments(batch_record)), batch_record.count)
        batch.restore(old_pickles.batch_state(batch_record))
        return batch

    def reseed(self, seed: int) -> None:
        """Take note of a seeded reset, and count how many episodes the seed serves."""
        self.reward_model.reseed(seed)
        self._ends = np.zeros(self.num_envs, dtype=int)

    def _count_ends(self, ends: Array) -> None:
        """A seed has served a run, and not an episode, once the slowest env has ended a second one."""
        ends += self.over
        if ends.min() > 1:
            self.reward_model.first_seed = self._ends = None

    def restart(
        self, rng: np.random.Generator, mask: Array | bool = True, states: Array | None = None
    ) -> None:
        """Begin anew where `mask` says: in `states`, of shape (3, num_envs), or where the env chooses."""
        mask = (
            np.full(self.num_envs, mask, dtype=bool) if np.ndim(mask) == 0 else np.asarray(mask, dtype=bool)
        )
        if mask.shape != (self.num_envs,):
            raise CasinoError(
                f"reset_mask has shape {mask.shape}; give one entry for each of {self.num_envs} envs"
            )
        starts = self.reward_model.starts
        pool, first = starts.draw(rng) if starts else (INITIAL_STATE, 0)
        kernels.restart(mask, pool, first, self.states, self._began, self._is_chosen, self.over)
        if states is not None:
            self.states[:, mask] = states[:, mask]
            self._began[mask] = states[1, mask]
            self._is_chosen[mask] = states[1, mask] > 0

    def explore(self, count: int, states: Array) -> None:
        """Leave the first `count` envs' episodes out of the estimate, and move the first ones to `states`."""
        self.states[:, : states.shape[1]] = states
        self._is_chosen[:count] = True

    def observe(self) -> Array:
        if self._features is not None:
            return kernels.look_up(self._features, self.numbers(), self._columns)
        if self.config.encoding == "raw":
            return kernels.observe(self.states, self.config.encoder.rows)
        return (
            self.numbers() if self.config.encoding == "discrete" else self.config.encoder.encode(self.states)
        )

    def numbers(self) -> Array:
        """Each env's state in the discrete encoding."""
        return kernels.numbers(self.states, self._strides, self.config.low)

    def tracked_numbers(self) -> Array:
        """The same with a peak that is valued, even if it is not observed."""
        return kernels.numbers(self.states, self._tracked_strides, self.config.low)

    def step(self, actions: Any, rng: np.random.Generator) -> Step:
        model, actions = self.reward_model, checked_actions(actions, self.num_envs)
        bets = np.empty(self.num_envs, dtype=bool)
        if not kernels.read_bets(actions, bets):
            raise CasinoError(f"an action is {actions[actions != bets][0]}; use 0 to stop or 1 to bet")
        restarting = self.over.copy() if model.starts and np.count_nonzero(self.over) else None
        if model.tally:
            model.tally.record_batch(self.states, bets, self.over, self._is_chosen)
        episodes = (self.states, self._began, self._is_chosen, self.over)
        draws, p = self._draws(rng), self.config.scenario.rules.win_probability
        tables = model.tables
        at_peak = self._pay_for_bets_at_the_peak(bets) if self._values_peak else None
        pay = (tables.per_bet, tables.per_exit, tables.stake, self.config.low)
        step = Step(*kernels.advance(bets, draws, p, *episodes, self._limits, *pay))
        if at_peak is not None:
            step.reward[:] += at_peak + step.terminated * tables.per_exit_by_peak[self.states[2]]
        if model.exits:
            model.exits.record_batch(self.states, step.terminated, self._is_chosen)
        if self._ends is not None:
            self._count_ends(self._ends)
        if restarting is not None:
            self.restart(rng, restarting)
        if model.estimator.is_due:
            model.refresh()
        return step

    def _pay_for_bets_at_the_peak(self, bets: Array) -> Array:
        wealth, _, peak = self.states
        return (bets & ~self.over & (wealth == peak)) * self.reward_model.tables.per_bet_at_peak[peak]

    def _draws(self, rng: np.random.Generator) -> Array:
        """A number for each env, which wins if it is below the win probability."""
        if self._draws_bits:
            words = rng.bit_generator.random_raw(-(-self.num_envs // 64))
            return np.unpackbits(words.view(np.uint8), count=self.num_envs)
        return rng.random(self.num_envs)

    def state(self) -> dict[str, Array]:
        """All that changes in play, under the keys of the checkpoint format."""
        episodes = {"lanes/state": self.states, "lanes/over": self.over}
        starts = {"lanes/began": self._began, "lanes/placed": self._is_chosen}
        return episodes | starts | self.reward_model.state()

    def restore(self, state: Mapping[str, Array]) -> None:
        state = self.state() | dict(state)  # What an older checkpoint lacks stays as it is.
        self.states, self.over = state["lanes/state"], state["lanes/over"]
        self._began, self._is_chosen = state["lanes/began"], state["lanes/placed"]
        self.reward_model.restore(state)

    def render(self) -> list[Any]:
        points = zip(self.states[1].tolist(), self.states[0].tolist(), self.over.tolist(), strict=True)
        return [render(self.config, [(time, wealth)], over) for time, wealth, over in points]
