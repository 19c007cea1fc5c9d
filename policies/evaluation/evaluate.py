"""`evaluate`: read a policy, confirm that reading by play, find the outcome, and score it."""

from contextlib import nullcontext, suppress
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, cast, overload

from casino_env import Game, Scenario
from casino_env.common.checks import choice, number, whole
from casino_env.envs.config import OBSERVATIONS
from casino_env.problem import Problem, TooManyStates, scenario_assumption, world_of
from policies.evaluation.backend import Backend
from policies.evaluation.confirmation import confirm
from policies.evaluation.finite.backend import GameBackend
from policies.evaluation.outcome import Outcome
from policies.evaluation.scoring import Evaluation, advice_for, score
from policies.evaluation.simulation import Request
from policies.evaluation.walk.backend import CasinoBackend
from policies.model_use import note_model_use
from policies.progress import Progress, ignore
from policies.reading.agent_policy import AgentReading, Options
from policies.reading.base import Reading, reset_of
from policies.reading.isolation import seed_globals
from policies.reading.recognition import find_problem, find_stack
from policies.solvers.solution import Optimum
from policies.solvers.solve import check_optimum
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
    if isinstance(problem, Scenario):
        return CasinoBackend(problem)
    return GameBackend(cast(Game, problem))


def prepare(agent: Any, named: str | Problem | None, options: Options) -> Prepared:
    if options.observation is not None:
        choice("observation", options.observation, OBSERVATIONS)
    backend = backend_of(find_problem([agent], named, options.env))
    stack = find_stack(agent, options.env, backend.needs_a_casino)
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
    found = prepare(policy, scenario, Options(env, observation, normalizer, deterministic))
    try:
        if isinstance(found.policy, Reading):
            with seed_globals(0):
                table = confirm(found.policy, found.backend.read_all)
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


def evaluate(
    policy: Any,
    scenario: str | Problem | None = None,
    *,
    env: Any = None,
    observation: str | None = None,
    episodes: int | None = None,
    seed: int | None = 0,
    threads: int = 1,
    normalizer: Any = None,
    deterministic: bool | None = None,
    optimum: Optimum | None = None,
    gap: float | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """Score a policy in the real game, from the initial state and with no training aid.

    The result is exact if the action probabilities can be read state by state, and real episodes confirm that
    reading. In a game with a discount or with too many totals, it is bounded instead. Otherwise the policy is
    simulated, and the result has 95% intervals. A policy may keep a memory. If it has a `reset()` method,
    that is called before each episode.

    Args:
        policy: A stable-baselines3 model, `ActionProbabilities`, `Greedy`, any object with `predict`, or one
            of our policies. It may also be a function that takes `wealth`, and `time` or `peak` if it needs
            them, and returns the probability of stopping.
            For a game it may be a function of the `state`, `time` and `total` that returns an action or the
            probabilities of the actions, or an array or a dict of those by state.
        scenario: A `Scenario`, a `Game`, or the name of a built-in one. By default it is that of the env, or
            the one for which we made the policy. A bare function or table is scored in "table-limit".
        env: The env on which the agent was trained, with all its wrappers. By default it is the model's own.
        observation: With no env, "drawdown" says that the agent's observation includes the peak.
        episodes: Simulate this many episodes, even if an exact result is possible.
        seed: Seeds a simulation.
        threads: The number of threads that simulate a table.
        normalizer: The `VecNormalize` of a loaded model that has no env.
        deterministic: It is passed to the agent's `predict`. By default it is True for a DQN, and False for
            all other agents.
        optimum: What `solve` gave for this same problem. By default it is solved with a fixed effort.
        gap: Where the value is bounded, the distance to seek between its bounds. Half the gap takes twice the
            memory. By default it is 0.02% of the value, or what 100 MB give if that is out of reach.
        progress: A function that is called with the fraction done and a status line.

    Returns:
        The policy's value, its regret, its share of the optimal value and its exit distribution.

    Raises:
        CasinoError: If the policy cannot be read, or does not fit the env or the scenario.

    Example:
        >>> result = evaluate(lambda wealth: wealth < 0, "barberis")  # Stop at the first loss.
        >>> result.method, round(result.share, 2)
        ('exact', 0.89)
    """
    note_model_use()
    if episodes is not None:
        episodes = whole("episodes", episodes, 1, 10**12)
    if gap is not None:
        gap = number("gap", gap, 1e-12)
    request = Request(episodes, seed, whole("threads", threads, 1, 1024), progress or ignore, gap=gap)
    found = prepare(policy, scenario, Options(env, observation, normalizer, deterministic, seed))
    problem = found.backend.problem
    best = check_optimum(optimum, problem)
    outcome = _outcome(found, request)
    result = score(outcome, problem, best, seed)
    assumptions = found.assumptions | found.backend.assumptions() | scenario_assumption(problem)
    advice = advice_for(found.policy, result, problem)
    return replace(
        result,
        notes=(*advice, *found.notes, *result.notes, *found.backend.notes(outcome, best)),
        assumptions={**outcome.assumptions, **assumptions},
    )


def value_of_policy(policy: Any, problem: Problem, observation: str | None) -> float:
    """Return the value alone, for learning curves: no solver is run."""
    found = prepare(policy, problem, Options(observation=observation))
    if isinstance(found.policy, Reading) and found.policy.keeps_no_memory and not found.policy.is_wrapped:
        with (
            suppress(NotTabular, TooManyStates),
            seed_globals(0),
        ):  # Real play could only repeat this reading.
            found = found._replace(policy=found.backend.read(found.policy))
    return _outcome(found, Request(effort=0.05)).value_to(problem.preferences)


def _outcome(found: Prepared, request: Request) -> Outcome:
    """From the policy's table if it has one, and otherwise by asking it for every move."""
    policy, backend = found.policy, found.backend
    reasons: tuple[str, ...] = ()
    with seed_globals(request.seed) if isinstance(policy, Reading) else nullcontext():
        try:
            if isinstance(policy, Reading) and (not request.episodes or backend.may_sample(policy)):
                policy = confirm(policy, backend.read)
            if not isinstance(policy, Reading):
                if request.episodes:
                    outcome = backend.sample(policy, request)
                else:
                    outcome = backend.outcome(policy, request.effort, request.gap)
                assumptions = {**policy.assumptions, **outcome.assumptions}
                return replace(outcome, assumptions=assumptions, unmatched=policy.unmatched)
        except (NotTabular, TooManyStates) as error:
            if request.episodes:
                reasons = ()
            else:
                reasons = (f"It was simulated, since {error}.",)
        if not isinstance(policy, Reading):
            return replace(backend.sample(policy, request), assumptions=policy.assumptions, notes=reasons)
        outcome = backend.play(policy, request)
    assumptions = policy.assumptions_in_play()
    return replace(
        outcome, assumptions=assumptions, unmatched=None if "unmatched" in assumptions else 0.0, notes=reasons
    )
