"""A gambler's utility and her two probability weightings."""

import numpy as np
from matplotlib.figure import Figure

from casino_env import Preferences
from casino_env.cpt.measures import EntropicRisk, Var
from casino_env.cpt.preferences import unweighted_measure
from casino_env.cpt.published import chosen_preferences
from experiments.figures.canvas import BOUND, FONT, INK, REFERENCE, label, literal, make_figure

REACH = 10


def plot_preferences(preferences: Preferences | str) -> Figure:
    """Draw the utility, and the probability weightings of gains and of losses.

    The entropic measure is drawn as its exponential utility, and VaR as a weighting with one step. EVaR has
    no fixed weighting, and the figure says so.

    Args:
        preferences: A `Preferences`, or a name such as "tversky-kahneman-1992" or "cvar(0.2)".

    Returns:
        A pyplot figure with two axes.

    Raises:
        CasinoError: If the name is unknown.

    Example:
        >>> [axes.get_xlabel() for axes in plot_preferences("barberis-2012").axes]
        ['outcome', 'probability p']
    """
    preferences = chosen_preferences(preferences)
    measure = unweighted_measure(preferences)
    figure = make_figure(6.8, 3.1, for_user=True)
    figure.suptitle(literal(str(preferences)), size=FONT, wrap=True)
    left, right = figure.subplots(1, 2)

    label(left, "outcome", "utility")
    reach = 2 / abs(measure.aversion) if isinstance(measure, EntropicRisk) else REACH
    amounts = np.linspace(-reach, reach, 401)
    outcomes = preferences.reference + amounts
    utility = preferences.sure_value(outcomes)
    if isinstance(measure, EntropicRisk):
        utility = -np.expm1(-measure.aversion * amounts) / measure.aversion
    left.plot(outcomes, amounts, color=REFERENCE, lw=1, label="risk-neutral")
    left.plot(outcomes, utility, color=INK, label="utility")
    left.axhline(0, color="black", lw=0.4)
    left.axvline(preferences.reference, color="black", lw=0.4)
    left.legend(frameon=False, fontsize=FONT)

    label(right, "probability p", "weight w(p)")
    p = (1 - np.cos(np.linspace(0, np.pi, 401))) / 2  # A weighting is steepest at its ends.
    right.plot([0, 1], [0, 1], color=REFERENCE, lw=1, label="no weighting")
    weights = None
    if measure is None:
        weights = preferences.weight(p, "gain"), preferences.weight(p, "loss")
    elif isinstance(measure, Var):
        weights = 1.0 * (p >= 1 - measure.level), 1.0 * (p > measure.level)
    elif isinstance(measure, EntropicRisk):
        weights = p, p
    if weights is None:
        right.text(0.95, 0.1, "EVaR tilts each distribution\nin its own way.", ha="right", size=FONT)
    else:
        right.plot(p, weights[0], color=INK, label="gains")
        right.plot(p, weights[1], "--", color=BOUND, label="losses")
    right.legend(frameon=False, fontsize=FONT, loc="best")
    return figure
