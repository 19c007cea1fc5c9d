"""The randomised Markovian embedding (He, Hu, Obłój and Zhou, 2019, section 2)."""

import numpy as np
from numpy.typing import ArrayLike

from casino_env import Distribution
from casino_env.common.arrays import Array
from policies.base import MemorylessPolicy
from policies.embeddings.target import Target


class MarkovianCoin(MemorylessPolicy):
    """On every visit to wealth x, stop with probability μ(x) / (μ(x) + g(x)).

    μ is `law`, and g(x) the expected number of bets made from x.
    """

    def __init__(self, law: Distribution, seed: int | None = None, *, win_probability: float = 0.5) -> None:
        super().__init__(seed)
        self.law, self.target = law, Target(law, win_probability)

    def stop_probability(self, wealth: ArrayLike, time: ArrayLike = 0, peak: ArrayLike = 0) -> Array:
        return markovian_coins(self.target, np.asarray(wealth))

    def __repr__(self) -> str:
        return f"MarkovianCoin({self.law})"


def markovian_coins(target: Target, wealth: Array) -> Array:
    """μ(x) / (μ(x) + g(x)) at each `wealth`, in its shape; 1 where she never is."""
    mass = target.law.probability(wealth)
    arrivals = mass + target.visits(wealth)
    return np.divide(mass, arrivals, out=np.ones(np.shape(wealth)), where=arrivals > 0)
