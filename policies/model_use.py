"""Noticing that a learner used the model of its task, as `solve` and `evaluate` do."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event

_USED: ContextVar[Event] = ContextVar("used")


def note_model_use() -> None:
    """Tell whoever watches this thread that a model was used."""
    _USED.get(Event()).set()


@contextmanager
def watch_model_use() -> Iterator[Event]:
    """Yield an event that is set once this thread uses a model. An outer watcher is not told."""
    used = Event()
    token = _USED.set(used)
    try:
        yield used
    finally:
        _USED.reset(token)
