"""What a learner is asked to do, and what the built-in ones have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from casino_env import CasinoError, Preferences, Scenario
from casino_env.common.arrays import Array
from casino_env.cpt.preferences import own_functions
from casino_env.game.scenarios import settings_of
from policies.learners.fingerprint import fingerprint


@dataclass(frozen=True)
class Job:
    """All that `train` tells a learner.

    Attributes:
        scenario: The preferences and the house rules. Make each env with `scenario=job.scenario`.
        reward: The name of the reward to train on.
        observation: "wealth", or "drawdown" to see the peak as well.
        steps: The budget of env steps.
        seed: The seed for the learner and its envs.
    """

    scenario: Scenario
    reward: str
    observation: str
    steps: int
    seed: int


def identity_of(agent: str, job: Job) -> dict[str, Any]:
    """All that decides a run's result, as plain data."""
    identity = {"agent": agent, **vars(job), "scenario": settings_of(job.scenario)}
    if functions := own_functions(job.scenario.preferences):  # The settings hold only their names.
        identity["functions"] = fingerprint(functions)
    return identity


def check_qr_dqn(preferences: Preferences) -> None:
    if preferences.peak_weight:
        raise CasinoError(
            "qr-dqn learns only the distribution of the exit, so it cannot value the peak; "
            "set peak_weight to 0, or use cpt-pg"
        )
    if not find_spec("sb3_contrib"):
        raise CasinoError("qr-dqn needs sb3-contrib; install casino-env with its [contrib] extra")


class Learner(ABC):
    """A learner that can be paused between two updates, saved as plain arrays, and resumed."""

    steps: int = 0
    settings: Mapping[str, Any]

    @abstractmethod
    def learn(self, between_updates: Callable[[], None]) -> None:
        """Use up the rest of the budget."""

    @abstractmethod
    def policy(self) -> Any:
        """The current policy, with no training aid."""

    @abstractmethod
    def reseed(self, rng: np.random.Generator) -> None:
        """Take all randomness from `rng` from now on, so that a checkpoint need hold none."""

    @abstractmethod
    def state(self) -> dict[str, Array]: ...

    @abstractmethod
    def restore(self, state: Mapping[str, Array]) -> None: ...


def forced_entry(progress: float) -> float:
    """The probability that the first bet is forced: 1 for 30% of training, and 0 from halfway.

    A beginner plays at a loss. Left alone it learns to stay out, and then gets no more data.
    """
    return min(max((0.5 - progress) / 0.2, 0.0), 1.0)
