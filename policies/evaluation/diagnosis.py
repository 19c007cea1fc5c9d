"""Why a policy falls short: the states in which it differs from the optimum, and what each costs."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from casino_env import CasinoError, Game
from casino_env.common.arrays import Array, one_hot
from casino_env.common.checks import whole
from casino_env.cpt.objective import Objective
from casino_env.problem import Problem, TooManyStates, problem_lines, world_of
from policies.evaluation.evaluate import evaluate, prepare, tabulate
from policies.evaluation.finite.backend import GameBackend
from policies.evaluation.finite.sampling import DIFFERENT, costs_by_state
from policies.reading.agent_policy import Options
from policies.reading.base import Reading
from policies.reading.recognition import find_problem
from policies.solvers.limit import DEFAULT_GAP, unit_of_value
from policies.solvers.solution import Optimum, Solution, size_of_values
from policies.solvers.solve import check_optimum
from policies.tables.actions import GameTable

TRIED = 150  # The states that are tried, by each of two rankings.
NEGLIGIBLE = 1e-3  # Of the regret.


@dataclass(frozen=True)
class Diagnosis:
    """Where a policy differs from the optimum, as `diagnose` gives it. Print it for a table.

    Attributes:
        regret: The optimal value minus the policy's.
        states: A dict for each state, with the costliest first. `state` names it, and `visits` is how often
            an episode gets there. `policy` and `optimum` give the probability of each action. `cost` is what
            the value would gain if the policy took the optimum's choice in this state alone. In a game
            with too many totals to list, a row covers all times and totals of its state.
        is_local_optimum: Whether the policy falls short, and yet no change in one state that was tried helps.
        verdict: A sentence that sums this up.
        heading: Two sentences that name the problem: its rules, and its objective.
    """

    regret: float
    states: tuple[dict[str, Any], ...]
    is_local_optimum: bool
    verdict: str
    heading: tuple[str, ...] = ()

    def rows(self) -> list[list[str]]:
        """Format the states.

        Returns:
            A header, and a row of text for each state.
        """

        def choice(probabilities: dict[str, float]) -> str:
            likely = sorted(probabilities.items(), key=lambda entry: -entry[1])[:3]
            return ", ".join(
                f"{action}: {probability:.1%}"
                for action, probability in likely
                if probability >= DIFFERENT / 2
            )

        cells = [
            [
                row["state"],
                choice(row["policy"]),
                choice(row["optimum"]),
                f"{row['visits']:.3g}",
                f"{row['cost']:.3g}",
            ]
            for row in self.states
        ]
        return [["state", "this policy", "the optimum", "visits", "cost"], *cells]

    def __str__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows(), strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in self.rows() if self.states]
        return "\n".join([*self.heading, *lines, self.verdict])


def diagnose(
    policy: Any,
    scenario: str | Problem | None = None,
    *,
    most: int = 10,
    optimum: Optimum | None = None,
    **reading: Any,
) -> Diagnosis:
    """List the states in which a policy differs from the optimum, ranked by what each costs.

    Args:
        policy: Any policy that has no memory, and whose probabilities can be read.
        scenario: A game, or a casino with a deadline or two table limits, or the name of a built-in one. By
            default it is found as in `evaluate`.
        most: The most states to list.
        optimum: What `solve` gave for this same problem. By default it is solved with a fixed effort.
        **reading: Further arguments of `tabulate`, such as `env`.

    Returns:
        The states, and whether the policy is a local optimum.

    Raises:
        CasinoError: If the policy has no table, or the scenario has no optimum or is not finite.

    Example:
        >>> diagnose(lambda wealth, time: wealth < 0 or time == 3, "barberis").states[0]["state"]
        'wealth 3, time 3'
    """
    problem = find_problem([policy], scenario, reading.get("env"))
    most = whole("most", most, 1)
    world = world_of(problem)
    if not world.is_bounded:
        raise CasinoError(
            "a diagnosis needs finitely many states; set a deadline, or both max_win and max_loss"
        )
    best = check_optimum(optimum, problem)
    if not isinstance(best, Solution):
        raise CasinoError(f"there is no optimum to compare with: {best}")
    if isinstance(problem, Game) and not problem._world.is_small:
        return _by_state(policy, problem, best, most, reading)
    return _by_position(tabulate(policy, problem, **reading), problem, best, most)


def _by_state(policy: Any, game: Game, best: Solution, most: int, reading: dict[str, Any]) -> Diagnosis:
    """For a game whose positions cannot be listed."""
    table: GameTable
    try:
        table = tabulate(policy, game, **reading)
        regret = evaluate(table, game, optimum=best).regret
    except TooManyStates:
        found = prepare(policy, game, Options(**reading))
        table = GameBackend(game).ask_as_needed(cast(Reading, found.policy))
        regret = evaluate(policy, game, optimum=best, **reading).regret
    assert regret is not None

    rows, episodes = costs_by_state(table, cast(GameTable, best.policy), game)
    is_local = _falls_short(regret, best) and all(row["cost"] <= NEGLIGIBLE * regret for row in rows)
    verdict = (
        f"{_verdict(regret, best, is_local)} Each row stands for all times and totals of its state, and its "
        f"cost is estimated from {episodes:,} episodes."
    )
    return Diagnosis(
        regret, tuple(row for row in rows[:most] if row["cost"]), is_local, verdict, problem_lines(game)
    )


def _falls_short(regret: float, best: Solution) -> bool:
    return regret > max(NEGLIGIBLE * abs(best.value), DEFAULT_GAP * unit_of_value(size_of_values(best)))


def _verdict(regret: float, best: Solution, is_local: bool) -> str:
    if not _falls_short(regret, best):
        return "The policy is within 0.1% of the optimum."
    if is_local:
        return f"The regret is {regret:.3g}, yet no change in a single state helps. This is a local optimum."
    return f"The regret is {regret:.3g}. Costs do not add up to it, since changes in several states interact."


def _by_position(table: Any, problem: Problem, best: Solution, most: int) -> Diagnosis:
    world = world_of(problem)
    unit = unit_of_value(size_of_values(best))
    tables = table, tabulate(best.policy, problem)
    by_peak = bool(problem.preferences.peak_weight) or any(
        getattr(table, "by_peak", False) for table in tables
    )
    places = world.states(by_peak)
    objective = Objective(problem.preferences, places.outcomes)
    own, optimal = (table._probabilities_at(places.positions) for table in tables)
    # A change may lead where the policy has no choice. There it plays as the optimum does.
    own = np.where(np.isnan(own), optimal, own)
    own = np.where(np.isnan(own), one_hot(places.allowed.argmax(axis=1), len(world.actions)), own)
    optimal = np.where(np.isnan(optimal), own, optimal)  # It has no choice behind a large penalty.
    visits, masses = places.reach(own)
    value, payoff = objective.expansion(masses, 1e-12)
    action_values = places.action_values(own, payoff)
    allowed = places.allowed

    def gain(state: int, probabilities: Array) -> float:
        changed = own.copy()
        changed[state] = probabilities
        return float(objective.value(places.reach(changed)[1])) - value

    distance = np.abs(own - optimal).max(axis=1)
    differing = np.flatnonzero((distance > DIFFERENT) & (visits > 0))
    expected = (own * action_values).sum(axis=1)
    promise = visits * (np.where(allowed, action_values, -np.inf).max(axis=1) - expected)
    tried = np.union1d(
        *(differing[np.argsort(-rank[differing])[:TRIED]] for rank in (promise, visits * distance))
    )
    costs = {state: gain(state, optimal[state]) for state in tried.tolist()}
    regret = max(best.value - value, 0)
    enough = max(NEGLIGIBLE * regret, 1e-12 * unit)
    # Another action, or a small step towards one, may help where the optimum's own choice does not.
    steps = (
        gain(state, own[state] + size * ((np.arange(len(world.actions)) == action) - own[state]))
        for state in np.argsort(-promise)[: min(TRIED // 5, np.count_nonzero(visits))]
        for action in np.flatnonzero(allowed[state])
        for size in (1, 0.3, 0.03)
    )
    is_local = (
        _falls_short(regret, best)
        and not any(cost > enough for cost in costs.values())
        and not any(step > enough for step in steps)
    )
    states = tuple(
        {
            "state": places.named(state),
            "visits": float(visits[state]),
            "policy": dict(zip(map(str, world.actions), own[state].tolist(), strict=True)),
            "optimum": dict(zip(map(str, world.actions), optimal[state].tolist(), strict=True)),
            "cost": costs[state],
        }
        for state in sorted(costs, key=lambda state: -costs[state])[:most]
        if abs(costs[state]) > 1e-10 * max(abs(value), unit)
    )
    return Diagnosis(regret, states, is_local, _verdict(regret, best, is_local), problem_lines(problem))
