"""Random streams that never coincide with an env's."""

import zlib
from typing import Any

import numpy as np

from casino_env.common.checks import CasinoError, whole

MAX_SEED = 2**128


def stream(seed: int | None, purpose: str, *index: int) -> np.random.Generator:
    """Return the generator for one purpose.

    `env.reset(seed=k)` draws from `default_rng(k)`. A policy that drew its random choices from the same
    stream would foresee the bets.
    """
    entropy = None
    if seed is not None:
        entropy = whole("seed", seed, 0, MAX_SEED)
    key = (zlib.crc32(purpose.encode()), *index)
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=key))


def merge_seeds(seed: Any, num_envs: int) -> int | None:
    """Return the one seed of a vector env, which may be given a seed for each sub-environment."""
    if not isinstance(seed, (list, tuple)) and not np.ndim(seed):
        if seed is None:
            return None
        return whole("seed", seed, 0, MAX_SEED)
    if len(seed) != num_envs:
        raise CasinoError(f"got {len(seed)} seeds for {num_envs} envs; give one, or one for each")
    given = [whole("seed", one, 0, MAX_SEED) for one in seed if one is not None]
    if not given:
        return None
    return int(np.random.SeedSequence(given).generate_state(1, np.uint64)[0])
