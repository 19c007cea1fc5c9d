"""Keeping copies of a user's wrappers from writing into her records.

A copy shares her globals, so whatever file it is handed may stay with her own wrapper. So in her process it
is stopped before it opens one for writing. The work is then done again in a fork, where writes go nowhere.
"""

import builtins
import io
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, NoReturn, ParamSpec, TypeVar

import cloudpickle

from casino_env import CasinoError
from casino_env.common.loaded import loaded

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_IS_WATCHING = ContextVar("is_watching", default=False)


class _Writes(BaseException):
    """No `except Exception` in a user's code may swallow it."""


@cache
def _watch() -> None:
    def stop_writes(event: str, arguments: tuple[Any, ...]) -> None:
        if (
            event == "open"
            and _IS_WATCHING.get()
            and _is_write(*arguments[:2])
            and arguments[0] != os.devnull
        ):
            raise _Writes(arguments[0])

    sys.addaudithook(stop_writes)


def _is_write(file: Any, mode: str | None) -> bool:
    return bool({*(mode or "")} & {*"wax+"}) and not isinstance(file, int)


@contextmanager
def watching_writes() -> Iterator[None]:
    """For a step of a copy, within a function that is `leaving_files_alone`."""
    _watch()
    token = _IS_WATCHING.set(True)
    try:
        yield
    finally:
        _IS_WATCHING.reset(token)


def leaving_files_alone(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @wraps(function)
    def guarded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            return function(*arguments, **keywords)
        except _Writes as attempt:
            answer = _in_a_fork(lambda: function(*arguments, **keywords)) if hasattr(os, "fork") else b""
            if not answer:
                raise CasinoError(
                    f"a wrapper writes to {attempt}, and scoring must not change that file; "
                    "pass the env without that wrapper as env="
                ) from None
        if isinstance(result := pickle.loads(answer), CasinoError):
            raise result
        return result

    return guarded


def _in_a_fork(work: Callable[[], Any]) -> bytes:
    """The pickled result or error. It is empty if the fork failed in any other way."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        _answer(work, writing)
    os.close(writing)
    with os.fdopen(reading, "rb") as pipe:
        answer = pipe.read()
    return b"" if os.waitpid(child, 0)[1] else answer


def _answer(work: Callable[[], Any], pipe: int) -> NoReturn:
    def opened(file: Any, mode: str = "r", *rest: Any, real: Any = open, **options: Any) -> Any:
        if _IS_WATCHING.get() and _is_write(file, mode):
            file, mode = os.devnull, mode.replace("x", "w")
        return real(file, mode, *rest, **options)

    try:
        builtins.open = io.open = opened  # This process ends with the work.
        if torch := loaded("torch"):
            torch.set_num_threads(1)  # A fork has none of its parent's threads.
        try:
            result = work()
        except CasinoError as error:
            result = error
        with os.fdopen(pipe, "wb") as file:
            cloudpickle.dump(result, file)
        os._exit(0)
    finally:
        os._exit(1)
