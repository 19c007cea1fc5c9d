"""Using a heavy library only if somebody else has imported it."""

import sys
from importlib import import_module
from typing import Any


def loaded(name: str) -> Any:
    """The module, or None if nobody has imported it. It waits for an import that another thread has begun."""
    return import_module(name) if sys.modules.get(name) else None
