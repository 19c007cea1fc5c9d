"""φ, estimated from an agent's recent totals."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.checks import CasinoError, whole
from casino_env.cpt.preferences import Preferences, check_gradient, expansion_of, value_of
from casino_env.cpt.published import chosen_preferences
from casino_env.distributions.distribution import MAX_WEALTH

FORMAT_VERSION = 4
MEMORY, WARM_UP = 4000, 100_000
FIRST_UPDATE, UPDATES_PER_MEMORY = 32, 16
FIRST_WEIGHT, MOST_WEIGHT = 0.5, 0.9  # Of the mean.
NEWEST_SHARE, NOISE = 1 / 8, 4.0  # Of the recent totals, and the standard errors that progress must exceed.
LEAST_SCALE = 0.05  # Of the largest scale so far. An agent whose totals no longer vary must not be shaken.


class RiskEstimate:
    """What a risk reward remembers: the recent totals, the steps so far, and the φ that they give.

    Attributes:
        frozen: While it is True, play changes nothing here, so the reward is a fixed function of the total.
        steps: The number of steps that were recorded.
    """

    def __init__(self, preferences: Preferences | str, memory: int, warm_up: int) -> None:
        self.preferences = chosen_preferences(preferences)
        if self.preferences.peak_weight:
            raise CasinoError("a risk reward values the total alone; set peak_weight to 0")
        check_gradient(self.preferences)
        self.warm_up, self.frozen = whole("warm_up", warm_up, 0), False
        self._totals = np.zeros(whole("memory", memory, 2, 10**8))  # A ring.
        self.steps = self._episodes = 0
        self._due, self._largest_scale = min(FIRST_UPDATE, memory), 0.0
        # φ is linear in the value function between these knots, and goes on with the two `_end_slopes`.
        self._knots = np.zeros(1)
        self._payoffs = np.zeros(1)
        self._end_slopes = np.zeros(2)

    def payoff(self, totals: Any) -> Array:
        """φ of each total, in units of its standard deviation over the recent totals."""
        worth = self.preferences.sure_value(totals)
        below = np.minimum(worth - self._knots[0], 0)
        above = np.maximum(worth - self._knots[-1], 0)
        return (
            np.interp(worth, self._knots, self._payoffs)
            + self._end_slopes[0] * below
            + self._end_slopes[1] * above
        )

    def has_seen(self, total: float, among: int) -> bool:
        """Whether one of so many latest episodes had this total. A frozen estimate cannot tell."""
        return self.frozen or among > len(self._totals) or total in self._latest(among)

    def pay(self, before: Array, rewards: Any, ended: Array, steps: int) -> tuple[Array, Array]:
        """The risk rewards and the new totals, for one step of some envs. It records that step."""
        after = before + rewards
        if not np.abs(after).max() <= MAX_WEALTH:
            bad = np.ravel(rewards)[np.argmax(~(np.abs(after) <= MAX_WEALTH))]
            raise CasinoError(
                f"the env paid the reward {bad}, and a total must be finite; correct the env's reward"
            )
        paid = self.payoff(np.stack([before, after]))
        if not self.frozen:
            self._record(after[ended], steps)
        return paid[1] - paid[0], after

    def _record(self, totals: Array, steps: int) -> None:
        self.steps += steps
        if totals.size:
            self._totals[(self._episodes + np.arange(len(totals))) % len(self._totals)] = totals
            self._episodes += len(totals)
        if self._episodes >= self._due:
            self._due = self._episodes + max(
                min(self._episodes // 2, len(self._totals) // UPDATES_PER_MEMORY), 1
            )
            self._update()

    def _update(self) -> None:
        recent = self._totals[: self._episodes]
        values, counts = np.unique(recent, return_counts=True)
        grid = np.union1d(values, [min(values[0], 0) - 1, 0, max(values[-1], 0) + 1])
        masses = np.zeros(len(grid))
        masses[grid.searchsorted(values)] = counts / len(recent)
        self._knots = self.preferences.sure_value(grid)
        rises = np.diff(expansion_of(self.preferences, grid, masses, 1 / len(recent))[1])
        widths = np.diff(self._knots)
        slopes = np.divide(rises, widths, out=np.zeros(len(widths)), where=widths > 0)
        slopes += self._weight_of_the_mean(recent) * (_without_caution(slopes) - slopes)
        payoffs = np.append(0, np.cumsum(slopes * widths))
        spread = float(np.sqrt(masses @ (payoffs - masses @ payoffs) ** 2))
        self._largest_scale = max(self._largest_scale, spread)
        scale = max(spread, LEAST_SCALE * self._largest_scale) or 1.0
        self._payoffs, self._end_slopes = payoffs / scale, slopes[[0, -1]] / scale

    def _weight_of_the_mean(self, recent: Array) -> float:
        """How far φ is moved towards the payoff of a gambler with no caution. Under CVaR that is the mean.

        A beginner's totals are poor, and φ around them rewards only caution. So this weight starts high, and
        fades over `warm_up` steps. But φ also comes from older episodes, and does not pay for outgrowing
        them. So the weight stays, or returns, for as long as the newest episodes are worth more than all
        recent ones.
        """
        if not self.warm_up:
            return 0.0
        newest = self._latest(int(len(recent) * NEWEST_SHARE) + 1)
        gain = self._value(newest) - self._value(recent)
        progress = gain / (self.preferences.sure_value(recent).std() or 1) - NOISE / len(newest) ** 0.5
        return float(np.clip(max(FIRST_WEIGHT * (1 - self.steps / self.warm_up), progress), 0, MOST_WEIGHT))

    def _latest(self, count: int) -> Array:
        return self._totals[(self._episodes - 1 - np.arange(count)) % len(self._totals)]

    def _value(self, totals: Array) -> float:
        return float(value_of(self.preferences, np.sort(totals), np.full(len(totals), 1 / len(totals))))

    def save(self, path: str | Path) -> None:
        """Write plain arrays to a new file."""
        state = {name.strip("_"): getattr(self, name) for name in _SAVED}
        try:
            with Path(path).open("xb") as file:
                np.savez_compressed(file, format_version=FORMAT_VERSION, **state)
        except FileExistsError:
            raise CasinoError(f"{path} already exists; move it away or choose another name") from None

    def load(self, path: str | Path) -> None:
        """Go on from what `save` wrote. The preferences stay those of this wrapper."""
        try:
            with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as saved:
                version = int(saved["format_version"])
                state = {name: saved[name.strip("_")] for name in _SAVED if version <= FORMAT_VERSION}
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise CasinoError(
                f"{path} is not a saved estimate; give the file that estimate.save wrote"
            ) from None
        if version > FORMAT_VERSION:
            raise CasinoError(f"{path} has format version {version}; upgrade casino-env to read it")
        for name, value in state.items():
            setattr(self, name, value if value.ndim else value.item())


def _without_caution(slopes: Array) -> Array:
    """The slopes of φ with every total weighted evenly, but for the extra weight on the best ones.

    That weight is the only reason to play a long shot. An agent that starts without it unlearns the bets that
    it needs later.
    """
    least_from_here_up = np.minimum.accumulate(slopes[::-1])[::-1]
    return np.maximum(least_from_here_up, 1)


_SAVED = (
    "steps",
    "warm_up",
    "_totals",
    "_episodes",
    "_due",
    "_largest_scale",
    "_knots",
    "_payoffs",
    "_end_slopes",
)
