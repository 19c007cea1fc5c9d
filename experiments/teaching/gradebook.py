"""The gradebook, on disk and as text."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType

from experiments.files.output import slug, write_file, write_json, write_records
from experiments.teaching.attempts import Entry
from experiments.teaching.marking import Grade, printable
from experiments.terminal import text_table

UNASSIGNED, FEEDBACK = "unassigned.csv", "feedback.txt"
FILES = ("gradebook.csv", "results.json", "gradescope", UNASSIGNED)


class Grades(list[Grade]):
    """A list of grades. `unassigned` names the files that belong to no known student."""

    unassigned: tuple[str, ...] = ()
    assumptions: Mapping[str, str] = MappingProxyType({})


def gradebook_text(grades: Grades) -> str:
    """Return the grades as a table for the terminal."""

    def row(result: Grade) -> tuple[str, ...]:
        marks = f"{result.score:g}", result.error or result.warning or ""
        if not isinstance(result, Entry):
            return result.file, result.student or "", result.assignment or "", *marks
        attempt = ""
        if result.attempts:
            attempt = f"{result.attempt} of {result.attempts}"
        if result.late:
            status = f"{result.status}, late"
        else:
            status = result.status
        return str(result.student), status, attempt, *marks

    has_roster = isinstance(grades[0], Entry)
    if has_roster:
        header = ("student", "status", "attempt")
    else:
        header = ("file", "student", "assignment")
    table = text_table((*header, "score", "problem"), [*map(row, grades)], left=5)
    if not grades.unassigned:
        return table
    heading = "These files hold no answers, and could not be assigned to a student:"
    if has_roster:
        heading = "These files belong to no student on the roster:"
    return "\n".join([table, "", heading, *(f"  {printable(name)}" for name in grades.unassigned)])


def holds_only(result: Grade, folder: Path) -> bool:
    """Tell whether the folder's gradebook has just an earlier mark of this student."""
    book = folder / FILES[0]
    if not book.is_file():
        return False
    rows = [*csv.DictReader(book.read_text("utf-8-sig", "replace").splitlines(keepends=True))]
    same = {"student": result.student or "", "assignment": result.assignment or ""}
    return len(rows) == 1 and same.items() <= rows[0].items()


def write_gradebook(grades: list[Grade], unassigned: Sequence[str], folder: Path) -> None:
    """Write the gradebook, and each student's feedback."""
    records = []
    for number, result in enumerate(grades, 1):
        if len(grades) == 1:
            target = "results.json"
        else:
            target = f"gradescope/{number}-{slug(result.student or result.file)}/results.json"
        formats = {"output_format": "text", "test_output_format": "text", "test_name_format": "text"}
        write_json(
            folder / target,
            {"score": result.score, "output": result.error or "", "tests": result.tests, **formats},
        )
        if result.error:
            feedback = f"{result.error}\n"
        else:
            feedback = f"{replace(result, warning=None)}\n"
        write_file((folder / target).with_name(FEEDBACK), feedback)
        data = {key: value for key, value in result.to_dict().items() if key != "tests"}
        data["results"] = target
        record = dict(data)
        for test in result.tests:
            # A teacher may give a question the name of a column.
            if test["name"] in data:
                heading = f"{test['name']}_"
            else:
                heading = test["name"]
            record[heading] = test["score"]
        records.append(record)
    write_records(folder / FILES[0], records)
    if unassigned:
        write_records(folder / UNASSIGNED, [{"file": name} for name in unassigned])
