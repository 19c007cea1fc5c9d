"""Keeping the copy of a user's wrapper from writing into her records."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from casino_env import CasinoError

_FORBIDS_WRITES = ContextVar("forbids_writes", default=False)


class _Write(BaseException):
    """No `except Exception` in a user's code may swallow it."""


@contextmanager
def forbid_writes() -> Iterator[None]:
    """Refuse code that opens a file for writing meanwhile, before it has changed that file."""
    _listen_to_open()
    token = _FORBIDS_WRITES.set(True)
    try:
        yield
    except _Write as file:
        raise CasinoError(
            f"a wrapper writes to {file}, and scoring must not change that file; "
            "pass the env without that wrapper as env="
        ) from None
    finally:
        _FORBIDS_WRITES.reset(token)


@cache
def _listen_to_open() -> None:
    def stop_write(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _FORBIDS_WRITES.get():
            file, mode, _ = arguments
            if {*(mode or "")} & {*"wax+"} and file != os.devnull and not isinstance(file, int):
                raise _Write(file)

    sys.addaudithook(stop_write)
