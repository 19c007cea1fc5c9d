"""A cache of results that can always be computed again, such as drawn tasks and their optima."""

import hashlib
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

from platformdirs import user_cache_dir

from experiments.files.output import write_file

Result = TypeVar("Result")


@cache
def _release() -> str:
    return version("casino-env")


def cache_folder() -> Path:
    """Return this release's folder in the user's cache, or in the one that CASINO_CACHE names."""
    folder = os.environ.get("CASINO_CACHE") or user_cache_dir("casino-env", appauthor=False)
    return Path(folder) / _release()


def _path(key: object) -> Path:
    return cache_folder() / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.pkl"


def is_cached(key: object) -> bool:
    with suppress(OSError, RuntimeError):
        return _path(key).is_file()
    return False


def cached(key: object, compute: Callable[[], Result]) -> Result:
    """`key` is plain data. A missing, damaged or unwritable cache only costs time."""
    with suppress(Exception):
        return pickle.loads(_path(key).read_bytes())
    result = compute()
    with suppress(OSError, RuntimeError):
        write_file(_path(key), pickle.dumps(result), replace=True)
    return result
