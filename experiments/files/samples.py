"""Files of sampled returns: a row for each episode, or for each return with its count."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from casino_env import CasinoError
from casino_env.common.arrays import Array
from casino_env.common.checks import shown
from experiments.files.spreadsheets.headings import flag
from experiments.files.spreadsheets.sheets import Layout, name_of
from experiments.files.spreadsheets.sources import read_sheet
from experiments.files.spreadsheets.tables import Table
from experiments.files.text import read_text

SAMPLES = Layout("return", ("return", "count"), keys=())
# Such a column may say how often a row occurs.
WEIGHTS = ("n", "episodes", "number", "weight", "probability")


class Samples(NamedTuple):
    returns: Array
    counts: Array | None
    assumptions: dict[str, str]


def read_samples(path: Any, heading: str, columns: Mapping[str, str], encoding: str | None) -> Samples:
    """`heading` names the column of the returns, which is "r" in a monitor.csv of stable-baselines3."""
    sheet = read_sheet(path, SAMPLES.choosing({**columns, "return": heading}, encoding))
    remarks, cells = {}, Table(sheet).cells("return")
    if all(isinstance(cell, list) for cell in cells):  # The evaluations.npz of stable-baselines3.
        remarks["rows"] = f"the returns are those of the last of {len(cells):,} evaluations"
        sheet = replace(sheet, header=[heading], columns=[cells[-1]], places=range(1, len(cells[-1]) + 1))
    elif (
        len(cells) > 1
        and sheet.columns[-1][-1] == ""
        and "" not in sheet.columns[-1][:-1]
        and len(sheet.columns) > 1
    ):
        remarks["rows"] = f"{sheet.where(-1)} was cut short, and is left out"
        sheet = replace(sheet, columns=[column[:-1] for column in sheet.columns], places=sheet.places[:-1])
    table = Table(sheet)
    returns = table.amounts("return", sheet.has_semicolons)
    if name_of(heading) == "r":
        _check_returns_are_raw(path, table, returns, encoding)
    if "count" in table.names:
        return Samples(returns, table.whole("count", "give numbers of episodes"), table.assumptions | remarks)
    is_undecided = "count" not in sheet.layout.chosen
    for at in table.unread():
        if is_undecided and {table.names[at], name_of(sheet.header[at])} & {*WEIGHTS}:
            raise CasinoError(
                f"{sheet.source}: the column {shown(sheet.header[at])} may count the episodes of each row; "
                f"choose with {flag('count', sheet.header[at])} or --column count=none"
            )
    return Samples(returns, None, table.assumptions | remarks)


def _check_returns_are_raw(path: Any, table: Table, returns: Array, encoding: str | None) -> None:
    """Refuse a monitor's log of our casino, unless it paid the wealth.

    Its other rewards are values already.
    """
    fix = 'log the real game with info_keywords=("exit_wealth",), and value that column'
    header = ""
    if Path(path).suffix.lower() == ".csv":
        header = read_text(Path(path), encoding=encoding).partition("\n")[0]
    env_id = re.search(r"casino_env/(?!Game-)[\w-]+", header)
    if env_id and "Practice" in env_id[0]:
        raise CasinoError(f"{path} is a log of practice mode, whose episodes do not start at 0; {fix}")
    is_raw = not env_id or (returns == returns.round()).all()
    if "exit_wealth" in table.names:
        logged = Table(table.sheet).values("exit_wealth", blanks=True)
        is_raw = ((returns == logged) | np.isnan(logged)).all()
    if not is_raw:
        raise CasinoError(
            f"{path} holds rewards of the casino that are values already, and would be valued twice; {fix}"
        )
