"""Tables and progress bars. Users' text is never read as markup."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

Advance = Callable[[float, str], None]  # Takes the share done and a status.
LOG_SECONDS = 5


def text_table(header: Sequence[str], rows: Iterable[Sequence[Any]], left: int = 1) -> str:
    """The first `left` columns are aligned left. No figure is wrapped or cut, however narrow the screen."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for at, name in enumerate(header):
        table.add_column(Text(name), justify="left" if at < left else "right")
    for row in rows:
        table.add_row(*(Text(str(cell)) for cell in row))
    console = Console(width=1000, color_system=None, force_jupyter=False)
    with console.capture() as captured:
        console.print(table)
    return "\n".join(line.rstrip() for line in captured.get().splitlines())


def figure(value: float | None, style: str = ".6g") -> str:
    if value is None:
        return "–"
    text = format(value, style)
    return text.lstrip("-") if not text.strip("-0.%") else text


@contextmanager
def progress_bar(label: str, show: bool = True) -> Iterator[Advance]:
    """A bar on standard error; in a log or a notebook, a line every few seconds."""
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    if show and console.is_terminal and not console.is_jupyter:
        name, status = (
            TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[status]}")
        )
        columns = name, BarColumn(20), TextColumn("{task.percentage:3.0f}%"), TimeElapsedColumn(), status
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=1, status="")
            yield lambda share, status: bar.update(task, completed=share, status=status)
        return
    last = time.monotonic()

    def log(share: float, status: str) -> None:
        nonlocal last
        if show and time.monotonic() - last >= LOG_SECONDS:
            last = time.monotonic()
            console.print(f"{label}: {min(share, 1):.0%} {status}")

    yield log
