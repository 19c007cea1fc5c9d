"""The commands for teachers and students."""

from contextlib import nullcontext
from pathlib import Path

import experiments
from experiments.cli.options import UNCHANGED, Casino, Columns, Json, chosen_columns, output_folder, show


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
    student: str = "student",
    roster: Path | None = None,
    column: Columns = None,
    course: str | None = None,
    partial_credit: bool = False,
    check: bool = False,
    students: int = 20,
    out: Path | None = None,
    json: Json = False,
) -> None:
    """Copy out an assignment, or check one of your own.

    Args:
        name: cpt, embeddings, inconsistency, learning, cvar-stakes, or the folder of your own.
        student: The student's id, which decides the numbers.
        roster: A table of the class. Each student gets a folder, and you get the answer key.
        course: A key of your choice. It draws numbers whose answers differ, so that copying does not pay.
        partial_credit: Say in the handout that each right entry of a table earns its share.
        check: Write nothing. Solve a sample of students, and report trivial draws and what copying earns.
        students: The size of that sample.
        out: The folder to write to. Default: named after the assignment.
    """
    if check:
        trial = experiments.check_assignment(name, students=students, course=course)
        return show(json, trial.to_dict(), trial)
    if roster:
        from experiments.teaching.roster import ANSWER_KEY, Roster

        listed = Roster(roster, chosen_columns(column))
        folder = listed.hand_out(name, out, course, partial_credit)
        text = f"Each of {len(listed.students):,} students has a folder. Keep {ANSWER_KEY} to yourself."
        return show(json, {}, text, folder, assumptions=listed.assumptions)
    folder = experiments.copy_assignment(
        name, out, student=student, course=course, partial_credit=partial_credit
    )
    return show(json, {"folder": str(folder)}, f"Read {folder / 'handout.md'}")


def grade(
    submission: Path,
    /,
    *,
    assignment: str | None = None,
    student: str | None = None,
    course: str | None = None,
    ignore_metadata: bool = False,
    roster: Path | None = None,
    column: Columns = None,
    due: str | None = None,
    partial_credit: bool = False,
    jobs: int | None = None,
    strict: bool = False,
    out: Path | None = None,
    json: Json = False,
) -> int:
    """Mark a submission with hints, or a folder into a gradebook.

    Args:
        submission: A submission.json, or a folder or a course system's zip of them.
        assignment: Accept only this assignment. Give its folder if it is one of your own.
        student: Accept only this student's id.
        course: Mark by this course key, and accept no other.
        ignore_metadata: In Gradescope's autograder, accept an id that is not the uploader's.
        roster: A table of the class. Each student gets one row, also in upload.csv.
        due: The deadline for the roster, such as "2026-10-31 23:59".
        partial_credit: Let each right entry of a table of numbers earn its share of the points.
        jobs: The number of processes. Default: one for each core, from 100 submissions on.
        strict: Exit with 1 if any submission in a folder is broken.
        out: Where gradebook.csv and Gradescope's results.json go. Default for a folder: a new casino-results.
    """
    from casino_env import CasinoError
    from experiments.teaching.grading import gradebook_text

    alone = not roster and not submission.is_dir() and submission.suffix.lower() != ".zip"
    with nullcontext() if alone and not out else output_folder(out) as folder:
        grades = experiments.grade(
            submission,
            folder,
            assignment=assignment,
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
