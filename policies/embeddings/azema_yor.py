"""The randomised Azéma–Yor embedding (He, Hu, Obłój and Zhou, 2019, section 3)."""

import numpy as np

from casino_env import Distribution
from casino_env.common.arrays import Array
from casino_env.common.checks import whole
from policies.embeddings.floors import NO_FLOOR, Floors, build_floors, last_peak
from policies.embeddings.target import MAX_SPAN, Target
from policies.tables.base import Policy, State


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
        peak = peak if last is None else min(peak, last)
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
        cut = -reach if self.target.law.loss_tail else NO_FLOOR + 1
        sign = -1 if self.mirror else 1
        levels: dict[int, list[tuple[int, float]]] = {sign * peak: [] for peak in range(floors.peak[-1] + 1)}
        for peak, level, coin in zip(
            floors.peak.tolist(), floors.level.tolist(), floors.coin.tolist(), strict=True
        ):
            if level >= cut:
                levels[sign * peak].append((sign * level, coin))
        return {peak: pairs[::-1] for peak, pairs in levels.items()}

    def decide(self, observations: Array, memory: State) -> tuple[Array, State]:
        wealth = -observations[:, 0] if self.mirror else observations[:, 0]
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
