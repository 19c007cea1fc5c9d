"""Compiling with numba, which is imported only when compiled code is first called."""

import os
from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any

THREADS = min(os.cpu_count() or 1, 8)  # Compiled code releases the GIL.


class compiled:
    """Turn a function into machine code, which is kept on disk if any cache folder can be written to."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        update_wrapper(self, function)

    @cached_property
    def machine_code(self) -> Any:
        """The function as numba has compiled it."""
        from numba import njit

        try:
            return njit(cache=True, nogil=True)(self.function)
        except RuntimeError:  # A read-only install with no home, as in graders and on clusters.
            return njit(nogil=True)(self.function)

    @property
    def _numba_type_(self) -> Any:
        """Let one compiled function call another."""
        return self.machine_code._numba_type_

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.machine_code(*arguments, **keywords)
