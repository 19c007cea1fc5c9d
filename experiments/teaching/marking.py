"""The marks for one submission. It is JSON data: nothing in it is run."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from casino_env import CasinoError
from casino_env.common.checks import describe, shown
from experiments.files.text import SMALL, parse_json, read_text
from experiments.teaching.exports import Upload
from experiments.teaching.handout import (
    BUILT_IN,
    EXAMPLE,
    KEYED_VERSION,
    PARAMETERS,
    SHIPPED,
    Source,
    course_key,
    source_of,
    student_key,
)
from experiments.teaching.questions import FULL_MARKS, marked

MARKED, MISSING, BROKEN, WRONG_ID, WRONG_KEY = "marked", "missing", "broken", "wrong id", "wrong key"
NO_KEY = ""  # The course key of a class that has none.


@dataclass(frozen=True)
class Grade:
    """`tests` holds each question's name, score, max_score and output, as Gradescope calls them."""

    file: str
    student: str | None = None
    assignment: str | None = None
    tests: tuple[dict[str, Any], ...] = ()
    error: str | None = None
    warning: str | None = None
    course: str | None = None
    status: str = BROKEN

    def refuse(self, status: str, error: str) -> Self:
        """Return this grade with no marks."""
        return replace(self, tests=(), status=status, error=error)

    @property
    def score(self) -> float:
        return round(sum(test["score"] for test in self.tests), 2)

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"score": self.score, "max_score": FULL_MARKS}

    def __str__(self) -> str:
        lines = [f"{self.student}, {self.assignment}: {self.score:g} of {FULL_MARKS}"]
        lines += [
            f"  {test['name']}: {test['score']:g} of {test['max_score']}. {test['output']}"
            for test in self.tests
        ]
        if self.warning:
            lines.append(f"Warning: {self.warning}.")
        return "\n".join(lines)


@dataclass(frozen=True)
class Marker:
    """What the teacher expects of a submission, and how she marks it. None leaves that to the file."""

    source: Source | None
    student: str | None
    course: str | None
    partial_credit: bool | None
    uploaders: list[str] | None = None
    is_autograder: bool = False

    def grade(self, upload: Upload) -> Grade:
        """Mark one file. Whatever it holds, the result is a grade."""
        name = str(upload.name)
        result = Grade(name, error=upload.error)
        if upload.is_stand_in:
            return replace(result, status=MISSING)
        if upload.error:
            return result
        try:
            data = parse_json(upload.text, Path(name), KEYED_VERSION)
            if not isinstance(data, dict) or not isinstance(data.get("answers"), dict):
                raise CasinoError(f"{name} has no answers; submit the submission.json that starter.py writes")
            student = student_key(data.get("student"))
            result = replace(result, student=printable(data["student"]))
            source = self.source_named(data.get("assignment"))
            result = replace(result, assignment=source.name)
            self._check(name, source.name, student)
            return self._mark(result, source, student, data)
        except Exception as error:  # The other files are still graded.
            return replace(result, error=describe(error))

    def _mark(self, result: Grade, source: Source, student: str, data: dict[str, Any]) -> Grade:
        named = course_key(data.get("course"))
        course = named or self.course or None
        result = replace(result, course=course and printable(course), status=MARKED)
        if self.course is not None and course != (self.course or None):
            return result.refuse(WRONG_KEY, self._wrong_key(result.file, named))

        is_promised = data.get("partial_credit") is True
        if self.is_autograder and is_promised and self.partial_credit is None:
            raise CasinoError(
                f"{result.file} was handed out with partial credit, and the autograder was not told; "
                "the teacher must add --partial-credit or --no-partial-credit"
            )
        partial_credit = is_promised if self.partial_credit is None else self.partial_credit
        answers = data["answers"]
        result = replace(result, tests=_tests(source, student, course, answers, partial_credit))
        # A file that names no key counts only if its answers show that they are for the key's numbers.
        if course and not named and any(answer is not None for answer in answers.values()):
            keyless = _tests(source, student, None, answers, partial_credit)
            if _count_right(keyless) >= _count_right(result.tests):
                return replace(result, course=None).refuse(WRONG_KEY, self._wrong_key(result.file, None))
        return result

    def _wrong_key(self, name: str, named: str | None) -> str:
        if not self.course:
            return (
                f"{name} is for the course {shown(named)}, and the grader was given no course key; "
                "copy the assignment out again with no --course, or tell the teacher"
            )
        cause = "was made with no course key, so it has other numbers"
        if named:
            cause = f"is for the course {shown(named)}, not {shown(self.course)}"
        return f"{name} {cause}; copy the assignment out again with --course {shown(self.course)}"

    def edits_in(self, parameters: Path, result: Grade) -> str | None:
        """Return a warning, if the student's numbers are not those that were handed out to her."""
        if result.error or not parameters.is_file():
            return None
        try:
            given = parse_json(read_text(parameters, SMALL), parameters, KEYED_VERSION)
        except CasinoError:
            given = {PARAMETERS: "unreadable"}
        own = self.source_named(result.assignment).version(
            student_key(result.student), course_key(result.course)
        )
        expected = json.loads(json.dumps(own.parameters, default=float))
        if not isinstance(given, dict) or given.get("assignment", result.assignment) != result.assignment:
            return None
        header = ("assignment", "student", "course", "partial_credit")
        edited = [
            key for key, value in given.items() if key not in header and _differs(value, expected.get(key))
        ]
        if not edited:
            return None
        return (
            f"{PARAMETERS} differs in {shown(edited[0])} from the numbers of this student id, and the marks "
            "use those; copy the assignment out again"
        )

    def source_named(self, name: Any) -> Source:
        """A file never chooses a folder to be read."""
        if self.source and name == self.source.name:
            return self.source
        if name == EXAMPLE:
            return source_of(SHIPPED / EXAMPLE)
        if isinstance(name, str) and name in BUILT_IN:
            return Source(name)
        known = ", ".join([self.source.name] if self.source else [*BUILT_IN, EXAMPLE])
        raise CasinoError(
            f"unknown assignment {shown(name)}; choose from {known}, or give its folder with --assignment"
        )

    def _check(self, name: str, assignment: str, student: str) -> None:
        for what, given, wanted in (
            ("assignment", assignment, self.source and self.source.name),
            ("student", student, self.student),
        ):
            if wanted and given != wanted:
                raise CasinoError(
                    f"{name} is for the {what} {shown(given)}, not {shown(wanted)}; submit the right file"
                )
        if self.source and self.source.definition and self.source.definition.student not in (None, student):
            raise CasinoError(
                "--assignment is another student's copy, with other targets; give the teacher's folder"
            )
        if self.uploaders is not None and student not in self.uploaders:
            raise CasinoError(
                f"{name} is for the student {shown(student)}, and was uploaded by "
                f"{' or '.join(map(shown, self.uploaders))}; "
                "submit your own file (a teacher who hands out other ids passes --ignore-metadata)"
            )


def _tests(
    source: Source, student: str, course: str | None, answers: dict[str, Any], partial_credit: bool
) -> tuple[dict[str, Any], ...]:
    points = source.points(course)
    marks = dict.fromkeys(points, (0.0, "Not answered."))
    # Drawing her numbers may take several solves.
    if any(answers.get(key) is not None for key in points):
        for question in source.version(student, course).questions:
            answer = answers.get(question.key)
            if answer is not None:
                marks[question.key] = marked(question, answer, partial_credit)
    return tuple(
        {"name": key, "score": round(share * points[key], 2), "max_score": points[key], "output": hint}
        for key, (share, hint) in marks.items()
    )


def _count_right(tests: tuple[dict[str, Any], ...]) -> float:
    """A key moves points between the questions, so this counts each question once."""
    return sum(test["score"] / test["max_score"] for test in tests)


def _differs(given: Any, expected: Any) -> bool:
    """A file of an earlier release may lack newer settings."""
    if isinstance(given, dict) and isinstance(expected, dict):
        return any(_differs(value, expected.get(key)) for key, value in given.items())
    return bool(given != expected)


def printable(text: object) -> str:
    return "".join(filter(str.isprintable, str(text))) or "?"
