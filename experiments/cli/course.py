"""The commands for teachers and students."""

from pathlib import Path

import experiments
from experiments.cli.options import UNCHANGED, Casino, Json, output_folder, show


def play(*, seed: int | None = None, casino: Casino = UNCHANGED) -> None:
    """Gamble, then see the optimal strategy on the same coins.

    Args:
        seed: Replays an evening. Default: a new one.
    """
    experiments.play(casino.get(), seed)


def assignment(name: str, /, *, student: str = "student", out: Path | None = None) -> None:
    """Copy out an assignment: handout, starter code, parameters.

    Args:
        name: cpt, embeddings, inconsistency or learning.
        student: The student's id, which decides the numbers.
        out: The folder to write to. Default: the assignment's name.
    """
    print(f"Read {experiments.copy_assignment(name, out, student=student) / 'handout.md'}")


def grade(
    submission: Path,
    /,
    *,
    assignment: str | None = None,
    student: str | None = None,
    out: Path | None = None,
    json: Json = False,
) -> int:
    """Mark a submission with hints, or a folder into a gradebook.

    Args:
        submission: A submission.json, or a folder of them.
        assignment: Accept only this assignment.
        student: Accept only this student's id.
        out: Where gradebook.csv and Gradescope's results.json go. Default for a folder: a new casino-results.
    """
    from casino_env import CasinoError
    from experiments.teaching.grading import gradebook_text

    if submission.is_dir() or out:
        with output_folder(out) as out:
            grades = experiments.grade(submission, out, assignment=assignment, student=student)
    elif (grades := experiments.grade(submission, assignment=assignment, student=student))[0].error:
        raise CasinoError(grades[0].error)
    alone = not submission.is_dir()
    text = grades[0] if alone and not grades[0].error else gradebook_text(grades)
    show(json, {"grades": [result.to_dict() for result in grades]}, text, out)
    return int(alone and bool(grades[0].error))
