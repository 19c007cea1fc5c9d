"""How long work reports to whoever shows a progress bar."""

from collections.abc import Callable

Progress = Callable[[float, str], object]  # Takes the share done and a status line.


def ignore(share: float, status: str) -> None:
    """The `Progress` of work that nobody watches."""
