"""Our networks for stable-baselines3: linear in piecewise-linear features, with a tail on an open side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from casino_env.envs.aids import TAIL_FROM
from policies.learners.linear_features import context_features, wealth_features

QUICKER = 4  # Gains need a low learning rate, or the agent never stops while ahead. Losses need a high one.


class HatFeatures(BaseFeaturesExtractor):
    """A stable-baselines3 feature extractor that gives piecewise-linear features of the state.

    Each feature is 1 at one wealth, and falls linearly to 0 at the neighbouring ones. So each weight changes
    the policy in one region only. The features come alone, and multiplied by such features of the time and
    the peak.

    Args:
        observation_space: That of an env with the raw encoding.
        columns: The names of the observation's entries, in order.
    """

    def __init__(
        self, observation_space: spaces.Box, columns: Sequence[str] = ("wealth", "time", "peak")
    ) -> None:
        low = observation_space.low.astype(int)
        high = observation_space.high.astype(int)
        tables = [wealth_features(low[0], high[0]), *map(context_features, columns[1:], high[1:])]
        super().__init__(
            observation_space, tables[0].shape[1] * (1 + sum(table.shape[1] for table in tables[1:]))
        )
        self._low = low.tolist()
        self._tables = [torch.tensor(table, dtype=torch.float32) for table in tables]

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        """Compute the features.

        Args:
            observations: A batch of raw observations.

        Returns:
            A tensor with shape (observations, features).
        """
        wealth, *context = (
            table.to(observations.device).index_select(0, (column.long() - low).clamp(0, len(table) - 1))
            for table, low, column in zip(self._tables, self._low, observations.T, strict=True)
        )
        if not context:
            return wealth
        factors = torch.cat([torch.ones_like(wealth[:, :1]), *context], dim=1)
        return (factors[:, :, None] * wealth[:, None, :]).flatten(1)


class TailFeatures(HatFeatures):
    """Piecewise-linear features of wealth out to ±`TAIL_FROM` on an open side, then a logarithm.

    That is ln(wealth) for a gain, and ln(|wealth| / `TAIL_FROM`) for a loss beyond the last knot.
    """

    def __init__(self, observation_space: spaces.Box, open_ends: tuple[bool, bool]) -> None:
        ends = np.append(observation_space.low, observation_space.high)
        low, high = np.where(open_ends, [-TAIL_FROM, TAIL_FROM], ends).astype(np.float32)[:, None]
        super().__init__(spaces.Box(low, high), ("wealth",))
        self._features_dim += 1
        self._ends = float(low[0]), float(high[0])

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        near = observations.clamp(*self._ends)
        beyond = observations.clamp(min=1).log() + (observations.clamp(max=-1) / near.clamp(max=-1)).log()
        return torch.cat([super().forward(near) * torch.where(observations > 0, 1, QUICKER), beyond], dim=1)


class TailPolicy(ActorCriticPolicy):
    """The odds of stopping fall as 1 / wealth², so beyond the last knot they give a power tail of exits.

    That form only says that the far casino looks alike at every scale. The exponent β of the tail
    follows from c = β(β − 1) / 2, and c is learned.
    """

    def _get_action_dist_from_latent(self, latent_pi: torch.Tensor) -> Distribution:
        hats, beyond = latent_pi[:, :-1], latent_pi[:, -1:]
        logits = self.action_net(torch.cat([hats, 0 * beyond], dim=1))
        distribution: Any = self.action_dist
        return distribution.proba_distribution(logits + torch.cat([-beyond, beyond], dim=1))
