"""Random streams that never coincide with an env's."""

import zlib

import numpy as np

from casino_env.common.checks import whole


def stream(seed: int | None, purpose: str, *index: int) -> np.random.Generator:
    """The generator for one purpose.

    `env.reset(seed=k)` draws from `default_rng(k)`. A policy that drew its random choices from the same
    stream would foresee the bets.
    """
    entropy = None if seed is None else whole("seed", seed, 0)
    key = (zlib.crc32(purpose.encode()), *index)
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=key))
