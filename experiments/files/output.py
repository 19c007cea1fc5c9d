"""Writing: whole files or none, and never over something that was there."""

import csv
import io
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from casino_env import CasinoError
from experiments.files.text import FORMAT_VERSION


def check_new(*paths: Path | None) -> None:
    for path in paths:
        if path and os.path.lexists(path):
            raise CasinoError(f"{path} already exists; move it away or choose another name")


def fresh_folder(name: str) -> Path:
    """Make the first of name, name-2, name-3, … that is free."""
    number = 1
    while True:
        try:
            folder = Path(name if number == 1 else f"{name}-{number}")
            folder.mkdir()
            return folder
        except FileExistsError:
            number += 1


def new_folder(out: str | Path, names: Iterable[str]) -> Path:
    """Return the folder `out`, made if need be, which must hold none of `names`."""
    folder = Path(out)
    if folder.is_file():
        raise CasinoError(f"{folder} is a file; give a folder for the output")
    for name in names:
        if os.path.lexists(folder / name):
            raise CasinoError(
                f"{folder / name} already exists, perhaps from another run; choose another folder with --out"
            )
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise CasinoError(f"{folder} cannot be written to; choose another folder")
    return folder


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Keep other processes from working in `folder` meanwhile. The system lifts the claim if this one dies.

    Some file systems have no locks. Work goes on there, since each file is still written whole or not at all.
    """
    trial_file = folder / f".trial-{os.getpid()}"
    trial = _lock(trial_file)
    if trial is None:
        _remove(trial_file)
        yield
        return
    trial.close()
    held = _lock(folder / ".in-use")
    if held is None:
        raise CasinoError(f"another run is writing to {folder}; wait for it, or choose another folder")
    with held:
        yield


def _lock(path: Path) -> ExitStack | None:
    """Return what holds a lock on this file and removes it at the end, or None if no lock is to be had."""
    from filelock import FileLock

    held = ExitStack()
    try:
        held.enter_context(FileLock(path).acquire(blocking=False))
    except (OSError, NotImplementedError):
        return None
    held.callback(_remove, path)
    return held


def _remove(path: Path) -> None:
    with suppress(OSError):  # Windows keeps an open file.
        path.unlink()


@contextmanager
def all_or_none(folder: Path, names: Iterable[str]) -> Iterator[Path]:
    """Yield a hidden folder, whose files move into `folder` once all are written.

    So work that fails or is interrupted can be retried. `folder` must hold none of `names` yet.
    """
    new_folder(folder, names)
    with TemporaryDirectory(prefix=".partial-", dir=folder) as draft:
        try:
            yield Path(draft)
        except OSError as error:
            name = str(error.filename or folder).replace(draft, str(folder))
            raise OSError(error.errno, error.strerror, name) from None
        for path in Path(draft).iterdir():
            path.replace(folder / path.name)


def write_file(path: Path, content: str | bytes, replace: bool = False) -> None:
    if not replace:
        check_new(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode(errors="replace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def to_json(document: Mapping[str, Any]) -> str:
    """Strict JSON with the format's version. A number that is not finite becomes null."""
    return (
        json.dumps(_strict({"format_version": FORMAT_VERSION, **document}), indent=1, allow_nan=False) + "\n"
    )


def write_json(path: Path, document: Mapping[str, Any], replace: bool = False) -> None:
    write_file(path, to_json(document), replace)


def write_csv(
    path: Path,
    header: Sequence[str],
    rows: Iterable[Iterable[Any]],
    replace: bool = False,
    version: int | None = FORMAT_VERSION,
    delimiter: str = ",",
) -> None:
    """Adds any version. Text that a spreadsheet would run as a formula gets an apostrophe."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=delimiter)
    count = int(version is not None)
    writer.writerow([*map(_inert, header), *["format_version"] * count])
    writer.writerows([*map(_inert, row), *[version] * count] for row in rows)
    text = buffer.getvalue()
    mark = "" if text.isascii() else "\ufeff"  # Excel needs it to see UTF-8.
    write_file(path, mark + text, replace)


def write_records(path: Path, records: Sequence[Mapping[str, Any]], replace: bool = False) -> None:
    header = list(dict.fromkeys(key for record in records for key in record))
    write_csv(path, header, (map(record.get, header) for record in records), replace)


def slug(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "-", text).strip("-")[:40] or "unnamed"


def _inert(cell: Any) -> Any:
    if not isinstance(cell, str) or cell == "-":
        return cell
    # Where semicolons or tabs separate columns, a cell starts after those too.
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])", r"\1'", cell)


def _strict(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [*map(_strict, value)]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
