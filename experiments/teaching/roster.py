"""A class list: who is on it, whose name a file bears, and what is written for all of them."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time
from pathlib import Path, PurePosixPath
from typing import Any

from casino_env import CasinoError
from casino_env.common.checks import prefix_errors, shown
from experiments.files.output import all_or_none, slug, write_csv
from experiments.files.spreadsheets.cells import tidy
from experiments.files.spreadsheets.sheets import Layout, name_of
from experiments.files.spreadsheets.sources import read_sheet
from experiments.files.spreadsheets.tables import Table
from experiments.teaching.exports import NO_ANSWERS, OWNERS, Upload
from experiments.teaching.handout import Source, copy_assignment, course_key, folded, source_of, student_key
from experiments.teaching.marking import Grade
from experiments.teaching.questions import FULL_MARKS
from policies.progress import progress_bar

# The columns that identify a student. The first one that is filled in for all is the id that she is given.
IDS = ("student", "student_id", "sid", "id_number", "sis_user_id", "username", "sis_login_id", "id")
COLUMNS = {
    "id": IDS,
    "email": ("email", "email_address", "e_mail"),
    "name": ("name", "full_name", "student_name", "first_name", "last_name", "surname"),
    "due": ("due", "deadline", "extension"),
    "other": ("section", "integration_id", "identifier"),
}
ROSTER = Layout(
    "student", ("student", "email", "name", "due"), keys=(), aliases={"student": (*IDS, *COLUMNS["email"])}
)
POINTS_POSSIBLE = "Points Possible"  # A row of Canvas's gradebook.
ANSWER_KEY = "answer-key.csv"


@dataclass(frozen=True)
class Student:
    id: str
    name: str
    due: datetime | None  # Her own deadline.
    cells: list[Any]  # Those that identify her, as the roster has them.


def deadline_of(text: object) -> datetime:
    """In this machine's time zone, as the times of files are. A day alone lasts until midnight."""
    written = re.sub(r"[ T]00:00:00$", "", tidy(str(text)))  # So a workbook gives a day.
    try:
        if re.fullmatch(r"\d{4}-\d\d-\d\d", written):
            return datetime.combine(date.fromisoformat(written), time.max)
        return datetime.fromisoformat(written).astimezone().replace(tzinfo=None)
    except (ValueError, OverflowError, OSError):
        raise CasinoError(f'the deadline is {shown(text)}; write it like "2026-10-31 23:59"') from None


class Roster:
    """The students in a table with an id or an email address, as course systems export it."""

    def __init__(self, path: str | Path, columns: Mapping[str, str] | None = None) -> None:
        sheet = read_sheet(path, ROSTER.choosing(columns, None))
        Table(sheet)  # It refuses an empty table, and a chosen column that is not there.
        headings = [*map(name_of, sheet.header)]
        names = replace(sheet.layout, aliases={}).names(sheet.header)
        self._is_canvas = {"student", "id"} <= {*headings} and any(one.startswith("sis_") for one in headings)
        if self._is_canvas:  # Its column Student holds the name.
            names[headings.index("student")] = "name"
        places = {
            role: [at for one in known for at, name in enumerate(names) if name == one]
            for role, known in COLUMNS.items()
        }
        kept = sorted(at for role in COLUMNS.keys() - {"due"} for at in places[role])
        self._header = [sheet.header[at] for at in kept]
        self._delimiter = ",;"[sheet.has_semicolons]
        texts = (["" if cell is None else tidy(str(cell)) for cell in cells] for cells in sheet.columns)
        rows = {
            row: cells for row, cells in enumerate(zip(*texts, strict=True)) if POINTS_POSSIBLE not in cells
        }
        if "student" in names:
            candidates = places["id"][:1]
        else:
            candidates = places["id"] + places["email"]
        own = next((at for at in candidates if all(cells[at] for cells in rows.values())), candidates[0])
        self.assumptions = {"roster": f"in the roster, the column {shown(sheet.header[own])} has the ids"}
        self.students: dict[str, Student] = {}
        self._by_id, self._by_alias, self._by_number = (defaultdict[str, set[str]](set) for _ in range(3))
        for row, cells in rows.items():
            found = {role: [cells[at] for at in places[role] if cells[at]] for role in COLUMNS}
            with prefix_errors(f"{sheet.source}, {sheet.where(row)}"):
                key = self._add(cells[own], found, [sheet.columns[at][row] for at in kept])
            if self._is_canvas:
                self._by_number[cells[headings.index("id")]].add(key)
        self._by_id.update({key: {key} for key in self.students})  # Her own id is no other student's.

    def _add(self, given: str, found: dict[str, list[str]], cells: list[Any]) -> str:
        name = " ".join(found["name"])
        if found["due"]:
            due = deadline_of(found["due"][0])
        else:
            due = None
        key = student_key(given)
        if key in self.students:
            raise CasinoError(f"the student {shown(given)} is listed twice; keep one row")
        self.students[key] = Student(given, name, due, cells)
        for one in found["id"]:
            self._by_id[folded(one)].add(key)
        for alias in _aliases(name, found["email"]):
            self._by_alias[alias].add(key)
        return key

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
                return self._first_of(_pieces(re.sub(r"_\d+$", "", moodle[1])))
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

    def write_upload(self, path: Path, title: str, scores: Iterable[float]) -> None:
        """Another program imports it, so it has no column with our format's version."""
        rows = [[*one.cells, f"{score:g}"] for one, score in zip(self.students.values(), scores, strict=True)]
        if self._is_canvas:
            labels = [f"    {POINTS_POSSIBLE}" * (name_of(heading) == "student") for heading in self._header]
            rows.insert(0, [*labels, FULL_MARKS])
        write_csv(path, [*self._header, title], rows, version=None, delimiter=self._delimiter)

    def write_answer_key(self, folder: Path, source: Source, course: str | None) -> None:
        rows = []
        with progress_bar("solving") as advance:
            for done, (key, student) in enumerate(self.students.items(), 1):
                rows += [
                    (student.id, *entry) for entry in source.version(key, course_key(course)).key().items()
                ]
                advance(done / len(self.students), "")
        write_csv(folder / ANSWER_KEY, ("student", "question", "answer"), rows)

    def hand_out(self, name: str, out: Path | None, course: str | None, partial_credit: bool) -> Path:
        """Write a folder for each student, and the answer key beside them."""
        source = source_of(name)
        folder = out or Path(slug(f"{source.name} class"))
        own = {one.id: re.sub(r"[^\w@.+-]|^\.", "_", one.id) for one in self.students.values()}
        with all_or_none(folder, [*own.values(), ANSWER_KEY]):
            self.write_answer_key(folder, source, course)
            for student, place in own.items():
                copy_assignment(
                    name, folder / place, student=student, course=course, partial_credit=partial_credit
                )
        return folder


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


Attempt = tuple[Upload, Grade]


@dataclass(frozen=True)
class Entry(Grade):
    """A student's row. `late` is None where no time or no deadline is known."""

    name: str = ""
    status: str = "missing"  # Or "marked", "broken" or "wrong id".
    attempt: int | None = None  # The one that counted, from 1.
    attempts: int = 0
    handed_in: str | None = None
    late: bool | None = None
    on_time_score: float | None = None  # Of the last attempt that was marked and not late.


def entries(
    roster: Roster, marked: list[Attempt], others: Sequence[str], due: datetime | None
) -> tuple[list[Entry], list[str]]:
    """Return a row for each student, and the files of no student. `others` are the files with no answers."""
    marked = marked + [(Upload(PurePosixPath(name), error=NO_ANSWERS), Grade(name)) for name in others]
    named = [set() if one.is_anonymous else roster.named_by(one.instead or one.name) for one, _ in marked]
    served = {
        min(keys) for keys, (one, _) in zip(named, marked, strict=True) if len(keys) == 1 and one.has_answers
    }
    attempts, strangers = defaultdict(list), []
    for (upload, result), keys in zip(marked, named, strict=True):
        claimed = roster.with_id(result.student or upload.student)
        if not keys and upload.owner and upload.system != "Gradescope" and not upload.is_anonymous:
            result = replace(
                result, warning=f"it is filed under {shown(upload.owner.name)}; check that it is hers"
            )
        # A file in a stranger's name must not displace the one that a student handed in herself.
        owners = keys & claimed or keys or claimed - served
        if len(owners) == 1:
            attempts[min(owners)].append((upload, result))
        else:
            strangers.append(str(upload.name))
    if all(upload.is_stand_in for own in attempts.values() for upload, _ in own):
        raise CasinoError(
            f"no answer file belongs to a student such as {shown(next(iter(roster.students), ''))}, and "
            f"{roster.assumptions['roster']}; check the roster, or choose with --column student=HEADING"
        )
    return [_entry(roster, student, attempts[key], due) for key, student in roster.students.items()], sorted(
        strangers
    )


def _entry(roster: Roster, student: Student, uploads: list[Attempt], due: datetime | None) -> Entry:
    """The last attempt that can be marked and is not blank counts, or else the last one."""
    attempts = [(upload, result) for upload, result in uploads if not upload.is_stand_in]
    files = [upload.instead or upload.name for upload, _ in uploads if upload.instead or not upload.owner]
    if not attempts and (files := [file for file in files if file.suffix]):
        error = f"{files[0].name} holds no answers; submit the submission.json that starter.py writes"
        return Entry(str(files[0]), student.id, error=error, name=student.name, status="broken")
    if not attempts:
        return Entry("", student.id, error="nothing was handed in", name=student.name)
    attempts.sort(key=lambda attempt: (attempt[0].is_marked_late, attempt[0].time or datetime.min))
    rows = [_attempt(roster, student, upload, result, due) for upload, result in attempts]
    marked = [at for at, row in enumerate(rows) if row.status == "marked"]
    counted = ([len(rows) - 1, *marked, *(at for at in marked if attempts[at][0].answers)])[-1]
    on_time = [rows[at].score for at in marked if rows[at].late is False]
    warnings = [rows[counted].warning]
    if counted < len(rows) - 1:
        warnings.append(f"a later attempt did not count: {rows[-1].error or 'it is blank'}")
    best = max(row.score for row in rows)
    if best > rows[counted].score:
        warnings.append(f"an earlier attempt had {best:g} points")
    if len({upload.owner for upload, _ in attempts if upload.is_from_course_system}) > 1:
        warnings.append("several uploaders used this student id; check whose file counted")
    return replace(
        rows[counted],
        attempt=counted + 1,
        attempts=len(rows),
        on_time_score=on_time[-1] if on_time else None,
        warning="; ".join(filter(None, warnings)) or None,
    )


def _attempt(roster: Roster, student: Student, upload: Upload, result: Grade, due: datetime | None) -> Entry:
    status = "broken" if result.error else "marked"
    late = _is_late(upload, student.due, due)
    if result.student and folded(student.id) not in roster.with_id(result.student):
        cause = f"{upload.name} is in this student's name, but gives the id {shown(result.student)}"
        status = "wrong id"
        result = replace(result, tests=(), error=f"{cause}; ask for a file with her own id")
    handed_in = None
    if upload.time and upload.system != "Moodle":
        handed_in = upload.time.isoformat(" ", "seconds")
    row = vars(replace(result, student=student.id))
    return Entry(**row, name=student.name, status=status, handed_in=handed_in, late=late)


def _is_late(upload: Upload, own_due: datetime | None, due: datetime | None) -> bool | None:
    """Canvas goes by its own deadline. Its files and Moodle's carry the time of the download."""
    is_extended = own_due and own_due >= (due or own_due)
    if upload.system == "Canvas" and (not own_due or (is_extended and not upload.is_marked_late)):
        return upload.is_marked_late
    deadline = own_due or due
    if not deadline or not upload.time:
        return None
    if upload.time > deadline and upload.system in ("Canvas", "Moodle"):
        return None
    return upload.time > deadline
