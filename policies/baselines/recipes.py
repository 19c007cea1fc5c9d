"""Stock stable-baselines3 agents with our settings, each as a fresh model on the envs of its job.

`stock-ppo` has the default network, and uses nothing of ours except the env. `ppo` and `a2c` are linear in
piecewise-linear features, and `policies.learners.sb3` has their settings. Each of these answers one failure:

- A choice in a rare state becomes certain before the later states are learned. So there is an entropy bonus.
- No sample corrects a wrong action with probability 1e-6, and weighting magnifies it. So from 30% of training
  on the bonus becomes a penalty, and Adam forgets its second moments quickly.
- The estimated distribution and the optimizer's momentum lag behind the policy, and training oscillates. So
  there is no momentum, and the learning rate falls to 0. The value still swings on the way, so choose a
  smaller budget and do not stop a run early.
- GAE discounts a reward at the exit, and exploring starts make it too noisy. So the rewards `cpt` and
  `utility` get Monte Carlo returns in the real game, with a forced first bet.

In a bounded casino, both first play episodes in which they never stop. One such episode shows where every
threshold rule would have left. They start from the rule with the best sampled value less one standard error.

Where wealth has no limit, they multiply their odds of stopping at a gain by c / wealth², and learn c. That
gives a power tail whose exponent β has c = β(β − 1) / 2. A discount of 0.9 keeps the critic steady there. In
a long run it biases c upwards, so the default budget there is smaller.

`dqn` has the same features. It does better in the real game, with a forced first bet, than in practice mode.
"""

import math
from functools import partial
from typing import Any

import stable_baselines3
import torch
from stable_baselines3.common.utils import LinearSchedule

from casino_env import CasinoEnv
from policies.learners.jobs import BaseJob
from policies.learners.restarts import sampled_start, steps_to_sample
from policies.learners.resumable import Model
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
    """Return the narrowest feature of the initial state: that of wealth 0 and, under a deadline, time 0."""
    observations = torch.zeros(2, *model.observation_space.shape)
    observations[1, 1 if has_deadline else 0] = 1
    initial, other = model.policy.extract_features(observations)
    return int((initial - other).argmax())


def _with_falling_rate(arguments: dict[str, Any]) -> dict[str, Any]:
    return arguments | {"learning_rate": LinearSchedule(arguments["learning_rate"], 0.0, 1.0)}
