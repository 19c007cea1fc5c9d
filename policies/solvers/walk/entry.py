"""Whether each of the three gamblers makes the first bet."""

from functools import lru_cache
from itertools import product

import numpy as np

from casino_env import HouseRules, Preferences, Scenario
from casino_env.common.arrays import Array
from casino_env.cpt.objective import Objective
from casino_env.walk.grid import Choices, Grid
from policies.progress import ignore
from policies.solvers.limit import Limit
from policies.solvers.uncommitted import sophisticated_policy
from policies.solvers.walk.limits import check_gambler

WORTHWHILE = 1e-6  # A strategy that adds less than this counts as a tie, and ties stay out.
LISTED_UP_TO = 6  # Up to this deadline, all deterministic policies can be listed.


def who_enters(scenario: Scenario, coins: bool) -> dict[str, bool]:
    check_gambler(scenario, "sophisticated", coins)
    grid = Grid(scenario.rules)
    # In the initial state the naive gambler solves the pre-committed one's problem, so she makes the same
    # first move. Where no strategy is worth a bet, that of the sophisticated gambler is not either.
    enters = _enters(scenario.preferences, grid, coins)
    sophisticated = False
    if enters:
        objective = Objective(scenario.preferences, grid.wealth)
        first_move = sophisticated_policy(Choices(grid, by_peak=False), objective, coins, ignore)[0]
        sophisticated = bool(first_move[0] < 1)
    return {"precommitted": enters, "naive": enters, "sophisticated": sophisticated}


def _enters(preferences: Preferences, grid: Grid, coins: bool) -> bool:
    from policies.solvers.search.terms import Terms
    from policies.solvers.walk.bounded import search_on

    enough = float(preferences.sure_value(0)) + WORTHWHILE
    if (grid.rules.deadline or 0) <= LISTED_UP_TO:
        terms = Terms(preferences, grid.wealth)
        values = terms.at(_tails_of_all_policies(grid.rules, preferences.reference)).sum(axis=1)
        enters = bool(terms.constant + values.max() > enough)
        if enters or not coins:
            return enters
    search = search_on(preferences, grid, WORTHWHILE / 10, coins)
    search.run(Limit(work=60), lambda search: search.value > enough or search.upper_bound <= enough)
    return bool(search.value > enough)


@lru_cache(maxsize=4)
def _tails_of_all_policies(rules: HouseRules, reference: float) -> Array:
    """Return the tails of each deterministic policy that reads time and wealth, shape (distributions,
    terms).
    """
    from policies.solvers.search.terms import Terms

    grid, p = Grid(rules), rules.win_probability
    here = (grid.wealth == 0).astype(float)[None]
    left = np.zeros(here.shape)
    for free in grid.free:
        choices = np.zeros((2 ** free.sum(), len(free)))
        choices[:, free] = [*product((0, 1), repeat=free.sum())]
        bets = here[:, None] * choices
        left = left[:, None] + (here[:, None] - bets)
        here = p * np.roll(bets, 1, axis=-1) + (1 - p) * np.roll(bets, -1, axis=-1)
        distinct = np.unique(np.concatenate([here, left], axis=-1).reshape(-1, 2 * len(free)), axis=0)
        here, left = np.split(distinct, 2, axis=1)
    return Terms(Preferences(reference=reference), grid.wealth).tails(left)
