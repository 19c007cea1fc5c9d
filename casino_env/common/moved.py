"""Old names of modules. Pickles and saved models name the module of each class, and must keep loading."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any


class _MovedModule(ModuleType):
    def __init__(self, name: str, homes: tuple[str, ...]) -> None:
        super().__init__(name, f"Its contents are now in {' and '.join(homes)}.")
        self._homes = homes

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("__"):  # Tools ask every module for such names, which must import nothing.
            for home in map(import_module, self._homes):
                if hasattr(home, name):
                    return getattr(home, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def keep_old_name(name: str, *homes: str) -> None:
    """Let the module `name` be imported, and find its contents in the modules `homes` on first use."""
    sys.modules[name] = _MovedModule(name, homes)
