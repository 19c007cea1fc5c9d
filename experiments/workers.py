"""Calls made here, on local cores or on a Dask cluster. A call that fails takes no other with it."""

import multiprocessing
import os
import pickle
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

import cloudpickle
from joblib.externals.loky.backend.context import LokyContext
from joblib.externals.loky.backend.process import LokyProcess
from pebble import ProcessPool

from casino_env.common.checks import CasinoError, describe

Call = Callable[[Callable[[float, str], None]], Any]  # Takes a function to tell its share done and status.
Watch = Callable[[int, float, str], None]  # Takes a call's number, its share done and its status.
CONNECT_SECONDS = 10
POLL_SECONDS = 0.2
SAFE_PATH = "PYTHONSAFEPATH"
SET_BY_US = "casino-env"  # Any text switches a safe path on.
THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_reports: Any = None  # In a worker, the pipe through which it tells its progress.


@dataclass(frozen=True)
class Crash:
    """Why a call gave no result."""

    cause: str
    kind: str = ""  # The name of the error's class, if there was an error.


class _Worker(LokyProcess):
    @property
    def exitcode(self) -> int | None:
        """It is never 0, or the pool would wait for ever for a call that ended its process with 0."""
        code = super().exitcode
        return 1 if code == 0 else code


def run_all(
    calls: Sequence[Call], jobs: int, scheduler: str | None, watch: Watch, time_limit: float | None = None
) -> Iterator[tuple[int, Any]]:
    """Yield each call's number with its result or a `Crash`, as they finish.

    With a `time_limit` in seconds, even a single job runs in a process of its own, which can be ended.
    """
    if not calls:
        return
    if scheduler:
        yield from _run_on_dask(calls, scheduler)
    elif time_limit is None and min(jobs, len(calls)) == 1:
        for number, call in enumerate(calls):
            yield number, _attempt(partial(call, partial(watch, number)))
    else:
        yield from _run_on_cores(calls, min(jobs, len(calls)), watch, time_limit)


def _attempt(action: Callable[[], Any]) -> Any:
    try:
        with redirect_stdout(sys.stderr):  # Standard output may be a JSON document.
            return action()
    except (Exception, SystemExit) as error:
        return Crash(describe(error), type(error).__name__)


def _run_on_cores(
    calls: Sequence[Call], jobs: int, watch: Watch, time_limit: float | None
) -> Iterator[tuple[int, Any]]:
    waiting = deque(enumerate(calls))
    running: dict[Future[bytes], int] = {}
    with _open_pool(jobs) as (pool, reports):

        def submit(number: int, call: Call) -> Future[bytes]:
            return pool.schedule(_work, (number, cloudpickle.dumps(call)), timeout=time_limit)

        while waiting or running:
            if waiting and len(running) < jobs:
                number, call = waiting.popleft()
                future = _attempt(partial(submit, number, call))
                if isinstance(future, Crash):
                    yield number, future
                else:
                    running[future] = number
                continue
            finished, _ = wait(running, POLL_SECONDS, FIRST_COMPLETED)
            while reports.poll():
                watch(*reports.recv())
            for future in finished:
                yield running.pop(future), _fetch_result(future, time_limit)


@contextmanager
def _open_pool(jobs: int) -> Iterator[tuple[Any, Any]]:
    """Yield a pool that survives a crash or a hang, and the pipe through which its workers report."""
    context = LokyContext()  # Unlike "spawn", it does not run the user's script again.
    threads = {name: os.environ.get(name, "1") for name in THREAD_COUNTS}
    context.Process = partial(_Worker, env=threads)
    reports, writer = context.Pipe(duplex=False)
    with safe_starts(), reports, writer:
        pool = ProcessPool(jobs, initializer=_start_worker, initargs=[writer], context=context)
        try:
            yield pool, reports
        finally:
            pool.stop()
            pool.join()


@contextmanager
def safe_starts() -> Iterator[None]:
    """Keep a process that starts meanwhile from taking a file here, such as copy.py, for Python's own."""
    if os.environ.get(SAFE_PATH):
        yield
        return
    os.environ[SAFE_PATH] = SET_BY_US
    try:
        yield
    finally:
        del os.environ[SAFE_PATH]


def _start_worker(reports: Any) -> None:
    global _reports
    _reports = reports
    if os.environ.get(SAFE_PATH) == SET_BY_US:  # A learner's own scripts import as they usually do.
        del os.environ[SAFE_PATH]
    import_module("experiments.studies.pipeline")  # Imports must not count against a time limit.


def _work(number: int, pickled_call: bytes) -> bytes:
    """Make one call. Pickling happens here, so that its errors are this call's and not the pool's."""

    def tell(share: float, status: str) -> None:
        _reports.send((number, share, status))

    result = _attempt(lambda: cloudpickle.dumps(pickle.loads(pickled_call)(tell)))
    if isinstance(result, Crash):
        return pickle.dumps(result)
    return result


def _fetch_result(future: Future[bytes], time_limit: float | None) -> Any:
    error = future.exception()
    if error is None:
        return _attempt(partial(pickle.loads, future.result()))
    if isinstance(error, TimeoutError):
        return Crash(
            f"it passed the time limit of {time_limit:g} s for a run; raise --time-limit if it needs longer"
        )
    return Crash("its process died, by an exit or perhaps for lack of memory")


def _run_on_dask(calls: Sequence[Call], scheduler: str) -> Iterator[tuple[int, Any]]:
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
        numbers = {}
        for number, call in enumerate(calls):
            numbers[client.submit(_work_for_dask, call, pure=False)] = number
        for future in as_completed(list(numbers), loop=client.loop):
            pickled = _attempt(future.result)
            if isinstance(pickled, Crash):
                yield numbers.pop(future), pickled
            else:
                yield numbers.pop(future), _attempt(partial(pickle.loads, pickled))


def _work_for_dask(call: Call) -> bytes:
    """Make a call in a process of its own.

    The threads of a Dask worker share the global random generators, and a crash would end them all.
    """
    multiprocessing.current_process().daemon = False  # Dask's workers are daemons, which may start nothing.
    [(_, result)] = _run_on_cores([call], 1, lambda *report: None, None)
    return cloudpickle.dumps(result)
