"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from typing import Any

from casino_env import CasinoError
from casino_env.common.checks import shown

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_FRACTION = re.compile(r"([+-]?\d{1,300}) ?/ ?(\d{1,300})", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ '’.,])\d{3}(\1\d{3})*", re.ASCII)
_GROUPED_CENTS = re.compile(r"[+-]?[1-9]\d{0,2}([ '’.,])\d{3}(?:\1\d{3})*([.,])\d+", re.ASCII)
_WORDS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0} | dict.fromkeys(
    ("", "none", "null", "nan", "na", "n/a", "<na>", "#n/a"), math.nan
)
UNSAVED_FORMULA = "(formula)"  # Stands for a workbook's formula that was never computed.
_DATE = re.compile(r"\d+([-/.])\w+\1\d+.*|\d+[-. ]+[^\W\d]{3,4}\.?|[^\W\d]{3,4}[-. ]+\d+")
_SIGNS = str.maketrans("−–—‐‑‒⁄", "------/", "\u200b\u200e\u200f\u2060")


def tidy(text: str) -> str:
    """Without padding, invisible characters and the marks that keep a cell as text."""
    if not text.isascii():
        # NFKC would run a superscript, or the ½ of 1½, into the digits before it.
        text = re.sub("(?<=[0-9])(?=[¹²³¼-¾⁰-⁻⅐-⅞])", "^", text)
        text = unicodedata.normalize("NFKC", text).translate(_SIGNS)
    return text.strip().removeprefix("=").strip("'\"“” ")


def to_number(cell: Any, whole: bool = False, percent: bool = False, fix: str = "") -> float:
    """Return the number in a cell.

    `percent` says that its column is headed so; `fix` is for one not `whole`.
    """
    if isinstance(cell, (int, float)) and not isinstance(cell, bool):
        if abs(cell) < 1e300:
            value = float(cell)
        else:
            value = math.inf
    elif isinstance(cell, str):
        text = tidy(cell)
        unit = 100 if percent or text.endswith("%") else 1
        value = _parsed(text.removesuffix("%").rstrip(), whole) / unit
    else:
        value = math.nan
    if not math.isfinite(value):
        if isinstance(cell, str) and _DATE.fullmatch(cell.strip()):
            raise CasinoError(
                f"{shown(cell)} looks like a fraction that a spreadsheet made a date; type it as a decimal"
            )
        if cell == UNSAVED_FORMULA:
            raise CasinoError(
                "is a formula with no saved value; open the workbook in a spreadsheet and save it"
            )
        if cell is None or not str(cell).strip():
            raise CasinoError("is empty; fill it in or delete the row")
        raise CasinoError(
            f"{shown(cell)} is not a number; write it like {'-3' if whole else '0.25, 1/4 or 25%'}"
        )
    if whole and value != round(value):
        raise CasinoError(f"{shown(cell)} is not a whole number; {fix or 'bets are ±1, so use whole units'}")
    return value


def to_chance(cell: Any, percent: bool = False) -> float:
    """Return a policy's cell, which may also be True, False or blank. A blank is nan."""
    word = tidy(str(cell)).casefold()
    if word in _WORDS:
        return _WORDS[word]
    return to_number(cell, percent=percent)


def to_amount(cell: Any, decimal_commas: bool) -> float:
    """Return an amount of money, which need not be whole.

    `decimal_commas` says that its file may have those.
    """
    if not isinstance(cell, str):
        return to_number(cell)
    text = re.sub(r"\s*[$€£¥]\s*", "", tidy(cell))
    digits = text.strip("()-")
    grouped = _GROUPED.fullmatch(digits)
    if grouped and (grouped[1] != "." or grouped[2] or decimal_commas):
        return to_number(text, whole=True)
    return to_number(text)


def _parsed(text: str, whole: bool) -> float:
    if text.startswith("(") and text.endswith(")"):  # An accountant's minus
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if whole and (grouped := _GROUPED.fullmatch(text)):
        if grouped[1] in ".," and not grouped[2]:
            readings = f"{text.replace(grouped[1], '')} or {float(text.replace(',', '.')):g}"
            raise CasinoError(f"{text!r} could be {readings}; write it with no separator")
        return float(text.replace(grouped[1], ""))
    with_cents = _GROUPED_CENTS.fullmatch(text)
    if with_cents and with_cents[1] != with_cents[2]:
        text = text.replace(with_cents[1], "")
    decimal = text.replace(",", ".")
    if _PLAIN.fullmatch(decimal):
        return float(decimal)
    fraction = _FRACTION.fullmatch(text)
    if fraction and int(fraction[2]):
        return int(fraction[1]) / int(fraction[2])
    return math.nan
