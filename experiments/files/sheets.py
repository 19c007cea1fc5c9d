"""A table's cells under their headings, whatever file they came from."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from casino_env import CasinoError
from experiments.files.cells import tidy, to_number

STATE = ("wealth", "time", "peak")
# Other names of a column, which count only where its own name is absent.
ALIASES = {
    "wealth": ("outcome", "payoff"),
    "probability": ("prob",),
    "stop_probability": ("p_stop", "stop_prob", "prob_stop"),
}
# The headings of a column for each action: to stop, and to bet.
ACTION_PAIRS = [
    (prefix + stop, prefix + bet)
    for prefix in ("q_", "q", "", "action_", "action")
    for stop, bet in (("stop", "bet"), ("stop", "continue"), ("0", "1"))
    if prefix or stop != "0"
]


@dataclass(frozen=True)
class Layout:
    """A table has `wealth`, a column of `values`, and perhaps `optional` ones that also identify a row."""

    values: str
    optional: tuple[str, ...] = ()
    json_key: str = ""  # Where our own JSON output holds such a table.
    newest: int = 1  # The format version.

    @property
    def is_policy(self) -> bool:
        return bool(self.optional)


@dataclass(frozen=True)
class Sheet:
    """`places` numbers the rows as the user sees them, in `unit`s."""

    source: str
    header: Sequence[str]
    columns: Sequence[Sequence[Any]]
    places: Sequence[int]
    unit: str = "row"
    has_semicolons: bool = False

    def where(self, row: int) -> str:
        return f"{self.unit} {self.places[row]}"


@lru_cache(maxsize=4096)
def name_of(heading: str) -> str:
    """`Stop probability (%)` is `stop_probability`, and `Q(stop)` is `q_stop`."""
    text = re.sub(r"^[qQ]\s*[(\[](?:s,\s*)?(\w+)[)\]]", r"q_\1", tidy(heading[:200]))
    words = re.sub(r"\(.*\)|\[.*\]", "", re.sub("(?<=[a-z])(?=[A-Z])", " ", text))
    return "_".join(re.findall(r"[^\W_]+", words)).casefold()


def names_of(header: Sequence[str]) -> list[str]:
    names = [*map(name_of, header)]
    for name, others in ALIASES.items():
        if name not in names:
            names = [name if own in others else own for own in names]
    return names


def action_pair(names: Sequence[str]) -> tuple[str, str] | None:
    return next((pair for pair in ACTION_PAIRS if {*pair} <= {*names}), None)


def is_pivot(header: Sequence[str]) -> bool:
    """Whether the headings are a corner that names the axes, or is blank, and then whole numbers."""
    labels = [cell for cell in header[1:] if cell.strip()]
    if not labels or (tidy(header[0]) and not set(name_of(header[0]).split("_")) <= {*STATE, "t"}):
        return False
    try:
        return all(math.isfinite(to_number(label, whole=True)) for label in labels)
    except CasinoError:
        return False


def is_header(header: Sequence[str], layout: Layout) -> bool:
    names = names_of(header)
    if {"wealth", layout.values} <= {*names}:
        return True
    if not layout.is_policy:
        return False
    has_values = layout.values in names or action_pair(names)
    return bool({"wealth", "state"} & {*names} and has_values) or is_pivot(header)
