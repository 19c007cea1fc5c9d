"""`solve`: the one way in to every solver."""

import math
from dataclasses import replace
from functools import lru_cache

from casino_env import CasinoError, Distribution, HouseRules, Preferences, Scenario, get_scenario
from casino_env.common.arrays import Array
from casino_env.common.checks import choice, number
from casino_env.common.meter import note_model_use
from casino_env.cpt.preferences import sides
from casino_env.cpt.weighting import CustomWeighting
from casino_env.game.grid import Grid
from policies.embeddings.target import MAX_DRIFT
from policies.progress import Progress, on_terminal
from policies.solvers.limit import Limit
from policies.solvers.solution import NoOptimum, Optimum, Solution
from policies.table import PolicyTable

GAMBLERS = ("precommitted", "naive", "sophisticated")
MAX_DEADLINE = {"precommitted": 1000, "naive": 100, "sophisticated": 100}
MAX_TABLE_LIMIT = 2000
DEFAULT_GAP = 1e-6
WORK_FOR_A_SCORE, WORK_FOR_A_STUDY = 5.0, 60.0  # As in `Limit`. A study with training runs can afford more.
MAX_WITH_PEAK = 100
OWN_WEIGHTING_GAP = 5e-5  # Monotonicity alone proves no smaller gap, as a rule.


def solve(
    scenario: str | Scenario = "table-limit",
    *,
    gambler: str = "precommitted",
    coins: bool = True,
    gap: float = DEFAULT_GAP,
    time_limit: float = 60.0,
    seed: int | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Find the best strategy in a scenario, with a proof of how good any other can be.

    Args:
        scenario: A name in `SCENARIOS`, or a `Scenario`.
        gambler: "precommitted" chooses the best strategy at the start, and keeps to it. "naive" chooses again
            in every state, and "sophisticated" foresees that she will. These two need a deadline.
        coins: False allows only deterministic policies, and needs a deadline.
        gap: The search stops once the upper bound is this close to the value.
        time_limit: It also stops after this many seconds, with the gap still open.
        seed: Seeds the random choices of the resulting policy.
        progress: A function that is called with the fraction done and a status line. By default a terminal
            shows those after two seconds.

    Returns:
        The strategy, its exact value, its exit distribution and the upper bound.

    Raises:
        NoOptimum: If no strategy is best.
        CasinoError: If an argument is wrong, or the casino is too large.

    Example:
        >>> round(solve("barberis").value, 5)
        0.33696
    """
    gambler = choice("gambler", gambler, GAMBLERS)
    limit = Limit(seconds=number("time_limit", time_limit, 0))
    solution = _solve(get_scenario(scenario), gambler, coins, number("gap", gap, 1e-12), limit, progress)
    solution.policy.seed(seed)
    return solution


def _solve(
    scenario: Scenario, gambler: str, coins: bool, gap: float, limit: Limit, report: Progress | None
) -> Solution:
    if report is None:
        with on_terminal("solving") as report:
            return _solve(scenario, gambler, coins, gap, limit, report)
    note_model_use(scenario)
    preferences, rules = scenario.preferences, scenario.rules
    check_gambler(scenario, gambler, coins)
    if _has_own_weighting(preferences):
        gap = max(gap, OWN_WEIGHTING_GAP)
    if gambler != "precommitted":
        return _uncommitted(preferences, rules, gambler, coins, gap, limit, report)
    if rules.is_bounded:
        return _precommitted(preferences, rules, coins, gap, limit, report)
    from policies.solvers.open_sides import solve_open_sides

    def bounded(window: HouseRules) -> Solution:
        return _precommitted(preferences, window, True, 0.8 * gap, limit, report)

    return solve_open_sides(preferences, rules, gap, limit, MAX_TABLE_LIMIT, bounded)


def check_gambler(scenario: Scenario, gambler: str, coins: bool) -> None:
    rules = scenario.rules
    if gambler != "precommitted" or not coins:
        who = "a deterministic policy" if gambler == "precommitted" else f"the {gambler} gambler"
        if scenario.preferences.peak_weight:
            raise CasinoError(
                f"{who} reads only time and wealth, and cannot value the peak; set peak_weight to 0"
            )
        if not rules.deadline:
            raise CasinoError(f"{who} needs a deadline; set one")
    low, high = rules.wealth_range()
    if scenario.preferences.peak_weight and (size := rules.deadline or max(-low, high)) > MAX_WITH_PEAK:
        raise CasinoError(
            f"with a peak_weight the solver handles a deadline or table limits up to {MAX_WITH_PEAK}, "
            f"and this casino has {size:,}; use a smaller one"
        )
    if (rules.deadline or 0) > MAX_DEADLINE[gambler]:
        raise CasinoError(
            f"the deadline is {rules.deadline:,}; "
            f"the {gambler} solver handles up to {MAX_DEADLINE[gambler]:,} bets"
        )


def _has_own_weighting(preferences: Preferences) -> bool:
    return any(isinstance(side.weight, CustomWeighting) for side in sides(preferences))


def find_optimum(
    scenario: Scenario,
    progress: Progress | None = None,
    work: float = WORK_FOR_A_SCORE,
    gap: float = DEFAULT_GAP,
) -> Optimum:
    """The solution to compare with, or why there is none. It does not depend on the clock."""
    try:
        return _solve(scenario, "precommitted", True, gap, Limit(work=work), progress)
    except CasinoError as error:
        return NoOptimum(str(error), getattr(error, "supremum", math.inf))


optimum_of = lru_cache(maxsize=64)(find_optimum)


def _precommitted(
    preferences: Preferences, rules: HouseRules, coins: bool, gap: float, limit: Limit, report: Progress
) -> Solution:
    from policies.solvers.search import Search  # HiGHS and SciPy load only when there is something to solve.

    if not rules.deadline:
        drift = abs(math.log(rules.win_probability / (1 - rules.win_probability)))
        widest = int(min(MAX_TABLE_LIMIT, MAX_DRIFT / 2 / (drift or 1e-9)))
        limits = rules.wealth_range()
        if max(-limits[0], limits[1]) > widest:
            raise CasinoError(
                f"a table limit is {max(-limits[0], limits[1]):,}; with no deadline and win probability "
                f"{rules.win_probability:g} the solver handles up to {widest:,}"
            )
    grid = Grid(rules)

    def tell(search: Search) -> None:
        left = search.upper_bound - search.value
        closed = math.log(max(left, gap)) / math.log(gap) if left < 1 else 0
        report(
            max(closed, min(search.spent, 1)),
            f"value {search.value:.7f}, gap {left:.1e}",
        )

    search = Search.of(preferences, grid, gap, coins)
    search.run(limit, tell)
    has_run_out = search.spent > 1
    solution = _played(preferences, grid, search.table())
    bound = max(search.upper_bound, solution.value)
    if bound - solution.value <= gap * (1 + 1e-3):
        return replace(solution, upper_bound=bound)
    cause = "the search found no way to tighten it"
    if has_run_out:
        cause = (
            "time ran out; raise the time limit" if limit.seconds < math.inf else "the search was cut short"
        )
    elif _has_own_weighting(preferences):
        cause = "of a function of your own, the bound knows only that it increases"
    elif search.failed_programs:
        cause = f"HiGHS failed on {search.failed_programs} of its linear programs"
    return replace(
        solution, upper_bound=bound, note=f"The gap is still {bound - solution.value:.2g}: {cause}."
    )


def _uncommitted(
    preferences: Preferences,
    rules: HouseRules,
    gambler: str,
    coins: bool,
    gap: float,
    limit: Limit,
    report: Progress,
) -> Solution:
    from policies.solvers.uncommitted import naive_table, sophisticated_table

    def tell(share: float) -> None:
        report(share, f"{gambler} gambler")

    grid = Grid(rules)
    if gambler == "sophisticated":
        return _played(preferences, grid, sophisticated_table(preferences, grid, coins, tell))
    stop, widest = naive_table(preferences, grid, coins, gap, limit, tell)
    note = f"One of her choices was solved only to a gap of {widest:.2g}." if widest > 2 * gap else None
    return replace(_played(preferences, grid, stop), note=note)


def _played(preferences: Preferences, grid: Grid, stop: Array) -> Solution:
    table = PolicyTable(grid, stop)
    law = Distribution.from_arrays(grid.wealth, grid.exits(table.stop))
    if not preferences.peak_weight:
        return Solution(preferences.value(law), None, law, table)
    peak = Distribution(dict(enumerate(grid.peaks(grid.arrivals(table.stop) * table.stop))))
    return Solution(preferences.value(law, peak), None, law, table, peak_law=peak)
