"""What a learner is told, and how it gets its envs."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any, ClassVar

from gymnasium import spaces

from casino_env import CasinoEnv, CasinoError, CasinoVectorEnv, Game, HouseRules, Preferences
from casino_env.common.checks import Withheld
from casino_env.envs.config import EnvConfig
from casino_env.finite.envs import GameEnv, GameVectorEnv
from casino_env.problem import world_of
from policies.learners.counting import CountedEnv, CountedVectorEnv, Meter
from policies.model_use import note_model_use


class BaseJob:
    """What every learner works from. `Job` and `TrackJob` are its two faces."""

    observation: str
    steps: int
    seed: int
    track: str | None = None
    _meter: Meter | None = None  # Our own agents count for themselves off the tracks, and have none.

    @property
    def _task(self) -> Any:
        raise NotImplementedError

    @property
    def _rules(self) -> HouseRules:
        return getattr(self._task, "rules", None) or HouseRules(world_of(self._task).horizon)

    @property
    def is_game(self) -> bool:
        """Whether the task is a finite game, and not the casino. Its envs show the state's number."""
        return isinstance(self._task, Game)

    def _with(self, options: dict[str, Any]) -> dict[str, Any]:
        """Return all the arguments of an env."""
        raise NotImplementedError

    @property
    def preferences(self) -> Preferences:
        """The gambler's preferences."""
        return self._task.preferences

    @property
    def deadline(self) -> int | None:
        """The most bets allowed, or None. In a game it is the horizon."""
        return self._rules.deadline

    @property
    def discount(self) -> float:
        """The factor on each later reward of a game. In the casino it is 1."""
        return getattr(self._task, "discount", 1.0)

    @property
    def max_win(self) -> int | None:
        """The gain at which play ends, or None."""
        return self._rules.max_win

    @property
    def max_loss(self) -> int | None:
        """The size of the loss at which play ends, or None."""
        return self._rules.max_loss

    @property
    def observation_space(self) -> spaces.Space:
        """That of an env with the "raw" encoding."""
        if self.is_game:
            return spaces.Discrete(len(self._task.states))
        return EnvConfig(self._task, observation=self.observation).observation_space()

    @property
    def action_space(self) -> spaces.Space:
        """In the casino, action 0 stops and action 1 bets."""
        return spaces.Discrete(len(world_of(self._task).actions))

    def make_env(self, **options: Any) -> Any:
        """Make a Gymnasium env of the task.

        Args:
            **options: Arguments of `CasinoEnv`. A track allows only `encoding`, and "shaped" also `reward`
                and `practice`.

        Returns:
            A new env, whose steps count against the budget.

        Raises:
            CasinoError: If the track does not allow an option.
        """
        if self.is_game:
            return self._count(CountedEnv, GameEnv(self._game_for(options)))
        return self._count(CountedEnv, CasinoEnv(self._with(options)))

    def make_vector_env(self, num_envs: int, *, autoreset_mode: Any = "NextStep", **options: Any) -> Any:
        """Make a Gymnasium vector env of the task.

        Args:
            num_envs: The number of sub-environments.
            autoreset_mode: "NextStep" or "SameStep".
            **options: As for `make_env`.

        Returns:
            A new env, whose steps count against the budget.

        Raises:
            CasinoError: If the track does not allow an option.
        """
        env: Any
        if self.is_game:
            env = GameVectorEnv(num_envs, self._game_for(options), autoreset_mode=autoreset_mode)
        else:
            env = CasinoVectorEnv(num_envs, autoreset_mode=autoreset_mode, scenario=self._with(options))
        return self._count(CountedVectorEnv, env)

    def make_sb3_env(self, num_envs: int, **options: Any) -> Any:
        """Make a stable-baselines3 `VecEnv` of the task.

        Args:
            num_envs: The number of sub-environments.
            **options: As for `make_env`.

        Returns:
            A new env, whose steps count against the budget.

        Raises:
            CasinoError: If the track does not allow an option.
        """
        from casino_env.sb3 import CasinoVecEnv, GameVecEnv
        from policies.learners.counting_sb3 import CountedVecEnv

        if self.is_game:
            return self._count(CountedVecEnv, GameVecEnv(GameVectorEnv(num_envs, self._game_for(options))))
        return self._count(CountedVecEnv, CasinoVecEnv(num_envs, **self._with(options)))

    def _count(self, wrapper: type, env: Any) -> Any:
        if self._meter is None:
            return env
        return wrapper(env, self._meter)

    def _game_for(self, options: dict[str, Any]) -> Game:
        """Return the game.

        It ignores an encoding and the raw reward, so that a learner runs on both kinds.
        """
        if options.keys() - {"encoding", "reward"} or options.get("reward", "wealth") != "wealth":
            raise CasinoError("a game's env pays its raw rewards and has no aids; pass only encoding")
        return self._task

    def declare_model_based(self) -> None:
        """Mark this run as model-based. Call it if the learner uses a step anywhere but where it was played.

        That is so if it fits transitions, builds in the ±1 walk, or replays a step at another time or
        total.
        """
        note_model_use()
        if self._meter:  # This may be another process than the run's.
            self._meter.model_mark.touch()


@dataclass(frozen=True)
class Job(BaseJob):
    """All that `train` tells a learner. It hands out envs as a `TrackJob` does, and also shows the scenario.

    Attributes:
        scenario: The preferences and the house rules, or a `Game`.
        reward: The name of the reward to train on.
        observation: "wealth", or "drawdown" to see the peak as well.
        steps: The budget of env steps.
        seed: The seed for the learner and its envs.
    """

    scenario: Any  # A Scenario, or a Game.
    reward: str
    observation: str
    steps: int
    seed: int
    _env_options: ClassVar[Mapping[str, Any]] = {}

    @property
    def _task(self) -> Any:
        return self.scenario

    def _with(self, options: dict[str, Any]) -> dict[str, Any]:
        task = {"scenario": self.scenario, "reward": self.reward, "observation": self.observation}
        arguments = {**task, "encoding": "raw", **self._env_options, **options}
        if arguments.get("practice") and "estimate" not in options:
            arguments["estimate"] = "tally"
        return arguments


def for_our_agent(job: Job, **env_options: Any) -> Job:
    """Return a job whose envs have these options. Our agents were tuned on a count of exits."""
    job = copy(job)
    vars(job)["_env_options"] = {"estimate": "exits", **env_options}
    return job


def counted_on(job: Job, meter: Meter) -> Job:
    """Return a job whose envs count their steps on `meter`."""
    job = copy(job)
    vars(job)["_meter"] = meter
    return job


class TrackJob(BaseJob):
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
        self.track, self._job, self._meter = track, job, meter
        self.observation, self.steps, self.seed = job.observation, job.steps, job.seed

    @property
    def scenario(self) -> Any:
        """There is none on a track, and reading it raises an error."""
        raise Withheld(
            "a track withholds job.scenario, which holds the win probability; make envs with job.make_env, "
            "job.make_vector_env or job.make_sb3_env, and read job.preferences"
        )

    @property
    def _task(self) -> Any:
        return self._job.scenario

    def _with(self, options: dict[str, Any]) -> dict[str, Any]:
        is_shaped = self.track == "shaped"
        if is_shaped:
            allowed: tuple[str, ...] = ("encoding", "reward", "practice")
        else:
            allowed = ("encoding",)
        if options.get("reward") == self._job.reward:
            del options["reward"]
        fixed = sorted(options.keys() - set(allowed))
        if fixed:
            raise CasinoError(
                f"an env of the track {self.track} does not take {fixed[0]}; pass only {', '.join(allowed)}"
            )
        return self._job._with({"practice": is_shaped} | options)
