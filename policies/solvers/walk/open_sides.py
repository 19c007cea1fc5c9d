"""The optimum of a casino with no deadline and at most one table limit."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from casino_env import CasinoError, Distribution, GeometricTail, HouseRules, Preferences
from casino_env.common.arrays import Array, suffix_sums
from casino_env.cpt.families import DeltaFamily, Power
from casino_env.cpt.measures import Tilt
from casino_env.cpt.preferences import Side, sides, unweighted_measure
from casino_env.cpt.weighting import PiecewiseLinear
from casino_env.walk.rules import MAX_RULE
from policies.embeddings.coin import MarkovianCoin
from policies.solvers.limit import Limit
from policies.solvers.solution import NoOptimum, Solution
from policies.solvers.walk.closed_form import best_centred_law
from policies.tables.base import FunctionPolicy

CLOSE_IT = "set a deadline, or both max_win and max_loss"
TAIL_FROM, TAIL_GAP = 8000, 5e-6
NO_CREDIT = (
    "The bound covers the uniformly integrable strategies: those that do not rely on unlimited credit. "
    "One that does, such as playing on until she is ahead, can reach any value."
)

SLOPE_MARGIN = 1.1


def solve_open_sides(
    preferences: Preferences,
    rules: HouseRules,
    gap: float,
    limit: Limit,
    widest: int,
    bounded: Callable[[HouseRules], Solution],
) -> Solution:
    """`bounded` solves a table with both limits, each at most `widest`."""
    p, (gains, losses) = rules.win_probability, sides(preferences)
    if preferences.utility or math.isnan(gains.weight.order + losses.weight.order):
        raise CasinoError(f"with a utility or weighting function of your own, {CLOSE_IT}")
    if p >= 0.5 and rules.max_win:
        value = float(preferences.sure_value(rules.max_win))
        note = (
            "With unlimited credit she is sure to reach max_win, so she never stops. "
            "Set max_loss for a real choice."
        )
        return Solution(value, value, Distribution({rules.max_win: 1}), FunctionPolicy(_never, rules), note)
    measure = unweighted_measure(preferences)
    if measure:
        is_averse = isinstance(measure, Tilt) and measure.aversion >= 0  # Then no value is above the mean.
        if not (is_averse and (p < 0.5 or (p == 0.5 and rules.max_loss))):
            raise CasinoError(f"under {measure}, {CLOSE_IT}")
        stays_out = Distribution({0: 1})
        return Solution(0.0, 0.0, stays_out, MarkovianCoin(stays_out, win_probability=p))
    if p > 0.5:
        return _through_window(rules, bounded, *_winning_window(gains, rules, gap, widest))
    if p < 0.5:
        return _through_window(rules, bounded, *_losing_window(gains, losses, rules, gap, widest))
    order = gains.weight.order
    if gains.alpha > order or gains.alpha == order < 1:
        cause = "alpha_gain ≥ delta_gain"
        if order == 0:
            cause = "prelec weighting"
        if not isinstance(gains.weight, DeltaFamily):
            cause = "alpha_gain above 1"
        raise NoOptimum(
            f"the value is infinite: with {cause}, ever rarer and larger gains add worth without end; "
            f"{CLOSE_IT}"
        )
    closed_form = all(
        isinstance(side.weight, Power) and max(side.alpha, side.weight.order) <= 1 for side in (gains, losses)
    )
    if closed_form and (not rules.max_loss or losses.alpha >= losses.weight.order):
        # The family's text may have given a δ of its own.
        preferences = replace(preferences, delta_gain=order, delta_loss=losses.weight.order)
        law, bound = best_centred_law(preferences, rules.max_loss, gap)
        value = preferences.value(law)
        return Solution(value, bound, law, MarkovianCoin(law), None if rules.max_loss else NO_CREDIT)
    if not rules.max_loss:
        raise CasinoError(
            f"with no house rules only power weighting is solved, with exponents up to 1; {CLOSE_IT}"
        )
    if rules.max_loss > widest:
        raise CasinoError(
            f"max_loss is {rules.max_loss:,}; with no deadline the solver handles up to {widest:,}"
        )
    if order < 1:
        return _with_tail(preferences, TAIL_FROM, rules.max_loss, gap, limit)
    return _through_window(rules, bounded, widest, rules.max_loss, _fair_slack(gains, widest, rules.max_loss))


def _with_tail(preferences: Preferences, win: int, loss: int, gap: float, limit: Limit) -> Solution:
    from policies.solvers.search.branch_and_bound import Search
    from policies.solvers.walk.with_tail import WithTail

    casino = WithTail(preferences, win, loss)
    search = Search(casino, max(gap, TAIL_GAP))
    search.run(limit)
    law = casino.law(search.best)
    value = preferences.value(law)
    bound = search.upper_bound
    note = f"The gap is still {bound - value:.2g}: beyond wealth {win:,} the bound takes w for a power."
    return Solution(value, bound, law, MarkovianCoin(law), note if bound - value > gap else None)


def _never(wealth: int) -> float:
    return 0.0


def _through_window(
    rules: HouseRules, bounded: Callable[[HouseRules], Solution], win: int, loss: int, slack: float
) -> Solution:
    """Return the best strategy within a window, with a bound that allows `slack` for leaving it."""
    inner = bounded(HouseRules(None, win, loss, rules.win_probability))
    assert inner.upper_bound is not None
    note = (
        f"This strategy stays within wealth {-loss} to {win}. "
        f"Going beyond could add at most {slack:.3g}, which the bound includes."
    )
    return Solution(inner.value, inner.upper_bound + slack, inner.exit_law, inner.policy, note)


def _fair_slack(gains: Side, win: int, loss: int) -> float:
    """Return the most that gains beyond `win`, whose mean is at most `loss`, add if w falls as fast as p."""
    from policies.solvers.walk.with_tail import holder_factor

    if gains.alpha > 1 or (gains.alpha == 1 and not isinstance(gains.weight, (DeltaFamily, PiecewiseLinear))):
        raise CasinoError(f"with no ceiling, this weighting needs alpha_gain below 1; {CLOSE_IT}")
    deltas = np.linspace(gains.alpha, 1, 21)[1:].tolist()
    return min(holder_factor(gains, delta, win, loss) * loss**delta for delta in deltas)


def _winning_window(gains: Side, rules: HouseRules, gap: float, widest: int) -> tuple[int, int, float]:
    """With the odds in her favour, the value is finite only if those who escape ruin for ever have no weight.

    Stopping at a wealth lowers no tail up to it, so it costs at most the terms beyond it.
    """
    odds = (1 - rules.win_probability) / rules.win_probability
    ruin = 0.0
    if rules.max_loss:
        ruin = odds**rules.max_loss
    escape = np.array(max(1 - ruin - 1e-12, 1e-300))  # Rounding must not lift it over a threshold.
    if not rules.max_loss or gains.weight(escape, 1 - escape) > 0:
        raise NoOptimum(
            "the value is infinite: with the odds in her favour she can reach any wealth; "
            "set max_win, or a deadline"
        )
    wealth = np.arange(1.0, MAX_RULE)
    reach = (1 - ruin) / (1 - ruin * odds**wealth)
    terms = gains.step(wealth) * gains.weight(reach, 1 - reach)
    beyond = suffix_sums(terms)[1 : widest + 1]  # Entry n − 1 is what lies beyond wealth n.
    win = min(int(np.count_nonzero(beyond >= gap / 20)) + 1, widest)
    return win, rules.max_loss, float(beyond[win - 1])


def _losing_window(
    gains: Side, losses: Side, rules: HouseRules, gap: float, widest: int
) -> tuple[int, int, float]:
    """Against the odds, wealth n is reached, and a loss of n made good, with probability odds^n."""
    odds = rules.win_probability / (1 - rules.win_probability)
    widest = max(min(widest, int(290 / -math.log(odds))), 1)
    sizes = np.unique(np.geomspace(1, widest, 40).round().astype(int)).tolist()

    def above(win: int) -> float:
        if rules.max_win:
            return 0.0
        return gains.beyond(GeometricTail(win, odds**win, odds))

    def below(loss: int) -> float:
        # Raising all deeper losses to −loss, and moving odds^loss of mass there,
        # gives a reachable distribution.
        shift = np.array(odds**loss)
        if rules.max_loss:
            return 0.0
        return _moved(gains, win, shift) + _moved(losses, loss, shift)

    win = rules.max_win or next((size for size in sizes if above(size) < gap / 20), widest)
    loss = rules.max_loss or next((size for size in sizes if below(size) < gap / 20), widest)
    return win, loss, above(win) + below(loss)


def _moved(side: Side, size: int, shift: Array) -> float:
    """Return the most that a side's value changes when its tails move by `shift`.

    If w′ falls and then rises, w changes most at an end, so `at_ends` is exact. Otherwise the steepest slope
    is only read on a grid. The factor on it is a margin for what lies between those points, and is no proof.
    """
    at_ends = max(side.weight(shift, 1 - shift), 1 - side.weight(1 - shift, shift))
    p = np.linspace(0.001, 0.999, 999)
    change = max(at_ends, SLOPE_MARGIN * shift * side.weight.slope(p, 1 - p).max())
    return abs(float(side.worth(np.array(float(size))) * change))
