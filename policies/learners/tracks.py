"""The tracks of suite 2: what a learner is handed there, and the budget that it must keep."""

import inspect
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from gymnasium import spaces

from casino_env import CasinoEnv, CasinoError, CasinoVectorEnv
from casino_env.common.checks import Withheld, choice
from casino_env.common.meter import UNCOUNTED, Meter, metered
from casino_env.envs.config import EnvConfig
from casino_env.game.scenarios import tagged
from policies.learners.job import Job

TRACKS = ("returns", "shaped")
ENV_OPTIONS = {"returns": ("encoding",), "shaped": ("encoding", "reward", "practice")}


class TrackJob:
    """All that a learner is told on a track of the suite. It never learns the win probability.

    Every env that it makes counts its decisions against `steps`, also in another thread or process.

    Args:
        track: "returns" gives the real game, with +1 or −1 for each bet. "shaped" gives practice mode.
        job: The task. The suite makes a `TrackJob` from it, so you need not.
        meter: It counts the decisions.

    Attributes:
        track: The name of the track.
        preferences: The gambler's `Preferences`.
        deadline: The most bets allowed, or None.
        max_win: The gain at which play ends, or None.
        max_loss: The size of the loss at which play ends, or None.
        observation: "wealth", or "drawdown" where the peak is valued.
        steps: The budget of decisions. A run that takes more scores 0.
        seed: The seed for the learner and its envs.
        observation_space: That of an env with the "raw" encoding.
        action_space: Action 0 stops and action 1 bets.
    """

    def __init__(self, track: str, job: Job, meter: Meter) -> None:
        rules = job.scenario.rules
        self.track, self.preferences = choice("track", track, TRACKS), job.scenario.preferences
        self.deadline, self.max_win, self.max_loss = rules.deadline, rules.max_win, rules.max_loss
        self.observation, self.steps, self.seed = job.observation, job.steps, job.seed
        self.observation_space = EnvConfig(job.scenario, observation=job.observation).observation_space()
        self.action_space: spaces.Space = spaces.Discrete(2)
        self._meter = meter
        self._arguments = {
            "scenario": tagged(job.scenario, meter=meter),
            "observation": job.observation,
            "reward": job.reward,
            "estimate": "tally",  # As in Casino-v1, whose bets no generator with the same seed foretells.
            "practice": track == "shaped",
        }

    @property
    def scenario(self) -> Any:
        """There is none on a track, and reading it raises an error."""
        raise Withheld(
            "a track withholds job.scenario, which holds the win probability; make envs with job.make_env, "
            "job.make_vector_env or job.make_sb3_env, and read job.preferences"
        )

    def make_env(self, **options: Any) -> CasinoEnv:
        """A Gymnasium env of the task.

        Args:
            **options: `encoding`, and on "shaped" also `reward` and `practice`, as for `CasinoEnv`.

        Returns:
            A new env, whose steps count against the budget.

        Raises:
            CasinoError: If the track does not allow an option.
        """
        return CasinoEnv(**self._with(options))

    def make_vector_env(
        self, num_envs: int, *, autoreset_mode: Any = "NextStep", **options: Any
    ) -> CasinoVectorEnv:
        """A Gymnasium vector env of the task.

        Args:
            num_envs: The number of sub-environments.
            autoreset_mode: "NextStep" or "SameStep".
            **options: As for `make_env`.

        Returns:
            A new env, whose steps count against the budget.

        Raises:
            CasinoError: If the track does not allow an option.
        """
        return CasinoVectorEnv(num_envs, autoreset_mode=autoreset_mode, **self._with(options))

    def make_sb3_env(self, num_envs: int, **options: Any) -> Any:
        """A stable-baselines3 `VecEnv` of the task.

        Args:
            num_envs: The number of sub-environments.
            **options: As for `make_env`.

        Returns:
            A new env, whose steps count against the budget.

        Raises:
            CasinoError: If the track does not allow an option.
        """
        from casino_env.sb3 import CasinoVecEnv

        return CasinoVecEnv(num_envs, **self._with(options))

    def declare_model_based(self) -> None:
        """Mark this run as model-based. Call it if the learner builds in that wealth is a ±1 random walk."""
        self._meter.add_model_use()

    def _with(self, options: dict[str, Any]) -> dict[str, Any]:
        allowed = ENV_OPTIONS[self.track]
        if fixed := sorted(options.keys() - set(allowed)):
            raise CasinoError(
                f"an env of the track {self.track} does not take {fixed[0]}; pass only {', '.join(allowed)}"
            )
        return self._arguments | options


@dataclass(frozen=True)
class OnTrack:
    """A learner of a `TrackJob`, as the learner of a `Job` that `train` takes."""

    track: str
    learner: Callable[[Any], Any]

    def __call__(self, job: Job) -> Any:
        meter = replace(job.scenario.meter or UNCOUNTED, budget=job.steps)
        try:
            with metered(meter):
                result = self.learner(TrackJob(self.track, job, meter))
                if inspect.isgenerator(result):
                    last: deque[Any] = deque(result, maxlen=1)
                    result = last[0][1] if last else None
        finally:
            # Several processes may pass the budget together, or one may have died of doing so.
            meter.check(meter.read().steps)
        return result
