"""The global random generators of Python, NumPy and torch, from which other people's code draws."""

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from casino_env.common.loaded import loaded
from casino_env.common.seeding import stream

GLOBAL_GENERATORS = threading.RLock()  # Two users in one process would draw each other's numbers.


def global_states() -> tuple[Any, Any, Any]:
    torch = loaded("torch")
    numpy_state = np.random.get_state()  # noqa: NPY002
    return random.getstate(), numpy_state, torch and torch.get_rng_state().numpy()


@contextmanager
def seeded_globals(seed: int | None) -> Iterator[None]:
    """Seed all three, and put them back afterwards, so that a training run goes on undisturbed."""
    torch = loaded("torch")
    python_seed, numpy_seed, torch_seed = stream(seed, "globals").integers(2**32, size=3).tolist()
    with GLOBAL_GENERATORS:
        python_state, numpy_state, torch_state = global_states()
        random.seed(python_seed)
        np.random.seed(numpy_seed)  # noqa: NPY002
        if torch:
            torch.default_generator.manual_seed(torch_seed)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002
            if torch:
                torch.set_rng_state(torch.from_numpy(torch_state))
