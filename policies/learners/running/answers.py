"""What a learner returns, as a policy that `evaluate` reads in one way."""

from collections.abc import Callable, Mapping
from inspect import Parameter, Signature, signature
from typing import Any

import numpy as np

from casino_env import CasinoError, Game
from casino_env.envs.config import EnvConfig
from casino_env.finite.world import Finite
from policies.learners.jobs import Job
from policies.reading.agent_policy import reads_observations
from policies.reading.base import FOLLOWS_THE_ENV, reset_of
from policies.reading.finite.tables import policy_table
from policies.reading.signatures import Binding
from policies.tables.base import OwnPolicy


def policy_from(answer: Any, job: Job, knows_only_numbers: bool) -> Any:
    """Return the policy for a learner's answer.

    A learner that `knows_only_numbers` calls a game's states and actions as its env does, and not by name.
    """
    if reads_observations(answer) or isinstance(answer, OwnPolicy) or hasattr(answer, "state_dict"):
        return answer
    if job.is_game:
        return _in_game(answer, job.scenario, knows_only_numbers)
    if callable(answer) and signature(answer).parameters.keys() & {"state", "total"}:
        return _in_casino(answer, job)
    return answer


def _in_game(answer: Any, game: Game, knows_only_numbers: bool) -> Any:
    if not callable(answer):
        table = policy_table(answer, game, by_numbers=knows_only_numbers)
        table.follows_the_env = True
        return table

    numbers = tuple(range(len(game.states))), tuple(range(len(game.actions)))
    if not knows_only_numbers and (game.states, game.actions) != numbers:
        raise CasinoError(
            "a learner's function may call this game's states and actions by their names, "
            "or by their numbers "
            "in the env; return tabulate(function, job.scenario) for names, or ActionProbabilities or Greedy "
            "for numbers"
        )
    binding = Binding(answer, Finite.coordinates)

    def by_names(state: Any, time: int = 0, total: float = 0.0) -> Any:
        action = binding(game.dynamics.state_number[state], time, total)
        if isinstance(action, Mapping):
            return {game.actions[number]: chance for number, chance in action.items()}
        if action is None or np.ndim(action):
            return action
        if action not in numbers[1]:
            raise CasinoError(f"its answer is {action}; return an action from 0 to {len(game.actions) - 1}")
        return game.actions[int(action)]

    read = [Finite.coordinates[place] for place in sorted({0, *binding.places.values()})]
    setattr(by_names, FOLLOWS_THE_ENV, True)
    return _reading_only(read, by_names, answer)


def _in_casino(answer: Callable[..., Any], job: Job) -> Callable[..., float]:
    """A learner may return a function of the `state`, the `time` and the `total` in the casino too."""
    if [*signature(answer).parameters] == ["state"]:
        raise CasinoError(
            "a learner's function of the state alone may take the wealth and give a stop probability, "
            "or take "
            "the state's number and give an action; write (wealth) for the one, or (state, "
            "time) for the other"
        )
    binding = Binding(answer, Finite.coordinates)
    numbering = EnvConfig(job.scenario, observation=job.observation).numbering
    _, per_time, per_peak = numbering.strides.tolist()
    lowest = int(numbering.lowest[0])

    def stop_probability(wealth: int, time: int = 0, peak: int = 0) -> float:
        time *= bool(job.deadline)
        action = binding(wealth - lowest + time * per_time + peak * per_peak, time, float(wealth))
        return float(action[0] if np.ndim(action) else action == 0)

    read = ["wealth", "time", "peak"] if per_peak else ["wealth", "time"]
    return _reading_only(read, stop_probability, answer)


def _reading_only(names: list[str], function: Any, original: Any) -> Any:
    """Let a function show only these of its parameters, and share the `reset` of the original."""
    function.__signature__ = Signature([Parameter(name, Parameter.KEYWORD_ONLY) for name in names])
    function.reset = reset_of(original)
    return function
