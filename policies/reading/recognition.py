"""Whatever a user hands to `evaluate`: the problem that it is for, and the env that it lives in."""

from collections.abc import Iterable
from typing import Any

from casino_env import CasinoError, get_scenario
from casino_env.envs.single import CasinoInterface
from casino_env.finite.envs import GameInterface
from casino_env.finite.named import get_problem
from casino_env.problem import Problem, is_same_problem, tagged, world_of
from policies.reading.base import PROBLEM_ATTRIBUTE
from policies.reading.readers import network_of, own_env_of
from policies.reading.wrappers import ClosedEnv, NotTheCasino, Stack, take_apart
from policies.tables.actions import GameTable
from policies.tables.base import OwnPolicy
from policies.tables.stops import PolicyTable


def find_problem(agents: Iterable[Any], named: str | Problem | None, env: Any) -> Problem:
    """Return the problem that was named or, if none was, that of the policies or of their env."""
    if named is not None:
        return get_problem(named)
    found = [problem for agent in agents or [None] if (problem := _own_problem(agent, env))]
    if not all(is_same_problem(other, found[0]) for other in found):
        raise CasinoError("the policies were made for different problems; name the one to score them on")
    if found:
        return found[0]
    return tagged(get_scenario("table-limit"), origin="is the default")


def _made_for(agent: Any) -> Problem | None:
    if isinstance(agent, OwnPolicy):
        return agent.problem
    return getattr(agent, PROBLEM_ATTRIBUTE, None)


def mark_problem(policy: Any, problem: Problem) -> None:
    """Note on a policy of ours the problem that it was made for. A model keeps that when it is saved."""
    setattr(policy, "problem" if isinstance(policy, OwnPolicy) else PROBLEM_ATTRIBUTE, problem)


def _own_problem(agent: Any, env: Any) -> Problem | None:
    if isinstance(agent, GameTable):
        return agent.game
    if env is None and (made_for := _made_for(agent)):
        if made_for.origin == "is the default":  # A user's table was read for that one.
            return made_for
        return tagged(made_for, origin="is the policy's own")
    own = own_env_of(agent) if env is None else env
    stack = Stack() if own is None else take_apart(own)
    if stack.cores and all(isinstance(core, GameInterface) for core in stack.cores):
        first, *others = (core.game for core in stack.cores)
    elif env is not None or (stack.cores and isinstance(stack.cores[0], CasinoInterface)):
        first, *others = (casino.config.scenario for casino in stack.casinos)
    elif network_of(agent) is not None or isinstance(agent, PolicyTable):
        raise CasinoError(
            "this policy does not say which problem it was made for; name the scenario or the game "
            "(--scenario, --game), or pass the env that it was trained on (env=, --env)"
        )
    else:
        return None
    if any(other.name != first.name or world_of(other) != world_of(first) for other in others):
        raise CasinoError("the vector env's sub-environments play different scenarios; name the one to score")
    return tagged(first, origin="is the env's")


def find_stack(agent: Any, env: Any, only_casinos: bool) -> Stack | None:
    """Return the wrappers of the env, or of the model's own env."""
    if env is not None:
        return take_apart(env)
    try:
        own = own_env_of(agent)
        stack = None if own is None else take_apart(own)
        if stack and (not only_casinos or stack.casinos):
            return stack
        return None
    except (ClosedEnv, NotTheCasino):
        return None
