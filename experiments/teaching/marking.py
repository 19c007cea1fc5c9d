"""The marks for one submission. It is JSON data: nothing in it is run."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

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
    """What the teacher expects of a submission, where None accepts any, and how she marks it."""

    source: Source | None
    student: str | None
    course: str | None
    uploaders: list[str] | None
    partial_credit: bool

    def grade(self, upload: Upload) -> Grade:
        name = str(upload.name)
        result = Grade(name, error=upload.error)
        if upload.error:
            return result
        try:
            data = parse_json(upload.text, Path(name), KEYED_VERSION)
            if not isinstance(data, dict) or not isinstance(data.get("answers"), dict):
                raise CasinoError(f"{name} has no answers; submit the submission.json that starter.py writes")
            student = student_key(data.get("student"))
            result = replace(result, student=printable(data["student"]))
            source = self.source_named(data.get("assignment"))
            course = course_key(data.get("course")) or self.course
            result = replace(result, assignment=source.name, course=course and printable(course))
            self._check(name, source.name, student, course)
            return replace(result, tests=self._tests(source, student, course, data["answers"]))
        except Exception as error:  # Whatever one file holds, the others are still graded.
            return replace(result, error=describe(error))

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
        header = ("assignment", "student", "course")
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

    def _check(self, name: str, assignment: str, student: str, course: str | None) -> None:
        for what, given, wanted in (
            ("assignment", assignment, self.source and self.source.name),
            ("student", student, self.student),
            ("course", course, self.course),
        ):
            if wanted and given != wanted:
                raise CasinoError(
                    f"{name} is for the {what} {shown(given)}, not {shown(wanted)}; submit the right file"
                )
        if self.uploaders is not None and student not in self.uploaders:
            raise CasinoError(
                f"{name} is for the student {shown(student)}, and was uploaded by "
                f"{' or '.join(map(shown, self.uploaders))}; "
                "submit your own file (a teacher who hands out other ids passes --ignore-metadata)"
            )

    def _tests(
        self, source: Source, student: str, course: str | None, answers: dict[str, Any]
    ) -> tuple[dict[str, Any], ...]:
        points = source.points(course)
        marks = dict.fromkeys(points, (0.0, "Not answered."))
        # Drawing her numbers may take several solves.
        if any(answers.get(key) is not None for key in points):
            for question in source.version(student, course).questions:
                answer = answers.get(question.key)
                if answer is not None:
                    marks[question.key] = marked(question, answer, self.partial_credit)
        return tuple(
            {"name": key, "score": round(share * points[key], 2), "max_score": points[key], "output": hint}
            for key, (share, hint) in marks.items()
        )


def _differs(given: Any, expected: Any) -> bool:
    """A file of an earlier release may lack newer settings."""
    if isinstance(given, dict) and isinstance(expected, dict):
        return any(_differs(value, expected.get(key)) for key, value in given.items())
    return bool(given != expected)


def printable(text: object) -> str:
    return "".join(filter(str.isprintable, str(text))) or "?"
