"""Stock PPO behind the risk reward.

Under CVaR this is return capping (Mead, Costen, Lacerda and Hawes, 2025). It applies to any preferences that
do not value the peak.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.utils import LinearSchedule

from casino_env.sb3 import VecRiskReward
from policies.learners import TrackJob

LEARNING_RATE, EPOCHS, ROLLOUT = 5e-3, 4, 16
WARM_UP = 0.75  # Of the budget.
# The policy must stay open to change while φ moves, and end sharp, since weighting magnifies its slips.
ENTROPY_BONUS, BONUS_FADES = 0.08, (0.55, 0.85)


class CasinoFeatures(BaseFeaturesExtractor):
    """The casino shows the time and the total itself, so the wrapper's three entries are dropped."""

    def __init__(self, space: Any) -> None:
        super().__init__(space, space.shape[0] - 3)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return observations[:, :-3]


def trained(env: Any, job: TrackJob, gamma: float = 1, **network: Any) -> PPO:
    batch = env.num_envs * ROLLOUT
    model = PPO(
        "MlpPolicy",
        env,
        LinearSchedule(LEARNING_RATE, 0, 1),
        n_steps=ROLLOUT,
        batch_size=batch // 4,
        n_epochs=EPOCHS,
        gamma=gamma,
        ent_coef=ENTROPY_BONUS,
        policy_kwargs=network,
        seed=job.seed,
        device="cpu",
    )

    def fade(*_: Any) -> bool:
        model.ent_coef = float(np.interp(model.num_timesteps / job.steps, BONUS_FADES, (ENTROPY_BONUS, 0)))
        return True

    return model.learn(job.steps, fade)


def make_env(job: TrackJob) -> Any:
    """The batches grow with the budget, so that even the smallest has room for some updates."""
    return job.make_sb3_env(
        2 ** min(max(job.steps.bit_length() // 2 - 2, 1), 9), encoding="scaled", reward="wealth"
    )


def learner(job: TrackJob) -> Any:
    if job.preferences.peak_weight:
        return NotImplemented
    inner = make_env(job)
    env = VecRiskReward(inner, job.preferences, warm_up=int(WARM_UP * job.steps))
    if job.is_game:
        return trained(env, job)
    network = trained(env, job, features_extractor_class=CasinoFeatures).policy

    def stop_probability(wealth: int, time: int) -> float:
        shown = np.append(inner.encode(wealth, time if job.deadline else None), np.zeros(3))
        with torch.no_grad():
            return float(network.get_distribution(network.obs_to_tensor(shown)[0]).distribution.probs[0, 0])  # type: ignore[union-attr]

    known: dict[tuple[int, int], float] = {}  # A local function under `functools.cache` cannot be pickled.

    def policy(wealth: int, time: int) -> float:
        if (wealth, time) not in known:
            known[wealth, time] = stop_probability(wealth, time)
        return known[wealth, time]

    return policy


def on_raw_rewards(job: TrackJob) -> PPO:
    """Return the same agent with no wrapper, which seeks the highest mean."""
    return trained(make_env(job), job, job.discount)
