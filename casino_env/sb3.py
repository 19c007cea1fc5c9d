"""Our envs and our risk reward for stable-baselines3. Importing this module loads torch."""

import inspect
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.buffers import NStepReplayBuffer, ReplayBuffer
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecMonitor, is_vecenv_wrapped, unwrap_vec_normalize
from stable_baselines3.common.vec_env.base_vec_env import (
    VecEnv,
    VecEnvIndices,
    VecEnvStepReturn,
    VecEnvWrapper,
)

from casino_env.common.arrays import Array
from casino_env.common.checks import CasinoError, whole
from casino_env.cpt.preferences import Preferences
from casino_env.envs.config import EnvConfig, read_start
from casino_env.envs.single import CasinoInterface, NoExit, bet_generator
from casino_env.envs.vector import INITIAL_STATE, EnvBatch
from casino_env.finite.envs import GameVectorEnv
from casino_env.risk import MEMORY, TOTALS, Bookkeeper, RiskEstimate, totals_shown
from casino_env.stored_data import without_retired

__all__ = ["CasinoVecEnv", "RiskReplayBuffer", "VecRiskReward"]

STEP_TOTALS = np.dtype([("before", float), ("after", float)])


class _OneLoop(VecEnv):
    """A `VecEnv` whose sub-environments are not separate objects."""

    def step_async(self, actions: Array) -> None:
        """Store the actions for `step_wait`. `step` calls both.

        Args:
            actions: An integer for each sub-environment.
        """
        self._actions = actions

    def close(self) -> None:
        """Do nothing, since there is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Read an attribute, which all sub-environments share.

        Args:
            attr_name: Its name.
            indices: The sub-environments in question. By default they are all meant.

        Returns:
            Its value, once for each of them.
        """
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Refuse to set an attribute, since the sub-environments are not separate objects.

        Args:
            attr_name: Its name.
            value: The value asked for.
            indices: The sub-environments in question. By default they are all meant.

        Raises:
            CasinoError: Always. Make a new vector env with the settings that you want.
        """
        raise CasinoError(
            f"cannot set {attr_name!r}: the sub-environments are not separate objects; make a new vector env"
        )

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        """Tell whether the sub-environments have a Gymnasium wrapper, which they never do.

        Args:
            wrapper_class: The class of wrapper.
            indices: The sub-environments in question. By default they are all meant.

        Returns:
            False for each of them.
        """
        return [False for _ in self._get_indices(indices)]


class CasinoVecEnv(CasinoInterface, _OneLoop):
    """Many copies of `CasinoEnv` for stable-baselines3. An episode restarts within the step that ends it.

    Args:
        num_envs: The number of sub-environments.
        seed: Seeds the bets from the next reset on.
        max_episode_steps: An episode is truncated after this many bets.
        **arguments: Any arguments of `CasinoEnv`.

    Raises:
        CasinoError: If an argument is unknown or out of range.

    Example:
        >>> env = CasinoVecEnv(4, scenario="barberis", practice=True)
        >>> env.reset().shape
        (4, 8)
    """

    def __init__(
        self,
        num_envs: int = 1,
        *,
        seed: int | None = None,
        max_episode_steps: int | None = None,
        **arguments: Any,
    ) -> None:
        config = EnvConfig.checked(**arguments, max_episode_steps=max_episode_steps)
        self.batch = EnvBatch(config, num_envs)
        self._configure(config, self.batch.reward_model)
        self._rng = np.random.default_rng()
        super().__init__(self.batch.num_envs, config.observation_space(), gym.spaces.Discrete(2))
        self._infos = _Infos(config)
        if seed is not None:
            self.seed(seed)

    def _migrated(self, old: dict[str, Any]) -> dict[str, Any]:
        self.batch = EnvBatch.migrated(old["lanes"])
        self._configure(self.batch.config, self.batch.reward_model)
        return without_retired(old) | {"_rng": old["rng"], "_infos": _Infos(self.config)}

    def draw_from(self, rng: np.random.Generator) -> None:
        """Change the generator that decides the bets. Unlike `seed`, this needs no reset and erases nothing.

        Args:
            rng: The generator to use from now on.
        """
        self._rng = rng

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Seed the next reset. The sub-environments share one stream, so seeds 0 and 1 do not overlap.

        Args:
            seed: Seeds the bets, and begins a new run, as in `CasinoEnv.reset`.

        Returns:
            That seed, once for each sub-environment.

        Raises:
            CasinoError: If the seed is not a whole number of 0 or more.
        """
        self._seeds = [None if seed is None else whole("seed", seed, 0, 2**128)] * self.num_envs
        return self._seeds

    def reset(self) -> Array:
        """Start new episodes. Call `set_options` first to choose their starting states.

        Returns:
            An observation for each sub-environment.

        Raises:
            CasinoError: If a chosen starting state is impossible.
        """
        starts = [read_start(options, self.config, 1) for options in self._options]
        self._reset_options()
        if self._seeds[0] is not None:
            self._rng = bet_generator(self._seeds[0])
            self.batch.reseed(self._seeds[0])
        self._reset_seeds()
        self.batch.restart(self._rng)
        chosen = np.array([start is not None for start in starts])
        if chosen.any():
            states = np.hstack([INITIAL_STATE if start is None else start for start in starts])
            self.batch.restart(self._rng, chosen, states)
        return self.batch.observe()

    def step_wait(self) -> VecEnvStepReturn:
        """Play the stored actions, and restart the episodes that end.

        Returns:
            The observations, the rewards, whether each episode ended, and the infos.

        Raises:
            CasinoError: If an action is neither 0 nor 1.
        """
        batch = self.batch
        reward, terminated, truncated, _ = batch.step(self._actions, self._rng)
        done = batch.over.copy()
        infos = self._infos.for_step(batch.tracked_numbers(), terminated)
        if truncated.any():
            last = batch.observe()
            for index in np.flatnonzero(truncated).tolist():
                infos[index] = NoExit({"terminal_observation": last[index], "TimeLimit.truncated": True})
        batch.restart(self._rng, done)
        return batch.observe(), reward.astype(np.float32), done, infos

    def get_images(self) -> Sequence[Array | None]:
        """Draw the present state of each sub-environment.

        Returns:
            A frame for each, according to `render_mode`.
        """
        return self.batch.render()

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call a method of the sub-environments. Only "render" is possible.

        Args:
            method_name: Its name.
            *args: They are ignored.
            indices: The sub-environments in question. By default they are all meant.
            **kwargs: They are ignored.

        Returns:
            A frame for each of them.

        Raises:
            CasinoError: For any other method.
        """
        if method_name != "render":
            raise CasinoError(
                f"cannot call {method_name!r}: the sub-environments are not separate objects; use DummyVecEnv"
            )
        frames = self.batch.render()
        return [frames[index] for index in self._get_indices(indices)]


class _Infos(dict[int, dict[str, Any]]):
    """A template of the info for an exit in each numbered state, and an empty one for −1.

    Infos are most of a step's cost. Copying one is quicker than building it, so equal exits share
    their `terminal_observation`, which is read-only.
    """

    def __init__(self, config: EnvConfig) -> None:
        self._config = config

    def for_step(self, numbers: Array, terminated: Array) -> list[dict[str, Any]]:
        if len(self) > 2**14:
            self.clear()
        exits = np.where(terminated, numbers, -1).tolist()
        return list(map(dict.copy, map(self.__getitem__, exits)))

    def __missing__(self, number: int) -> dict[str, Any]:
        info = self[number] = {}
        if number >= 0:
            state = self._config.tracked.decode(np.array([number]))
            observations = self._config.encoder.encode(state)
            observations.flags.writeable = False
            info.update(terminal_observation=observations[0], exit_wealth=int(state[0, 0]))
            info["TimeLimit.truncated"] = False
            if self._config.values_peak:
                info["peak"] = int(state[2, 0])
        return info


class GameVecEnv(_OneLoop):
    """A game's vector env as a `VecEnv`. A learner gets it from `job.make_sb3_env`."""

    render_mode = None

    def __init__(self, env: GameVectorEnv) -> None:
        self.vector, self.horizon, self.game_discount = env, env.horizon, env.game_discount
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> Array:
        observations, _ = self.vector.reset(seed=self._seeds[0])
        self._reset_seeds()
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        last, rewards, terminated, is_cut, _ = self.vector.step(self._actions)
        ended = terminated | is_cut
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for at in np.flatnonzero(ended).tolist():
            infos[at] = {"terminal_observation": last[at], "TimeLimit.truncated": is_cut[at]}
        return self.vector.reset(options={"reset_mask": ended})[0], rewards, ended, infos

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name != "action_masks":
            raise CasinoError(f"cannot call {method_name!r}: the sub-environments are not separate objects")
        return list(self.vector.action_masks()[list(self._get_indices(indices))])

    def action_masks(self) -> Array:
        return self.vector.action_masks()


class VecRiskReward(Bookkeeper, VecEnvWrapper):
    """`RiskReward` for a stable-baselines3 `VecEnv`. Its sub-environments share one estimate.

    The info of an episode's last step holds `raw_return`. The logs and the `EvalCallback` of
    stable-baselines3 get raw returns.

    Args:
        venv: The vector env, with `Box`, `Discrete` or `Dict` observations.
        preferences: A `Preferences`, or the name of published ones.
        memory: The number of recent episodes from which φ is estimated.
        warm_up: By default, the mean counts in the reward only while the agent improves. With a number, it
            also fades out over so many steps, which helps on hard tasks. Use about three quarters of the
            training. With 0, the mean never counts.
        discount: The total is the sum of discountᵗ · reward. By default it is that of our `Game-v0`, or 1.

    Attributes:
        estimate: It has `save(path)`, `load(path)`, and the switch `frozen`.

    Raises:
        CasinoError: If an argument is wrong. A step raises it if the env's reward is not finite.
    """

    def __init__(
        self,
        venv: VecEnv,
        preferences: Preferences | str,
        *,
        memory: int = MEMORY,
        warm_up: int | None = None,
        discount: float | None = None,
    ) -> None:
        def of_env(name: str) -> Any:
            if venv.has_attr(name):
                return venv.get_attr(name, 0)[0]
            return None

        estimate = RiskEstimate(preferences, memory, warm_up)
        normalizer = unwrap_vec_normalize(venv)
        if normalizer and normalizer.norm_reward:
            raise CasinoError(
                "the VecNormalize below this risk reward changes the rewards, and so the objective; "
                "give it norm_reward=False"
            )
        estimate.is_above_a_normalizer = normalizer is not None
        self._open_books(estimate, discount, venv.observation_space, venv.num_envs, of_env)
        if not is_vecenv_wrapped(venv, VecMonitor) and not venv.env_is_wrapped(Monitor)[0]:
            venv = VecMonitor(venv)
        super().__init__(venv, self._augmented.space)

    def reset(self) -> Any:
        """Start new episodes. The estimate is kept.

        Returns:
            An observation for each sub-environment.
        """
        self._restart()
        return self._augmented(self.venv.reset(), self._time, self._total)

    def step_wait(self) -> VecEnvStepReturn:
        """Finish the step, and restart the episodes that end.

        Returns:
            The observations, the risk rewards, whether each episode ended, and the infos.
        """
        observations, rewards, done, infos = self.venv.step_wait()
        before = self._total.tolist()
        paid = self._pay(rewards, done)
        for info, totals in zip(infos, zip(before, self._total.tolist(), strict=True), strict=True):
            info[TOTALS] = totals
        ended = np.flatnonzero(done).tolist()
        if ended:
            lasts = [infos[at]["terminal_observation"] for at in ended]
            shown = self._augmented.each(lasts, self._time[ended], self._total[ended])
            for at, last in zip(ended, shown, strict=True):
                # A truncated episode has been paid in full, so the critic must add nothing.
                infos[at]["TimeLimit.truncated"] = False
                infos[at].update(terminal_observation=last, raw_return=self._total[at])
        self._restart(done)
        return self._augmented(observations, self._time, self._total), paid.astype(np.float32), done, infos


class RiskReplayBuffer(NStepReplayBuffer):
    """A replay buffer that pays each sampled step by the present φ, and not by the one of its time.

    Give it to DQN, SAC or TD3 as `replay_buffer_class`, behind a risk reward. It keeps the totals before and
    after each step in the place of the reward. A `VecNormalize` must lie above the risk reward.

    Args:
        buffer_size: As for stable-baselines3's `ReplayBuffer`.
        observation_space: It may not be a `Dict`.
        *args: Those of `ReplayBuffer`.
        estimate: The `estimate` of the risk reward. Pass it in `replay_buffer_kwargs`. After loading a model
            or a buffer, set `model.replay_buffer.estimate` to that of the new env.
        n_steps: The number of steps in a return. Pass it in `replay_buffer_kwargs` too.
        gamma: The agent's discount, for those returns.
        **kwargs: Those of `ReplayBuffer`.

    Raises:
        CasinoError: If there is no estimate, or the env or the agent has a setting that does not work here.
    """

    def __init__(
        self,
        buffer_size: int,
        observation_space: gym.Space[Any],
        *args: Any,
        estimate: RiskEstimate | None = None,
        n_steps: int = 1,
        gamma: float = 1.0,
        **kwargs: Any,
    ) -> None:
        if not isinstance(estimate, RiskEstimate):
            raise CasinoError('RiskReplayBuffer needs replay_buffer_kwargs={"estimate": env.estimate}')
        if estimate.is_above_a_normalizer:
            raise CasinoError(
                "stable-baselines3 would store the observations from below the risk reward; "
                "wrap the env as VecNormalize(VecRiskReward(env, ...), norm_reward=False)"
            )
        if isinstance(observation_space, gym.spaces.Dict):
            raise CasinoError(
                "RiskReplayBuffer takes no Dict observations or images; "
                "put gymnasium.wrappers.FlattenObservation below the risk reward"
            )
        if kwargs.get("optimize_memory_usage"):
            raise CasinoError("RiskReplayBuffer cannot optimize its memory; leave optimize_memory_usage out")
        # An agent does not pass its own n_steps to a buffer of another class, so it would be lost.
        agent = inspect.stack(0)[1].frame.f_locals.get("self")
        if isinstance(agent, OffPolicyAlgorithm) and agent.n_steps not in (1, n_steps):
            raise CasinoError(
                f"the agent's n_steps={agent.n_steps} does not reach RiskReplayBuffer; "
                f'move it to replay_buffer_kwargs, as "n_steps": {agent.n_steps}'
            )
        super().__init__(buffer_size, observation_space, *args, n_steps=n_steps, gamma=gamma, **kwargs)
        self.estimate = estimate
        self.rewards = np.zeros(self.rewards.shape, STEP_TOTALS)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "n_steps" not in state:  # Before release 2.0, only the observations held the totals.
            self.n_steps = 1
            self.rewards = np.zeros(self.rewards.shape, STEP_TOTALS)
            self.rewards["before"] = totals_shown(self.observations)
            self.rewards["after"] = totals_shown(self.next_observations)

    def add(self, obs: Array, next_obs: Array, action: Array, reward: Array, done: Array, infos: Any) -> None:
        """Store one step of each sub-environment.

        Args:
            obs: The observations before the step.
            next_obs: Those after it.
            action: The actions.
            reward: The rewards of that time, which are never used.
            done: Whether each episode ended.
            infos: The infos.

        Raises:
            CasinoError: If the env has no risk reward, or the estimate is not the env's.
        """
        totals = np.array([info.get(TOTALS, (np.nan, np.nan)) for info in infos], STEP_TOTALS)
        ends = totals["after"][np.flatnonzero(done)]
        if np.isnan(totals["after"]).any() or not all(self.estimate.has_seen(x, self.n_envs) for x in ends):
            raise CasinoError(
                "RiskReplayBuffer does not follow this env; put one VecRiskReward around all its "
                "sub-environments, and set model.replay_buffer.estimate = env.estimate"
            )
        super().add(obs, next_obs, action, totals, done, infos)

    def _get_samples(self, batch_inds: Array, env: Any = None) -> Any:
        if self.n_steps == 1:
            return ReplayBuffer._get_samples(self, batch_inds, env)
        return super()._get_samples(batch_inds, env)

    def _normalize_reward(self, totals: Array, env: Any = None) -> Array:  # type: ignore[override]
        """Pay for the sampled steps. Every sample passes through here."""
        rewards = self.estimate.payoff(totals["after"]) - self.estimate.payoff(totals["before"])
        return rewards.astype(np.float32)
