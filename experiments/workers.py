"""Calls made here, on local cores or on a Dask cluster. A call that fails takes no other with it."""

import pickle
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle

from casino_env.common.checks import CasinoError, describe

Call = Callable[[Callable[[float, str], None]], Any]  # Takes a function to tell its share done and status.
Watch = Callable[[int, float, str], None]  # Takes a call's number, its share done and its status.
CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Crash:
    cause: str


def run_all(
    calls: Sequence[Call], jobs: int, scheduler: str | None, watch: Watch
) -> Iterator[tuple[int, Any]]:
    """Each call's number with its result or a `Crash`, as they finish."""
    if scheduler:
        yield from _on_dask(calls, scheduler)
    elif jobs == 1 or len(calls) <= 1:
        for number, call in enumerate(calls):
            yield number, _attempt(partial(call, partial(watch, number)))
    else:
        with _mailbox(watch) as mailbox:
            yield from _on_cores(calls, min(jobs, len(calls)), mailbox)


def _attempt(action: Callable[[], Any]) -> Any:
    try:
        with redirect_stdout(sys.stderr):  # Standard output may be a JSON document.
            return action()
    except (Exception, SystemExit) as error:
        return Crash(describe(error))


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


def _on_cores(calls: Sequence[Call], jobs: int, mailbox: Path) -> Iterator[tuple[int, Any]]:
    from joblib import Parallel, delayed
    from joblib.externals.loky import BrokenProcessPool

    left = dict(enumerate(calls))
    suspects = 0
    while left:
        # A worker that dies takes the pool with it, so the calls that were under way go one by one.
        batch = list(left)[:1] if suspects else list(left)
        pool = Parallel(jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        try:
            for number, result in pool(delayed(_remotely)(n, left[n], mailbox) for n in batch):
                del left[number]
                yield number, _attempt(partial(pickle.loads, result))
        except (BrokenProcessPool, pickle.PicklingError) as error:
            if suspects:
                del left[batch[0]]
                died = isinstance(error, BrokenProcessPool)
                yield batch[0], Crash("its process died, perhaps for lack of memory" if died else str(error))
            else:
                suspects = 2 * jobs + 1
        suspects = max(suspects - 1, 0)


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
