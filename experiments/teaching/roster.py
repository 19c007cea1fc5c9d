"""A class list: who is on it, and whose name a file bears."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path, PurePosixPath

from casino_env import CasinoError
from casino_env.common.checks import prefix_errors, shown
from experiments.files.spreadsheets.cells import tidy
from experiments.files.spreadsheets.sheets import Layout, NoHeader, Sheet, flag, name_of
from experiments.files.spreadsheets.sources import read_sheet
from experiments.files.spreadsheets.tables import Table
from experiments.teaching.deadlines import deadline_of
from experiments.teaching.exports import OWNERS
from experiments.teaching.handout import folded, student_key

# The columns that identify a student. The first one that is in use holds the id that she is given.
IDS = ("student", "student_id", "sid", "id_number", "sis_user_id", "username", "sis_login_id", "id")
COLUMNS = {
    "id": IDS,
    "email": ("email", "email_address", "e_mail"),
    "name": ("name", "full_name", "student_name", "first_name", "last_name", "surname"),
    "due": ("due", "due_date", "deadline", "extension"),
    "other": ("section", "integration_id", "identifier"),
}
ROSTER = Layout(
    "student",
    ("student", "email", "name", "due", "marks"),
    keys=(),
    aliases={"student": (*IDS, *COLUMNS["email"]), "name": COLUMNS["name"]},
)
# Two rows of Canvas's gradebook that are no students.
POINTS_POSSIBLE = "Points Possible"
STUDENT_VIEW = "Student, Test"


@dataclass(frozen=True)
class Student:
    """A row of the roster."""

    id: str
    name: str
    emails: list[str]
    due: datetime | None  # Her own deadline.
    cells: tuple[str, ...]


def read_roster(
    path: str | Path, columns: Mapping[str, str], encoding: str | None, earlier: "Roster | None" = None
) -> Sheet:
    """Read a table whose header names a column of ids or of email addresses."""
    advice = (
        f"{path} has no heading such as student, ID number or email. If it has no header, add a first line "
        "that has student above the ids; otherwise give the ids that heading"
    )
    layout = _layout(columns, encoding)
    if earlier:
        ids = (*layout.aliases["student"], name_of(earlier.id_heading))
        layout = replace(layout, aliases={**layout.aliases, "student": ids})
    try:
        sheet = read_sheet(path, layout)
    except NoHeader:
        if "student" in columns:
            raise
        raise CasinoError(advice) from None
    Table(sheet)  # It refuses an empty table, and a chosen column that is not there.
    known = {name for names in COLUMNS.values() for name in names}
    if known.isdisjoint(map(name_of, sheet.header)) and re.search(r"[\d@]", "".join(sheet.header)):
        raise CasinoError(advice)  # A student's row was chosen as the header.
    return sheet


def _layout(columns: Mapping[str, str], encoding: str | None = None) -> Layout:
    """The column of marks is found by its whole heading, since two may differ only in brackets."""
    return ROSTER.choosing({role: heading for role, heading in columns.items() if role != "marks"}, encoding)


class Roster:
    """The students in a table, as course systems export it.

    A newer table of a class keeps the ids that the students were given in the `earlier` one.
    """

    id_heading: str

    def __init__(self, sheet: Sheet, columns: Mapping[str, str], earlier: "Roster | None" = None) -> None:
        self.sheet = sheet
        self.columns = dict(columns)
        headings = [*map(name_of, sheet.header)]
        names = replace(_layout(columns), aliases={}).names(sheet.header)
        self.is_canvas = {"student", "id"} <= {*headings} and any(one.startswith("sis_") for one in headings)
        if self.is_canvas:  # Its column Student holds the name.
            names[headings.index("student")] = "name"
        places = {
            role: [at for one in known for at, name in enumerate(names) if name == one]
            for role, known in COLUMNS.items()
        }
        ids_before = [at for at, one in enumerate(headings) if earlier and one == name_of(earlier.id_heading)]
        places["id"] += [at for at in ids_before if at not in places["id"]]
        self.identifying = sorted({at for role in COLUMNS.keys() - {"due"} for at in places[role]})

        self.points_possible: tuple[str, ...] = ()
        rows = {}
        for row, cells in enumerate(zip(*sheet.columns, strict=True)):
            texts = tuple(tidy(str(cell)) if cell is not None else "" for cell in cells)
            if POINTS_POSSIBLE.casefold() in map(str.casefold, texts):
                self.points_possible = texts
            elif not (self.is_canvas and folded(texts[headings.index("student")]) == folded(STUDENT_VIEW)):
                rows[row] = texts
        if not rows:
            raise CasinoError(f"{sheet.source} lists no students; add them below the header")

        self.id_heading, ids = self._find_ids(rows, places["id"] + places["email"], earlier)
        self.students: dict[str, Student] = {}
        self._by_id, self._by_alias, self._by_number = (defaultdict[str, set[str]](set) for _ in range(3))
        for row, texts in rows.items():
            found = {role: [texts[at] for at in places[role] if texts[at].strip("-")] for role in COLUMNS}
            with prefix_errors(f"{sheet.source}, {sheet.where(row)}"):
                key = self._add(ids[row], found, texts)
            # The numbers by which Canvas and Moodle name her files.
            if self.is_canvas:
                self._by_number[texts[headings.index("id")]].add(key)
            elif "identifier" in headings:
                self._by_number[re.sub(r"\D", "", texts[headings.index("identifier")])].add(key)
        self._by_id.update({key: {key} for key in self.students})  # Her own id is no other student's.

    def _find_ids(
        self, rows: dict[int, tuple[str, ...]], candidates: list[int], earlier: "Roster | None"
    ) -> tuple[str, dict[int, str]]:
        """Return the heading of the ids, and the id in each row."""
        sheet = self.sheet
        headings = [*map(name_of, sheet.header)]
        if earlier and name_of(earlier.id_heading) not in headings:
            return earlier.id_heading, self._find_ids_by_email(rows, earlier)
        if earlier:
            own = headings.index(name_of(earlier.id_heading))
        elif "student" in self.columns:
            own = candidates[0]
        else:
            own = next((at for at in candidates if any(cells[at] for cells in rows.values())), candidates[0])
        for row, cells in rows.items():
            if not cells[own]:
                full = [at for at in candidates if all(other[at] for other in rows.values())]
                others = "".join(
                    f", or pass {flag('student', sheet.header[at])}" for at in full if not earlier
                )
                raise CasinoError(
                    f"{sheet.source}, {sheet.where(row)} has no {shown(sheet.header[own])}; "
                    f"fill it in or delete the row{others}"
                )
        # pandas writes whole numbers with a point.
        return sheet.header[own], {
            row: re.sub(r"^(\d+)\.0$", r"\1", cells[own]) for row, cells in rows.items()
        }

    def _find_ids_by_email(self, rows: dict[int, tuple[str, ...]], earlier: "Roster") -> dict[int, str]:
        """Moodle's grading worksheet may lack the ids of its list of participants."""
        by_email = {folded(email): one.id for one in earlier.students.values() for email in one.emails}
        ids = {}
        for row, cells in rows.items():
            known = [by_email[cell] for cell in map(folded, cells) if cell in by_email]
            if not known:
                raise CasinoError(
                    f"{self.sheet.source}, {self.sheet.where(row)} has neither a {shown(earlier.id_heading)} "
                    "nor the email address of a student of this class; add that column, or delete the row"
                )
            ids[row] = known[0]
        return ids

    def _add(self, given: str, found: dict[str, list[str]], cells: tuple[str, ...]) -> str:
        name = " ".join(found["name"])
        emails = found["email"] + [one for one in found["id"] if "@" in one]
        due = None
        if found["due"]:
            due = deadline_of(found["due"][0])
        key = student_key(given)
        if key in self.students:
            raise CasinoError(f"the student {shown(given)} is listed twice; keep one row")
        self.students[key] = Student(given, name, emails, due, cells)
        for one in found["id"]:
            self._by_id[folded(one)].add(key)
        for alias in _aliases(name, emails):
            self._by_alias[alias].add(key)
        return key

    @property
    def assumptions(self) -> dict[str, str]:
        """How the table was read."""
        return {"roster": f"in the roster, the column {shown(self.id_heading)} has the ids"}

    def with_id(self, given: str | None) -> set[str]:
        """Return the students who have this among their ids."""
        return self._by_id.get(folded(given or ""), set())

    def named_by(self, path: PurePosixPath) -> set[str]:
        """Return the students whose name a path bears.

        Of a course system's name, only its own part counts.
        """
        for part in path.parts:
            moodle = OWNERS["Moodle"].match(part)
            if moodle:  # Its number is the participant's, and no id.
                number = moodle[1].rpartition("_")[2]
                return self._by_number.get(number) or self._first_of(_pieces(re.sub(r"_\d+$", "", moodle[1])))
            blackboard = OWNERS["Blackboard"].match(part)
            if blackboard:  # The assignment's title comes first.
                words = blackboard[1].split("_")
                return self._first_of(["_".join(words[at:]) for at in range(len(words))])
            canvas = OWNERS["Canvas"].match(part)
            if canvas:
                return self._by_number.get(canvas[2][1:]) or self._first_of([canvas[1]])
        return self._first_of([piece for part in (*path.parts[:-1], path.stem) for piece in _pieces(part)])

    def _first_of(self, texts: list[str]) -> set[str]:
        found = (self.with_id(text) or self._by_alias.get(_letters(text)) for text in texts)
        return next(filter(None, found), set())


def _pieces(text: str) -> list[str]:
    """A whole name counts before its pieces."""
    return [text, *(piece for piece in re.split(r"_| \(|-(?=\w+$)", text) if len(piece) > 2)]


def _letters(text: str) -> str:
    return "".join(filter(str.isalnum, folded(text)))


def _aliases(name: str, emails: list[str]) -> set[str]:
    """Course systems write the family name first or last."""
    words = name.replace(",", " ").split()
    turned = ("".join(words[at:] + words[:at]) for at in range(len(words)))
    return {*map(_letters, (*turned, *emails, *(one.partition("@")[0] for one in emails)))} - {""}
