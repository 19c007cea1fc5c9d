"""The value of a sample of outcomes, with an interval that holds under probability weighting.

V rises with every outcome, and a sample misses the rare ones that weighting prizes. So the sample gets random
Dirichlet weights, with one more observation at the lowest possible outcome for the interval's lower end, and
at the highest for its upper end. This is Gaffke's bound (Learned-Miller and Thomas, 2019).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casino_env import CasinoError, Lottery, Preferences
from casino_env.common.arrays import Array, first_true, suffix_sums
from casino_env.common.checks import blame, shown
from casino_env.common.seeding import stream
from casino_env.cpt.preferences import sure_amount, value_of
from casino_env.cpt.published import chosen_preferences
from casino_env.distributions.distribution import MAX_WEALTH
from policies.evaluation.outcome import SHARP, Blur

DRAWS = 2000
MOST_POINTS = 2048  # A sample with more distinct outcomes is rounded outward onto this many.
SINGLE_PRECISION = 1e-5  # By this share, a sum in single precision may pass a true bound.
DRIFT_DEVIATIONS = 4.0
FAR = 1e100  # It stands for an outcome without a bound.


@dataclass(frozen=True)
class Estimate:
    """The value of sampled returns, as `estimate` gives it. Print it for a summary.

    Attributes:
        value: The CPT value of the sample.
        interval: A 95% interval for the true value. An end is infinite if no outcome bounds that side.
        standard_error: The standard deviation of `value` under resampling. It ignores unseen outcomes.
        certainty_equivalent: The sure payment that is worth as much as `value`.
        mean: The mean return.
        episodes: The number of returns.
        bounds: The lowest and the highest possible return. One that was not given is infinite.
        notes: Sentences on what the interval rests on.
        objective: The preferences, in words.
    """

    value: float
    interval: tuple[float, float]
    standard_error: float
    certainty_equivalent: float
    mean: float
    episodes: int
    bounds: tuple[float, float]
    notes: tuple[str, ...] = ()
    objective: str = ""

    def __str__(self) -> str:
        lines = [
            f"{self.episodes:,} episodes",
            "value                 {:.7g}  (95% interval {:.4g} to {:.4g})".format(
                self.value, *self.interval
            ),
            f"standard_error        {self.standard_error:.3g}",
            f"certainty_equivalent  {self.certainty_equivalent:.7g}",
            f"mean                  {self.mean:.7g}",
        ]
        if self.objective:
            lines.insert(1, f"Objective: {self.objective}.")
        return "\n".join([*lines, *self.notes])


def estimate(
    returns: ArrayLike,
    preferences: Preferences | str,
    bounds: Sequence[float | None] | None = None,
    *,
    counts: ArrayLike | None = None,
    seed: int | None = 0,
) -> Estimate:
    """Estimate the CPT value of a policy from the returns of independent episodes.

    Args:
        returns: The total reward of each episode.
        preferences: A `Preferences`, or the name of published ones such as "tversky-kahneman-1992".
        bounds: The lowest and the highest return that are possible, with None for a side that has no bound.
            By default neither is known. The interval is then open on each side on which a rare
            return could change the value without limit.
        counts: How many episodes had each return. By default each had one.
        seed: Seeds the random weights behind the interval.

    Returns:
        The value, with its 95% interval and its standard error.

    Raises:
        CasinoError: If a return is not a finite number or lies outside the bounds, the returns drift as
            those of a training log do, or the peak is valued.

    Example:
        >>> result = estimate([-1, 3, -1, -1] * 50, "barberis-2012", bounds=(-1, 3))
        >>> round(result.value, 3), result.interval[0] < result.value < result.interval[1]
        (0.065, True)
    """
    preferences = chosen_preferences(preferences)
    if preferences.peak_weight:
        raise CasinoError("returns do not say how high the peak was; set peak_weight to 0")
    outcomes, tally = _count_returns(returns, counts)
    low, high = _check_bounds((None, None) if bounds is None else bounds, outcomes)
    law = Lottery(zip(outcomes.tolist(), (tally / tally.sum()).tolist(), strict=True))
    value = preferences.value(law)
    interval = value_interval(preferences, outcomes, tally, (low, high), stream(seed, "interval"))
    points, masses = rounded_sample(outcomes, tally)
    resampled = stream(seed, "bootstrap").multinomial(int(tally.sum()), masses / masses.sum(), DRAWS)
    return Estimate(
        value=value,
        interval=interval,
        standard_error=float(value_of(preferences, points, resampled / tally.sum()).std()),
        certainty_equivalent=sure_amount(preferences, value),
        mean=law.mean,
        episodes=int(tally.sum()),
        bounds=(low, high),
        objective=str(preferences),
        notes=tuple(open_ends(interval, "no bound was given for")),
    )


def value_interval(
    preferences: Preferences,
    outcomes: Array,
    counts: Array,
    bounds: tuple[float, float],
    rng: np.random.Generator,
    limits: tuple[Array, Array] | None = None,
    blur: Blur = SHARP,
) -> tuple[float, float]:
    """Return a 95% interval of V, from the `counts` of the rising `outcomes`.

    `limits` lists every possible outcome x, and the most that P(S ≥ x) can be for a gain, or P(S ≤ x) for a
    loss. The extra observation then counts for no more than the game allows.
    """
    ends = []
    for upward, bound in enumerate(bounds):
        points, tally = rounded_sample(outcomes, counts, bool(upward))
        extreme = float(np.clip(bound, -FAR, FAR))
        grid = np.union1d(points, [extreme] if limits is None else limits[0])
        masses = np.zeros((DRAWS, len(grid)))
        masses[:, np.searchsorted(grid, points)] = rng.standard_gamma(tally, (DRAWS, len(tally)))
        masses[:, np.searchsorted(grid, extreme)] += rng.standard_exponential(DRAWS)
        masses /= masses.sum(axis=1, keepdims=True)
        if limits is not None:
            masses = _within(masses, *limits)
        grid = blur.moved(grid, bool(upward))
        level = 0.975 if upward else 0.025
        with np.errstate(over="ignore", invalid="ignore"):
            end = float(np.quantile(value_of(preferences, grid, masses), level))
            nearer = np.where(abs(grid) == FAR, grid / 2, grid)
            grows_for_ever = math.isinf(bound) and not math.isclose(
                end, np.quantile(value_of(preferences, nearer, masses), level)
            )
        ends.append(bound if grows_for_ever or not math.isfinite(end) else end)
    sampled = float(value_of(preferences, outcomes, counts / counts.sum()))
    return min(ends[0], sampled), max(ends[1], sampled)


def open_ends(interval: tuple[float, float], cause: str = "no rule bounds") -> list[str]:
    """Return a sentence for each side on which an interval has no end."""
    return [
        f"The interval is open {side}, since {cause} the {outcomes} and a sample can miss rare ones."
        for end, side, outcomes in zip(interval, ("below", "above"), ("losses", "gains"), strict=True)
        if math.isinf(end)
    ]


def _within(masses: Array, outcomes: Array, limits: Array) -> Array:
    """Return the distributions with their tails cut down to the limits. What is cut off moves towards 0."""
    capped = np.zeros(masses.shape)
    for outward in (np.flatnonzero(outcomes > 0), np.flatnonzero(outcomes < 0)[::-1]):
        tails = np.minimum(suffix_sums(masses[:, outward]), limits[outward])
        capped[:, outward] = -np.diff(tails, append=0)
    capped[:, outcomes == 0] = np.maximum(1 - capped.sum(axis=1, keepdims=True), 0)
    return capped


def rounded_sample(outcomes: Array, counts: Array, upward: bool = True) -> tuple[Array, Array]:
    """At most `MOST_POINTS` of the outcomes, closest together in the tails. Each takes in its neighbours."""
    if len(outcomes) <= MOST_POINTS:
        return outcomes, counts
    ranks = (1 - np.cos(np.linspace(0, np.pi, MOST_POINTS))) / 2 * counts.sum()
    firsts = np.unique(np.searchsorted(counts.cumsum(), ranks[:-1], "right"))
    lasts = np.append(firsts[1:], len(outcomes)) - 1
    return outcomes[lasts if upward else firsts], np.add.reduceat(counts, firsts)


def _column(numbers: Any) -> Any:
    """Return a list, or a table of one column, as a masked array."""
    array: Any = np.ma.asarray(numbers if np.ma.isMaskedArray(numbers) else np.asarray(numbers), dtype=float)
    if array.shape[1:] == (1,):
        return array[:, 0]
    return array


def _count_returns(returns: Any, counts: Any) -> tuple[Array, Array]:
    with blame("reading the returns", "give one number for each episode"):
        values = _column(returns)
        if counts is None:
            weights = np.ones(values.shape)
        else:
            weights = _column(counts).filled(0)
    if values.ndim != 1 or weights.shape != values.shape or not weights.any() or not values.count():
        raise CasinoError(
            f"the returns have shape {values.shape}; give a list with one for each episode or count"
        )
    weights = weights * ~np.ma.getmaskarray(values)
    values = values.filled(0)
    at = first_true(~(np.abs(values) <= MAX_WEALTH))
    if at is not None:
        raise CasinoError(f"return {at + 1} is {values[at]}; use a number within ±{MAX_WEALTH:.0e}")
    is_count = (weights >= 0) & (weights <= 1e15) & (weights == np.round(weights))
    at = first_true(~is_count)
    if at is not None:
        raise CasinoError(f"count {at + 1} is {weights[at]}; use a whole number of 0 or more")
    if counts is None:
        _check_no_drift(values[weights > 0])
    outcomes, places = np.unique(values[weights > 0], return_inverse=True)
    return outcomes, np.bincount(places, weights[weights > 0])


def _check_bounds(bounds: Any, outcomes: Array) -> tuple[float, float]:
    try:
        low, high = bounds
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise CasinoError(
            f"bounds is {shown(bounds)}; give the lowest and the highest possible return"
        ) from None
    slack = SINGLE_PRECISION * np.abs(outcomes).max()
    if not (low - slack <= outcomes[0] and outcomes[-1] <= high + slack):
        raise CasinoError(
            f"the returns run from {outcomes[0]:g} to {outcomes[-1]:g}, outside the bounds {low:g} to "
            f"{high:g}; widen the bounds"
        )
    return min(low, float(outcomes[0])), max(high, float(outcomes[-1]))


def _check_no_drift(returns: Array) -> None:
    """Refuse returns that rise or fall with their order, by Spearman's test, unless they are sorted."""
    steps = np.diff(returns)
    if not (steps > 0).any() or not (steps < 0).any():
        return
    _, places, counts = np.unique(returns, return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - counts / 2)[places]
    if abs(np.corrcoef(ranks, np.arange(len(ranks)))[0, 1]) * math.sqrt(len(ranks) - 1) < DRIFT_DEVIATIONS:
        return
    tenth = max(len(returns) // 10, 1)
    raise CasinoError(
        f"the returns drift, from a mean of {returns[:tenth].mean():.3g} in the first tenth to "
        f"{returns[-tenth:].mean():.3g} in the last, as in a training log, so they are no sample of one "
        "policy; play the trained policy, and value those returns. If they do come from one policy, sort them"
    )
