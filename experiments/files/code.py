"""A function in a user's Python file."""

import ast
import hashlib
import importlib
import inspect
import re
import sys
import types
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from casino_env import CasinoError
from casino_env.common.checks import describe
from experiments.files.text import SMALL, read_text

OUR_PACKAGES = ("casino_env", "policies", "experiments")
INSTALL_FOLDERS = {"site-packages", "dist-packages"}
_IMPORTED: dict[str, str] = {}  # The digest that each of the user's modules had when it was last imported.


def split_reference(text: str) -> tuple[Path, str | None] | None:
    """Return the file and the name in "file.py" or "file.py:name"."""
    found = re.fullmatch(r"(.+\.py)(?::(\w+))?", text)
    if not (found):
        return None
    return (Path(found[1]), found[2])


def add_to_import_path(path: Path) -> None:
    """Let the file import its neighbours. They come last, so that they hide no package."""
    folder = str(path.resolve().parent)
    if folder not in sys.path:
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
    if source is None:
        source = read_text(path, SMALL)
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


def digest(content: str | bytes) -> str:
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()[:10]


def imported_code(source: str) -> dict[str, str]:
    """Return a digest of each of the user's modules and packages that `source` imports, directly or not."""
    digests: dict[str, str] = {}
    waiting = set(_imports_in(source))
    while waiting:
        name = waiting.pop()
        if name not in digests and (sources := [file.read_bytes() for file in _own_files(name)]):
            digests[name] = digest(b"\0".join(sources))
            waiting.update(imported for text in sources for imported in _imports_in(text))
    return dict(sorted(digests.items()))


def _imports_in(source: str | bytes) -> Iterator[str]:
    """Yield the top-level names of the absolute imports, also of those inside functions."""
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.split(".")[0]


def _own_files(name: str) -> list[Path]:
    """Return the source files of a top-level module or package, if it is the user's."""
    if name in sys.stdlib_module_names or name in OUR_PACKAGES or name == "__main__":
        return []
    try:
        spec = find_spec(name)
    except (ImportError, ValueError):
        return []
    if spec is None:
        return []
    places = [Path(place) for place in spec.submodule_search_locations or [spec.origin or ""]]
    own = [place for place in places if INSTALL_FOLDERS.isdisjoint(place.parts)]
    if spec.submodule_search_locations:
        return [file for folder in own for file in sorted(folder.rglob("*.py"))]
    return [file for file in own if file.is_file()]
