"""Counting what a learner uses: the steps of every env that it makes, and any look at the model."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Self


@dataclass
class Meter:
    steps: int = 0
    used_model: bool = False

    def __deepcopy__(self, memo: object) -> Self:
        return self  # A copy of an env counts on the same meter.


RUNNING: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextmanager
def metered(meter: Meter | None) -> Iterator[None]:
    """Envs that are made meanwhile count on `meter`."""
    token = RUNNING.set(meter)
    try:
        yield
    finally:
        RUNNING.reset(token)


def note_model_use() -> None:
    if meter := RUNNING.get():
        meter.used_model = True
