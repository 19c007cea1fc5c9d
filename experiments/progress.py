"""Progress bars on standard error; in a log or a notebook, a line every few seconds."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import rich.progress
from rich.console import Console
from rich.progress import BarColumn, TextColumn, TimeElapsedColumn

Advance = Callable[[float, str], None]  # Takes the share done and a status.
LOG_SECONDS = 5


@contextmanager
def progress_bars(show: bool = True) -> Iterator[Callable[[str, float, str], None]]:
    """Yields a function of a label, the share done and a status. Each label has a bar until it is done."""
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    if not (show and console.is_terminal and not console.is_jupyter):
        logged: dict[str, float] = {}

        def log(label: str, share: float, status: str) -> None:
            now = time.monotonic()
            if show and now - logged.setdefault(label, now) >= LOG_SECONDS:
                logged[label] = now
                console.print(f"{label}: {min(share, 1):.0%} {status}")

        yield log
        return
    name = TextColumn("{task.description}", markup=False)
    remark = TextColumn("{task.fields[status]}", markup=False)
    columns = name, BarColumn(20), TextColumn("{task.percentage:3.0f}%"), TimeElapsedColumn(), remark
    with rich.progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as display:
        bars = {}

        def draw(label: str, share: float, status: str) -> None:
            if label not in bars:
                bars[label] = display.add_task(label, total=1, status="")
            display.update(bars[label], completed=share, status=status)
            if share >= 1:
                display.remove_task(bars.pop(label))

        yield draw


@contextmanager
def progress_bar(label: str, show: bool = True) -> Iterator[Advance]:
    with progress_bars(show) as advance:
        advance(label, 0, "")
        yield partial(advance, label)
