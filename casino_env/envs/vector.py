"""The Gymnasium vector env behind `gym.make_vec`."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from casino_env.common.arrays import Array
from casino_env.common.checks import choice
from casino_env.common.seeding import merged_seed
from casino_env.compat.old_pickles import without_retired
from casino_env.envs.batch import EnvBatch
from casino_env.envs.config import EnvConfig, PracticeOptions, ScenarioSettings
from casino_env.envs.interface import CasinoInterface, bet_generator
from casino_env.envs.single import CasinoEnv
from casino_env.envs.states import start_in
from casino_env.walk.rules import SAFETY_CAP
from casino_env.walk.scenarios import Scenario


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
        **settings: The arguments from `deadline` to `peak_weight`.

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
        starts = start_in(options, self.config, self.num_envs)
        if (seed := merged_seed(seed, self.num_envs)) is not None:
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
        return tuple(self.batch.render()) if self.render_mode else None
