"""The optimum of a casino with no deadline and at most one table limit."""

import math
from collections.abc import Callable

import numpy as np

from casino_env import CasinoError, Distribution, GeometricTail, HouseRules, PowerTail, Preferences
from casino_env.arrays import Array, power_step
from casino_env.preferences import Side, sides
from casino_env.weighting import Power
from policies.adapters.function import FunctionPolicy
from policies.embeddings.coin import MarkovianCoin
from policies.solvers.closed_form import best_centred_law
from policies.solvers.solution import NoOptimum, Solution

NO_CREDIT = (
    "The bound covers the uniformly integrable strategies: those that do not lean on unlimited credit. "
    "One that does, such as playing on until she is ahead, can reach any value."
)


def solve_open_sides(
    preferences: Preferences,
    rules: HouseRules,
    gap: float,
    widest: int,
    bounded: Callable[[HouseRules], Solution],
) -> Solution:
    """`bounded` solves a table with both limits, each at most `widest`."""
    p, (gains, losses) = rules.win_probability, sides(preferences)
    assert isinstance(gains.weight, Power)
    if preferences.utility:
        raise CasinoError("with a utility function of your own, set a deadline, or both max_win and max_loss")
    if p >= 0.5 and rules.max_win:
        value = float(preferences.sure_value(rules.max_win))
        note = (
            "With unlimited credit she is sure to reach max_win, so she never stops. "
            "Set max_loss for a real choice."
        )
        return Solution(
            value, value, Distribution({rules.max_win: 1}), FunctionPolicy(_never, rules, None), note
        )
    if p > 0.5:
        raise NoOptimum(
            "the value is infinite: with the odds in her favour she can reach any wealth; "
            "set max_win, or a deadline"
        )
    if p < 0.5:
        return _through_window(rules, bounded, *_losing_window(gains, losses, rules, gap, widest))
    if gains.weight.delta < 1 and gains.alpha >= gains.weight.order:
        cause = "prelec weighting" if gains.weight.order == 0 else "alpha_gain ≥ delta_gain"
        raise NoOptimum(
            f"the value is infinite: with {cause}, ever rarer and larger gains add worth without end; "
            "set a deadline, or both max_win and max_loss"
        )
    closed_form = type(gains.weight) is Power and type(losses.weight) is Power
    if closed_form and (not rules.max_loss or preferences.alpha_loss >= preferences.delta_loss):
        law, bound = best_centred_law(preferences, rules.max_loss, gap)
        value = preferences.value(law)
        return Solution(
            value, max(bound, value), law, MarkovianCoin(law), None if rules.max_loss else NO_CREDIT
        )
    if not rules.max_loss:
        raise CasinoError(
            "with no house rules only power weighting is solved; set a deadline, or both max_win and max_loss"
        )
    return _through_window(rules, bounded, widest, rules.max_loss, _fair_slack(gains, widest, rules.max_loss))


def _never(wealth: int) -> float:
    return 0.0


def _through_window(
    rules: HouseRules, bounded: Callable[[HouseRules], Solution], win: int, loss: int, slack: float
) -> Solution:
    """The best plan within a window, with a bound that allows `slack` for leaving it."""
    inner = bounded(HouseRules(None, win, loss, rules.win_probability))
    assert inner.upper_bound is not None
    note = (
        f"This plan stays within wealth {-loss} to {win}. "
        f"Going beyond could add at most {slack:.3g}, which the bound includes."
    )
    return Solution(inner.value, inner.upper_bound + slack, inner.exit_law, inner.policy, note)


def _fair_slack(gains: Side, win: int, loss: int) -> float:
    """Hölder's bound on the gains beyond `win`, whose tails sum to at most `loss`; w(p) ≤ p^δ."""
    assert isinstance(gains.weight, Power)
    delta = gains.weight.delta
    spread = (
        PowerTail(1, 1, gains.alpha, 1 / (1 - delta)).overshoot(np.array(float(win))) if delta < 1 else 1.0
    )
    return float(loss**delta * power_step(win + 1, gains.alpha) * spread ** (1 - delta))


def _losing_window(
    gains: Side, losses: Side, rules: HouseRules, gap: float, widest: int
) -> tuple[int, int, float]:
    """Against the odds, wealth n is reached, and a loss of n made good, with probability odds^n."""
    odds = rules.win_probability / (1 - rules.win_probability)
    widest = max(min(widest, int(290 / -math.log(odds))), 1)
    sizes = np.unique(np.geomspace(1, widest, 40).round().astype(int)).tolist()

    def above(win: int) -> float:
        return 0.0 if rules.max_win else gains.beyond(GeometricTail(win, odds**win, odds))

    def below(loss: int) -> float:
        # Raising all deeper losses to −loss, and moving odds^loss of mass there, gives a reachable law.
        shift = np.array(odds**loss)
        return 0.0 if rules.max_loss else _moved(gains, win, shift) + _moved(losses, loss, shift)

    win = rules.max_win or next((size for size in sizes if above(size) < gap / 20), widest)
    loss = rules.max_loss or next((size for size in sizes if below(size) < gap / 20), widest)
    return win, loss, above(win) + below(loss)


def _moved(side: Side, size: int, shift: Array) -> float:
    """The most that a side's value changes when its tails move by `shift`: w is steepest at its ends."""
    change = max(side.weight(shift, 1 - shift), 1 - side.weight(1 - shift, shift))
    return abs(float(side.worth(np.array(float(size))) * change))
