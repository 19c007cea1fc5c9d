"""When a search must stop with its gap still open."""

import math
from typing import NamedTuple


class Limit(NamedTuple):
    seconds: float = math.inf
    work: float = math.inf  # About as many seconds, but counted, so the result is the same on a busy machine.
