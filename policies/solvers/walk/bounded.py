"""The search for the optimum of a bounded casino."""

from casino_env import Preferences
from casino_env.walk.grid import Grid
from policies.solvers.search.branch_and_bound import Search
from policies.solvers.search.terms import Terms
from policies.solvers.walk.on_grid import CasinoMixtures
from policies.solvers.walk.within_limits import WithinLimits

WIDEST_MIXED = 64  # Table limits that span more wealths are solved faster by `WithinLimits`.


def search_on(preferences: Preferences, grid: Grid, gap: float, coins: bool = True, start: int = 0) -> Search:
    """The gambler starts in `grid` with the wealth `start`; her reference point stays put."""
    terms = Terms(preferences, grid.wealth + start)
    is_mixed = (
        grid.rules.deadline
        or preferences.peak_weight
        or preferences.reference
        or len(grid.wealth) <= WIDEST_MIXED
    )
    # A deterministic policy either stays out, which is tried first, or surely makes the first bet.
    moves = () if coins else ((0, grid.origin, True),)
    return Search(CasinoMixtures(grid, terms, gap) if is_mixed else WithinLimits(grid, terms), gap, moves)
