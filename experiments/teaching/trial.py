"""Trying an assignment on a sample of students, before it is handed out."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from textwrap import shorten
from typing import Any

from casino_env import CasinoError
from casino_env.common.checks import prefix_errors, whole
from experiments.teaching.handout import course_key, source_of
from experiments.teaching.own_file import DEFINITION
from experiments.teaching.questions import FULL_MARKS, Question, marked
from experiments.terminal import text_table
from policies.progress import progress_bar


@dataclass(frozen=True)
class Trial:
    """For each question: its points, the mean that a copied answer earns, and the number of trivial draws."""

    assignment: str
    students: int
    versions: int
    questions: tuple[dict[str, Any], ...]
    trivial_draws: tuple[dict[str, Any], ...]
    sample: dict[str, Any] = field(default_factory=dict)  # One student's numbers, preferences and answers.

    @property
    def copied(self) -> float:
        return sum(question["copied"] for question in self.questions)

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"copied": self.copied}

    def __str__(self) -> str:
        rows = [
            (q["name"], str(q["points"]), f"{q['copied']:.1f}", str(q["trivial"])) for q in self.questions
        ]
        lines = [
            f"{self.assignment}: {self.students} students drew {self.versions} different versions.",
            text_table(("question", "points", "a copied answer earns", "trivial draws"), rows),
            f"A classmate's right answers earn {self.copied:.1f} of {FULL_MARKS} on average.",
        ]
        lines += [
            "",
            "One student's version:",
            *(f"  {key}: {shorten(str(text), 300)}" for key, text in self.sample.items()),
        ]
        if self.trivial_draws:
            lines.append("In a trivial draw, the answer 0 or a constant policy earns all points. Examples:")
            lines += [f"  {draw['question']}: {draw['drawn']}" for draw in self.trivial_draws[:5]]
        return "\n".join(lines)


def check_assignment(
    folder: str | Path, *, students: int = 20, course: str | None = None, progress: bool = True
) -> Trial:
    """Solve an assignment of your own for a sample of students, and find out how easy it is to cheat.

    Args:
        folder: The folder with assignment.toml and handout.md.
        students: How many students to draw.
        course: The course key.
        progress: Whether to show progress.

    Returns:
        The result, with its `questions`, its `trivial_draws`, and the points that `copied` answers earn.

    Raises:
        CasinoError: If the assignment has a mistake, or some student's version cannot be solved.
    """
    source = source_of(folder)
    count = whole("students", students, 2, 1000)
    if not source.definition:
        raise CasinoError(f"{source.name} has no {DEFINITION}; only an assignment of your own can be checked")
    source.definition.check_names()
    versions, trivial = [], []
    answers: list[dict[str, Any]] = []
    with progress_bar("solving", progress) as advance:
        for student in range(count):
            version = source.version(f"sample-{student}", course_key(course))
            versions.append(version)
            source.definition.copy_for("sample", version.parameters["drawn"], version.parameters["targets"])
            answers.append({})
            for question in version.questions:
                with prefix_errors(f"questions.{question.key}, with {version.parameters['drawn']}"):
                    answers[-1][question.key] = question.model()
                if any(_earned(question, answer) == 1 for answer in question.plain_answers()):
                    trivial.append({"question": question.key, "drawn": version.parameters["drawn"]})
            advance((student + 1) / count, "")
    rows = []
    for at, (key, points) in enumerate(source.points(course).items()):
        # Each student copies from the one before her.
        copied = fmean(_earned(own.questions[at], answers[k - 1][key]) for k, own in enumerate(versions))
        easy = sum(draw["question"] == key for draw in trivial)
        rows.append({"name": key, "points": points, "copied": copied * points, "trivial": easy})
    first, preferences = versions[0], versions[0].problem.preferences
    sample = {
        "drawn": first.parameters["drawn"],
        "preferences": str(preferences),
    }
    sample |= {f"answer to {key}": answer for key, answer in first.key().items()}
    different = len({json.dumps(version.parameters) for version in versions})
    return Trial(source.name, count, different, tuple(rows), tuple(trivial), sample)


def _earned(question: Question, answer: Any) -> float:
    return marked(question, json.loads(json.dumps(answer)), partial_credit=False)[0]
