"""QR-DQN that acts greedily on a distorted mean of its quantiles (after Dabney et al., 2018).

It learns from raw returns, and decides anew in each state. This module loads sb3-contrib.

So it does not optimize the pre-committed objective, and serves as a control.
"""

from typing import Any

import numpy as np
import torch
from sb3_contrib import QRDQN
from sb3_contrib.qrdqn.policies import QRDQNPolicy, QuantileNetwork
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from casino_env import Preferences
from policies.learners import TrackJob
from policies.learners.sb3 import settings

# Reward units for a bet. The library's loss is quadratic up to 1, which would blur quantiles of ±1.
CHIPS = 8
QUANTILES = 32
SETTINGS: dict[str, Any] = {
    "learning_rate": 0.3,
    "buffer_size": 2**16,
    "learning_starts": 2**12,
    "batch_size": 256,
    "train_freq": 8,
    "target_update_interval": 2**13,
    "exploration_fraction": 0.5,
    "exploration_final_eps": 0.2,
}


class InChips(VecEnvWrapper):
    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, done, infos = self.venv.step_wait()
        return observations, CHIPS * rewards, done, infos


class DistortedNetwork(QuantileNetwork):
    preferences: Preferences
    is_target = False

    def forward(self, obs: Any) -> torch.Tensor:
        """Shape (batch, quantiles, actions). As the target, both actions show the greedy one's quantiles.

        The library picks the target's action by the plain mean, and so gets ours.
        """
        quantiles = super().forward(obs)
        if not self.is_target:
            return quantiles
        greedy = self._greedy(obs, quantiles)
        return quantiles.gather(2, greedy[:, None, None].expand_as(quantiles))

    def _predict(self, observation: Any, deterministic: bool = True) -> torch.Tensor:
        return self._greedy(observation, super().forward(observation))

    def _greedy(self, observations: torch.Tensor, quantiles: torch.Tensor) -> torch.Tensor:
        """Return the action whose exit wealth, taken as equally likely quantiles, has the higher CPT
        value.
        """
        later = np.sort(quantiles.detach().cpu().numpy(), axis=1) / CHIPS
        exits = observations[:, :1, None].cpu().numpy() + later
        ranks = np.linspace(0, 1, self.n_quantiles + 1)
        of_gains, of_losses = (
            np.diff(self.preferences.weight(ranks, side))[:, None] for side in ("gain", "loss")
        )
        weights = np.where(exits > self.preferences.reference, of_gains[::-1], of_losses)
        values = (weights * self.preferences.sure_value(exits)).sum(axis=1)
        return torch.as_tensor(values.argmax(axis=1), device=quantiles.device)


class DistortedPolicy(QRDQNPolicy):
    """Reads the raw encoding, whose first entry is the wealth."""

    def __init__(self, *arguments: Any, preferences: Preferences, **options: Any) -> None:
        super().__init__(*arguments, **options)
        networks: tuple[Any, Any] = (self.quantile_net, self.quantile_net_target)
        for network, is_target in zip(networks, (False, True), strict=True):
            network.preferences, network.is_target = preferences, is_target

    def make_quantile_net(self) -> QuantileNetwork:
        extractor = self.make_features_extractor()
        arguments: dict[str, Any] = self.net_args | {
            "features_extractor": extractor,
            "features_dim": extractor.features_dim,
        }
        return DistortedNetwork(**arguments).to(self.device)


def make_model(job: TrackJob) -> tuple[QRDQN, dict[str, Any]]:
    """Return the model, and its settings as plain data."""
    env = job.make_sb3_env(256, reward="wealth")
    network = settings("dqn", env)["policy_kwargs"] | {"optimizer_kwargs": {"eps": 1e-8}}
    network |= {"n_quantiles": QUANTILES, "preferences": job.preferences}
    arguments: dict[str, Any] = SETTINGS | {
        "learning_rate": LinearSchedule(SETTINGS["learning_rate"], 0.0, 1.0)
    }
    model = QRDQN(
        DistortedPolicy,
        InChips(env),
        gamma=1,
        policy_kwargs=network,
        seed=job.seed,
        device="cpu",
        **arguments,
    )
    return model, SETTINGS | {"quantiles": QUANTILES}


def learner(job: TrackJob) -> QRDQN:
    model, _ = make_model(job)
    return model.learn(job.steps)
