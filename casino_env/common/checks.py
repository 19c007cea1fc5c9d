"""The one error that bad input raises, and the checks that raise it."""

import difflib
import math
import traceback
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any


class CasinoError(ValueError):
    """The error that bad input raises. Its message names the cause, and says how to fix it."""


class Withheld(CasinoError, AttributeError):
    """A learner asked for something that its track of the suite does not give."""


class UnknownArgument(CasinoError, TypeError):
    """A TypeError too, in Python's own words: TorchRL tries an argument, and drops it on reading them."""


def check_keywords(given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a keyword argument that is not `known`, and suggest the nearest."""
    known = list(known)
    for key in given:
        if key not in known:
            raise UnknownArgument(f"got an unexpected keyword argument {key!r}; {_suggestion(key, known)}")


def check_options(options: Mapping[str, Any] | None, known: Sequence[str] = ()) -> None:
    """Refuse an option of `reset` that is not `known`, and is none of those that libraries pass."""
    for key in options or ():
        if key not in (*known, "reset_mask", "minari_autoseed"):
            fix = "this env takes none"
            if known:
                fix = _suggestion(key, [*known])
            raise CasinoError(f"unknown option {shown(key)} of reset; {fix}")


def assumptions_line(assumptions: Mapping[str, str]) -> str:
    """Return what a result assumed, as the terminal shows it."""
    return f"Assumed: {'; '.join(assumptions.values())}."


def number(name: str, value: Any, low: float, high: float = math.inf, *, closed: bool = True) -> float:
    """Return `value` as a float above `low` and up to `high` (below it, unless `closed`)."""
    if _is_real(value) and abs(value) < 1e300 and (low < value < high or (closed and value == high)):
        return float(value)
    ceiling = ""
    if high != math.inf:
        ceiling = f" and {'at most' if closed else 'below'} {high:g}"
    raise CasinoError(f"{name} is {shown(value)}; use a number above {low:g}{ceiling}")


def whole(name: str, value: Any, low: int, high: int = 2**63 - 1) -> int:
    """Return `value` as an int from `low` to `high`."""
    if _is_real(value) and low <= value <= high and value == int(value):
        return int(value)
    if high == 2**63 - 1:
        span = f"of {low:,} or more"
    else:
        span = f"from {low:,} to {high:,}"
    raise CasinoError(f"{name} is {shown(value)}; use a whole number {span}")


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    """Return `value` if it is one of `options`; otherwise suggest the nearest."""
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    raise CasinoError(f"unknown {name} {shown(value)}; {_suggestion(value, options)}")


def _suggestion(value: Any, options: list[str]) -> str:
    close = difflib.get_close_matches(str(value).lower(), options, n=1)
    hint = "choose"
    if close:
        hint = f"did you mean {close[0]!r}? Choose"
    return f"{hint} from {', '.join(options)}"


def shown(value: Any) -> str:
    """Return a value as an error message quotes it: short, and without NumPy's type names."""
    if isinstance(value, str):
        text = repr(value)
    else:
        text = str(value)
    if len(text) <= 60:
        return text
    return text[:57] + "..."


def describe(error: BaseException) -> str:
    """Return an error in one line, with the place where it was raised."""
    if isinstance(error, (CasinoError, SyntaxError)):
        return str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {error} ({Path(place.filename).name}, line {place.lineno})"


@contextmanager
def blame(what: str, fix: str) -> Iterator[None]:
    """Turn an error in a user's code into a short one of ours."""
    try:
        yield
    except CasinoError:
        raise
    except (Exception, SystemExit) as error:
        raise CasinoError(f"{what} failed: {describe(error)}; {fix}") from error


@contextmanager
def prefix_errors(place: object) -> Iterator[None]:
    """Make an error of ours name the file or the key that it is about."""
    try:
        yield
    except CasinoError as error:
        error.args = (f"{place}: {error}",)
        raise


def _is_real(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
