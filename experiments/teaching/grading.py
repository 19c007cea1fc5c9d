"""Grading a class into a gradebook."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath

from joblib import Parallel, delayed

from casino_env import CasinoError
from casino_env.common.checks import shown, whole
from experiments.files.output import all_or_none, new_folder
from experiments.files.spreadsheets.sheets import name_of
from experiments.teaching.attempts import Entry, check_owners, entries
from experiments.teaching.classes import Class, read_class, write_answer_key
from experiments.teaching.deadlines import deadline_of
from experiments.teaching.exports import ANSWER_KEY, NO_ANSWERS, Export, Upload, submissions_in
from experiments.teaching.gradebook import FILES, Grades, holds_only, write_gradebook
from experiments.teaching.gradescope import METADATA, metadata_for, uploader_ids
from experiments.teaching.handout import (
    BUILT_IN,
    EXAMPLE,
    PARAMETERS,
    course_key,
    folded,
    source_of,
    student_key,
)
from experiments.teaching.marking import NO_KEY, Grade, Marker
from experiments.teaching.questions import FULL_MARKS
from experiments.teaching.roster import Roster, read_roster
from experiments.teaching.upload import MarksColumn
from experiments.workers import safe_starts
from policies.progress import progress_bar

PARALLEL_FROM = 100  # Submissions.
UPLOAD = "upload.csv"
TIMES = "a file was handed in when Blackboard's name for it says, or else when it was last changed"


def grade(
    path: str | Path,
    out: str | Path | None = None,
    *,
    class_folder: str | Path | None = None,
    assignment: str | Path | None = None,
    student: str | None = None,
    course: str | None = None,
    ignore_metadata: bool = False,
    roster: str | Path | None = None,
    due: str | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    partial_credit: bool | None = None,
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
        class_folder: The folder that `casino assignment --roster` wrote. Its record gives the assignment,
            the course key, the partial credit and the roster.
        assignment: Accept only this assignment. Give its folder if it is one of your own.
        student: Accept only this student's id.
        course: Mark by this course key, and accept no other. "" means that the class has none. By default
            it is the key that all the files name.
        ignore_metadata: In Gradescope's autograder, accept an id that is not the uploader's.
        roster: A table of the class, as a course system exports it, or with the column student. Each student
            then gets exactly one grade, with its `status`, the `attempt` that counted and whether it was
            `late`.
        due: The deadline for the roster, such as "2026-10-31 23:59".
        columns: The roster's heading to read in a role, as in `{"student": "Username"}`. The roles are
            student, email, name, due and marks.
        encoding: The roster's text encoding, such as "cp1252". By default it is Unicode.
        partial_credit: Whether each right entry of a table of numbers earns its share of the points. By
            default it is as all the files say that they were handed out.
        jobs: The number of processes. By default there is one for each core, from 100 submissions on.
        progress: Whether to show progress.

    Returns:
        A list of grades, each with its `student`, `score`, `tests` and `error`. The list's `unassigned` names
        the files that belong to no known student.

    Raises:
        CasinoError: If `path` is missing, empty or too large, if `out` already holds marks, or if the
            files, the record and the arguments disagree about how to mark.
    """
    path = Path(path)
    columns = dict(columns or {})
    if (due or columns) and not (roster or class_folder):
        raise CasinoError("a deadline or a column needs a roster; add --class or --roster")
    marker = Marker(
        source_of(assignment) if assignment else None,
        student_key(student) if student else None,
        course and course_key(course),
        partial_credit,
    )
    listed = None
    if class_folder:
        recorded = read_class(Path(class_folder), {} if roster else columns)
        marker = _follow_record(marker, recorded, columns)
        listed = recorded.roster
        columns = listed.columns | columns
        del columns["student"]
    if roster:
        listed = Roster(read_roster(roster, columns, encoding, listed), columns, listed)
    deadline = deadline_of(str(due)) if due else None
    export = _submissions(path, must_report=out is not None)
    found = export.submissions

    assumptions = {}
    metadata = metadata_for(path)
    if export.layout and not listed:
        assumptions["layout"] = export.layout
    if metadata and not (student or ignore_metadata):
        marker = replace(marker, uploaders=uploader_ids(metadata))
        assumptions["student"] = f"the student must be an uploader that {METADATA} names"
    elif not (student or listed):
        assumptions["student"] = "each file's student id is as it says"
    if metadata:  # An autograder sees one file at a time, which must not choose how it is marked.
        marker = replace(marker, course=marker.course or NO_KEY, is_autograder=True)
    assumptions |= _terms_of_files(found, marker)
    if marker.source and marker.source.definition:
        marker.source.version(
            "student", marker.course or None
        )  # A mistake in it is no fault of the students.

    is_class = len(found) > 1 or bool(listed)
    files = [*FILES]
    if listed:
        files += [UPLOAD, ANSWER_KEY]
        marks = MarksColumn(listed, _one_assignment(found, marker))
    if out is not None:
        new_folder(out, files if is_class else ())
    grades = _grade_all(found, marker, jobs, progress and is_class)

    unassigned = export.unassigned
    if listed:
        rows, unassigned = entries(listed, [*zip(found, grades, strict=True)], unassigned, deadline)
        if not class_folder and "student" not in columns:
            _check_id_column(rows, listed)
        grades = [*rows]
        assumptions |= listed.assumptions | {"times": TIMES, "marks": marks.assumption}
    elif path.is_file() and not is_class:
        edits = marker.edits_in(path.with_name(PARAMETERS), grades[0])
        grades[0] = replace(grades[0], warning=edits)
    else:
        grades = check_owners([*zip(found, grades, strict=True)])

    if out is not None:
        is_regrading = not is_class and (metadata or holds_only(grades[0], Path(out)))
        with all_or_none(Path(out), () if is_regrading else files) as draft:
            write_gradebook(grades, unassigned, draft)
            if listed:
                marks.write(draft / UPLOAD, [row.score for row in rows])
                _write_key(rows, marker, draft)
    book = Grades(grades)
    book.unassigned = tuple(unassigned)
    book.assumptions = assumptions
    return book


def _follow_record(marker: Marker, recorded: Class, columns: Mapping[str, str]) -> Marker:
    """The teacher may give a corrected copy of her assignment, and more credit than she promised."""
    source = marker.source or recorded.source
    course = course_key(recorded.course) or NO_KEY
    ids = name_of(recorded.roster.id_heading)
    conflicts = {
        f"the assignment {shown(recorded.source.name)}": source.name != recorded.source.name,
        _describe_key(course): marker.course not in (None, course),
        "partial credit": recorded.partial_credit and marker.partial_credit is False,
        f"the ids in {shown(recorded.roster.id_heading)}": name_of(columns.get("student", ids)) != ids,
    }
    for what, is_conflict in conflicts.items():
        if is_conflict:
            raise CasinoError(
                f"this class was handed out with {what}; leave out the flag that says otherwise"
            )
    partial_credit = bool(recorded.partial_credit or marker.partial_credit)
    return replace(marker, source=source, course=course, partial_credit=partial_credit)


def _describe_key(course: str) -> str:
    if course:
        return f"the course key {shown(course)}"
    return "no course key"


def _terms_of_files(uploads: Sequence[Upload], marker: Marker) -> dict[str, str]:
    """Return what is left to the files to say. It is refused if the files of an assignment disagree."""
    by_assignment = defaultdict(list)
    for upload in uploads:
        name = upload.header.get("assignment")
        if upload.has_answers and name and (not marker.source or name == marker.source.name):
            by_assignment[str(name)].append(upload.header)
    assumptions = {}
    for headers in by_assignment.values():
        keys = Counter(folded(str(header.get("course") or NO_KEY)) for header in headers)
        credits = {header.get("partial_credit") is True for header in headers}
        if marker.course is None and len(keys) > 1:
            counts = ", and ".join(f"{count} with {_describe_key(key)}" for key, count in keys.most_common(3))
            raise CasinoError(
                f'the files differ: {counts}; give --class, or your key with --course ("" if there is none)'
            )
        if marker.partial_credit is None and len(credits) > 1:
            raise CasinoError(
                "only some of the files were handed out with partial credit; "
                "give --class, --partial-credit or --no-partial-credit"
            )
        if marker.course is None and NO_KEY in keys:
            assumptions["course"] = (
                "there is no course key (if your class has one, copy the assignment out again with --course)"
            )
        elif marker.course is None:
            assumptions["course"] = f"the class has {_describe_key(min(keys))}"
        if marker.partial_credit is None and True in credits:
            assumptions["partial_credit"] = "the class gets partial credit"
    return assumptions


def _one_assignment(uploads: Sequence[Upload], marker: Marker) -> str:
    """Return the name of the assignment whose marks go into the upload."""
    if marker.source:
        return marker.source.name
    names = sorted({str(upload.header.get("assignment")) for upload in uploads} & {*BUILT_IN, EXAMPLE})
    if len(names) > 1:
        raise CasinoError(f"the files are for {' and '.join(names)}; choose one with --assignment")
    return next(iter(names), "marks")


def _check_id_column(rows: Sequence[Entry], roster: Roster) -> None:
    """With the wrong column, the answer key would hold numbers that nobody was given."""
    marked = [row for row in rows if row.tests]
    others = [row for row in marked if folded(str(row.id_in_file)) != folded(str(row.student))]
    if 2 * len(others) > len(marked):
        raise CasinoError(
            f"the files give ids such as {shown(others[0].id_in_file)}, but {roster.assumptions['roster']}; "
            "give --class, or choose the column with --column student=HEADING"
        )


def _grade_all(uploads: Sequence[Upload], marker: Marker, jobs: int | None, progress: bool) -> list[Grade]:
    if jobs is not None:
        workers = whole("jobs", jobs, 1, 1024)
    elif len(uploads) >= PARALLEL_FROM:
        workers = -1
    else:
        workers = 1
    grades = []
    with progress_bar("grading", progress) as advance, safe_starts():
        for result in Parallel(workers, return_as="generator")(map(delayed(marker.grade), uploads)):
            grades.append(result)
            advance(len(grades) / len(uploads), "")
    return _warn_of_copies(uploads, grades)


def _warn_of_copies(uploads: Sequence[Upload], grades: Sequence[Grade]) -> list[Grade]:
    """Tell the teacher of wrong answers that are the same as a classmate's."""
    answers = [upload.answers if one.tests else None for upload, one in zip(uploads, grades, strict=True)]
    students = defaultdict(set)
    for result, answer in zip(grades, answers, strict=True):
        students[answer].add(folded(result.student or ""))
    warned = []
    for result, answer in zip(grades, answers, strict=True):
        others = students[answer] - {folded(result.student or "")}
        if answer and others and result.score < FULL_MARKS:
            result = replace(result, warning=f"the answers are the same as those of {shown(min(others))}")
        warned.append(result)
    return warned


def _write_key(rows: Sequence[Entry], marker: Marker, folder: Path) -> None:
    marked = [row for row in rows if row.tests]
    if marked:
        ids = {str(row.student): str(row.id_in_file if row.tests else row.student) for row in rows}
        write_answer_key(folder, marker.source_named(marked[0].assignment), marked[0].course, ids)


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
