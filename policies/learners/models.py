"""Each deep agent as a fresh stable-baselines3 model on its env, with its settings as plain data."""

import math
from typing import Any

import stable_baselines3
import torch
from stable_baselines3.common.utils import LinearSchedule

from casino_env import CasinoEnv, Preferences
from casino_env.envs.config import EnvConfig
from casino_env.sb3 import CasinoVecEnv
from policies.learners.job import Job, check_qr_dqn
from policies.learners.restarts import sampled_start, steps_to_sample
from policies.learners.sb3 import RECIPES, real_game_env, recipe_for, settings, training_env
from policies.learners.tracks import TrackJob

STOCK_PPO = {"gamma": 1.0, "n_steps": 16, "batch_size": 1024, "n_epochs": 2, "learning_rate": 1e-3}
QR_DQN = {
    "learning_rate": 0.3,
    "buffer_size": 2**16,
    "learning_starts": 2**12,
    "batch_size": 256,
    "train_freq": 8,
    "target_update_interval": 2**13,
    "exploration_fraction": 0.5,
    "exploration_final_eps": 0.2,
}
QUANTILES = 32
# A softer rule stops by mistake in long episodes, and the first updates lose its thresholds.
START_LOGIT = 8.0
# A run shorter than this has too few updates to move a weight far, so PPO's learning rate grows.
FULL_BUDGET, LARGEST_SPEED_UP = 8_000_000, 2.0


def new_model(agent: str, job: Job, in_real_game: bool = False) -> tuple[Any, dict[str, Any]]:
    """`in_real_game` asks for our recipe without practice mode."""
    config: dict[str, Any] = {"scenario": job.scenario, "reward": job.reward, "observation": job.observation}
    if agent == "stock-ppo":
        return _stock_ppo(CasinoVecEnv(256, **config, practice=True, encoding="scaled"), job.seed), STOCK_PPO
    if agent == "qr-dqn":
        model = _qr_dqn(CasinoVecEnv(256, **config, practice=True), job.scenario.preferences, job.seed)
        return model, QR_DQN | {"quantiles": QUANTILES}
    env: Any = real_game_env(agent, **config) if in_real_game else training_env(agent, **config)
    return _with_our_recipe(agent, env, job), _recipe_on_budget(agent, env.unwrapped.config, job.steps)


def model_on_track(agent: str, job: TrackJob) -> Any:
    """The same models, on the envs that a track hands out."""
    if agent == "stock-ppo":
        return _stock_ppo(job.make_sb3_env(256, encoding="scaled"), job.seed)
    if agent == "qr-dqn":
        return _qr_dqn(job.make_sb3_env(256), job.preferences, job.seed)
    return _with_our_recipe(agent, job.make_sb3_env(RECIPES[agent].lanes), job)


def takes_a_start(agent: str, config: EnvConfig) -> bool:
    """Whether the agent starts from a threshold rule. Choosing one needs episodes that always end."""
    return agent in ("ppo", "a2c") and config.reward == "cpt-dense" and config.scenario.rules.is_bounded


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


def _stock_ppo(env: CasinoVecEnv, seed: int) -> Any:
    return stable_baselines3.PPO("MlpPolicy", env, seed=seed, device="cpu", **_with_falling_rate(STOCK_PPO))


def _recipe_on_budget(agent: str, config: EnvConfig, budget: int) -> dict[str, Any]:
    recipe = recipe_for(agent, config)
    if agent != "ppo" or not config.practice or not takes_a_start(agent, config):
        return recipe
    speed_up = min(math.sqrt(max(FULL_BUDGET / budget, 1)), LARGEST_SPEED_UP)
    return recipe | {"learning_rate": speed_up * recipe["learning_rate"]}


def _with_our_recipe(agent: str, env: Any, job: Job | TrackJob) -> Any:
    recipe = _with_falling_rate(_recipe_on_budget(agent, env.unwrapped.config, job.steps))
    return getattr(stable_baselines3, agent.upper())(env=env, seed=job.seed, **settings(agent, env) | recipe)


def _qr_dqn(env: CasinoVecEnv, preferences: Preferences, seed: int) -> Any:
    check_qr_dqn(preferences)
    from sb3_contrib import QRDQN

    from policies.learners.quantiles import DistortedPolicy, InChips

    ours = settings("dqn", env)
    network = ours["policy_kwargs"] | {"n_quantiles": QUANTILES, "preferences": preferences}
    network["optimizer_kwargs"] = {"eps": 1e-8}
    arguments: dict[str, Any] = _with_falling_rate(QR_DQN) | {
        "gamma": 1.0,
        "device": "cpu",
        "policy_kwargs": network,
    }
    return QRDQN(DistortedPolicy, InChips(env), seed=seed, **arguments)


def _with_falling_rate(arguments: dict[str, Any]) -> dict[str, Any]:
    return arguments | {"learning_rate": LinearSchedule(arguments["learning_rate"], 0.0, 1.0)}
