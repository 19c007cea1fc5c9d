"""Any policy whose probabilities can be read, as a table."""

from copy import copy
from typing import Any, NamedTuple, cast, overload

from casino_env import Game, Scenario
from casino_env.common.checks import choice
from casino_env.envs.config import OBSERVATIONS
from casino_env.problem import Problem, TooManyStates, world_of
from policies.evaluation.backend import Backend
from policies.evaluation.confirmation import confirmed
from policies.evaluation.finite.backend import GameBackend
from policies.evaluation.walk.backend import CasinoBackend
from policies.reading.agent_policy import AgentReading, Options
from policies.reading.base import Reading, reset_of
from policies.reading.isolation.generators import seeded_globals
from policies.reading.recognition import problem_in_question, stack_of
from policies.tables.actions import GameTable
from policies.tables.base import NotTabular, OwnPolicy
from policies.tables.stops import PolicyTable

IGNORED_REWARDS = "the score ignores the wrapper's rewards, and values the {} below the wrappers"


class Prepared(NamedTuple):
    """A policy and its problem, with what the user should know of how they were recognised."""

    policy: OwnPolicy | Reading
    backend: Backend
    notes: tuple[str, ...]
    assumptions: dict[str, str]


def backend_of(problem: Problem) -> Backend:
    return CasinoBackend(problem) if isinstance(problem, Scenario) else GameBackend(cast(Game, problem))


def prepared(agent: Any, named: str | Problem | None, options: Options) -> Prepared:
    if options.observation is not None:
        choice("observation", options.observation, OBSERVATIONS)
    backend = backend_of(problem_in_question([agent], named, options.env))
    stack = stack_of(agent, options.env, backend.needs_a_casino)
    found = backend.recognise(agent, stack, options)
    notes, assumptions = found.notes, {}
    if isinstance(found.policy, Reading) and reset_of(found.policy.source):
        assumptions["memory"] = "its reset() is called before each episode"
    if stack and stack.may_change_rewards:
        assumptions["rewards"] = IGNORED_REWARDS.format(world_of(backend.problem).outcome_name)
    if stack and (stack.inner_layers or stack.statistics) and not isinstance(found.policy, AgentReading):
        notes += ("This policy reads the state itself, so no wrapper was applied.",)
    return Prepared(found.policy, backend, notes, assumptions)


@overload
def tabulate(policy: Any, scenario: Scenario, seed: int | None = None, **reading: Any) -> PolicyTable: ...
@overload
def tabulate(policy: Any, scenario: Game, seed: int | None = None, **reading: Any) -> GameTable: ...
@overload
def tabulate(policy: Any, scenario: Any = None, seed: int | None = None, **reading: Any) -> Any: ...
def tabulate(  # type: ignore[misc]
    policy: Any,
    scenario: str | Problem | None = None,
    seed: int | None = None,
    *,
    env: Any = None,
    observation: str | None = None,
    normalizer: Any = None,
    deterministic: bool | None = None,
) -> PolicyTable | GameTable:
    """Turn a policy into a table that has the same exit distribution.

    `AzemaYor` has a memory. It becomes a table by wealth and peak, with other stop probabilities.

    Args:
        policy: Any policy that `evaluate` scores exactly.
        scenario: A `Scenario`, a `Game`, or the name of a built-in one. By default it is found as in
            `evaluate`.
        seed: Seeds the table's random choices.
        env: The env on which the agent was trained, with all its wrappers.
        observation: With no env, "drawdown" says that the agent's observation includes the peak.
        normalizer: The `VecNormalize` of a loaded model that has no env.
        deterministic: It is passed to the agent's `predict`, as in `evaluate`.

    Returns:
        A `PolicyTable`, or for a game a `GameTable`.

    Raises:
        CasinoError: If the policy's probabilities cannot be read, or do not depend on the state alone.
    """
    found = prepared(policy, scenario, Options(env, observation, normalizer, deterministic))
    try:
        if isinstance(found.policy, Reading):
            with seeded_globals(0):
                table = confirmed(found.policy, found.backend.read_all)
        else:
            table = copy(found.backend.table_of(found.policy))
    except NotTabular as error:
        raise NotTabular(f"this policy has no table: {error}; evaluate can simulate it") from None
    table.seed(seed)
    table.problem = found.backend.problem
    return table


def table_if_any(policy: Any, scenario: Any, **reading: Any) -> Any:
    try:
        return tabulate(policy, scenario, **reading)
    except (NotTabular, TooManyStates):
        return None
