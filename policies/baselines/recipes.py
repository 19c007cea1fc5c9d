"""Stock stable-baselines3 agents with our settings, each as a fresh model on the envs of its job."""

import math
from functools import partial
from typing import Any

import stable_baselines3
import torch
from stable_baselines3.common.utils import LinearSchedule

from casino_env import CasinoEnv
from policies.learners.jobs import BaseJob
from policies.learners.parts.base import Model
from policies.learners.parts.restarts import sampled_start, steps_to_sample
from policies.learners.sb3 import env_for, recipe_for, settings

STOCK_PPO = {"gamma": 1.0, "n_steps": 16, "batch_size": 1024, "n_epochs": 2, "learning_rate": 1e-3}
# A softer rule stops by mistake in long episodes, and the first updates lose its thresholds.
START_LOGIT = 8.0
# A run shorter than this has too few updates to move a weight far, so PPO's learning rate grows.
FULL_BUDGET, LARGEST_SPEED_UP = 8_000_000, 2.0


def stock_ppo(job: BaseJob) -> Model:
    env = job.make_sb3_env(256, practice=True, encoding="scaled")
    arguments = _with_falling_rate(STOCK_PPO)
    return Model(stable_baselines3.PPO("MlpPolicy", env, seed=job.seed, device="cpu", **arguments), STOCK_PPO)


def with_our_recipe(agent: str, job: BaseJob, in_real_game: bool = False) -> Model:
    env: Any = env_for(agent, job, in_real_game)
    config = env.unwrapped.config
    recipe = recipe_for(agent, config)
    # Choosing a threshold rule needs episodes that always end.
    takes_a_start = agent != "dqn" and config.reward == "cpt-dense" and config.scenario.rules.is_bounded
    if agent == "ppo" and config.practice and takes_a_start:
        recipe["learning_rate"] *= min(math.sqrt(max(FULL_BUDGET / job.steps, 1)), LARGEST_SPEED_UP)
    arguments = settings(agent, env) | _with_falling_rate(recipe)
    model = getattr(stable_baselines3, agent.upper())(env=env, seed=job.seed, **arguments)

    def start() -> None:
        start_from_samples(model, job.make_env(practice=False, reward="wealth"), job.steps, job.seed)

    return Model(model, recipe, start if takes_a_start else None, partial(with_our_recipe, agent, job, True))


ppo, a2c, dqn = (partial(with_our_recipe, agent) for agent in ("ppo", "a2c", "dqn"))


def start_from_samples(model: Any, env: CasinoEnv, budget: int, seed: int) -> None:
    """Spend a part of the budget in `env` on choosing a threshold rule, and let the model start from it."""
    steps = steps_to_sample(budget, model.n_envs * model.n_steps)
    start = sampled_start(env, steps, seed, START_LOGIT)
    model.num_timesteps += steps
    if start is None:
        return
    stop_weights = model.policy.action_net.weight.data[0]
    stop_weights[: len(start.weights)] += torch.tensor(start.weights)  # The features of wealth come first.
    has_deadline = "time" in env.config.columns
    stop_weights[_initial_feature(model, has_deadline)] += start.initial_logit + START_LOGIT


def _initial_feature(model: Any, has_deadline: bool) -> int:
    """The narrowest feature of the initial state: that of wealth 0 and, under a deadline, time 0."""
    observations = torch.zeros(2, *model.observation_space.shape)
    observations[1, 1 if has_deadline else 0] = 1
    initial, other = model.policy.extract_features(observations)
    return int((initial - other).argmax())


def _with_falling_rate(arguments: dict[str, Any]) -> dict[str, Any]:
    return arguments | {"learning_rate": LinearSchedule(arguments["learning_rate"], 0.0, 1.0)}
