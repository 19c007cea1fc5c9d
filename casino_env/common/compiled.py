"""Compiling with numba."""

import os
from collections.abc import Callable
from typing import Any

from numba import njit

THREADS = min(os.cpu_count() or 1, 8)  # Compiled code releases the GIL.


def compiled(function: Callable[..., Any]) -> Any:
    """The function as machine code, which is kept on disk if any cache folder can be written to."""
    try:
        return njit(cache=True, nogil=True)(function)
    except RuntimeError:  # A read-only install with no home, as in graders and on clusters.
        return njit(nogil=True)(function)
