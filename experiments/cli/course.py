"""The commands for teachers and students."""

from contextlib import nullcontext
from pathlib import Path

import experiments
from experiments.cli.options import UNCHANGED, Casino, Json, output_folder, show


def play(*, seed: int | None = None, casino: Casino = UNCHANGED) -> None:
    """Gamble, then see the optimal strategy face the same bets.

    Args:
        seed: Replays the same wins and losses. Default: new ones.
    """
    experiments.play(casino.get(), seed)


def assignment(
    name: str, /, *, student: str = "student", course: str | None = None, out: Path | None = None
) -> None:
    """Copy out an assignment: handout, starter code, parameters.

    Args:
        name: cpt, embeddings, inconsistency or learning.
        student: The student's id, which decides the numbers.
        course: A key of your choice. It draws numbers whose answers differ, so that copying does not pay.
        out: The folder to write to. Default: the assignment's name.
    """
    print(f"Read {experiments.copy_assignment(name, out, student=student, course=course) / 'handout.md'}")


def grade(
    submission: Path,
    /,
    *,
    assignment: str | None = None,
    student: str | None = None,
    course: str | None = None,
    ignore_metadata: bool = False,
    strict: bool = False,
    out: Path | None = None,
    json: Json = False,
) -> int:
    """Mark a submission with hints, or a folder into a gradebook.

    Args:
        submission: A submission.json, or a folder or a course system's zip of them.
        assignment: Accept only this assignment.
        student: Accept only this student's id.
        course: Mark by this course key, and accept no other.
        ignore_metadata: In Gradescope's autograder, accept an id that is not the uploader's.
        strict: Exit with 1 if any submission in a folder is broken.
        out: Where gradebook.csv and Gradescope's results.json go. Default for a folder: a new casino-results.
    """
    from casino_env import CasinoError
    from experiments.teaching.grading import gradebook_text

    alone = not submission.is_dir() and submission.suffix.lower() != ".zip"
    with nullcontext() if alone and not out else output_folder(out) as folder:
        grades = experiments.grade(
            submission,
            folder,
            assignment=assignment,
            student=student,
            course=course,
            ignore_metadata=ignore_metadata,
        )
    if not folder and grades[0].error:
        raise CasinoError(grades[0].error)
    text = grades[0] if alone and not grades[0].error else gradebook_text(grades)
    show(
        json,
        {"grades": [result.to_dict() for result in grades], "unassigned": grades.unassigned},
        text,
        folder,
        assumptions=grades.assumptions,
    )
    return int((alone or strict) and any(result.error for result in grades))
