"""A table's cells under their headings, whatever file they came from."""

import difflib
import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Self

from casino_env import CasinoError
from casino_env.common.checks import choice, shown
from experiments.files.spreadsheets.cells import tidy, to_number

STATE = ("wealth", "time", "peak")
ACTION_ROLES = ("stop_probability", "bet_probability", "action")  # Each says by itself what a policy does.
UNNAMED = "(values)"  # The heading of numbers that their file does not name. A user calls it `values`.
ROW_LABELS = "(keys)"  # The heading of the keys of a JSON object.
# Other names of a column, which count only where its own name is absent.
ALIASES = {
    "wealth": ("outcome", "payoff"),
    "probability": ("prob",),
    "count": ("counts", "frequency", "freq"),
    "stop_probability": ("p_stop", "stop_prob", "prob_stop"),
    "bet_probability": ("p_bet", "bet_prob", "prob_bet"),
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
    """A kind of table, and how the user asked to read it. It has its `keys` and a column of `values`."""

    values: str
    roles: tuple[str, ...] = ()  # All that a column can be read as.
    json_key: str = ""  # Where our own JSON output holds such a table.
    newest: int = 1  # The format version.
    chosen: Mapping[str, str] = field(default_factory=dict)  # The name of the column for some roles.
    encoding: str | None = None
    keys: tuple[str, ...] = ("wealth",)  # The columns that it needs beside the `values`.
    aliases: Mapping[str, tuple[str, ...]] = field(default_factory=lambda: ALIASES)
    trusts_unnamed: bool = False  # Whether numbers under no heading are known to be the `values`.

    @property
    def is_policy(self) -> bool:
        return self.values == "stop_probability" and bool(self.roles)

    def choosing(self, columns: Mapping[str, str] | None, encoding: str | None) -> Self:
        """With the user's `columns`, which give a heading, or "none", for some roles."""
        if not isinstance(columns or {}, Mapping):
            raise CasinoError(f"columns is {shown(columns)}; give a dict such as {{'wealth': 'amount'}}")
        chosen = {
            choice("column role", role, self.roles): name_of(str(heading))
            for role, heading in (columns or {}).items()
        }
        named = [name for name in chosen.values() if name != "none"]
        if len({*named}) < len(named):
            raise CasinoError("one column was given two roles; choose one")
        return replace(self, chosen=chosen, encoding=encoding)

    def names(self, header: Sequence[str]) -> list[str]:
        """For each heading, its role or else its plain name.

        It is "" where the user's choice displaced it.
        """
        role_of = {name: role for role, name in self.chosen.items()}
        displaced = {*self.chosen}
        if displaced & {*ACTION_ROLES, "q_stop", "q_bet"} and self.is_policy:
            displaced |= {*ACTION_ROLES}
        own = [*map(name_of, header)]
        names = [role_of.get(name, "" if name in displaced else name) for name in own]
        for role, others in self.aliases.items():
            if role not in names and role not in displaced:
                names = [role if name in others else name for name in names]
        defaults = {UNNAMED: self.values, ROW_LABELS: "wealth"}
        return [
            defaults[heading] if heading in defaults and name not in self.roles else name
            for heading, name in zip(header, names, strict=True)
        ]


@dataclass(frozen=True)
class Sheet:
    """`places` numbers the rows as the user sees them, in `unit`s."""

    source: str
    layout: Layout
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
    if heading in (UNNAMED, ROW_LABELS):
        return heading.strip("()")
    text = re.sub(r"^[qQ]\s*[(\[](?:s,\s*)?(\w+)[)\]]", r"q_\1", tidy(heading[:200]))
    words = re.sub(r"\(.*\)|\[.*\]", "", re.sub("(?<=[a-z])(?=[A-Z])", " ", text))
    return "_".join(re.findall(r"[^\W_]+", words)).casefold()


def action_pair(names: Sequence[str]) -> tuple[str, str] | None:
    return next((pair for pair in ACTION_PAIRS if {*pair} <= {*names}), None)


def is_pivot(header: Sequence[str]) -> bool:
    """Tell whether the headings are a corner that names the axes, or is blank, and then whole numbers."""
    labels = [cell for cell in header[1:] if cell.strip()]
    if not labels or (tidy(header[0]) and not set(name_of(header[0]).split("_")) <= {*STATE, "t"}):
        return False
    try:
        return all(math.isfinite(to_number(label, whole=True)) for label in labels)
    except CasinoError:
        return False


def has_values(names: Sequence[str], layout: Layout) -> bool:
    if not layout.is_policy:
        return layout.values in names
    return bool({*ACTION_ROLES} & {*names} or action_pair(names))


def has_states(names: Sequence[str], layout: Layout) -> bool:
    return {*layout.keys} <= {*names} or (layout.is_policy and "state" in names)


def is_header(header: Sequence[str], layout: Layout) -> bool:
    names = layout.names(header)
    return (has_states(names, layout) and has_values(names, layout)) or (
        layout.is_policy and is_pivot(header)
    )


NUMBERED = re.compile(r"(.*?[^\W\d_])(?:_?\d+|_[a-z])")  # As in x1, prob.1 and outcome_b.
LISTED = 8  # Headings, in a message.
SAMPLES_ADVICE = (
    "For sampled returns, with a row for each episode or with counts, use casino value FILE --samples HEADING"
)


class NoHeader(CasinoError):
    """No line names the columns that are needed."""


def flag(role: str, heading: str) -> str:
    """Return the option that reads a column in a role.

    The heading's plain name needs no quotes in a shell.
    """
    return f"--column {role}={name_of(heading)}"


def missing_columns(header: Sequence[str], layout: Layout, source: str) -> NoHeader:
    """`header` is the line that looks most like one, and may be empty."""
    headings = [heading for heading in header if name_of(heading)]
    if not headings:
        meaning = ""
        if layout.is_policy:
            meaning = " (write action in its place for 0 = stop and 1 = bet)"
        return NoHeader(
            f"{source} has no header; add a first line that names its columns in their order, "
            f"among them {' and '.join([*layout.keys, layout.values])}{meaning}{_samples(layout)}"
        )
    listed = listing(headings)
    for role, name in layout.chosen.items():
        if name not in (*map(name_of, headings), "none"):
            return NoHeader(f"{source} has no column {name!r} to read as {role}; choose from {listed}")
    if layout.json_key == "exit_law" and len(numbered_columns(headings)) >= 2:
        return NoHeader(wide_layout(headings, source))
    names = layout.names(header)
    needs = []
    if not has_states(names, layout):
        missing = [key for key in layout.keys if key not in names]
        needs += [f"name one column {key!r}, or pass --column {key}=HEADING" for key in missing]
    if not has_values(names, layout) and layout.is_policy:
        needs.append(
            "pass --column stop_probability=HEADING for the probability of stopping, "
            "--column bet_probability=HEADING for that of betting, "
            "or --column action=HEADING for 0 = stop and 1 = bet"
        )
    elif not has_values(names, layout):
        close = difflib.get_close_matches(layout.values, names, n=1, cutoff=0.9)  # A misspelling.
        renaming = "name one column"
        if close:
            renaming = f"rename {close[0]!r} to"
        needs.append(f"{renaming} {layout.values!r}, or pass --column {layout.values}=HEADING")
    advice = "; ".join(needs) + _samples(layout)
    return NoHeader(f"{source} has the columns {listed}, which do not say what they hold; {advice}")


def _samples(layout: Layout) -> str:
    if layout.json_key != "exit_law":
        return ""
    return f". {SAMPLES_ADVICE}"


def stem_of(heading: str) -> str:
    """Return a heading's plain name, without the number or letter that tells it from its twins."""
    name = name_of(heading)
    found = NUMBERED.fullmatch(name)
    if found:
        return found[1]
    return name


def numbered_columns(header: Sequence[str]) -> dict[str, list[str]]:
    """Return the groups of headings that differ only in such a number, by their stem."""
    groups = defaultdict(list)
    for heading in filter(name_of, header):
        groups[stem_of(heading)].append(heading)
    return {stem: headings for stem, headings in groups.items() if len(headings) > 1}


def wide_layout(header: Sequence[str], source: str) -> str:
    examples = ", ".join(heading for group in numbered_columns(header).values() for heading in group[:2])
    return (
        f"{source} is in wide layout, with a lottery in each row or lotteries side by side "
        f"({shown(examples)}); reshape it to one row for each outcome, with the columns id, wealth and "
        "probability (pandas.wide_to_long and R's pivot_longer do that)"
    )


def listing(headings: Sequence[str]) -> str:
    first = ", ".join(map(shown, headings[:LISTED]))
    if len(headings) > LISTED:
        return f"{first}, …"
    return first
