"""How long work reports to whoever shows a progress bar."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[float, str], object]  # Takes the share done and a status line.
QUIET_SECONDS, REDRAW_SECONDS = 2.0, 0.2


def ignore(share: float, status: str) -> None:
    """The `Progress` of work that nobody watches."""


@contextmanager
def on_terminal(label: str) -> Iterator[Progress]:
    """One line on standard error, if that is a terminal and the work lasts. It is erased at the end."""
    next_time, width = time.monotonic() + QUIET_SECONDS, 0

    def draw(share: float, status: str) -> None:
        nonlocal next_time, width
        if time.monotonic() >= next_time:
            line = f"{label}: {share:.0%}, {status}".ljust(width)
            next_time, width = time.monotonic() + REDRAW_SECONDS, len(line)
            print(f"\r{line}", end="", file=sys.stderr, flush=True)

    try:
        yield draw if sys.stderr and sys.stderr.isatty() else ignore
    finally:
        if width:
            print(f"\r{' ' * width}\r", end="", file=sys.stderr, flush=True)
