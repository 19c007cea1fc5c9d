"""The grader. A submission is JSON data: nothing in it is run."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from casino_env import CasinoError
from casino_env.checks import choice, describe, shown
from experiments.files.output import new_folder, slug, write_json, write_records
from experiments.files.text import SMALL, parse_json, read_text
from experiments.progress import progress_bar
from experiments.report.terminal import text_table
from experiments.teaching.handout import BUILDERS, PARAMETERS, assignment_for, student_key
from experiments.teaching.questions import Question

FULL_MARKS = 100
FILES = ("gradebook.csv", "results.json", "gradescope")


@dataclass(frozen=True)
class Grade:
    """`tests` holds each question's name, score, max_score and output, as Gradescope calls them."""

    file: str
    student: str | None = None
    assignment: str | None = None
    tests: tuple[dict[str, Any], ...] = ()
    error: str | None = None
    warning: str | None = None

    @property
    def score(self) -> float:
        return round(sum(test["score"] for test in self.tests), 2)

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"score": self.score, "max_score": FULL_MARKS}

    def __str__(self) -> str:
        rows = (
            f"  {test['name']}: {test['score']:g} of {test['max_score']}. {test['output']}"
            for test in self.tests
        )
        return "\n".join([f"{self.student}, {self.assignment}: {self.score:g} of {FULL_MARKS}", *rows])


def grade(
    path: str | Path,
    out: str | Path | None = None,
    *,
    assignment: str | None = None,
    student: str | None = None,
    progress: bool = True,
) -> list[Grade]:
    """Grade a submission, or every .json file under a folder. A broken file gets 0 and an `error`.

    A submission for another `assignment` or `student` than the one given counts as broken.
    The folder `out` gets gradebook.csv and Gradescope's results.json, one for each submission.
    """
    expected = assignment and choice("assignment", assignment, BUILDERS), student and student_key(student)
    found = _submissions(path := Path(path))
    grades = []
    folder = None if out is None else new_folder(out, FILES)
    with progress_bar("grading", progress and len(found) > 1) as advance:
        for file in found:
            grades.append(
                _grade(file, file.relative_to(path).as_posix() if path.is_dir() else file.name, *expected)
            )
            advance(len(grades) / len(found), "")
    owners = [result.student and (student_key(result.student), result.assignment) for result in grades]
    counts = Counter(filter(None, owners))
    grades = [
        replace(result, warning="another file has this student id") if owner and counts[owner] > 1 else result
        for result, owner in zip(grades, owners, strict=True)
    ]
    if folder:
        _write(grades, folder)
    return grades


def gradebook_text(grades: list[Grade]) -> str:
    rows = [
        (g.file, g.student or "", g.assignment or "", f"{g.score:g}", g.error or g.warning or "")
        for g in grades
    ]
    return text_table(("file", "student", "assignment", "score", "problem"), rows, left=5)


def _submissions(path: Path) -> list[Path]:
    if not path.exists():
        raise CasinoError(f"{path} is missing; give a submission.json, or a folder of them")
    if not path.is_dir():
        return [path]
    visible = (
        file
        for file in sorted(path.rglob("*"))
        if not any(part.startswith((".", "__")) for part in file.relative_to(path).parts)
    )
    ours = (PARAMETERS, "results.json")
    found = [file for file in visible if file.is_file() and file.name not in ours]
    # In a folder with no submission, the other files are listed, so that no student silently goes missing.
    served = {file.parent for file in found if file.suffix.lower() == ".json"}
    found = [
        file
        for file in found
        if file.suffix.lower() == ".json"
        or (file.name != FILES[0] and (file.parent not in served or _is_stray(file, path)))
    ]
    if not found:
        raise CasinoError(f"{path} holds no files to grade; put the students' .json files in it")
    return found


def _is_stray(file: Path, root: Path) -> bool:
    """A file among a whole class's submissions, and not beside one student's."""
    return file.parent == root and not (root / "submission.json").exists()


def _grade(file: Path, name: str, assignment: str | None, key: str | None) -> Grade:
    result = Grade(name)
    try:
        data = parse_json(read_text(file, SMALL), Path(name))
        if not isinstance(data, dict) or not isinstance(data.get("answers"), dict):
            raise CasinoError(f"{name} has no answers; submit the submission.json that starter.py writes")
        own_key = student_key(data.get("student"))
        result = replace(result, student="".join(filter(str.isprintable, str(data["student"]))) or "?")
        result = replace(result, assignment=choice("assignment", data.get("assignment"), BUILDERS))
        for what, given, wanted in (("assignment", result.assignment, assignment), ("student", own_key, key)):
            if wanted and given != wanted:
                raise CasinoError(
                    f"{name} is for the {what} {shown(given)}, not {shown(wanted)}; submit the right file"
                )
        questions = assignment_for(data["assignment"], own_key).questions
        return replace(
            result, tests=tuple(_test(question, data["answers"].get(question.key)) for question in questions)
        )
    except Exception as error:  # Whatever one file holds, the others are still graded.
        return replace(result, error=describe(error))


def _test(question: Question, answer: Any) -> dict[str, Any]:
    try:
        share, hint = (0.0, "Not answered.") if answer is None else question.mark(answer)
    except CasinoError as error:
        share, hint = 0.0, f"Cannot be marked: {error}."
    return {
        "name": question.key,
        "score": round(share * question.points, 2),
        "max_score": question.points,
        "output": hint,
    }


def _write(grades: list[Grade], folder: Path) -> None:
    records = []
    for number, result in enumerate(grades, 1):
        target = (
            "results.json"
            if len(grades) == 1
            else f"gradescope/{number}-{slug(result.student or result.file)}/results.json"
        )
        formats = {"output_format": "text", "test_output_format": "text", "test_name_format": "text"}
        write_json(
            folder / target,
            {"score": result.score, "output": result.error or "", "tests": result.tests, **formats},
        )
        data = {key: value for key, value in result.to_dict().items() if key != "tests"}
        records.append(data | {"results": target} | {test["name"]: test["score"] for test in result.tests})
    write_records(folder / FILES[0], records)
