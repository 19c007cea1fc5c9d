"""The Root embedding: the quickest way to a distribution, and so the test of whether a deadline allows it."""

import numpy as np

from casino_env import CasinoError, Distribution, Scenario, get_scenario
from casino_env.common.arrays import Array
from casino_env.distributions.distribution import TOLERANCE
from casino_env.walk.grid import Grid
from policies.embeddings.target import Target
from policies.tables.stops import PolicyTable


def root_rule(law: Distribution, scenario: str | Scenario, seed: int | None = None) -> PolicyTable:
    """Make the Root embedding, which reads the time and ends by the deadline (after Root, 1969).

    Every embedding makes the same expected number of bets from each wealth. This one makes them as early as
    it can. So if any are left at the deadline, no strategy reaches the distribution in time.

    Args:
        law: The distribution that the exit wealth should have.
        scenario: A name in `SCENARIOS`, or a `Scenario`, with a deadline.
        seed: Seeds the rule's random choices.

    Returns:
        The rule, as a table by time and wealth.

    Raises:
        CasinoError: If there is no deadline, or no strategy reaches the distribution in time.
    """
    grid = _grid(scenario)
    stop, missing = _earliest_bets(grid, Target(law, grid.rules.win_probability))
    if missing > TOLERANCE:
        rules = grid.rules
        outside = float(law.at_least(grid.wealth[-1] + 1) + law.at_most(grid.wealth[0] - 1))
        if outside:
            cause = f"{outside:.3g} of it lies outside wealth {grid.wealth[0]} to {grid.wealth[-1]}"
        else:
            cause = f"the quickest rule would still have {missing:.3g} expected bets to make"
        raise CasinoError(
            f"no strategy reaches this distribution within {rules.deadline} bets: {cause}; "
            "loosen the house rules, or use a rule that they cut off"
        )
    return PolicyTable(grid, stop, seed)


def can_reach(law: Distribution, scenario: str | Scenario) -> bool:
    """Tell whether some strategy ends with a distribution by the deadline.

    Args:
        law: The distribution that the exit wealth should have.
        scenario: A name in `SCENARIOS`, or a `Scenario`, with a deadline.

    Returns:
        True if the Root rule has less than 1e-9 expected bets left to make at the deadline.

    Raises:
        CasinoError: If the scenario has no deadline.
    """
    grid = _grid(scenario)
    try:
        target = Target(law, grid.rules.win_probability)
    except CasinoError:
        if not isinstance(law, Distribution):
            raise
        return False
    return _earliest_bets(grid, target)[1] <= TOLERANCE


def _grid(scenario: str | Scenario) -> Grid:
    rules = get_scenario(scenario).rules
    if not rules.deadline:
        raise CasinoError("the Root rule needs a deadline; set one, or use the Markovian coin or Azéma–Yor")
    return Grid(rules)


def _earliest_bets(grid: Grid, target: Target) -> tuple[Array, float]:
    """Return the rule, and the expected bets that it leaves unmade."""
    left = target.visits(grid.wealth)
    stop = np.ones(grid.free.shape)
    here = (grid.wealth == 0).astype(float)
    for time, free in enumerate(grid.free):
        bets = np.minimum(here, left) * free
        left -= bets
        stop[time] = 1 - np.divide(bets, here, out=(left > 0).astype(float), where=here > 0)
        here = target.p * np.roll(bets, 1) + (1 - target.p) * np.roll(bets, -1)
    # Rounding leaves probabilities of 1e-16, which must not count as random choices.
    stop[stop < 1e-13] = 0
    return stop, float(left.sum())
