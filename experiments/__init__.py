"""What people run. Each `casino` command is a thin call to one of the functions in `__init__.pyi`."""

import lazy_loader

# Loaded on first use, so that `casino --help` waits for nothing.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
