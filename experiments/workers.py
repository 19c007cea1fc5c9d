"""Calls made here, on local cores or on a Dask cluster. A call that fails takes no other with it."""

import math
import os
import pickle
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle

from casino_env.common.checks import CasinoError, describe

Call = Callable[[Callable[[float, str], None]], Any]  # Takes a function to tell its share done and status.
Watch = Callable[[int, float, str], None]  # Takes a call's number, its share done and its status.
CONNECT_SECONDS, POLL_SECONDS, IDLE_SECONDS = 10, 0.2, 300
SAFE_PATH, SET_BY_US = "PYTHONSAFEPATH", "casino-env"  # Any text switches it on.
_IDLE: list[Any] = []  # Workers that are kept for the next calls, since starting one takes seconds.


@dataclass(frozen=True)
class Crash:
    cause: str
    kind: str = ""  # The name of the error's class, if there was an error.


def run_all(
    calls: Sequence[Call], jobs: int, scheduler: str | None, watch: Watch, time_limit: float | None = None
) -> Iterator[tuple[int, Any]]:
    """Each call's number with its result or a `Crash`, as they finish.

    With a `time_limit` in seconds, even a single job runs in a process of its own, which can be ended.
    """
    if scheduler:
        yield from _on_dask(calls, scheduler)
    elif not calls or (time_limit is None and (jobs == 1 or len(calls) == 1)):
        for number, call in enumerate(calls):
            yield number, _attempt(partial(call, partial(watch, number)))
    else:
        with _mailbox(watch) as mailbox:
            yield from _on_cores(calls, min(jobs, len(calls)), mailbox, time_limit)


def _attempt(action: Callable[[], Any]) -> Any:
    try:
        with redirect_stdout(sys.stderr):  # Standard output may be a JSON document.
            return action()
    except (Exception, SystemExit) as error:
        return Crash(describe(error), type(error).__name__)


def _remotely(number: int, call: Call, mailbox: Path | None) -> tuple[int, bytes]:
    """The result is pickled here, so that one that cannot be is this call's failure and not the pool's."""

    def tell(share: float, status: str) -> None:
        if mailbox:
            (mailbox / str(number)).write_text(f"{share} {status}", "utf-8")

    result = _attempt(lambda: cloudpickle.dumps(call(tell)))
    if mailbox:
        (mailbox / str(number)).unlink(missing_ok=True)
    return number, pickle.dumps(result) if isinstance(result, Crash) else result


@contextmanager
def _mailbox(watch: Watch) -> Iterator[Path]:
    """A folder in which each call under way keeps its progress, which a thread passes on to `watch`."""
    closing = threading.Event()

    def relay(folder: Path) -> None:
        while not closing.wait(0.2):
            for file in folder.iterdir():
                with suppress(OSError, ValueError):  # It is being written, or the call has just ended.
                    share, status = file.read_text("utf-8").split(" ", 1)
                    watch(int(file.name), float(share), status)

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        thread = threading.Thread(target=relay, args=(Path(folder),), daemon=True)
        thread.start()
        try:
            yield Path(folder)
        finally:
            closing.set()
            thread.join()


def _on_cores(
    calls: Sequence[Call], jobs: int, mailbox: Path, time_limit: float | None
) -> Iterator[tuple[int, Any]]:
    """Each worker is a pool of one process, so ending it costs no other call."""
    from joblib.externals.loky import BrokenProcessPool

    waiting = deque(enumerate(calls))
    running: dict[Future[Any], tuple[int, Any, float]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < jobs:
                number, call = waiting.popleft()
                try:
                    with safe_starts():
                        worker = _IDLE.pop() if _IDLE else _new_worker()
                        future = worker.submit(_in_folder, Path.cwd(), sys.path, number, call, mailbox)
                except BrokenProcessPool:  # It died while it was idle.
                    waiting.appendleft((number, call))
                    continue
                running[future] = number, worker, math.inf
            wait(running, POLL_SECONDS, FIRST_COMPLETED)
            for future, (number, worker, end) in list(running.items()):
                if end == math.inf and time_limit and (mailbox / str(number)).exists():
                    running[future] = number, worker, time.monotonic() + time_limit  # Imports did not count.
                if future.done() or time.monotonic() > end:
                    del running[future]
                    (mailbox / str(number)).unlink(missing_ok=True)
                    yield number, _result_of(future, worker, time_limit)
    finally:
        for _, worker, _ in running.values():
            worker.shutdown(kill_workers=True)


@contextmanager
def safe_starts() -> Iterator[None]:
    """A process that starts meanwhile does not take a file here, such as copy.py, for Python's own module."""
    if os.environ.get(SAFE_PATH):
        yield
        return
    os.environ[SAFE_PATH] = SET_BY_US
    try:
        yield
    finally:
        del os.environ[SAFE_PATH]


def _new_worker() -> Any:
    from joblib.externals.loky import ProcessPoolExecutor

    threads = {
        name: os.environ.get(name, "1")
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
    }
    return ProcessPoolExecutor(1, timeout=IDLE_SECONDS, env=threads)


def _in_folder(
    folder: Path, import_path: list[str], number: int, call: Call, mailbox: Path
) -> tuple[int, bytes]:
    """A worker outlives one study, and the next may be elsewhere."""
    os.chdir(folder)
    if os.environ.get(SAFE_PATH) == SET_BY_US:  # A learner's own scripts import as they usually do.
        del os.environ[SAFE_PATH]
    sys.path += [place for place in import_path if place not in sys.path]
    (mailbox / str(number)).write_text("0 started", "utf-8")
    return _remotely(number, call, mailbox)


def _result_of(future: Future[Any], worker: Any, time_limit: float | None) -> Any:
    if future.done() and not future.exception():
        _IDLE.append(worker)
        return _attempt(partial(pickle.loads, future.result()[1]))
    cause = (
        f"it passed the time limit of {time_limit or 0:g} s for a run; raise --time-limit if it needs longer"
    )
    if future.done():
        is_unsent = isinstance(future.exception(), pickle.PicklingError)
        cause = (
            str(future.exception())
            if is_unsent
            else "its process died, by an exit or perhaps for lack of memory"
        )
    worker.shutdown(kill_workers=True)
    return Crash(cause)


def _on_dask(calls: Sequence[Call], scheduler: str) -> Iterator[tuple[int, Any]]:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise CasinoError("a scheduler needs Dask; install casino-env with its [dask] extra") from None
    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise CasinoError(
            f"no Dask scheduler answers at {scheduler} ({error}); start one or correct the address"
        ) from None
    with client:
        futures = {client.submit(_remotely, n, call, None, pure=False): n for n, call in enumerate(calls)}
        for future in as_completed(list(futures), loop=client.loop):
            yield futures.pop(future), _attempt(lambda: pickle.loads(future.result()[1]))  # noqa: B023
