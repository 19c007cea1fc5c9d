"""Grading a class into a gradebook."""

import csv
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from types import MappingProxyType

from joblib import Parallel, delayed

from casino_env import CasinoError
from casino_env.common.checks import shown, whole
from experiments.files.output import all_or_none, new_folder, slug, write_file, write_json, write_records
from experiments.teaching.exports import NO_ANSWERS, Export, Upload, submissions_in
from experiments.teaching.gradescope import METADATA, metadata_for, uploader_ids
from experiments.teaching.handout import PARAMETERS, course_key, folded, source_of, student_key
from experiments.teaching.marking import Grade, Marker, printable
from experiments.teaching.questions import FULL_MARKS
from experiments.teaching.roster import ANSWER_KEY, Entry, Roster, deadline_of, entries
from experiments.terminal import text_table
from experiments.workers import safe_starts
from policies.progress import progress_bar

PARALLEL_FROM = 100  # Submissions.
UNASSIGNED, UPLOAD, FEEDBACK = "unassigned.csv", "upload.csv", "feedback.txt"
FILES = ("gradebook.csv", "results.json", "gradescope", UNASSIGNED)
TIMES = "a file was handed in when Blackboard's name for it says, or else when it was last changed"


class Grades(list[Grade]):
    """A list of grades. `unassigned` names the files that belong to no known student."""

    unassigned: tuple[str, ...] = ()
    assumptions: Mapping[str, str] = MappingProxyType({})


def grade(
    path: str | Path,
    out: str | Path | None = None,
    *,
    assignment: str | Path | None = None,
    student: str | None = None,
    course: str | None = None,
    ignore_metadata: bool = False,
    roster: str | Path | None = None,
    due: str | None = None,
    columns: Mapping[str, str] | None = None,
    partial_credit: bool = False,
    jobs: int | None = None,
    progress: bool = True,
) -> Grades:
    """Grade one submission, or all those in a folder or a zip. No student's code is run.

    A broken file scores 0, and its grade has an `error`. So does a student with no answer file, and a
    submission that does not match the `assignment`, `student` or `course` given here.

    Args:
        path: A submission.json, or a folder or a zip of submissions.
        out: A folder for gradebook.csv, each student's feedback and, with a roster, upload.csv and the
            answer key. By default nothing is written.
        assignment: Accept only this assignment. Give its folder if it is one of your own.
        student: Accept only this student's id.
        course: Mark by this course key, and accept no other.
        ignore_metadata: In Gradescope's autograder, accept an id that is not the uploader's.
        roster: A table of the class, as a course system exports it, or with the column student. Each student
            then gets exactly one grade, with its `status`, the `attempt` that counted and whether it was
            `late`.
        due: The deadline for the roster, such as "2026-10-31 23:59".
        columns: The roster's heading to read in a role, as in `{"student": "Username"}`.
        partial_credit: Whether each right entry of a table of numbers earns its share of the points.
        jobs: The number of processes. By default there is one for each core, from 100 submissions on.
        progress: Whether to show progress.

    Returns:
        A list of grades, each with its `student`, `score`, `tests` and `error`. The list's `unassigned` names
        the files that belong to no known student.

    Raises:
        CasinoError: If `path` is missing, empty or too large, or `out` already holds marks.
    """
    if (due or columns) and not roster:
        raise CasinoError(
            "a deadline or a column needs a roster; add --roster, with a table of the student ids"
        )
    source = None
    if assignment:
        source = source_of(assignment)
    own = student_key(student) if student else None
    listed = Roster(roster, columns) if roster else None
    deadline = deadline_of(due) if due else None
    export = _submissions(Path(path), must_report=out is not None)
    found = export.submissions
    if export.layout:
        assumptions = {"layout": export.layout}
    else:
        assumptions = {}
    uploaders = None
    if not (student or ignore_metadata) and (metadata := metadata_for(Path(path))):
        uploaders = uploader_ids(metadata)
        assumptions["student"] = f"the student must be an uploader that {METADATA} names"
    elif not student:
        assumptions["student"] = "each file's student id is as it says"
    if not course:
        assumptions["course"] = "each file's course key is as it says"
    marker = Marker(source, own, course_key(course), uploaders, partial_credit)
    is_class = len(found) > 1 or bool(listed)
    if jobs is not None:
        workers = whole("jobs", jobs, 1, 1024)
    elif len(found) >= PARALLEL_FROM:
        workers = -1
    else:
        workers = 1
    if source and source.definition:
        source.version("student", marker.course)  # A mistake in her file is no fault of the students.
    files = FILES + (UPLOAD, ANSWER_KEY) * bool(listed)
    folder = None
    if out is not None:
        folder = new_folder(out, files if is_class else ())
    grades: list[Grade] = []
    with progress_bar("grading", progress and is_class) as advance, safe_starts():
        for result in Parallel(workers, return_as="generator")(map(delayed(marker.grade), found)):
            grades.append(result)
            advance(len(grades) / len(found), "")
    grades = _with_warnings(found, grades, listed is not None)
    unassigned = list(export.unassigned)
    if listed:
        _check_one_assignment(grades)
        rows, unassigned = entries(listed, [*zip(found, grades, strict=True)], unassigned, deadline)
        grades = [*rows]
        assumptions = {key: text for key, text in assumptions.items() if key == "course"}
        assumptions |= listed.assumptions | {"times": TIMES}
    elif Path(path).is_file() and (edits := marker.edits_in(Path(path).with_name(PARAMETERS), grades[0])):
        grades[0] = replace(grades[0], warning=edits)
    if folder:
        is_regrading = not is_class and (metadata_for(Path(path)) or _holds_only(grades[0], folder))
        with all_or_none(folder, () if is_regrading else files):
            _write(grades, unassigned, folder)
            if listed:
                _write_the_way_back(listed, grades, marker, folder)
    book = Grades(grades)
    book.unassigned, book.assumptions = tuple(unassigned), assumptions
    return book


def _write_the_way_back(roster: Roster, grades: list[Grade], marker: Marker, folder: Path) -> None:
    marked = next((result for result in grades if result.tests), None)
    roster.write_upload(
        folder / UPLOAD, str(marked.assignment) if marked else "marks", (one.score for one in grades)
    )
    if marked:
        roster.write_answer_key(folder, marker.source_named(marked.assignment), marked.course)


def _check_one_assignment(grades: list[Grade]) -> None:
    names = sorted({str(result.assignment) for result in grades if result.tests})
    if len(names) > 1:
        raise CasinoError(f"the files are for {' and '.join(names)}; choose one with --assignment")


def _with_warnings(uploads: list[Upload], grades: list[Grade], has_roster: bool) -> list[Grade]:
    """Say what a teacher should look at. A roster settles by itself whose a file is."""
    keys = [folded(result.student) if result.student else None for result in grades]
    answers = [
        upload.answers if result.tests else None for upload, result in zip(uploads, grades, strict=True)
    ]
    by_id = defaultdict(list)
    by_answers = defaultdict(set)
    for upload, result, key, answer in zip(uploads, grades, keys, answers, strict=True):
        by_id[key, result.assignment].append(upload.owner)
        by_answers[answer].add(key)
    has_many_courses = len({result.course for result in grades if result.tests}) > 1
    warned = []
    for upload, result, key, answer in zip(uploads, grades, keys, answers, strict=True):
        warnings, owners = [], by_id[key, result.assignment]
        if key and not has_roster:
            if upload.named_id and folded(upload.named_id) != key:
                warnings.append(f"it is filed under {shown(upload.named_id)}, but gives the id {shown(key)}")
            if len(owners) > 1:
                is_repeat = upload.owner and Counter(owners)[upload.owner] == len(owners)
                warnings.append(
                    "this student handed in several files"
                    if is_repeat
                    else "another file has this student id"
                )
        if answer and result.score < FULL_MARKS and (others := by_answers[answer] - {key}):
            warnings.append(f"the answers are the same as those of {shown(min(map(str, others)))}")
        if has_many_courses:
            warnings.append("the files have different course keys; give yours")
        warned.append(replace(result, warning="; ".join(warnings) or None))
    return warned


def gradebook_text(grades: Grades) -> str:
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


def _submissions(path: Path, must_report: bool) -> Export:
    if path.name == "submission.json" and must_report and not path.exists():
        return Export([_renamed(path)], [], "")
    if not path.exists():
        raise CasinoError(f"{path} is missing; give a submission.json, or a folder or a zip of them")
    found = submissions_in(path)
    if not found.submissions:
        raise CasinoError(f"{path} holds no files to grade; put the students' .json files in it")
    return found


def _renamed(path: Path) -> Upload:
    """An autograder is told the usual name, and must give marks whatever was uploaded."""
    name = PurePosixPath(path.name)
    try:
        if path.parent.is_dir():
            found = submissions_in(path.parent).submissions
        else:
            found = []
    except CasinoError as error:
        return Upload(name, error=str(error))
    answers = [upload for upload in found if upload.has_answers]
    if len({upload.text for upload in answers}) > 1:
        return Upload(
            name, error=f"{answers[0].name} and {answers[1].name} both hold answers; upload only one"
        )
    return next(iter(answers or found), Upload(name, error=NO_ANSWERS))


def _holds_only(result: Grade, folder: Path) -> bool:
    """Tell whether the folder's gradebook has just an earlier mark of this student, which a new one
    replaces.
    """
    book = folder / FILES[0]
    if not book.is_file():
        return False
    rows = [*csv.DictReader(book.read_text("utf-8-sig", "replace").splitlines(keepends=True))]
    same = {"student": result.student or "", "assignment": result.assignment or ""}
    return len(rows) == 1 and same.items() <= rows[0].items()


def _write(grades: list[Grade], unassigned: Sequence[str], folder: Path) -> None:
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
            replace=True,
        )
        if result.error:
            feedback = f"{result.error}\n"
        else:
            feedback = f"{replace(result, warning=None)}\n"
        write_file((folder / target).with_name(FEEDBACK), feedback, replace=True)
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
    write_records(folder / FILES[0], records, replace=True)
    if unassigned:
        write_records(folder / UNASSIGNED, [{"file": name} for name in unassigned], replace=True)
