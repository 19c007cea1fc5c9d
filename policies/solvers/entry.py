"""Whether each of the three gamblers enters the casino."""

from casino_env import Scenario
from casino_env.grid import Grid
from policies.solvers.solve import solve

WORTHWHILE = 1e-6  # A plan worth less than this counts as a tie, and ties stay out.


def who_enters(scenario: Scenario, coins: bool) -> dict[str, bool]:
    from policies.solvers.search import Search

    sophisticated = solve(scenario, gambler="sophisticated", coins=coins).policy
    search = Search(scenario.preferences, Grid(scenario.rules), WORTHWHILE / 10, coins)
    search.run(60, lambda search: search.value > WORTHWHILE or search.upper_bound <= WORTHWHILE)
    # At the door the naive gambler solves the same problem, so she makes the same first move.
    planner = bool(search.value > WORTHWHILE)
    return {
        "precommitted": planner,
        "naive": planner,
        "sophisticated": bool(sophisticated.stop_probability(0) < 1),
    }
