"""The commands for teachers and students."""

import shlex
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

import experiments
from experiments.cli.options import (
    UNCHANGED,
    Casino,
    Columns,
    Encoding,
    Json,
    chosen_columns,
    output_folder,
    show,
)


def play(*, seed: int | None = None, casino: Casino = UNCHANGED) -> None:
    """Gamble, then see the optimal strategy face the same bets.

    Args:
        seed: Replays the same wins and losses. Default: new ones.
    """
    experiments.play(casino.get(), seed)


def assignment(
    name: str,
    /,
    *,
    roster: Path | None = None,
    course: str | None = None,
    student: str = "student",
    out: Path | None = None,
    partial_credit: bool = False,
    gradescope: bool = False,
    column: Columns = None,
    encoding: Encoding = None,
    check: bool = False,
    students: int = 20,
    json: Json = False,
) -> None:
    """Copy out an assignment, or check one of your own.

    Args:
        name: cpt, embeddings, inconsistency, learning, cvar-stakes, or the folder of your own.
        student: The student's id, which decides the numbers.
        roster: A table of the class. Each student gets a folder, and you get the answer key and a
            record for casino grade --class.
        course: A key of your choice. It draws numbers whose answers differ, so that copying does not pay.
        partial_credit: Let each right entry of a table of numbers earn its share of the points.
        gradescope: Write autograder.zip, for Gradescope.
        check: Write nothing. Solve a sample of students, and report trivial draws and what copying earns.
        students: The size of that sample.
        out: The folder to write to. Default: named after the assignment.
    """
    if check:
        trial = experiments.check_assignment(name, students=students, course=course)
        return show(json, trial.to_dict(), trial)
    if not (roster or gradescope):
        folder = experiments.copy_assignment(
            name, out, student=student, course=course, partial_credit=partial_credit
        )
        return show(json, {"folder": str(folder)}, f"Read {folder / 'handout.md'}")

    from experiments.files.output import check_new, slug
    from experiments.teaching.classes import Class
    from experiments.teaching.exports import BUNDLE
    from experiments.teaching.gradescope import write_bundle
    from experiments.teaching.handout import source_of
    from experiments.teaching.roster import Roster, read_roster

    source = source_of(name)
    folder = out or Path(slug(f"{source.name} class"))
    lines = []
    assumptions = {}
    check_new(folder / BUNDLE if gradescope else None)
    if roster:
        columns = chosen_columns(column)
        listed = Roster(read_roster(roster, columns, encoding), columns)
        Class(source, course, partial_credit, listed).hand_out(folder)
        lines.append(
            f"Each student has a folder ({len(listed.students):,} in all). Keep the other files to yourself."
        )
        lines.append(f"To grade: casino grade SUBMISSIONS --class {shlex.quote(str(folder))}")
        assumptions = listed.assumptions
    if gradescope:
        write_bundle(folder / BUNDLE, source, course, partial_credit)
        lines.append(f"Upload {BUNDLE} to Gradescope as the autograder.")
    return show(json, {}, "\n".join(lines), folder, assumptions=assumptions)


def grade(
    submission: Path,
    /,
    *,
    class_folder: Annotated[Path | None, Parameter(name="--class")] = None,
    due: str | None = None,
    out: Path | None = None,
    assignment: str | None = None,
    course: str | None = None,
    roster: Path | None = None,
    column: Columns = None,
    encoding: Encoding = None,
    partial_credit: Annotated[bool | None, Parameter(negative="--no-partial-credit")] = None,
    student: str | None = None,
    ignore_metadata: bool = False,
    jobs: int | None = None,
    strict: bool = False,
    json: Json = False,
) -> int:
    """Mark a submission with hints, or a folder into a gradebook.

    Args:
        submission: A submission.json, or a folder or a course system's zip of them.
        class_folder: The folder that casino assignment --roster wrote. It gives the assignment, the course
            key, the partial credit and the roster.
        assignment: Accept only this assignment. Give its folder if it is one of your own.
        student: Accept only this student's id.
        course: Mark by this course key, and accept no other. "" means that the class has none.
        ignore_metadata: In Gradescope's autograder, accept an id that is not the uploader's.
        roster: A table of the class. Each student gets one row, also in upload.csv. With --class, it is a
            newer table of that class.
        due: The deadline for the roster, such as "2026-10-31 23:59".
        partial_credit: Let each right entry of a table of numbers earn its share of the points.
        jobs: The number of processes. Default: one for each core, from 100 submissions on.
        strict: Exit with 1 if any submission in a folder is broken.
        out: Where gradebook.csv and Gradescope's results.json go. Default for a folder: a new casino-results.
    """
    from casino_env import CasinoError
    from experiments.teaching.gradebook import gradebook_text

    alone = not (roster or class_folder) and not submission.is_dir() and submission.suffix.lower() != ".zip"
    with nullcontext() if alone and not out else output_folder(out) as folder:
        grades = experiments.grade(
            submission,
            folder,
            class_folder=class_folder,
            assignment=assignment,
            encoding=encoding,
            student=student,
            course=course,
            ignore_metadata=ignore_metadata,
            roster=roster,
            columns=chosen_columns(column),
            due=due,
            partial_credit=partial_credit,
            jobs=jobs,
        )
    if not folder and grades[0].error:
        raise CasinoError(grades[0].error)
    if alone and not grades[0].error:
        text = str(grades[0])
    else:
        text = gradebook_text(grades)
    show(
        json,
        {"grades": [result.to_dict() for result in grades], "unassigned": grades.unassigned},
        text,
        folder,
        assumptions=grades.assumptions,
    )
    return int((alone or strict) and any(result.error for result in grades))
