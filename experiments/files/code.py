"""A function in a user's Python file."""

import importlib
import inspect
import re
import sys
import types
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from casino_env import CasinoError
from casino_env.common.checks import describe
from experiments.files.text import SMALL, read_text

_IMPORTED: dict[str, str] = {}  # The digest that each of the user's modules had when it was last imported.


def split_reference(text: str) -> tuple[Path, str | None] | None:
    """The file and the name in "file.py" or "file.py:name"."""
    found = re.fullmatch(r"(.+\.py)(?::(\w+))?", text)
    return (Path(found[1]), found[2]) if found else None


def add_to_import_path(path: Path) -> None:
    """Let the file import its neighbours. They come last, so that they hide no package."""
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    importlib.invalidate_caches()


def forget_changed_modules(digests: Mapping[str, str]) -> None:
    """Python imports a module once, so a notebook or a worker would otherwise miss an edit to it."""
    if all(_IMPORTED.get(name) == digest for name, digest in digests.items()):
        return
    for name in [name for name in sys.modules if name.split(".")[0] in digests]:
        del sys.modules[name]
    _IMPORTED.update(digests)


def load_function(path: Path, name: str | None, usual: Sequence[str], source: str | None = None) -> Any:
    """Run the file, or its `source`, and take `name`, else a `usual` name, else its only function."""
    source = read_text(path, SMALL) if source is None else source
    # A private name, since a file called policies.py must not hide our package.
    module = types.ModuleType(f"_casino_user_{zlib.crc32(source.encode())}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    add_to_import_path(path)
    try:
        exec(compile(source, path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise CasinoError(f"running {path} failed: {describe(error)}; fix the file") from error
    found = vars(module)
    own = [key for key, value in found.items() if inspect.isfunction(value) and value.__globals__ is found]
    own = [key for key in own if not key.startswith("_")]
    name = name or next((key for key in usual if key in found), own[0] if len(own) == 1 else None)
    if name not in found:
        raise CasinoError(
            f"{path} has no function {name or usual[0]}; "
            f"name one as {path.name}:NAME (it has {', '.join(own) or 'none'})"
        )
    return found[name]
