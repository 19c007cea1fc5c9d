"""Many casinos stepped at once, and the Gymnasium vector env behind `gym.make_vec`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self, Unpack

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from casino_env import stored_data
from casino_env.common.arrays import Array
from casino_env.common.checks import CasinoError, choice, whole
from casino_env.common.seeding import merge_seeds
from casino_env.envs import kernels
from casino_env.envs.config import EnvConfig, PracticeOptions, ScenarioSettings, read_actions, read_start
from casino_env.envs.rendering import render
from casino_env.envs.rewards import RewardModel
from casino_env.envs.single import CasinoEnv, CasinoInterface, bet_generator
from casino_env.stored_data import without_retired
from casino_env.walk.rules import SAFETY_CAP
from casino_env.walk.scenarios import Scenario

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
        self.config = config
        self.num_envs = whole("num_envs", num_envs, 1, MAX_ENVS)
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
    def migrated(cls, batch_record: stored_data.Retired) -> Self:
        batch = cls(EnvConfig.checked(**stored_data.batch_arguments(batch_record)), batch_record.count)
        batch.restore(stored_data.batch_state(batch_record))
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
        if np.ndim(mask) == 0:
            mask = np.full(self.num_envs, mask, dtype=bool)
        else:
            mask = np.asarray(mask, dtype=bool)
        if mask.shape != (self.num_envs,):
            raise CasinoError(
                f"reset_mask has shape {mask.shape}; give one entry for each of {self.num_envs} envs"
            )
        starts = self.reward_model.starts
        if starts:
            pool, first = starts.draw(rng)
        else:
            pool, first = (INITIAL_STATE, 0)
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
        if self.config.encoding == "discrete":
            return self.numbers()
        return self.config.encoder.encode(self.states)

    def numbers(self) -> Array:
        """Return each env's state in the discrete encoding."""
        return kernels.numbers(self.states, self._strides, self.config.low)

    def tracked_numbers(self) -> Array:
        """Return the same with a peak that is valued, even if it is not observed."""
        return kernels.numbers(self.states, self._tracked_strides, self.config.low)

    def step(self, actions: Any, rng: np.random.Generator) -> Step:
        model, actions = self.reward_model, read_actions(actions, self.num_envs)
        bets = np.empty(self.num_envs, dtype=bool)
        if not kernels.read_bets(actions, bets):
            raise CasinoError(f"an action is {actions[actions != bets][0]}; use 0 to stop or 1 to bet")
        restarting = None
        if model.starts and np.count_nonzero(self.over):
            restarting = self.over.copy()
        if model.tally:
            model.tally.record_batch(self.states, bets, self.over, self._is_chosen)
        episodes = (self.states, self._began, self._is_chosen, self.over)
        draws, p = self._draws(rng), self.config.scenario.rules.win_probability
        tables = model.tables
        at_peak = None
        if self._values_peak:
            at_peak = self._pay_for_bets_at_the_peak(bets)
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
        """Return a number for each env, which wins if it is below the win probability."""
        if self._draws_bits:
            words = rng.bit_generator.random_raw(-(-self.num_envs // 64))
            return np.unpackbits(words.view(np.uint8), count=self.num_envs)
        return rng.random(self.num_envs)

    def state(self) -> dict[str, Array]:
        """Return all that changes in play, under the keys of the checkpoint format."""
        episodes = {"lanes/state": self.states, "lanes/over": self.over}
        starts = {"lanes/began": self._began, "lanes/placed": self._is_chosen}
        return episodes | starts | self.reward_model.state()

    def restore(self, state: Mapping[str, Array]) -> None:
        state = self.state() | dict(state)  # What an older checkpoint lacks stays as it is.
        self.states, self.over = state["lanes/state"], state["lanes/over"]
        self._began, self._is_chosen = state["lanes/began"], state["lanes/placed"]
        self.reward_model.restore(state)

    def render(self) -> list[Any]:
        episodes = zip(*self.states.tolist(), self.over.tolist(), strict=True)
        return [render(self.config, [(time, wealth)], peak, over) for wealth, time, peak, over in episodes]


class CasinoVectorEnv(CasinoInterface, VectorEnv):
    """Many copies of `CasinoEnv` in one compiled loop. They share one estimate of the exit distribution.

    Read `info["exit_wealth"]` where `info["_exit_wealth"]` is true.

    Args:
        num_envs: The number of sub-environments, or a dict of all the arguments, as RLlib passes them.
        max_episode_steps: An episode is truncated after this many bets.
        autoreset_mode: With "NextStep", the step after an episode's end restarts it, and ignores its action.
            With "SameStep", it restarts at once, and the info holds `final_obs` and `final_info`.
        scenario: The gambler's preferences and the house rules: a name in `SCENARIOS`, or a `Scenario`.
        reward: "cpt" pays at the exit, so that the mean return is the CPT value of the agent's recent play.
            "cpt-dense" has the same mean with less noise, and uses the true win probability. "utility"
            ignores probability weighting, and "wealth" pays +1 or −1 for each bet.
        observation: "wealth" shows the wealth and, under a deadline, the number of bets made. "drawdown"
            adds the peak, which is the highest wealth so far.
        render_mode: None, "ansi" or "rgb_array".
        encoding: "raw" gives those numbers, "scaled" features for a network, and "discrete" a state number.
        practice: True switches on all training aids, and a `PracticeOptions` some of them. The reward is then
            "cpt-dense" and the encoding "scaled" by default. Otherwise they are "cpt" and "raw".
        estimate: How the CPT rewards estimate the exit distribution: from a count of "exits", or from a
            "tally" of stops and bets in each state. By default it is "tally", if that fits in memory.
        reward_memory: How much play that estimate remembers. By default it depends on the estimate.
        safety_cap: Where no house rule ends play, an episode is truncated after this many bets.
        deadline: The most bets allowed, or None. This and all that follow replace the scenario's setting.
        max_win: The gain at which play ends, or None.
        max_loss: The size of the loss at which play ends, or None.
        win_probability: The probability of winning a bet.
        preferences: A `Preferences`, or the name of published ones such as "tversky-kahneman-1992".
        alpha_gain: The exponent of the utility of gains.
        alpha_loss: The exponent of the utility of losses.
        delta_gain: The curvature of the probability weighting of gains. At 1 there is none.
        delta_loss: The same for losses.
        loss_aversion: The factor by which losses weigh more than gains.
        weighting: A family such as "tk" or "cvar(0.25)", a function w(p), or a (gain, loss) pair.
        utility: A function of the size of a gain or loss, or a (gain, loss) pair, in place of the powers.
        peak_weight: The weight of the peak's CPT value beside the exit's. Above 0, the rewards include it,
            and the info of an exit also holds `peak`.
        reference: The amount from which gains and losses are counted.
        **settings: The arguments from `deadline` to `reference`.

    Raises:
        CasinoError: If an argument is unknown or out of range.

    Example:
        >>> CasinoVectorEnv(4, scenario="barberis").reset(seed=0)[0].shape
        (4, 2)
    """

    metadata = {**CasinoEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int | Mapping[str, Any] = 1,
        max_episode_steps: int | None = None,
        *,
        autoreset_mode: str | AutoresetMode = AutoresetMode.NEXT_STEP,
        scenario: str | Scenario | Mapping[str, Any] | None = None,
        reward: str | None = None,
        observation: str = "wealth",
        render_mode: str | None = None,
        encoding: str | None = None,
        practice: bool | PracticeOptions = False,
        estimate: str | None = None,
        reward_memory: int | None = None,
        safety_cap: int = SAFETY_CAP,
        **settings: Unpack[ScenarioSettings],
    ) -> None:
        if isinstance(num_envs, Mapping):
            arguments = dict(num_envs)
            num_envs = int(arguments.pop("num_envs", 1))
            autoreset_mode = arguments.pop("autoreset_mode", autoreset_mode)
            scenario = {"scenario": scenario} | arguments
        config = EnvConfig.checked(
            scenario,
            reward=reward,
            observation=observation,
            render_mode=render_mode,
            encoding=encoding,
            practice=practice,
            estimate=estimate,
            reward_memory=reward_memory,
            safety_cap=safety_cap,
            max_episode_steps=max_episode_steps,
            **settings,
        )
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        self.autoreset_mode = AutoresetMode(choice("autoreset_mode", mode, ("NextStep", "SameStep")))
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self.batch = EnvBatch(config, num_envs)
        self._configure(config, self.batch.reward_model)
        self.num_envs = self.batch.num_envs
        self.single_observation_space = config.observation_space()
        self.single_action_space = gym.spaces.Discrete(2)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._started = False

    def _migrated(self, old: dict[str, Any]) -> dict[str, Any]:
        self.batch = EnvBatch.migrated(old["_lanes"])
        self._configure(self.batch.config, self.batch.reward_model)
        return {"autoreset_mode": AutoresetMode.NEXT_STEP} | without_retired(old)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start new episodes.

        Args:
            seed: Seeds the bets, and begins a new run: the CPT rewards forget all earlier play. But a new
                seed for each episode continues the run.
                A list with one for each env is merged into one seed, since the envs share a stream.
            options: The `wealth`, `time` and `peak` to start from, as one number or one for each env, and
                a `reset_mask` of the envs to restart.

        Returns:
            An observation for each sub-environment, and an empty info.

        Raises:
            CasinoError: If a chosen starting state is impossible.
        """
        starts = read_start(options, self.config, self.num_envs)
        seed = merge_seeds(seed, self.num_envs)
        if seed is not None:
            super().reset(seed=seed)
            self._np_random = bet_generator(seed)
            self.batch.reseed(seed)
        self.batch.restart(self.np_random, (options or {}).get("reset_mask", True), starts)
        self._started = True
        return self.batch.observe(), {}

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Stop or bet in every sub-environment.

        Args:
            actions: An integer for each env: 0 stops and 1 bets.

        Returns:
            Arrays of the observations, the rewards, and whether each episode terminated or was truncated,
            and the info.

        Raises:
            CasinoError: If an action is neither 0 nor 1.
            ResetNeeded: If `reset` has not been called.
        """
        if not self._started:
            raise ResetNeeded("no episode is under way; call reset() first")
        reward, terminated, truncated, exit_wealth = self.batch.step(actions, self.np_random)
        info = {"exit_wealth": exit_wealth, "_exit_wealth": terminated.copy()}
        if self.config.values_peak:
            info |= {"peak": self.batch.states[2] * terminated.astype(np.int64), "_peak": terminated.copy()}
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            info = self._restart_finished(info)
        return self.batch.observe(), reward, terminated, truncated, info

    def _count_under_way(self) -> int:
        return self.num_envs - int(np.count_nonzero(self.batch.over))

    def _restart_finished(self, final_info: dict[str, Any]) -> dict[str, Any]:
        """Returns the info that Gymnasium's own vector envs give in same-step mode."""
        ended = self.batch.over.copy()
        if not ended.any():
            return {}
        last = self.batch.observe()
        final = np.full(self.num_envs, None)
        for index in np.flatnonzero(ended):
            final[index] = last[index]
        self.batch.restart(self.np_random, ended)
        return {
            "final_obs": final,
            "_final_obs": ended,
            "final_info": final_info,
            "_final_info": ended.copy(),
        }

    def render(self) -> tuple[Any, ...] | None:
        """Draw the present state of each sub-environment.

        Returns:
            A text or an RGB array for each, according to `render_mode`. It is None if that is None.
        """
        if not (self.render_mode):
            return None
        return tuple(self.batch.render())
