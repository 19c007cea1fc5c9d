"""Cumulative prospect theory: what a distribution of exit wealth is worth.

V = Σ Δu₊(n) w₊(P(S ≥ n)) − λ Σ Δu₋(n) w₋(P(S ≤ −n))
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casino_env.common.arrays import Array, mend_rounding, power_step, suffix_sums
from casino_env.common.checks import CasinoError, choice, number, shown
from casino_env.cpt import measures
from casino_env.cpt.families import MAX_EXPONENT, Cvar, DeltaFamily, Power
from casino_env.cpt.measures import Measure, Tilt, logs_of
from casino_env.cpt.named import MEASURES, name_in, named_measure, named_weighting
from casino_env.cpt.weighting import CustomWeighting, Function, Weighting, apply, check_increasing, name_of
from casino_env.distributions.distribution import MAX_WEALTH, Distribution
from casino_env.distributions.lottery import Lottery
from casino_env.distributions.tails import Tail, infinite_sum

MAX_PEAK_WEIGHT = 1000
CURVES = ("alpha_gain", "alpha_loss", "loss_aversion")
FOLLOWED = 400_000  # The outcomes of an infinite tail that a risk measure with no weighting sums.

Law = Distribution | Lottery | Mapping[float, float]


class Inherited(float):
    """A default or a published estimate, which the user did not choose for herself."""


@dataclass(frozen=True)
class Preferences:
    """A gambler's preferences under cumulative prospect theory (CPT).

    She values a random gain or loss S at the sum over n ≥ 1::

        V = Σ Δu₊(n) w₊(P(S ≥ n)) − λ Σ Δu₋(n) w₋(P(S ≤ −n))

    Here u(n) = n^α is the utility, Δu(n) = u(n) − u(n − 1), and w is the probability weighting. The defaults
    are the estimates of Tversky and Kahneman (1992).

    Args:
        alpha_gain: α for gains. Below 1, each further unit matters less.
        alpha_loss: α for losses.
        delta_gain: δ, the curvature of w for gains. Below 1, rare large gains are overweighted.
        delta_loss: δ for losses.
        loss_aversion: λ, the factor by which losses weigh more than gains.
        weighting: A family such as "tk", "cvar(0.25)" or "prelec(beta=0.8)", a function w(p), or a (gain,
            loss) pair.
        utility: A function u(n) of the size of a gain or loss, or a (gain, loss) pair, in place of n^α.
        peak_weight: A weight b on the peak, which is the highest wealth of an episode. A policy is then worth
            V(exit wealth) + b · V(peak).
        reference: Gains and losses are counted from this amount, so S is the outcome less the reference.
        measure: The text of a risk measure, such as "cvar(0.2)". Constructors such as `Preferences.cvar` set
            it, along with all the other arguments.

    Raises:
        CasinoError: If an argument is out of range, or a function does not rise from 0. Also if the weighting
            is that of a risk measure, and the exponents and the loss aversion were left at their defaults.

    Example:
        >>> one_bet = Distribution({-1: 0.5, 1: 0.5})
        >>> round(Preferences().value(one_bet), 4)
        -0.6008
    """

    alpha_gain: float = Inherited(0.88)
    alpha_loss: float = Inherited(0.88)
    delta_gain: float = 0.61
    delta_loss: float = 0.69
    loss_aversion: float = Inherited(2.25)
    weighting: str | Function | tuple[str | Function, str | Function] = "tk"
    utility: Function | tuple[Function, Function] | None = None
    peak_weight: float = 0.0
    reference: float = field(default=0.0, kw_only=True)
    measure: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name in (*CURVES, "delta_gain", "delta_loss"):
            given = getattr(self, name)
            if not isinstance(given, Inherited):
                vars(self)[name] = number(name, given, 0, 1e6 if name == "loss_aversion" else MAX_EXPONENT)
        if isinstance(self.weighting, list):
            object.__setattr__(self, "weighting", tuple(self.weighting))
        object.__setattr__(self, "peak_weight", _checked_peak_weight(self.peak_weight))
        object.__setattr__(
            self, "reference", number("reference", self.reference, -MAX_WEALTH, MAX_WEALTH) + 0.0
        )
        if self.reference and self.peak_weight:
            raise CasinoError("the peak is counted from 0; set either reference or peak_weight to 0")
        _ = self._sides  # Checks the user's functions now, not at first use.
        _check_curves_were_chosen(self)
        if self._measure:
            own = [getattr(self, part.name) for part in fields(self)[:-1]]
            if own != [1, 1, 1, 1, 1, self._measure.weighting or "power", None, 0, 0]:
                raise CasinoError(
                    f"{self} values the plain total, and has no other settings; leave those out, "
                    "or start from the preferences 'risk-neutral' and give a weighting"
                )

    def __str__(self) -> str:
        measure = self._measure
        if measure:
            return str(measure)
        if isinstance(form_of(self), measures.Mean) and not self.peak_weight:
            return "the mean"
        names = ["weighting", "delta_gain", "delta_loss", *CURVES]
        if not any(isinstance(side.weight, DeltaFamily) for side in self._sides):
            names = ["weighting", *CURVES]
        if self.utility:
            names = [name for name in names if not name.startswith("alpha")] + ["utility"]
        if self.peak_weight:
            names.append("peak_weight")
        if self.reference:
            names.append("reference")
        return "CPT with " + ", ".join(f"{name} {_in_words(getattr(self, name))}" for name in names)

    @staticmethod
    def cvar(level: float) -> "Preferences":
        """Make the conditional value at risk: the mean of the worst `level` of all totals.

        Args:
            level: A probability above 0. A smaller one is more cautious, and 1 gives the mean.

        Returns:
            Preferences with no utility curve and no loss aversion.

        Example:
            >>> print(Preferences.cvar(0.5), Preferences.cvar(0.5).value(Distribution({-1: 0.25, 3: 0.75})))
            CVaR at 0.5 1.0
        """
        return measured(f"cvar({level})")

    @staticmethod
    def var(level: float) -> "Preferences":
        """Make the value at risk: the largest z with P(total < z) ≤ `level`.

        Args:
            level: A probability strictly between 0 and 1.

        Returns:
            Preferences with no utility curve and no loss aversion. They have no gradient.
        """
        return measured(f"var({level})")

    @staticmethod
    def mean_cvar(level: float, weight: float) -> "Preferences":
        """Make the mixture weight · mean + (1 − weight) · CVaR.

        Args:
            level: The level of CVaR.
            weight: The weight of the mean, from 0 to 1.

        Returns:
            Preferences with no utility curve and no loss aversion.
        """
        return measured(f"mean-cvar({level}, {weight})")

    @staticmethod
    def wang(shift: float) -> "Preferences":
        """Wang's measure: the mean after each P(total > x) is distorted to Φ(Φ⁻¹(P) + shift).

        Args:
            shift: A number between −5 and 5. A negative one is averse to risk.

        Returns:
            Preferences with no utility curve and no loss aversion.
        """
        return measured(f"wang({shift})")

    @staticmethod
    def entropic(aversion: float) -> "Preferences":
        """Make the entropic measure: −ln E exp(−aversion · total) / aversion.

        Args:
            aversion: Above 0 it is averse to risk, and below 0 it seeks risk.

        Returns:
            Preferences with no utility curve and no loss aversion.
        """
        return measured(f"entropic({aversion})")

    @staticmethod
    def evar(level: float) -> "Preferences":
        """Make the entropic value at risk: the supremum over β > 0 of entropic(β) + ln(level) / β.

        Args:
            level: A probability above 0. A smaller one is more cautious, and 1 gives the mean.

        Returns:
            Preferences with no utility curve and no loss aversion.
        """
        return measured(f"evar({level})")

    def value(self, law: Law, peak: Law | None = None) -> float:
        """Compute the CPT value V of a distribution.

        Args:
            law: The distribution of the exit wealth, or a dict with the probability of each amount.
            peak: The distribution of the peak. It is needed if `peak_weight` is above 0.

        Returns:
            The value. It is infinite if the sum over an infinite tail diverges.

        Raises:
            CasinoError: If `peak` is needed and missing, or gains and losses are both worth infinity.
        """
        if self.peak_weight and peak is None:
            raise CasinoError(
                f"peak_weight is {self.peak_weight:g}, and a distribution of exits does not say how high the "
                "peak was; evaluate a policy instead, or set peak_weight to 0"
            )
        of_peak = 0.0
        if peak and self.peak_weight:
            of_peak = self.peak_weight * cpt_value(self, _as_law(peak))
        return cpt_value(self, _as_law(law)) + of_peak

    def certainty_equivalent(self, law: Law, peak: Law | None = None) -> float:
        """Compute the sure payment that the gambler likes as much as a distribution.

        Args:
            law: The distribution of the exit wealth, or a dict with the probability of each amount.
            peak: The distribution of the peak. It is needed if `peak_weight` is above 0.

        Returns:
            The amount, which is negative if she would pay to avoid playing.

        Raises:
            CasinoError: In the same cases as `value`.
        """
        return sure_amount(self, self.value(law, peak))

    def sure_value(self, wealth: ArrayLike) -> Array:
        """Compute the value function v: what leaving with a wealth for certain is worth.

        Args:
            wealth: A number or an array.

        Returns:
            u₊(x) for a gain and −λ u₋(−x) for a loss, where x is `wealth` less the reference point.
        """
        k = np.asarray(wealth, dtype=float) - self.reference
        gains, losses = self._sides
        return gains.worth(np.maximum(k, 0)) + losses.worth(np.maximum(-k, 0))

    def weight(self, p: ArrayLike, side: str = "gain") -> Array:
        """Compute the probability weighting w.

        Args:
            p: A probability, or an array of them.
            side: "gain" for w₊, which weights P(S ≥ x), or "loss" for w₋, which weights P(S ≤ −x).

        Returns:
            w(p), with the shape of `p`.

        Raises:
            CasinoError: If a probability is not from 0 to 1, or the side is unknown.
        """
        if unweighted_measure(self):
            raise CasinoError(f"{self} is no probability weighting; use CVaR, or a method that needs none")
        p = mend_rounding(np.asarray(p, dtype=float))
        if not ((p >= 0) & (p <= 1)).all():
            raise CasinoError(f"p is {shown(p)}; use probabilities from 0 to 1")
        return self._sides[choice("side", side, ("gain", "loss")) == "loss"].weight(p, 1 - p)

    def gradient(self, distribution: Law, floor: float = 1e-12) -> Callable[[ArrayLike], Array]:
        """Compute φ, the derivative of V in the probability of each outcome. It is 0 at the reference point.

        Near `distribution`, a policy raises V by raising the mean of φ(outcome). For a gain x::

            φ(x) = ∫ w₊′(P(S > y)) du₊(y), over y from 0 to x

        Args:
            distribution: The distribution at which the derivative is taken.
            floor: Tail probabilities are kept this far from 0 and 1, where w′ can be infinite. For a sample
                of n outcomes, use 1 / n.

        Returns:
            φ, as a function of an outcome or an array of them.

        Raises:
            CasinoError: If `distribution` has an infinite tail, or `floor` is not between 0 and 1.

        Example:
            >>> phi = Preferences.cvar(0.5).gradient(Distribution({-1: 0.25, 1: 0.5, 3: 0.25}))
            >>> phi([-1, 1, 3]).tolist()  # Under CVaR, gains are capped at the quantile.
            [-2.0, 2.0, 2.0]
        """
        floor = min(number("floor", floor, 0, 1), 0.5)
        distribution = _as_law(distribution)
        if distribution.gain_tail or distribution.loss_tail:
            raise CasinoError(
                "this distribution has an infinite tail; cut it with Distribution.from_function"
            )
        points, masses = distribution.atoms()

        def phi(outcomes: ArrayLike) -> Array:
            grid = np.union1d(points, np.ravel(outcomes))
            on_grid = np.zeros(len(grid))
            on_grid[grid.searchsorted(points)] = masses
            return expansion_of(self, grid, on_grid, floor)[1][grid.searchsorted(np.asarray(outcomes))]

        return phi

    @cached_property
    def _measure(self) -> Measure | None:
        if self.measure is None:
            return None
        return named_measure(str(self.measure))

    @cached_property
    def _sides(self) -> tuple["Side", "Side"]:
        of_gains, of_losses = _weightings(self.weighting)
        weights = _weight(of_gains, self.delta_gain, "gain"), _weight(of_losses, self.delta_loss, "loss")
        if self.utility is None:
            utilities: tuple[Any, Any] = (None, None)
        else:
            utilities = _pair("utility", self.utility)
        return (
            Side(1.0, self.alpha_gain, utilities[0], weights[0]),
            Side(-self.loss_aversion, self.alpha_loss, utilities[1], weights[1]),
        )


@dataclass(frozen=True)
class Side:
    """The gain half or the loss half of V. `scale` is 1 or −λ."""

    scale: float
    alpha: float
    utility: Function | None
    weight: Weighting

    def __post_init__(self) -> None:
        if self.utility:
            n = np.arange(101.0)
            values = apply(self.utility, n)
            if values[0] != 0:
                raise CasinoError(f"the utility function gives u(0) = {values[0]:g}; it must give 0")
            check_increasing(f"utility function {name_of(self.utility)}", n, values)

    def worth(self, n: Array) -> Array:
        return self.scale * (apply(self.utility, n) if self.utility else n**self.alpha)

    def step(self, n: Array) -> Array:
        """worth(n) − worth(n − 1)."""
        if self.utility is None:
            return self.scale * power_step(n, self.alpha)
        half = np.maximum(0.5, 1e-5 * n)  # Far out, a difference over one unit is all rounding.
        return (self.worth(n - 0.5 + half) - self.worth(n - 0.5 - half)) / (2 * half)

    def inverse(self, utility: float) -> float:
        if self.utility is None or utility in (0, math.inf):
            with np.errstate(over="ignore"):
                return float(np.float64(utility) ** (1 / self.alpha))
        from scipy.optimize import brentq

        def shortfall(n: float) -> float:
            return float(self.worth(np.array(n))) / self.scale - utility

        high = next((2.0**k for k in range(1000) if shortfall(2.0**k) >= 0), None)
        if high is None:
            return math.inf
        return float(brentq(shortfall, 0, high, xtol=1e-300, maxiter=2000))

    def beyond(self, tail: Tail | None) -> float:
        """Return the terms of V past the start of an infinite tail."""
        if tail is None:
            return 0.0
        known = self.utility is None and isinstance(self.weight, DeltaFamily)
        if self.utility is None and 0 < self.alpha / tail.decay >= self.weight.order:
            return self.scale * math.inf
        # A user's weighting is only ever given probabilities that a float can hold.
        if known or tail.decay == math.inf:
            last = 1e100
        else:
            last = max(1e250 ** (1 / max(tail.decay, 2.5)), 1e9)

        def term(n: Array) -> Array:
            return self.step(n) / self.scale * self.weight.from_log(tail.log_at_least(n))

        return self.scale * infinite_sum(term, tail.start + 1, last)


def _in_words(setting: Any) -> str:
    if isinstance(setting, tuple):
        return " and ".join(map(_in_words, setting))
    if isinstance(setting, float):
        return f"{setting:.10g}"
    if callable(setting):
        return name_of(setting)
    return str(setting)


def sides(preferences: Preferences) -> tuple[Side, Side]:
    """Return the gain half and the loss half."""
    return preferences._sides


def measured(text: str) -> Preferences:
    """Return the preferences of a risk measure, from its text."""
    measure = named_measure(text)
    numbers = ", ".join(repr(getattr(measure, name)) for name in measure.__match_args__)  # type: ignore[attr-defined]
    return Preferences(1, 1, 1, 1, 1, measure.weighting or "power", measure=f"{name_in(text)}({numbers})")


def unweighted_measure(preferences: Preferences) -> Measure | None:
    """Their risk measure, if the formula for V does not give it."""
    if not preferences._measure or preferences._measure.weighting:
        return None
    return preferences._measure


def cvar_level(preferences: Preferences) -> float | None:
    """Return the level at which V is the CVaR of the value function. It is 1 with no weighting."""
    gains, losses = (side.weight for side in preferences._sides)
    if gains == losses == Power(1.0):
        if unweighted_measure(preferences):
            return None
        return 1.0
    if isinstance(gains, Cvar) and losses == gains.for_losses():
        return gains.level
    return None


def form_of(preferences: Preferences) -> Measure | None:
    """Return the measure of the plain total that they amount to, however they were written, if there is
    one.
    """
    is_plain = not (preferences.utility or preferences.reference) and all(
        getattr(preferences, name) == 1 for name in CURVES
    )
    if is_plain and (level := cvar_level(preferences)):
        if level == 1:
            return measures.Mean()
        return measures.Cvar(level)
    return preferences._measure


def check_gradient(preferences: Preferences) -> None:
    expansion_of(preferences, np.zeros(1), np.ones(1), 0.5)


def _check_curves_were_chosen(preferences: Preferences) -> None:
    """Refuse a risk measure's weighting on top of a utility curve that the user did not choose."""
    weighting = preferences.weighting
    if not isinstance(weighting, str) or name_in(weighting) not in MEASURES or ";" in weighting:
        return
    if preferences.utility:
        in_use: tuple[str, ...] = CURVES[2:]
    else:
        in_use = CURVES
    curves = {name: getattr(preferences, name) for name in in_use}
    unchosen = [
        f"{name} {value:g}" for name, value in curves.items() if isinstance(value, Inherited) and value != 1
    ]
    if unchosen:
        raise CasinoError(
            f"the weighting {weighting} may mean that measure of the plain total, or CPT with "
            f'{", ".join(unchosen)}; write preferences="{weighting}" for the one, or give those settings '
            "yourself for the other"
        )


def _as_law(law: Any) -> Distribution | Lottery:
    if isinstance(law, Mapping):
        return Lottery(law)
    if not isinstance(law, (Distribution, Lottery)):
        raise CasinoError(
            f"{shown(law).splitlines()[0]} is no distribution; give a dict with the probability of each "
            "outcome, or value sampled returns with policies.estimate"
        )
    return law


def _with_tails(measure: Measure, law: Distribution | Lottery, length: int) -> float:
    """Each infinite tail is followed for so many outcomes."""
    outcomes, masses = law.atoms()
    logs = logs_of(masses)
    for sign, tail in ((1, law.gain_tail), (-1, law.loss_tail)):
        if tail:
            logs[outcomes == sign * tail.start] = -np.inf  # The atoms count the whole tail there.
            sizes = tail.start + np.arange(float(length))
            at_least = tail.log_at_least(sizes)
            outcomes = np.append(outcomes, sign * sizes)
            logs = np.append(logs, at_least + np.log(-np.expm1(np.diff(at_least, append=-np.inf))))
    order = np.argsort(outcomes)
    return float(measure.value(outcomes[order], logs[order]))


def cpt_value(preferences: Preferences, law: Distribution | Lottery) -> float:
    """V of one distribution, with any infinite tails."""
    if preferences.reference and not law.is_finite:
        raise CasinoError("an infinite tail is valued from 0; cut the tail, or set reference to 0")
    measure = unweighted_measure(preferences)
    if measure and not law.is_finite:
        near, far = (_with_tails(measure, law, length) for length in (FOLLOWED // 2, FOLLOWED))
        # A power tail of losses outweighs every aversion, if only very far out.
        has_power_losses = law.loss_tail and law.loss_tail.decay < math.inf and isinstance(measure, Tilt)
        if has_power_losses or not math.isclose(near, far, rel_tol=1e-9, abs_tol=1e-12):
            raise CasinoError(
                f"{measure} does not settle on this infinite tail, and may be infinite; cut the tail"
            )
        return far
    gains, losses = preferences._sides
    total = (
        float(value_of(preferences, *law.atoms()))
        + gains.beyond(law.gain_tail)
        + losses.beyond(law.loss_tail)
    )
    if math.isnan(total):
        raise CasinoError("this distribution's gains and losses are both worth infinity; use lighter tails")
    return total + 0.0


def alike(one: Preferences, other: Preferences) -> bool:
    """Tell whether the two value outcomes in the same way, however they were written down."""
    if one == other or unweighted_measure(one) or unweighted_measure(other):
        return one == other
    rng = np.random.default_rng(0)
    outcomes = one.reference + np.sinh(np.linspace(-5, 5, 41))
    masses = rng.dirichlet(np.full(41, 0.2), 8)
    own, others = (value_of(preferences, outcomes, masses) for preferences in (one, other))
    return one.peak_weight == other.peak_weight and np.allclose(own, others, rtol=1e-10, atol=0)


def own_functions(preferences: Preferences) -> list[Function]:
    """Return the utility and weighting functions that the user wrote."""
    parts = [(side.utility, getattr(side.weight, "function", None)) for side in preferences._sides]
    return [function for pair in parts for function in pair if function]


def ignores_rare_gains(preferences: Preferences) -> bool:
    """As CVaR does. Its φ is then flat above a threshold, and every threshold is a local optimum."""
    return preferences._sides[0].weight.order == math.inf


def sure_amount(preferences: Preferences, value: float) -> float:
    """Return the inverse of the value function v."""
    side = preferences._sides[value < 0]
    return math.copysign(side.inverse(value / side.scale), value) + preferences.reference


def value_of(preferences: Preferences, wealth: Array, masses: Array) -> Array:
    """V of finite distributions on the sorted `wealth`, one along each last axis of `masses`."""
    measure = unweighted_measure(preferences)
    if measure:
        return measure.value(wealth, logs_of(masses))
    total = np.zeros(masses.shape[:-1])
    for side, _, steps, tails, rests in _ranked(preferences, wealth, masses):
        total = total + side.weight(tails, rests) @ steps
    return total


def expansion_of(preferences: Preferences, wealth: Array, masses: Array, floor: float) -> tuple[float, Array]:
    """V of one finite distribution, and φ: its derivative in the probability of each wealth.

    φ is 0 at the reference point. In φ, tails are kept `floor` away from 0 and 1, where w′ is infinite.
    """
    measure = unweighted_measure(preferences)
    if measure:
        return float(value_of(preferences, wealth, masses)), measure.gradient(wealth, logs_of(masses), floor)
    value = 0.0
    gradient = np.zeros(len(masses))
    for side, where, steps, tails, rests in _ranked(preferences, wealth, masses):
        value += float(side.weight(tails, rests) @ steps)
        slopes = side.weight.slope(np.minimum(np.maximum(tails, floor), 1 - floor), np.maximum(rests, floor))
        gradient[where] = (steps * slopes).cumsum()
    return value, gradient


def _ranked(
    preferences: Preferences, wealth: Array, masses: Array
) -> list[tuple[Side, slice, Array, Array, Array]]:
    """For each side, outward from the reference: positions, steps of v, tails and their complements."""
    wealth = wealth - preferences.reference
    padded = np.zeros((*masses.shape[:-1], len(wealth) + 2))
    padded[..., 1:-1] = masses
    from_top = suffix_sums(padded)
    from_bottom = suffix_sums(padded[..., ::-1])[..., ::-1]
    at_least, above = from_top[..., 1:-1], from_top[..., 2:]
    at_most, below = from_bottom[..., 1:-1], from_bottom[..., :-2]
    gains = slice(wealth.searchsorted(0, "right"), None)
    # Counted from the end, since with no losses a start of -1 would take in everything.
    losses = slice(wealth.searchsorted(0) - 1 - len(wealth), None, -1)
    halves = (gains, at_least, below), (losses, at_most, above)
    ranked = []
    for side, (where, tails, rests) in zip(preferences._sides, halves, strict=True):
        steps = side.worth(np.abs(wealth[where], dtype=float))
        steps[1:] -= steps[:-1].copy()
        ranked.append((side, where, steps, np.minimum(tails[..., where], 1), rests[..., where].copy()))
    return ranked


def _checked_peak_weight(weight: Any) -> float:
    if isinstance(weight, Real) and not isinstance(weight, bool) and 0 <= float(weight) <= MAX_PEAK_WEIGHT:
        return float(weight)
    raise CasinoError(f"peak_weight is {shown(weight)}; use a number from 0 to {MAX_PEAK_WEIGHT:,}")


def _weightings(given: Any) -> tuple[Any, Any]:
    """Those of gains and of losses. In text, a semicolon parts them."""
    if isinstance(given, str):
        parts = tuple(given.split(";"))
    elif isinstance(given, tuple):
        parts = given
    else:
        parts = (given,)
    if len(parts) not in (1, 2) or not all(isinstance(part, str) or callable(part) for part in parts):
        raise CasinoError(
            f"weighting is {shown(given)}; use a family's name, a function, or a (gain, loss) pair"
        )
    return parts[0], parts[-1]


def _weight(given: str | Function, delta: float, side: str) -> Weighting:
    if isinstance(given, str):
        return named_weighting(given, delta, side)
    return CustomWeighting(given)


def _pair(name: str, functions: Any) -> tuple[Function, Function]:
    if isinstance(functions, tuple):
        pair = functions
    else:
        pair = (functions, functions)
    if len(pair) != 2 or not all(map(callable, pair)):
        raise CasinoError(
            f"{name} is {shown(functions)}; use a function or a (gain, loss) tuple of functions"
        )
    return pair
