"""Progress bars on standard error. A log or a notebook gets a line every few seconds instead."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

Progress = Callable[[float, str], object]  # Takes the share done and a status line.
QUIET_SECONDS = 1  # Quick work draws no bar.
LOG_SECONDS = 5


def ignore(share: float, status: str) -> None:
    """Report the progress of work that nobody watches."""


class Bars(ExitStack):
    """A bar for each label, until its work is done. They are erased at the end of the `with` block."""

    def __init__(self, show: bool = True) -> None:
        super().__init__()
        self._show = show
        self._is_terminal = bool(sys.stderr and sys.stderr.isatty())
        self._started = time.monotonic()
        self._logged: dict[str, float] = {}
        self._display: Any = None
        self._tasks: dict[str, Any] = {}

    def advance(self, label: str, share: float, status: str) -> None:
        """Show how far the work of this label has come."""
        if not self._show:
            return
        now = time.monotonic()
        if self._is_terminal:
            if now - self._started >= QUIET_SECONDS:
                self._draw(label, share, status)
        elif now - self._logged.setdefault(label, now) >= LOG_SECONDS:
            self._logged[label] = now
            print(f"{label}: {min(share, 1):.0%} {status}", file=sys.stderr, flush=True)

    def _draw(self, label: str, share: float, status: str) -> None:
        if self._display is None:
            self._display = self.enter_context(_make_display())
        if label not in self._tasks:
            self._tasks[label] = self._display.add_task(label, total=1, status="")
        self._display.update(self._tasks[label], completed=share, status=status)
        if share >= 1:
            self._display.remove_task(self._tasks.pop(label))


def _make_display() -> Any:
    from rich import console, progress

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(20),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[status]}", markup=False),
        console=console.Console(stderr=True, markup=False, highlight=False, emoji=False),
        transient=True,
        redirect_stdout=False,
    )


@contextmanager
def progress_bar(label: str, show: bool = True) -> Iterator[Progress]:
    """Yield the function that moves a single bar."""
    with Bars(show) as bars:
        bars.advance(label, 0, "")
        yield partial(bars.advance, label)
