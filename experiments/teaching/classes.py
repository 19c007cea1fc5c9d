"""Handing an assignment out to a class, and the record by which the class is graded."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from casino_env import CasinoError
from casino_env.common.checks import blame
from experiments.files.output import all_or_none, write_csv, write_file, write_json
from experiments.files.spreadsheets.sheets import Sheet
from experiments.files.text import CLASS_VERSION, parse_json, read_text
from experiments.teaching.exports import ANSWER_KEY, RECORD
from experiments.teaching.handout import Source, course_key, source_of, student_key, write_handout
from experiments.teaching.roster import ROSTER, Roster
from policies.progress import progress_bar

OWN_COPY = ".assignment"  # No student's folder starts with a dot.


@dataclass(frozen=True)
class Class:
    """What was handed out, and to whom."""

    source: Source
    course: str | None
    partial_credit: bool
    roster: Roster

    def hand_out(self, folder: Path) -> None:
        """Write a folder for each student, and the answer key and the record beside them."""
        places = {one.id: re.sub(r"[^\w@.+-]|^\.", "_", one.id) for one in self.roster.students.values()}
        with all_or_none(folder, [*places.values(), ANSWER_KEY, RECORD, OWN_COPY]) as draft:
            write_answer_key(draft, self.source, self.course, {student: student for student in places})
            for student, place in places.items():
                write_handout(draft / place, self.source, student, self.course, self.partial_credit)
            self._write_record(draft)

    def _write_record(self, folder: Path) -> None:
        sheet = self.roster.sheet
        record = {
            "format_version": CLASS_VERSION,
            "assignment": self.source.name,
            "course": self.course,
            "partial_credit": self.partial_credit,
            "columns": self.roster.columns | {"student": self.roster.id_heading},
            "roster": {
                "header": sheet.header,
                "rows": [*zip(*sheet.columns, strict=True)],
                "has_semicolons": sheet.has_semicolons,
            },
        }
        write_json(folder / RECORD, record)
        if self.source.definition:
            for name, content in self.source.definition.read_files().items():
                write_file(folder / OWN_COPY / name, content)


def read_class(folder: Path, columns: Mapping[str, str]) -> Class:
    """Read the record that `hand_out` left in a folder. `columns` choose further columns of its roster."""
    path = folder / RECORD
    if not path.is_file():
        raise CasinoError(
            f"{folder} has no {RECORD}; give the folder that casino assignment --roster wrote, "
            "or else pass --roster, --assignment and --course"
        )
    record = parse_json(read_text(path), path, CLASS_VERSION)
    with blame(f"reading {path}", "hand the assignment out again to a new folder, with the same flags"):
        table = record["roster"]
        cells = [*zip(*table["rows"], strict=True)]
        places = range(1, len(table["rows"]) + 1)
        sheet = Sheet(str(path), ROSTER, table["header"], cells, places, "row", table["has_semicolons"])
        if (folder / OWN_COPY).is_dir():
            source = source_of(folder / OWN_COPY)
        else:
            source = source_of(record["assignment"])
        ids = {"student": record["columns"]["student"]}
        roster = Roster(sheet, {**record["columns"], **columns, **ids})
        return Class(source, record["course"], record["partial_credit"], roster)


def write_answer_key(folder: Path, source: Source, course: str | None, ids: Mapping[str, str]) -> None:
    """Write the right answers of each student in `ids`, for the id that decided her numbers."""
    rows = []
    with progress_bar("solving") as advance:
        for done, (student, used) in enumerate(ids.items(), 1):
            answers = source.version(student_key(used), course_key(course)).key()
            rows += [(student, question, answer) for question, answer in answers.items()]
            advance(done / len(ids), "")
    write_csv(folder / ANSWER_KEY, ("student", "question", "answer"), rows)
