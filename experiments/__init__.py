"""Experiments, file readers and teaching tools. The `casino` command calls these functions."""

import lazy_loader

# Loaded on first use, so that `casino --help` waits for nothing.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
