"""The randomised Azéma–Yor embedding (He, Hu, Obłój and Zhou, 2019, section 3)."""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from casino_env import CasinoError, Distribution
from casino_env.common.arrays import Array
from casino_env.common.checks import whole
from casino_env.common.compiled import compiled
from policies.embeddings.target import MAX_SPAN, Target, fall, scale
from policies.tables.base import Policy, State

# The Azéma–Yor rule as a table: for each peak, the distribution of the floor at which the gambler stops.
#
# The floor under peak n lies between b(n) and b(n+1), where b(n) is the highest atom whose
# barycentre ψ is at most n. With Γ(n) = P(peak ≥ n), the paper's recursion telescopes to
#
#     P(floor ≥ x | peak n) = P(S ≥ x) · (n + 1 − ψ(x)) / Γ(n).

NO_FLOOR = -(2**40)  # With the odds in her favour, she may simply wait for the next peak.


@dataclass(frozen=True)
class Floors:
    """Rows sorted by peak, then level; levels never fall from one row to the next."""

    peak: Array
    level: Array
    depth: Array  # peak − level; for a row that stands for an infinite tail, its mean
    chance: Array  # P(floor = level | peak)

    @cached_property
    def below(self) -> Array:
        """P(floor < level | peak)."""
        return sums_before(self.peak, self.chance)

    @cached_property
    def coin(self) -> Array:
        """The probability of stopping on first coming down to the level."""
        return self.chance / (self.chance + self.below)

    @cached_property
    def _key(self) -> Array:
        return self.peak + self.level

    def coin_at(self, wealth: Array, peak: Array) -> Array:
        """Return the stop probability of a state: 0 where it is no level, and 1 from the lowest level
        down.
        """
        lowest = np.minimum(np.searchsorted(self.peak, peak), len(self.peak) - 1)
        row = np.minimum(np.searchsorted(self._key, peak + wealth), len(self.peak) - 1)
        listed = (self.peak[row] == peak) & (self.level[row] == wealth)
        return np.where((wealth <= self.level[lowest]) | (peak > self.peak[-1]), 1.0, listed * self.coin[row])

    def per_peak(self, values: Array) -> Array:
        return np.bincount(self.peak - self.peak[0], values)

    def reweighted(self, weights: Array) -> "Floors":
        probability = weights / self.per_peak(weights)[self.peak - self.peak[0]]
        kept = probability > 0
        return Floors(self.peak[kept], self.level[kept], self.depth[kept], probability[kept])


def last_peak(target: Target) -> int | None:
    """Return the peak at which she stops at once, or None if peaks have no limit."""
    if target.law.gain_tail or (target.spare and target.p < 0.5):
        return None
    return target.high


def build_floors(target: Target, first: int, last: int, deepest: int, redraw: bool = False) -> Floors:
    """Return the rows for peaks `first` to `last`. An infinite loss tail becomes one row at `deepest`."""
    law, p = target.law, target.p
    peaks = np.arange(first, last + 1)
    atoms, reached, slack = _barycentres(target, first, last, deepest)
    bottom = np.searchsorted(reached, peaks, "right") - 1
    climbed = _peak_tail(target, atoms[bottom], peaks)
    # Atom x first serves as a floor under the peak just below ψ(x).
    rows = np.flatnonzero((reached > first) & (reached <= last + 1))
    peak, level = reached[rows] - 1, atoms[rows]
    highest = np.append(peak[1:] != peak[:-1], True)[: len(rows)]
    whole_atom = law.probability(level) * scale(peak + 1 - level, 1 - p)
    probability = (
        np.where(highest, law.at_least(level) * scale(slack[rows], 1 - p), whole_atom) / climbed[peak - first]
    )
    rest = np.maximum(1 - np.bincount(peak - first, probability, len(peaks)), 0)
    depth = (peaks - atoms[bottom]).astype(float)
    if first == 0 and p == 0.5:  # Taken as a remainder, a tiny mass would lose its digits.
        mass = law.at_most(atoms[0])
        depth[0] += law.mirror().excess(-atoms[0]) / mass
        rest[0] = mass * (depth[0] + 1)
    at = np.searchsorted(peak, peaks)
    floors = Floors(
        np.insert(peak, at, peaks),
        np.insert(level, at, atoms[bottom]),
        np.insert((peak - level).astype(float), at, depth),
        np.insert(probability, at, rest),
    )
    if not redraw:
        return floors.reweighted(floors.chance)
    # A floor drawn anew at each return must give the same odds of exit against a new peak.
    odds = (1 - fall(np.maximum(floors.depth, 1), p)) / p
    return floors.reweighted(floors.chance * np.where(floors.depth > 0, odds, 1))


def peak_bound(law: Distribution, peak: ArrayLike, *, win_probability: float = 0.5) -> Array:
    """Compute the Blackwell–Dubins bound: the largest P(peak ≥ n) that a given exit distribution allows.

    With fair bets it is the minimum over k < n of E[max(S − k, 0)] / (n − k). `AzemaYor` attains it.

    Args:
        law: The distribution of the exit wealth S.
        peak: The wealth n, as a whole number or an array of them.
        win_probability: The probability of winning a bet.

    Returns:
        An array with the shape of `peak`.

    Raises:
        CasinoError: If no strategy can end with this distribution, or a peak is not a whole number.
    """
    target = Target(law, win_probability)
    peaks = np.maximum(np.asarray(peak), 0)
    if peaks.dtype.kind not in "iu" or peaks.max(initial=0) > MAX_SPAN:
        raise CasinoError(f"peaks must be whole numbers up to {MAX_SPAN:,}")
    atoms, reached, _ = _barycentres(target, 0, int(peaks.max(initial=0)), target.window[0])
    return _peak_tail(target, atoms[np.searchsorted(reached, peaks, "right") - 1], peaks)


def _peak_tail(target: Target, floor: Array, peak: Array) -> Array:
    """Γ(n) = E max(h(S − b), 0) / h(n − b), for each `peak` n and its lowest `floor` b, of one shape."""
    distance = scale(np.maximum(peak - floor, 1), target.p)
    tail = np.where(
        peak > floor, target.excess(np.maximum(floor, target.window[0])) / distance, target.law.at_least(peak)
    )
    return np.where((peak == 0) | (floor == NO_FLOOR), 1.0, tail)


def _barycentres(target: Target, first: int, last: int, deepest: int) -> tuple[Array, Array, Array]:
    """Return the atoms that matter to these peaks, with ⌈ψ⌉ and ⌈ψ⌉ − ψ at each."""
    law = target.law
    atoms = law.support(0)
    tail = law.loss_tail
    if tail:
        atoms = np.append(np.arange(deepest, -tail.start), atoms)
    tail = law.gain_tail
    if tail:

        def barycentre(x: int) -> float:
            return float(x + tail.overshoot(np.array(float(x))))  # ψ(x + 1)

        beyond = range(tail.start, max(last + 2, tail.start))
        low, high = (tail.start + bisect_right(beyond, float(n), key=barycentre) for n in (first, last + 1))
        atoms = np.append(atoms, np.arange(max(low - 1, tail.start + 1), high + 3))
    if not law.is_finite:
        atoms = atoms[np.minimum(law.at_least(atoms), law.at_most(atoms)) > 1e-290]
    room = target.headroom(atoms)
    reached = np.maximum(atoms + np.ceil(room).astype(np.int64), 1)
    slack = (reached - atoms) - room
    if target.spare and target.p > 0.5:
        atoms = np.append(NO_FLOOR, atoms)
        reached = np.append(0, reached)
        slack = np.append(0, slack)
    reached[0] = 0
    return atoms, np.maximum.accumulate(reached), slack


@compiled
def sums_before(group: Array, values: Array) -> Array:
    """For each row, the sum of the earlier values in its group."""
    sums = np.zeros(len(values))
    for row in range(1, len(values)):
        if group[row] == group[row - 1]:
            sums[row] = sums[row - 1] + values[row - 1]
    return sums


class AzemaYor(Policy):
    """The Azéma–Yor embedding: stop when wealth has fallen too far from its peak.

    The peak is the highest wealth so far. Each peak has a few levels of wealth, each with a stop probability.
    That probability is used only the first time that wealth falls to the level under that peak. So the rule
    has a memory, which is kept in the `state` of `predict`. No other strategy with the same exit distribution
    reaches high peaks more often.

    Args:
        law: The distribution that the exit wealth should have. With fair bets its mean must be 0.
        seed: Seeds the rule's random choices.
        win_probability: The probability of winning a bet.
        mirror: Stop on a rise from the lowest wealth, in place of a fall from the peak.
        redraw: Decide anew at every level after each return to the peak, as in remark 3 of He, Hu, Obłój and
            Zhou (2019).

    Raises:
        CasinoError: If no strategy can end with this distribution.

    Example:
        >>> rule = AzemaYor(Distribution({-1: 2 / 3, 2: 1 / 3}))
        >>> rule.levels()[1]
        [(-1, 1.0)]
    """

    first_memory = (0, 1)  # The peak, and the lowest level at which a choice was made under it.

    def __init__(
        self,
        law: Distribution,
        seed: int | None = None,
        *,
        win_probability: float = 0.5,
        mirror: bool = False,
        redraw: bool = False,
    ) -> None:
        super().__init__(seed)
        self.law, self.mirror, self.redraw = law, mirror, redraw
        # Checked first, so that an error names the user's distribution.
        self.target = Target(law, win_probability)
        if mirror:
            self.target = Target(law.mirror(), 1 - self.target.p)
        self._cached: tuple[int, Floors] | None = None

    def floors(self, peak: int, deepest: int) -> Floors:
        """Build the rule's table, for exact evaluation.

        Args:
            peak: The highest peak to include.
            deepest: The wealth at which an infinite tail of losses is cut.

        Returns:
            A row for each peak and level.
        """
        last = last_peak(self.target)
        if last is not None:
            peak = min(peak, last)
        return build_floors(self.target, 0, peak, min(deepest, self.target.low), self.redraw)

    def levels(self, reach: int = 100) -> dict[int, list[tuple[int, float]]]:
        """List where the rule may stop.

        Args:
            reach: A list without end is cut at this size of wealth.

        Returns:
            For each peak, its pairs of a level and a stop probability, with the highest level first. The
            mirror image lists each lowest wealth, with the lowest level first.
        """
        reach = whole("reach", reach, 1, MAX_SPAN)
        last = last_peak(self.target)
        floors = self.floors(reach if last is None else last, -reach - 1)
        if self.target.law.loss_tail:
            cut = -reach
        else:
            cut = NO_FLOOR + 1
        sign = -1 if self.mirror else 1
        levels: dict[int, list[tuple[int, float]]] = {sign * peak: [] for peak in range(floors.peak[-1] + 1)}
        for peak, level, coin in zip(
            floors.peak.tolist(), floors.level.tolist(), floors.coin.tolist(), strict=True
        ):
            if level >= cut:
                levels[sign * peak].append((sign * level, coin))
        return {peak: pairs[::-1] for peak, pairs in levels.items()}

    def decide(self, observations: Array, memory: State) -> tuple[Array, State]:
        if self.mirror:
            wealth = -observations[:, 0]
        else:
            wealth = observations[:, 0]
        peak, tossed = memory
        tossed = np.where(wealth >= peak if self.redraw else wealth > peak, wealth + 1, tossed)
        peak = np.maximum(peak, wealth)
        coin = self._covering(max(int(peak.max()), -int(wealth.min()))).coin_at(wealth, peak)
        coin = np.where((wealth < tossed) | (coin == 1), coin, 0.0)
        return coin, (peak, np.where(coin > 0, wealth, tossed))

    def _covering(self, reach: int) -> Floors:
        if self._cached is None or reach >= self._cached[0]:
            reach = 2 * reach + 64
            self._cached = reach, self.floors(reach, -reach)
        return self._cached[1]

    def __repr__(self) -> str:
        return f"AzemaYor({self.law}{', mirror=True' * self.mirror}{', redraw=True' * self.redraw})"
