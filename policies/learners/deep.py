"""Stock stable-baselines3 agents with our settings, as learners that can be paused and resumed."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
import stable_baselines3
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

from casino_env.common.arrays import Array
from casino_env.sb3 import CasinoVecEnv
from policies.learners.resumable import Learner, Model
from policies.learners.sb3 import Annealing, ForcedEntry
from policies.reading.isolation import alone_with_torch


def training_state(model: Any) -> dict[str, Array]:
    """Return what a model needs, beside its weights, to go on in mid-episode.

    The keys are the checkpoint format's.
    """
    state = {
        "model/num_timesteps": model.num_timesteps,
        "model/_last_obs": model._last_obs,
        "model/_last_episode_starts": model._last_episode_starts,
    }
    buffer = getattr(model, "replay_buffer", None)
    if buffer is not None:
        state |= {"dqn/_n_calls": model._n_calls, "dqn/exploration_rate": model.exploration_rate}
        state |= {"replay/pos": buffer.pos, "replay/full": buffer.full, **_replay_arrays(buffer)}
    return {key: np.asarray(value) for key, value in state.items()}


def restore_training_state(model: Any, state: Mapping[str, Array]) -> None:
    model.num_timesteps = int(state["model/num_timesteps"])
    model._last_obs = state["model/_last_obs"]
    model._last_episode_starts = state["model/_last_episode_starts"]
    buffer = getattr(model, "replay_buffer", None)
    if buffer is not None:
        model._n_calls = int(state["dqn/_n_calls"])
        model.exploration_rate = float(state["dqn/exploration_rate"])
        buffer.pos = int(state["replay/pos"])
        buffer.full = bool(state["replay/full"])
        for key, array in _replay_arrays(buffer).items():
            array[:] = state[key]


def _replay_arrays(buffer: Any) -> dict[str, Array]:
    return {
        "replay/observations": buffer.observations,
        "replay/next_observations": buffer.next_observations,
        "replay/actions": buffer.actions,
        "replay/rewards": buffer.rewards,
        "replay/dones": buffer.dones,
        "replay/timeouts": buffer.timeouts,
    }


class DeepLearner(Learner):
    """`build` gives the fields of a `Model`."""

    def __init__(self, build: Callable[[], Any], budget: int) -> None:
        self._budget = budget
        self._build(build)

    def _build(self, build: Callable[[], Any]) -> None:
        with alone_with_torch():
            built = build()
        self._built = Model(*built)
        self.model = self._built.model
        self.model.set_logger(Logger(None, []))
        self._env = self.model.get_env()
        self._casino = cast(CasinoVecEnv, self._env.unwrapped)
        self.settings = {
            "lanes": self._casino.num_envs,
            "reward_memory": self._casino.reward_model.estimator.memory,
            "practice": bool(self._casino.config.practice),
        } | self._built.settings

    def learn(self, between_updates: Callable[[], None]) -> None:
        def pause() -> None:
            self.steps = self.model.num_timesteps
            between_updates()

        with alone_with_torch():
            if not self.steps and self._built.start:
                self._built.start()
                self.steps = self.model.num_timesteps
            callbacks = [_BeforeRollout(pause), Annealing()]
            self.model.learn(
                self._budget - self.steps, callbacks, log_interval=None, reset_num_timesteps=False
            )
        self.steps = self.model.num_timesteps

    def policy(self) -> Any:
        return self.model

    def reseed(self, rng: np.random.Generator) -> None:
        seed = int(rng.integers(2**32))
        stable_baselines3.common.utils.set_random_seed(seed)
        self.model.action_space.seed(seed)
        for_entry, for_bets = rng.spawn(2)
        self._casino.draw_from(for_bets)
        if isinstance(self._env, ForcedEntry):
            self._env.draw_from(for_entry)

    def state(self) -> dict[str, Array]:
        policy = self.model.policy
        state = {f"weights/{name}": tensor.numpy() for name, tensor in policy.state_dict().items()}
        for index, moments in policy.optimizer.state_dict()["state"].items():
            state |= {f"optimizer/{index}/{name}": tensor.numpy() for name, tensor in moments.items()}
        if isinstance(self._env, ForcedEntry):
            state |= self._env.state()
        return state | self._casino.batch.state() | training_state(self.model)

    def restore(self, state: Mapping[str, Array]) -> None:
        if "tally/steps" not in state and self._built.in_real_game:  # It was saved there, so it ends there.
            self._build(self._built.in_real_game)
        policy = self.model.policy
        moments = dict[int, dict[str, torch.Tensor]]()
        policy.load_state_dict({name: torch.tensor(state[f"weights/{name}"]) for name in policy.state_dict()})
        for key in (key for key in state if key.startswith("optimizer/")):
            _, index, name = key.split("/")
            moments.setdefault(int(index), {})[name] = torch.tensor(state[key])
        policy.optimizer.load_state_dict(policy.optimizer.state_dict() | {"state": moments})
        if isinstance(self._env, ForcedEntry):
            self._env.restore(state)
        self._casino.batch.restore(state)
        restore_training_state(self.model, state)
        self.steps = self.model.num_timesteps


class _BeforeRollout(BaseCallback):
    def __init__(self, call: Callable[[], None]) -> None:
        super().__init__()
        self._call = call

    def _on_rollout_start(self) -> None:
        self._call()

    def _on_step(self) -> bool:
        return True
