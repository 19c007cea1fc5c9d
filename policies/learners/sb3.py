"""Our settings and helpers for stable-baselines3, for use in your own script. This module loads torch."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, unwrap_vec_wrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from casino_env import CasinoError, Scenario, get_scenario
from casino_env.common.arrays import Array
from casino_env.common.checks import choice, whole
from casino_env.common.seeding import stream
from casino_env.envs.config import EnvConfig
from casino_env.finite.named import get_problem
from casino_env.problem import Problem
from casino_env.walk.grid import Grid
from policies.evaluation.evaluate import evaluate
from policies.learners.jobs import BaseJob, Job, for_our_agent
from policies.learners.networks import HatFeatures, TailFeatures, TailPolicy
from policies.learners.resumable import forced_entry
from policies.model_use import watch_model_use
from policies.reading.wrappers import casinos_in

__all__ = ["Annealing", "HatFeatures", "RegretCallback", "settings", "training_env"]


class Recipe(NamedTuple):
    num_envs: int
    reward_memory: int  # In the real game.
    arguments: dict[str, Any]  # The learning rate is that of the start, and falls to 0.
    if_paid_at_exit: dict[str, Any]  # What changes for the rewards `cpt` and `utility`.


# For a policy gradient, an estimate of the distribution that lags behind the agent makes training oscillate.
# DQN's greedy policy jumps about, so it needs a long memory in order to settle.
_ON_POLICY = {"gae_lambda": 0.8, "ent_coef": 0.01}
# Leaning on an imperfect critic discounts a reward at the exit, and teaches the agent to put losses off.
_WHOLE_RETURNS = {"gae_lambda": 1.0, "ent_coef": 0.002, "n_steps": 64}
# Far out the signal is faint, and once the agent never stops there, no sample corrects it. So the entropy
# bonus is larger, and the critic looks only a little ahead. At the optimum a far bet pays 0, so
# discounting moves it only slowly.
_WITH_TAIL = {"learning_rate": 0.008, "ent_coef": 0.02, "gamma": 0.9}
_PPO = _ON_POLICY | {"learning_rate": 0.02, "n_steps": 8, "batch_size": 4096, "n_epochs": 1}
_A2C = _ON_POLICY | {"learning_rate": 0.01, "n_steps": 4, "normalize_advantage": True, "use_rms_prop": False}
_DQN = {
    "learning_rate": 0.005,
    "buffer_size": 2**15,
    "learning_starts": 2**12,
    "batch_size": 1024,
    "train_freq": 4,
    "target_update_interval": 2**12,
    "exploration_fraction": 0.2,
    "exploration_final_eps": 0.002,
}
RECIPES = {
    "ppo": Recipe(1024, 10_000, _PPO, _WHOLE_RETURNS),
    "a2c": Recipe(1024, 10_000, _A2C, _WHOLE_RETURNS | {"learning_rate": 0.2}),
    "dqn": Recipe(256, 1_000_000, _DQN, {}),
}
# On an open side an episode can wander far for long, where there is little to learn.
OPEN_SIDES = {"safety_cap": 1000, "max_episode_steps": 128}


def has_tail(agent: str, config: EnvConfig) -> bool:
    on_open_side = config.columns == ("wealth",) and not config.scenario.rules.is_bounded
    return on_open_side and bool(config.practice) and agent != "dqn"


def recipe_for(agent: str, config: EnvConfig) -> dict[str, Any]:
    """Return the tuned arguments as plain data."""
    recipe = RECIPES[choice("agent", agent, RECIPES)]
    if has_tail(agent, config):
        return recipe.arguments | _WITH_TAIL
    return recipe.arguments | (recipe.if_paid_at_exit if config.reward in ("cpt", "utility") else {})


def training_env(
    agent: str = "ppo",
    scenario: str | Scenario = "table-limit",
    reward: str = "cpt-dense",
    observation: str = "wealth",
) -> VecEnv:
    """Make the vector env on which we train an agent.

    It is in practice mode for PPO and A2C with the reward "cpt-dense" or "wealth". DQN, and any agent that is
    paid at the exit, learn better in the real game. There `Annealing` forces the first bet early in training.

    Args:
        agent: "ppo", "a2c" or "dqn".
        scenario: A name in `SCENARIOS`, or a `Scenario`.
        reward: "cpt-dense", "cpt", "utility" or "wealth", as for `CasinoEnv`.
        observation: "wealth", or "drawdown" to see the peak as well.

    Returns:
        A stable-baselines3 `VecEnv`.

    Raises:
        CasinoError: If an argument is unknown.
    """
    job = Job(get_scenario(scenario), reward, observation, 1, 0)
    return env_for(choice("agent", agent, RECIPES), for_our_agent(job))


def env_for(agent: str, job: BaseJob, in_real_game: bool = False) -> VecEnv:
    """A track decides for itself whether there is practice."""
    recipe = RECIPES[agent]
    if job.track:
        return job.make_sb3_env(recipe.num_envs)
    if in_real_game or agent == "dqn" or getattr(job, "reward", None) in ("cpt", "utility"):
        return ForcedEntry(job.make_sb3_env(recipe.num_envs, reward_memory=recipe.reward_memory))
    is_bounded = job.deadline or (job.max_win and job.max_loss)
    return job.make_sb3_env(recipe.num_envs, practice=True, **({} if is_bounded else OPEN_SIDES))


def settings(agent: str, env: VecEnv) -> dict[str, Any]:
    """Get our tuned settings for a stable-baselines3 agent, as in `PPO(env=env, **settings("ppo", env))`.

    Args:
        agent: "ppo", "a2c" or "dqn".
        env: The env to train on, usually from `training_env`. It must have the raw encoding.

    Returns:
        Keyword arguments for the agent's class.

    Raises:
        CasinoError: If the agent is unknown, or the env has another encoding.
    """
    config = casinos_in(env)[0].config
    if config.encoding != "raw":
        raise CasinoError(
            f"our piecewise-linear features read the raw encoding, not {config.encoding!r}; use training_env"
        )
    tuned = recipe_for(agent, config)
    # In practice mode a rare penalty must soon be forgotten, or its square would stall that weight for long.
    second_moments = 0.9 if config.practice else 0.99
    network = {
        "net_arch": [],
        "features_extractor_class": HatFeatures,
        "features_extractor_kwargs": {"columns": config.columns},
        # Momentum is one more lag, and the usual eps would hide the gradients of rare states.
        "optimizer_kwargs": {"betas": (0.0, second_moments), "eps": 1e-16},
    }
    common = {"policy": "MlpPolicy", "gamma": 1.0, "device": "cpu", "policy_kwargs": network}
    if has_tail(agent, config):
        open_ends = Grid(config.scenario.rules, 1).open_ends
        network |= {
            "features_extractor_class": TailFeatures,
            "features_extractor_kwargs": {"open_ends": open_ends},
        }
        network["optimizer_kwargs"] = {"betas": (0.0, 0.999), "eps": 1e-16}  # Far stops are rarer still.
        common["policy"] = TailPolicy
    return common | tuned | {"learning_rate": LinearSchedule(tuned["learning_rate"], 0.0, 1.0)}


class ForcedEntry(VecEnvWrapper):
    """Turns an episode's first action into a bet, with probability `probability`."""

    def __init__(self, venv: VecEnv) -> None:
        super().__init__(venv)
        self.probability, self.at_start = 0.0, np.ones(self.num_envs, dtype=bool)
        self.rng = stream(None, "entry")

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        self.rng = stream(seed, "entry")
        return super().seed(seed)

    def draw_from(self, rng: np.random.Generator) -> None:
        self.rng = rng

    def state(self) -> dict[str, Array]:
        return {"entry/at_door": self.at_start}

    def restore(self, state: Mapping[str, Array]) -> None:
        self.at_start = state["entry/at_door"]

    def reset(self) -> VecEnvObs:
        self.at_start[:] = True
        return self.venv.reset()

    def step_async(self, actions: Array) -> None:
        if self.probability:
            actions = np.where(
                self.at_start & (self.rng.random(self.num_envs) < self.probability), 1, actions
            )
        self.venv.step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        result = self.venv.step_wait()
        self.at_start = result[2].copy()
        return result


class Annealing(BaseCallback):
    """A callback that lowers the entropy bonus to 0 during training. Use it together with `settings`.

    In practice mode on a bounded casino, the bonus then becomes a penalty. A wrong action with a tiny
    probability is never sampled, so no sample corrects it, but probability weighting makes it costly. The
    penalty's gradient needs no sample.

    In the real game of `training_env`, the callback also forces the first bet early in training.

    Args:
        verbose: As for every callback of stable-baselines3.
    """

    def _on_training_start(self) -> None:
        self._bonus = getattr(self.model, "ent_coef", None)
        self._entry = unwrap_vec_wrapper(self.training_env, ForcedEntry)
        in_practice = casinos_in(self.training_env)[0].config.practice
        self._sharpens = in_practice and not isinstance(self.model.policy, TailPolicy)

    def _on_rollout_start(self) -> None:
        progress = self.model.num_timesteps / self.locals["total_timesteps"]
        if self._sharpens:
            factor = max(1 - progress / 0.3, -1)
        else:
            factor = max(1 - progress / 0.6, 0)
        self._set(factor, forced_entry(progress))

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        self._set(0.0, 0.0)

    def _set(self, factor: float, entry: float) -> None:
        if self._bonus is not None:
            vars(self.model)["ent_coef"] = self._bonus * factor
        if isinstance(self._entry, ForcedEntry):
            self._entry.probability = entry


class RegretCallback(BaseCallback):
    """A callback that logs the exact `cpt/value`, `cpt/regret` and `cpt/share` during training.

    The learner sees none of these figures.

    Args:
        scenario: The scenario or the game in which to score the model. By default it is that of the env.
        every: The number of steps between two scores. The end of training is scored too.
        env: The env to pass to `evaluate`. By default it is the model's own, with its wrappers.

    Attributes:
        history: Pairs of a number of steps and the `Evaluation` at that point.
    """

    def __init__(
        self, scenario: str | Problem | None = None, every: int = 100_000, *, env: Any = None
    ) -> None:
        super().__init__()
        self._env = env
        self._scenario = scenario and get_problem(scenario)
        self._every = whole("every", every, 1)
        self.history: list[tuple[int, Any]] = []

    def _on_training_start(self) -> None:
        self._due = 0  # Each call of `learn` may count its steps from 0 again.

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._due:
            self._due = self.num_timesteps + self._every
            self._record()
        return True

    def _on_training_end(self) -> None:
        self._record()
        self.logger.dump(self.num_timesteps)

    def _record(self) -> None:
        with watch_model_use():  # A log is no help to the learner.
            result = evaluate(self.model, self._scenario, env=self._env)
        self.history.append((self.num_timesteps, result))
        for name in ("value", "regret", "share"):
            figure = getattr(result, name)
            if figure is not None:
                self.logger.record(f"cpt/{name}", figure)
