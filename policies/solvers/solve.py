"""`solve`: the one way in to every solver."""

import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from casino_env import CasinoError, Distribution, Game, HouseRules, Preferences, Scenario
from casino_env.common.arrays import Array
from casino_env.common.checks import choice, number
from casino_env.cpt.measures import Threshold, Tilt
from casino_env.cpt.objective import Objective
from casino_env.cpt.preferences import sides, unweighted_measure
from casino_env.cpt.weighting import CustomWeighting
from casino_env.finite.named import get_problem
from casino_env.problem import Problem, is_same_problem, world_of
from casino_env.walk.grid import Choices, Grid
from casino_env.walk.scenarios import Walk
from policies.embeddings.target import MAX_DRIFT
from policies.model_use import note_model_use
from policies.progress import Progress, progress_bar
from policies.solvers.limit import DEFAULT_GAP, Limit
from policies.solvers.solution import ROUNDING, NoOptimum, Optimum, Solution, check_bound, size_of_values
from policies.solvers.uncommitted import naive_policy, sophisticated_policy
from policies.solvers.walk.limits import check_gambler
from policies.tables.stops import PolicyTable

GAMBLERS = ("precommitted", "naive", "sophisticated")
MAX_TABLE_LIMIT = 2000
WORK_FOR_A_SCORE, WORK_FOR_A_STUDY = 5.0, 60.0  # As in `Limit`. A study with training runs can afford more.
OWN_WEIGHTING_GAP = 5e-5  # Monotonicity alone proves no smaller gap, as a rule.


def solve(
    scenario: str | Problem = "table-limit",
    *,
    gambler: str = "precommitted",
    coins: bool = True,
    gap: float | None = None,
    time_limit: float = 60.0,
    work: float | None = None,
    seed: int | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Find the best strategy in a casino or a finite game, with a proof of how good any other can be.

    Args:
        scenario: A `Scenario`, a `Game`, or the name of a built-in one.
        gambler: "precommitted" chooses the best strategy at the start, and keeps to it. "naive" chooses again
            in every state, and "sophisticated" foresees that she will. These two need a deadline, or a game
            with a horizon.
        coins: False allows only deterministic policies, and needs a deadline. In a game, only the
            sophisticated gambler can do without random choices, and she always does.
        gap: The search stops once the upper bound is this close to the value. By default it is 1e-6.
            In a game it shrinks with values below 1 and grows with values above 1,000, and it is 0.03% of
            the value if the rewards must be rounded.
        time_limit: It also stops after this many seconds, with the gap still open. The naive gambler
            has that long for each of her choices.
        work: A limit in place of `time_limit`. It counts operations, in units of about a second, so the
            result is the same on a slow or busy machine.
        seed: Seeds the random choices of the resulting policy.
        progress: A function that is called with the fraction done and a status line. By default long work
            shows those.

    Returns:
        The strategy, its value, its exit distribution and the upper bound.

    Raises:
        NoOptimum: If no strategy is best.
        CasinoError: If an argument is wrong, or the casino is too large.

    Example:
        >>> round(solve("barberis").value, 5)
        0.33696
    """
    gambler = choice("gambler", gambler, GAMBLERS)
    if work is None:
        limit = Limit(number("time_limit", time_limit, 0))
    else:
        limit = Limit(work=number("work", work, 0))
    if gap is not None:
        gap = number("gap", gap, 1e-12)
    solution = _solve(get_problem(scenario), gambler, coins, gap, limit, progress)
    solution.policy.seed(seed)
    return solution


def choose_gamblers(name: str) -> tuple[str, ...]:
    """Return the gambler of this name, or all three for "all"."""
    if choice("gambler", name, (*GAMBLERS, "all")) == "all":
        return GAMBLERS
    return (name,)


def _solve(
    scenario: Problem, gambler: str, coins: bool, gap: float | None, limit: Limit, report: Progress | None
) -> Solution:
    note_model_use()
    if any(isinstance(side.weight, CustomWeighting) for side in sides(scenario.preferences)):
        gap = max(gap or 0, OWN_WEIGHTING_GAP)
    solver: Any = _of_game if isinstance(scenario, Game) else _of_casino
    with nullcontext(report) if report else progress_bar("solving") as report:
        solution = solver(scenario, gambler, coins, gap, limit, report)
    if isinstance(scenario, Game) and gambler == "sophisticated":
        coins = False
    solution = replace(solution, problem=scenario, gambler=gambler, coins=coins)
    if solution.upper_bound is not None and solution.value > solution.upper_bound:
        check_bound(solution.value, solution.upper_bound, size_of_values(solution) or 1)
        solution = replace(solution, upper_bound=solution.value)  # They differ by rounding alone.
    solution.policy.problem = scenario
    return solution


def _of_casino(
    scenario: Scenario, gambler: str, coins: bool, wanted: float | None, limit: Limit, report: Progress
) -> Solution:
    preferences = scenario.preferences
    rules = scenario.rules
    gap = wanted or DEFAULT_GAP
    check_gambler(scenario, gambler, coins)
    if gambler != "precommitted":
        return _uncommitted(preferences, rules, gambler, coins, gap, limit, report)
    if rules.is_bounded:
        return _precommitted(preferences, rules, coins, gap, limit, report)
    from policies.solvers.walk.open_sides import solve_open_sides

    def bounded(window: HouseRules) -> Solution:
        return _precommitted(preferences, window, True, 0.8 * gap, limit, report)

    return solve_open_sides(preferences, rules, gap, limit, MAX_TABLE_LIMIT, bounded)


def find_optimum(
    scenario: Problem,
    progress: Progress | None = None,
    work: float = WORK_FOR_A_SCORE,
    gap: float | None = None,
) -> Optimum:
    """Return the solution to compare with, or why there is none. It does not depend on the clock."""
    try:
        return _solve(scenario, "precommitted", True, gap, Limit(work=work), progress)
    except CasinoError as error:
        return NoOptimum(str(error), getattr(error, "supremum", math.inf))


optimum_of = lru_cache(maxsize=64)(find_optimum)


def check_optimum(given: Optimum | None, problem: Problem) -> Optimum:
    """Return the user's `optimum=` if it is one of this problem. With none, the problem is solved."""
    if given is None:
        return optimum_of(problem)
    if not isinstance(given, NoOptimum) and not (isinstance(given, Solution) and _solves(given, problem)):
        raise CasinoError(
            f"optimum is the solution of another problem than {problem.name}; pass what solve gives for this "
            "one, or leave it out"
        )
    if isinstance(given, Solution) and (given.upper_bound is None or not given.coins):
        raise CasinoError(
            "optimum is the strategy of a gambler who does not commit, or who may not choose at random, and "
            "others can beat it; solve without gambler= and coins=, or leave optimum out"
        )
    return given


def _solves(best: Solution, problem: Problem) -> bool:
    if best.problem:
        return is_same_problem(best.problem, problem)
    # One that was pickled before 1.4 shows its problem only by its table and its value.
    world = world_of(problem)
    if hasattr(best.policy, "game") and world_of(best.policy.game) != world:
        return False
    if isinstance(best.policy, PolicyTable) and world.is_bounded and Walk(best.policy.grid.rules) != world:
        return False
    return math.isclose(
        problem.preferences.value(best.exit_law, best.peak_law or best.exit_law), best.value, abs_tol=1e-9
    )


def _precommitted(
    preferences: Preferences, rules: HouseRules, coins: bool, gap: float, limit: Limit, report: Progress
) -> Solution:
    from policies.solvers.search.branch_and_bound import why_open  # HiGHS and SciPy load only when needed.
    from policies.solvers.walk.bounded import search_on
    from policies.solvers.walk.measures import best_under

    if not rules.deadline:
        drift = abs(math.log(rules.win_probability / (1 - rules.win_probability)))
        widest = int(min(MAX_TABLE_LIMIT, MAX_DRIFT / 2 / (drift or 1e-9)))
        limits = rules.wealth_range()
        if max(-limits[0], limits[1]) > widest:
            raise CasinoError(
                f"a table limit is {max(-limits[0], limits[1]):,}; with no deadline and win probability "
                f"{rules.win_probability:g} the solver handles up to {widest:,}"
            )
    started = time.monotonic()
    grid = Grid(rules)
    tell = _teller(report, gap)
    if isinstance(preferences._measure, (Threshold, Tilt)):
        stop, bound = best_under(preferences, grid, gap, limit, tell)
        return _bounded(_played(preferences, grid, stop), bound, gap, "", limit)
    search = search_on(preferences, grid, gap, coins)
    search.run(limit.since(started), lambda search: tell(search.value, search.upper_bound, search.spent))
    cause = why_open(search)
    return _bounded(_played(preferences, grid, search.table()), search.upper_bound, gap, cause, limit)


def _of_game(
    game: Game, gambler: str, coins: bool, gap: float | None, limit: Limit, report: Progress
) -> Solution:
    from policies.solvers.finite.solve import solve_game
    from policies.solvers.finite.uncommitted import solve_uncommitted

    if not coins and gambler != "sophisticated":
        raise CasinoError(f"in a game, the {gambler} gambler may choose at random; leave coins=False out")
    if gambler != "precommitted":
        return _note_widest(*solve_uncommitted(game, gambler, gap, limit, report))
    solution, gap, cause = solve_game(game, gap, limit, _teller(report, gap or DEFAULT_GAP))
    return _bounded(replace(solution, problem=game), solution.upper_bound or 0, gap, cause, limit)


def _teller(report: Progress, gap: float) -> Callable[[float, float, float], None]:
    def tell(value: float, bound: float, spent: float) -> None:
        left = bound - value
        closed = 0.0
        if max(left, gap) < 1:
            closed = math.log(max(left, gap)) / math.log(gap)
        report(max(closed, min(spent, 1)), f"value {value:.7f}, gap {left:.1e}")

    return tell


def _bounded(solution: Solution, bound: float, gap: float, cause: str, limit: Limit) -> Solution:
    """With no `cause`, a gap that is left is due to the limit, unless it is as small as floats allow."""
    left = bound - solution.value
    if left <= gap * (1 + 1e-3):
        return replace(solution, upper_bound=bound)
    if left < ROUNDING * size_of_values(solution):
        cause = "at this size of the values, floats allow no smaller one"
    elif not cause and limit.seconds < math.inf:
        cause = "time ran out; raise the time limit"
    solution = _noted(solution, f"The gap is still {left:.2g}: {cause or 'the search was cut short'}.")
    return replace(solution, upper_bound=bound)


def _noted(solution: Solution, *notes: str) -> Solution:
    return replace(solution, note=" ".join(filter(None, [solution.note, *notes])) or None)


def _uncommitted(
    preferences: Preferences,
    rules: HouseRules,
    gambler: str,
    coins: bool,
    gap: float,
    limit: Limit,
    report: Progress,
) -> Solution:
    from policies.solvers.walk.bounded import search_on
    from policies.solvers.walk.measures import best_under

    grid = Grid(rules)
    states = Choices(grid, by_peak=False)
    gaps = [0.0]

    def first_move(place: int) -> Array:
        wealth, time, _ = states.positions[:, place].tolist()
        win = rules.max_win and rules.max_win - wealth
        loss = rules.max_loss and rules.max_loss + wealth
        rest = Grid(HouseRules((rules.deadline or 0) - time, win, loss, rules.win_probability))
        if unweighted_measure(preferences):  # It moves with the wealth, so that does not change the choice.
            stop = best_under(preferences, rest, gap, limit, lambda *figures: None)[0]
        else:
            search = search_on(preferences, rest, gap, coins, start=wealth)
            search.run(limit)
            stop = search.table()
            gaps.append(search.upper_bound - search.value)
        return np.array([stop[rest.initial_state], 1 - stop[rest.initial_state]])

    if gambler == "naive":
        policy = naive_policy(states, first_move, report)
    else:  # The measures with no weighting gain nothing from a coin.
        tosses = coins and not unweighted_measure(preferences)
        policy = sophisticated_policy(states, Objective(preferences, grid.wealth), tosses, report)
    solution = _played(preferences, grid, states.to_stops(policy))
    return _note_widest(solution, max(gaps) if max(gaps) > 2 * gap else 0)


def _note_widest(solution: Solution, widest: float) -> Solution:
    if not widest:
        return solution
    return _noted(solution, f"One of her choices was solved only to a gap of {widest:.2g}.")


def _played(preferences: Preferences, grid: Grid, stop: Array) -> Solution:
    table = PolicyTable(grid, stop)
    law = Distribution.from_arrays(grid.wealth, grid.exits(table.stop))
    measure = unweighted_measure(preferences)
    if measure:
        return Solution(float(measure.value(grid.wealth, grid.log_exits(table.stop))), None, law, table)
    if not preferences.peak_weight:
        return Solution(preferences.value(law), None, law, table)
    peak = Distribution(dict(enumerate(grid.peaks(grid.arrivals(table.stop) * table.stop))))
    return Solution(preferences.value(law, peak), None, law, table, peak_law=peak)
