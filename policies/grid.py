"""Tables that were pickled with 1.0 look for their grid here."""

from casino_env.grid import Grid

__all__ = ["Grid"]
