"""A class list, and the one row of the gradebook that each student on it gets."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time
from pathlib import Path, PurePosixPath

from casino_env import CasinoError
from casino_env.common.checks import prefixed, shown
from experiments.files.output import all_or_none, slug, write_csv
from experiments.files.spreadsheets.cells import tidy
from experiments.files.spreadsheets.sheets import Layout, name_of
from experiments.files.spreadsheets.sources import read_sheet
from experiments.files.spreadsheets.tables import Table
from experiments.files.text import UNKNOWN
from experiments.progress import progress_bar
from experiments.teaching.exports import NO_ANSWERS, OWNERS, Upload
from experiments.teaching.handout import Source, copy_assignment, course_key, folded, source_of, student_key
from experiments.teaching.marking import Grade
from experiments.teaching.questions import FULL_MARKS

# The columns that identify a student. The first one that is filled in for all is the id that she is given.
IDS = ("student", "student_id", "sid", "id_number", "sis_user_id", "username", "sis_login_id", "id")
COLUMNS = {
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
    ids: frozenset[str]  # All of hers, folded.
    name: str
    emails: list[str]
    due: datetime | None  # Her own deadline.
    cells: list[str]  # Those that identify her, as the roster has them.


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

    def __init__(
        self, path: str | Path, due: datetime | None = None, columns: Mapping[str, str] | None = None
    ) -> None:
        sheet = read_sheet(path, ROSTER.choosing(columns, None))
        Table(sheet)  # It refuses an empty table, and a chosen column that is not there.
        self.due, self.delimiter = due, ",;"[sheet.has_semicolons]
        names = replace(sheet.layout, aliases={}).names(sheet.header)
        self.is_canvas = {"student", "id"} <= {*map(name_of, sheet.header)} and "sis_" in " ".join(
            map(name_of, sheet.header)
        )
        if self.is_canvas and "student" not in sheet.layout.chosen:
            names[names.index("student")] = "name"
        places = {
            role: [at for at, name in enumerate(names) if name in known] for role, known in COLUMNS.items()
        }
        ids = [at for known in IDS for at, name in enumerate(names) if name == known]
        shown_back = [
            at
            for at, heading in enumerate(sheet.header)
            if at in ids
            or name_of(heading) in IDS
            or any(at in places[role] for role in ("email", "name", "other"))
        ]
        self.header = [sheet.header[at] for at in shown_back]
        texts = [
            ["" if cell is None else tidy(str(cell)) for cell in cells]
            for cells in zip(*sheet.columns, strict=True)
        ]
        rows = {row: cells for row, cells in enumerate(texts) if POINTS_POSSIBLE not in cells[:1]}
        candidates = ids + places["email"] * (not sheet.layout.chosen.get("student"))
        own = next((at for at in candidates if all(cells[at] for cells in rows.values())), candidates[0])
        self.students: dict[str, Student] = {}
        for row, cells in rows.items():
            name, own_due = (" ".join(cells[at] for at in places[role]).strip() for role in ("name", "due"))
            with prefixed(f"{sheet.source}, {sheet.where(row)}"):
                if UNKNOWN in cells[own] + name:
                    raise CasinoError("a letter is in an unknown code page; save the file as UTF-8")
                if (key := student_key(cells[own])) in self.students:
                    raise CasinoError(f"the student {shown(cells[own])} is listed twice; keep one row")
                known = frozenset(folded(cells[at]) for at in (own, *ids) if cells[at])
                emails, back = (
                    [cells[at] for at in places["email"]],
                    [sheet.columns[at][row] for at in shown_back],
                )
                self.students[key] = Student(
                    cells[own], known, name, emails, deadline_of(own_due) if own_due else None, back
                )
        self.assumptions = {"roster": f"in the roster, the column {shown(sheet.header[own])} has the ids"}
        self._by_id, self._by_alias = defaultdict(set), defaultdict(set)
        for key, student in self.students.items():
            for one in student.ids:
                self._by_id[one].add(key)
            for alias in _aliases(student):
                self._by_alias[alias].add(key)
        self._by_id.update({key: {key} for key in self.students})
        number = names.index("id") if self.is_canvas and "id" in names else None
        self._by_number = (
            {} if number is None else {cells[number]: {folded(cells[own])} for cells in rows.values()}
        )

    def named_by(self, path: PurePosixPath) -> set[str]:
        """The students whose name a path bears. Of a course system's name, only its own part counts."""
        for part in path.parts:
            if moodle := OWNERS["Moodle"].match(part):  # Its number is the participant's, and no id.
                return self._first_of(_pieces(re.sub(r"_\d+$", "", moodle[1])))
            if blackboard := OWNERS["Blackboard"].match(part):  # The assignment's title comes first.
                return self._first_of(
                    ["_".join(words[at:]) for words in [blackboard[1].split("_")] for at in range(len(words))]
                )
            if (canvas := OWNERS["Canvas"].match(part)) and (
                found := self._by_number.get(canvas[2][1:]) or self._first_of([canvas[1]])
            ):
                return found
        parts = [*path.parts[:-1], path.stem]
        return self._first_of([piece for part in parts for piece in _pieces(part)])

    def _first_of(self, texts: list[str]) -> set[str]:
        found = (self._by_id.get(folded(text)) or self._by_alias.get(_letters(text)) for text in texts)
        return next(filter(None, found), set())

    def entries(
        self, uploads: Sequence[Upload], grades: Sequence[Grade], others: Sequence[str]
    ) -> tuple[list[Entry], list[str]]:
        """A row for each student, and the files of no student. `others` are the files with no answers."""
        attempts: dict[str, list[tuple[Upload, Grade]]] = defaultdict(list)
        wrong_files = [Upload(PurePosixPath(name), error=NO_ANSWERS) for name in others]
        marked = [
            *zip(uploads, grades, strict=True),
            *((one, Grade(str(one.name), error=NO_ANSWERS)) for one in wrong_files),
        ]
        named = [
            set() if upload.is_anonymous else self.named_by(upload.instead or upload.name)
            for upload, _ in marked
        ]
        served = {
            min(keys)
            for keys, (upload, _) in zip(named, marked, strict=True)
            if len(keys) == 1 and upload.has_answers
        }
        strangers = []
        for (upload, result), keys in zip(marked, named, strict=True):
            claimed = self._by_id.get(
                folded(result.student) if result.student else upload.student or "", set()
            )
            keys = keys & claimed or keys
            # A file in a stranger's name must not displace the one that a student handed in herself.
            if (
                not keys
                and (keys := claimed - served)
                and upload.owner
                and upload.system != "Gradescope"
                and not upload.is_anonymous
            ):
                result = replace(
                    result, warning=f"it is filed under {shown(upload.owner.name)}; check that it is hers"
                )
            if len(keys) == 1:
                attempts[min(keys)].append((upload, result))
            else:
                strangers.append(str(upload.name))
        if not any(
            upload.has_answers or not upload.is_stand_in for own in attempts.values() for upload, _ in own
        ):
            raise CasinoError(
                f"no answer file belongs to a student such as {shown(next(iter(self.students), ''))}, and "
                f"{self.assumptions['roster']}; check the roster, or choose with --column student=HEADING"
            )
        return [_entry(student, attempts[key], self.due) for key, student in self.students.items()], sorted(
            strangers
        )

    def write_upload(self, path: Path, title: str, grades: Sequence[Grade]) -> None:
        """Another program imports it, so it has no column with our format's version."""
        rows = [
            [*student.cells, f"{one.score:g}"]
            for student, one in zip(self.students.values(), grades, strict=True)
        ]
        points = [[f"    {POINTS_POSSIBLE}", *[""] * (len(self.header) - 1), FULL_MARKS]] * self.is_canvas
        write_csv(path, [*self.header, title], [*points, *rows], version=None, delimiter=self.delimiter)


def write_answer_key(path: Path, source: Source, students: Iterable[str], course: str | None) -> None:
    rows = []
    with progress_bar("solving") as advance:
        for done, student in enumerate(students := [*students], 1):
            rows += [
                (student, *entry) for entry in source.version(student_key(student), course).key().items()
            ]
            advance(done / len(students), "")
    write_csv(path, ("student", "question", "answer"), rows)


def copy_for_class(
    name: str, out: Path | None, roster: Roster, course: str | None, partial_credit: bool
) -> Path:
    """A folder for each student, and the answer key beside them."""
    source = source_of(name)
    folders = {key: re.sub(r"[^\w@.+-]|^\.", "_", student.id) for key, student in roster.students.items()}
    with all_or_none(folder := out or Path(slug(f"{source.name} class")), [*folders.values(), ANSWER_KEY]):
        write_answer_key(
            folder / ANSWER_KEY, source, [one.id for one in roster.students.values()], course_key(course)
        )
        for key, student in roster.students.items():
            copy_assignment(
                name, folder / folders[key], student=student.id, course=course, partial_credit=partial_credit
            )
    return folder


def _pieces(text: str) -> list[str]:
    """A whole name counts before its pieces."""
    return [text, *(piece for piece in re.split(r"_| \(|-(?=\w+$)", text) if len(piece) > 2)]


def _letters(text: str) -> str:
    return "".join(filter(str.isalnum, folded(text)))


def _aliases(student: Student) -> set[str]:
    """Course systems write the family name first or last."""
    words = student.name.replace(",", " ").split()
    turned = ("".join(words[at:] + words[:at]) for at in range(len(words)))
    return {
        *map(_letters, (*turned, *student.emails, *(one.partition("@")[0] for one in student.emails)))
    } - {""}


def _entry(student: Student, uploads: list[tuple[Upload, Grade]], due: datetime | None) -> Entry:
    """The last attempt that can be marked and is not blank counts, or else the last one."""
    attempts = [(upload, result) for upload, result in uploads if not upload.is_stand_in]
    files = [upload.instead or upload.name for upload, _ in uploads if upload.instead or not upload.owner]
    if not attempts and (files := [file for file in files if file.suffix]):
        error = f"{files[0].name} holds no answers; submit the submission.json that starter.py writes"
        return Entry(str(files[0]), student.id, error=error, name=student.name, status="broken")
    if not attempts:
        return Entry("", student.id, error="nothing was handed in", name=student.name)
    attempts.sort(key=lambda attempt: (attempt[0].is_marked_late, attempt[0].time or datetime.min))
    rows = [_attempt(student, upload, result, due) for upload, result in attempts]
    marked = [at for at, row in enumerate(rows) if row.status == "marked"]
    counted = ([len(rows) - 1, *marked, *(at for at in marked if attempts[at][0].answers)])[-1]
    on_time = [rows[at].score for at in marked if rows[at].late is False]
    warnings = [rows[counted].warning]
    if counted < len(rows) - 1:
        warnings.append(f"a later attempt did not count: {rows[-1].error or 'it is blank'}")
    if (best := max(row.score for row in rows)) > rows[counted].score:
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


def _attempt(student: Student, upload: Upload, result: Grade, due: datetime | None) -> Entry:
    status, late = "broken" if result.error else "marked", None
    if result.student and folded(result.student) not in student.ids:
        cause = f"{upload.name} is in this student's name, but gives the id {shown(result.student)}"
        status = "wrong id"
        result = replace(result, tests=(), error=f"{cause}; ask for a file with her own id")
    deadline, is_downloaded = student.due or due, upload.system in ("Canvas", "Moodle")
    if upload.system == "Canvas" and not student.due:
        late = upload.is_marked_late
    elif deadline and upload.time:  # The time of a download shows only that a file was not late.
        late = (upload.time > deadline and None) if is_downloaded else upload.time > deadline
    if (
        upload.system == "Canvas"
        and late is None
        and not upload.is_marked_late
        and student.due
        and student.due >= (due or student.due)
    ):
        late = False
    handed_in = upload.time.isoformat(" ", "seconds") if upload.time and upload.system != "Moodle" else None
    row = vars(replace(result, student=student.id))
    return Entry(**row, name=student.name, status=status, handed_in=handed_in, late=late)
