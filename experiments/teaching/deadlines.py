"""Deadlines as people write them, and whether a file missed one."""

import re
import warnings
from datetime import datetime, time

from dateutil import parser

from casino_env import CasinoError
from casino_env.common.checks import shown
from experiments.files.spreadsheets.cells import tidy
from experiments.teaching.exports import Upload

# What a text leaves out is filled in from these, and then differs between the two readings.
DEFAULTS = (datetime(2000, 1, 1, 0), datetime(2004, 3, 3, 1))
ADVICE = 'write it like "2026-10-31 23:59"'


def deadline_of(text: str) -> datetime:
    """Return it in this machine's time zone, as the times of files are. A day alone lasts until midnight."""
    written = re.sub(r"[ T]00:00:00$", "", tidy(text))  # So a workbook gives a day.
    try:
        with warnings.catch_warnings(action="error", category=parser.UnknownTimezoneWarning):
            first, second = (parser.parse(written, default=default) for default in DEFAULTS)
            day_first = parser.parse(written, default=DEFAULTS[0], dayfirst=True)
    except (ValueError, OverflowError, parser.UnknownTimezoneWarning):
        raise CasinoError(f"the deadline is {shown(text)}; {ADVICE}") from None
    if first.date() != second.date() or str(first.year) not in written:
        raise CasinoError(f"the deadline {shown(text)} lacks its day, its month or its full year; {ADVICE}")
    if day_first != first and not written.startswith(str(first.year)):
        raise CasinoError(f"the deadline {shown(text)} may be {first:%d %B} or {day_first:%d %B}; {ADVICE}")
    if first != second:
        return datetime.combine(first.date(), time.max)
    return first.astimezone().replace(tzinfo=None)


def is_late(upload: Upload, own_due: datetime | None, due: datetime | None) -> bool | None:
    """Tell whether a file missed the student's own deadline, or else the class's. None if that is unknown."""
    is_extended = own_due and own_due >= (due or own_due)
    # Canvas marks a file by its own deadline.
    if upload.system == "Canvas" and (not own_due or (is_extended and not upload.is_marked_late)):
        return upload.is_marked_late
    deadline = own_due or due
    if not deadline or not upload.time:
        return None
    if upload.time > deadline and upload.has_download_time:
        return None
    return upload.time > deadline
