"""Distributions of any amounts of money."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType

import numpy as np

from casino_env.common.arrays import Array, mend_rounding
from casino_env.common.checks import CasinoError, shown
from casino_env.distributions.distribution import MAX_WEALTH, TOLERANCE, Distribution, real_numbers


class Lottery:
    """A finite distribution of any amounts of money. It can be valued, but not embedded.

    Args:
        outcomes: Pairs of an amount and its probability, or a dict of them. The amounts need not be whole. If
            one comes twice, its probabilities are added.

    Raises:
        CasinoError: If an amount is not a number, or the probabilities do not sum to 1.

    Example:
        >>> Lottery([(-1, 0.5), (2.5, 0.5)]).mean
        0.75
    """

    gain_tail = loss_tail = None
    is_finite = True
    assumptions: Mapping[str, str] = MappingProxyType({})  # How it was read, if it came from a file.

    def __init__(self, outcomes: Mapping[float, float] | Iterable[tuple[float, float]]) -> None:
        try:
            amounts, probabilities = zip(
                *(outcomes.items() if isinstance(outcomes, Mapping) else outcomes), strict=True
            )
        except (TypeError, ValueError):
            raise CasinoError(f"a lottery lists (amount, probability) pairs; got {shown(outcomes)}") from None
        wealth = real_numbers("amount", amounts)
        masses = mend_rounding(real_numbers("probability", probabilities))
        if not (np.abs(wealth) <= MAX_WEALTH).all():
            raise CasinoError(f"an amount is not a number within ±{MAX_WEALTH:.0e}; use a larger unit")
        if not (masses.min() >= 0 and abs(masses.sum() - 1) <= TOLERANCE):
            raise CasinoError(
                f"the probabilities sum to {masses.sum():.12g}; use ones from 0 to 1 that sum to 1"
            )
        self._amounts, places = np.unique(wealth, return_inverse=True)
        self._masses = np.bincount(places, masses) / masses.sum()

    def atoms(self) -> tuple[Array, Array]:
        """List the outcomes.

        Returns:
            The amounts in rising order, and their probabilities.
        """
        return self._amounts.copy(), self._masses.copy()

    def to_dict(self, reach: int = 100) -> dict[float, float]:
        """Convert the lottery to plain data.

        Args:
            reach: It is ignored, since a lottery has no infinite tail.

        Returns:
            The probability of each amount.
        """
        return dict(zip(self._amounts.tolist(), self._masses.tolist(), strict=True))

    @property
    def mean(self) -> float:
        """The mean amount."""
        return float(self._amounts @ self._masses)

    def __repr__(self) -> str:
        return f"Lottery({self.to_dict()})"


def distribution_of(outcomes: Array, masses: Array) -> Distribution | Lottery:
    """Return a `Distribution` if all the outcomes are whole numbers."""
    if (outcomes == outcomes.round()).all() and np.abs(outcomes).max() <= MAX_WEALTH:
        return Distribution.from_arrays(outcomes, masses)
    return Lottery(zip(outcomes[masses > 0].tolist(), masses[masses > 0].tolist(), strict=True))


def distances(law: Distribution | Lottery, other: Distribution | Lottery) -> dict[str, float]:
    """Return the total variation distance and the Wasserstein distance."""
    if isinstance(law, Distribution) and isinstance(other, Distribution):
        return {"total_variation": law.total_variation(other), "wasserstein": law.wasserstein(other)}
    (own_points, own), (other_points, theirs) = law.atoms(), other.atoms()
    points, places = np.unique(np.append(own_points, other_points), return_inverse=True)
    difference = np.bincount(places, np.append(own, -theirs))
    return {name: float(size) for name, size in sizes_of(difference, points).items()}


def sizes_of(differences: Array, points: Array) -> dict[str, Array]:
    """Return those distances, from the differences in probability at the rising `points`, along the last
    axis.
    """
    return {
        "total_variation": np.abs(differences).sum(axis=-1) / 2,
        "wasserstein": np.abs(differences.cumsum(axis=-1))[..., :-1] @ np.diff(points),
    }
