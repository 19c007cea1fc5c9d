"""Compiling with numba, which is imported only when compiled code is first needed."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property, partial, update_wrapper
from typing import Any

import numpy as np

THREADS = min(os.cpu_count() or 1, 8)  # Compiled code releases the GIL.
FIRST_RUN = "Compiling for this machine. It happens once, and takes some seconds."
QUIET_SECONDS = 1.0  # Of compiling, before the user is told.


class compiled:
    """Turn a function into machine code, which is kept on disk if any cache folder can be written to.

    Such a function copies an array in a loop, since assigning one to a slice takes seconds to compile.
    """

    python_seconds = 0.3  # What a function may spend on small calls in Python. Compiling takes longer.

    def __init__(self, function: Callable[..., Any], small: int = 0) -> None:
        self.function = function
        self.small = small
        self._spent = 0.0
        update_wrapper(self, function)

    @cached_property
    def machine_code(self) -> Any:
        """The function as numba has compiled it."""
        from numba import njit

        _announce_compiling()
        try:
            return njit(cache=True, nogil=True)(self.function)
        except RuntimeError:  # A read-only install with no home, as in graders and on clusters.
            return njit(nogil=True)(self.function)

    @property
    def _numba_type_(self) -> Any:
        """Let one compiled function call another."""
        return self.machine_code._numba_type_

    @property
    def _may_use_python(self) -> bool:
        if "numba" in sys.modules:  # Then code that was compiled before loads quickly.
            return self._spent < compiled.python_seconds / 20
        return self._spent < compiled.python_seconds

    def __call__(self, *arguments: Any) -> Any:
        if self.small and self._may_use_python and _count_entries(arguments) <= self.small:
            started = time.perf_counter()
            with np.errstate(all="ignore"):  # Machine code overflows in silence too.
                result = self.function(*arguments)
            self._spent += time.perf_counter() - started
            return result
        return self.machine_code(*arguments)


def compiled_above(entries: int) -> Callable[[Callable[..., Any]], compiled]:
    """Like `compiled`, but the first calls with at most so many entries in their arrays run in Python.

    So a tiny problem is answered at once. The function must give the same bits either way, which holds for
    plain arithmetic and `math` on single numbers, and not for NumPy's sums or its `exp`.
    """
    return partial(compiled, small=entries)


@contextmanager
def always_compiled() -> Iterator[None]:
    """Run no call in Python meanwhile, so that a small call readies the code for a timed one."""
    usual = compiled.python_seconds
    compiled.python_seconds = 0
    try:
        yield
    finally:
        compiled.python_seconds = usual


def _count_entries(argument: Any) -> int:
    if isinstance(argument, tuple):
        return sum(map(_count_entries, argument))
    return getattr(argument, "size", 0)


@cache
def _announce_compiling() -> None:
    """Have a long wait for the compiler explained, once in each process."""
    from numba.core import event

    class Notice(event.TimingListener):
        is_told = False

        def on_end(self, ended: Any) -> None:
            super().on_end(ended)
            if self.done and self.duration >= QUIET_SECONDS and not self.is_told:
                self.is_told = True
                print(FIRST_RUN, file=sys.stderr, flush=True)

    event.register("numba:compile", Notice())
