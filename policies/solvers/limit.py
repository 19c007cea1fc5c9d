"""When a search must stop with its gap still open."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

DEFAULT_GAP = 1e-6
Tell = Callable[[float, float, float], object]  # It takes a value, a bound, and the share of the limit spent.


class Limit(NamedTuple):
    seconds: float = math.inf
    work: float = math.inf  # About as many seconds, but counted, so the result is the same on a busy machine.

    def spent(self, started: float, work: float) -> float:
        return max((time.monotonic() - started) / self.seconds, work / self.work)

    def since(self, started: float) -> "Limit":
        """Return what is left of it."""
        return self._replace(seconds=max(self.seconds - (time.monotonic() - started), 0.01))


def unit_of_value(size: float) -> float:
    """Return the unit for gaps and tolerances. In it, values of this size lie from 1 to 1,000."""
    if not size:
        return 1.0
    return size / min(max(size, 1), 1000)
