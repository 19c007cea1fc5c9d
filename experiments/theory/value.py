"""What distributions and lotteries are worth."""

from collections.abc import Mapping, Sequence
from typing import Any

from casino_env import Distribution, Lottery, Preferences
from casino_env.cpt.preferences import sure_amount
from experiments.terminal import text_table
from policies.progress import progress_bar

FIGURES = ("value", "certainty_equivalent", "mean")
SHOWN = 1000


def valuations(laws: Mapping[str, Distribution | Lottery], preferences: Preferences) -> list[dict[str, Any]]:
    rows = []
    with progress_bar("valuing", len(laws) > 1) as advance:
        for name, law in laws.items():
            value = preferences.value(law)
            figures = value, sure_amount(preferences, value), law.mean
            rows.append({"id": name, **dict(zip(FIGURES, figures, strict=True))})
            advance(len(rows) / len(laws), "")
    return rows


def valuations_text(rows: Sequence[Mapping[str, Any]]) -> str:
    cells = [[row["id"], *(f"{round(row[name], 15) + 0.0:.10g}" for name in FIGURES)] for row in rows[:SHOWN]]
    if len(rows) == 1:
        return "\n".join(f"{name:<21} {cell}" for name, cell in zip(FIGURES, cells[0][1:], strict=True))
    if len(rows) > SHOWN:
        more = f"\n… and {len(rows) - SHOWN:,} more, which --save and --json list"
    else:
        more = ""
    return text_table(("id", *FIGURES), cells) + more
