"""The randomised Markovian embedding (He, Hu, Obłój and Zhou, 2019, section 2)."""

import numpy as np
from numpy.typing import ArrayLike

from casino_env import Distribution
from casino_env.common.arrays import Array
from policies.embeddings.target import Target
from policies.tables.base import MemorylessPolicy


class MarkovianCoin(MemorylessPolicy):
    """The Markovian coin: an embedding whose stop probability depends only on the wealth.

    On every visit to wealth x, it stops with probability μ(x) / (μ(x) + g(x)). Here μ is the target
    distribution, and g(x) is the expected number of bets made from x (He, Hu, Obłój and Zhou, 2019).

    Args:
        law: The distribution μ that the exit wealth should have. With fair bets its mean must be 0.
        seed: Seeds the rule's random choices.
        win_probability: The probability of winning a bet.

    Raises:
        CasinoError: If no strategy can end with this distribution.

    Example:
        >>> rule = MarkovianCoin(Distribution({-1: 0.25, 0: 0.5, 1: 0.25}))
        >>> rule.stop_probability([-1, 0, 1]).tolist()
        [1.0, 0.5, 1.0]
    """

    def __init__(self, law: Distribution, seed: int | None = None, *, win_probability: float = 0.5) -> None:
        super().__init__(seed)
        self.law, self.target = law, Target(law, win_probability)

    def stop_probability(self, wealth: ArrayLike, time: ArrayLike = 0, peak: ArrayLike = 0) -> Array:
        return markovian_coins(self.target, np.asarray(wealth))

    def __repr__(self) -> str:
        return f"MarkovianCoin({self.law})"


def markovian_coins(target: Target, wealth: Array) -> Array:
    """μ(x) / (μ(x) + g(x)) at each `wealth`, in its shape. It is 1 where play never arrives."""
    mass = target.law.probability(wealth)
    arrivals = mass + target.visits(wealth)
    return np.divide(mass, arrivals, out=np.ones(np.shape(wealth)), where=arrivals > 0)
