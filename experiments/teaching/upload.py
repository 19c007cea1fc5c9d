"""The marks in the form in which a course system takes them back."""

import re
from collections.abc import Iterable
from pathlib import Path

from casino_env import CasinoError
from casino_env.common.checks import shown
from experiments.files.output import write_csv
from experiments.files.spreadsheets.cells import to_number
from experiments.files.spreadsheets.sheets import listing, name_of
from experiments.teaching.handout import folded
from experiments.teaching.questions import FULL_MARKS
from experiments.teaching.roster import POINTS_POSSIBLE, Roster

# The heading of an assignment's marks in each gradebook, and in a plain table or Moodle's worksheet.
HEADINGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<title>.+?) \(\d+\)",  # Canvas
        r"(?!(?:weighted )?total )(?P<title>.+?) *(?:\[.*\])? *\|\d+",  # Blackboard
        r"assignment: (?P<title>.+?) \(real\)",  # Moodle
        r"(?P<title>)(?:grade|marks?|score|points)",
    )
]
BLACKBOARD_POINTS = re.compile(r"\[Total Pts: ([\d.,]+)", re.IGNORECASE)
MAXIMUM = "maximum grade"
WORKSHEET = (MAXIMUM, "last modified (grade)")  # Moodle's worksheet wants these back as well.


class MarksColumn:
    """Where the marks of an assignment go: into the roster's own column, or else into a new one."""

    def __init__(self, roster: Roster, assignment: str) -> None:
        self.roster = roster
        self.header = [heading.strip() for heading in roster.sheet.header]
        self.at = self._find(assignment)
        if self.at is None:
            self.heading = assignment
            self.assumption = f"the marks are in a new column {shown(assignment)}"
        else:
            self.heading = self.header[self.at]
            self.assumption = f"the marks are in the roster's column {shown(self.heading)}"

    def _find(self, assignment: str) -> int | None:
        """Marks that another assignment has given are never replaced unasked."""
        titles = {}
        for at, heading in enumerate(self.header):
            found = next(filter(None, (pattern.fullmatch(heading) for pattern in HEADINGS)), None)
            if found:
                titles[at] = name_of(found["title"])
        chosen = self.roster.columns.get("marks")
        if chosen == "none":
            return None
        if chosen:
            places = [at for at, heading in enumerate(self.header) if folded(heading) == folded(chosen)]
            places = places or [at for at, title in titles.items() if title == name_of(chosen)]
            places = places or [at for at, one in enumerate(self.header) if name_of(one) == name_of(chosen)]
            if not places:
                raise CasinoError(
                    f"the roster has no column {shown(chosen)} for the marks; choose from "
                    f"{listing(self.header)}"
                )
        else:
            places = [at for at, title in titles.items() if title == name_of(assignment)]
            places = places or [at for at in titles if self._is_unused(at) or self._place_of(MAXIMUM)]
        if len(places) > 1:
            raise CasinoError(
                f"the marks may belong under {listing([self.header[at] for at in places])}; "
                "choose with --column marks=HEADING, or get a new column with --column marks=none"
            )
        return next(iter(places), None)

    def _is_unused(self, at: int) -> bool:
        return not any(re.search(r"\d", one.cells[at]) for one in self.roster.students.values())

    def _place_of(self, heading: str) -> list[int]:
        return [at for at, own in enumerate(self.header) if folded(own) == heading]

    def _full_marks(self) -> float:
        """Return what the course system counts as full marks in this column."""
        if self.at is None:
            return FULL_MARKS
        first = next(iter(self.roster.students.values()))
        stated = [
            *self.roster.points_possible[self.at : self.at + 1],
            *BLACKBOARD_POINTS.findall(self.heading),
            *(first.cells[at] for at in self._place_of(MAXIMUM)),
        ]
        return next((to_number(text) for text in stated if re.search("[1-9]", text)), FULL_MARKS)

    def write(self, path: Path, scores: Iterable[float]) -> None:
        """Write a row for each student. Another program imports it, so it has no format version."""
        roster = self.roster
        kept = sorted(
            {*roster.identifying, *(at for one in WORKSHEET for at in self._place_of(one))} - {self.at}
        )
        full = self._full_marks()
        rows = []
        if roster.is_canvas:
            labels = [
                f"    {POINTS_POSSIBLE}" if name_of(self.header[at]) == "student" else "" for at in kept
            ]
            rows.append([*labels, f"{full:g}"])
        for student, score in zip(roster.students.values(), scores, strict=True):
            rows.append([*(student.cells[at] for at in kept), f"{round(score * full / FULL_MARKS, 4):g}"])
        delimiter = ";" if roster.sheet.has_semicolons else ","
        write_csv(
            path, [*(self.header[at] for at in kept), self.heading], rows, version=None, delimiter=delimiter
        )
