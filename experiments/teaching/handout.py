"""The assignments by name or by folder, a student's own version of one, and its copy on disk."""

import json
import random
import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from casino_env import CasinoError
from casino_env.common.checks import choice, shown
from casino_env.problem import objective_line, world_of
from experiments.files.output import all_or_none, slug, write_file, write_json
from experiments.teaching import cpt, embeddings, inconsistency, learning, own
from experiments.teaching.own_file import (
    DEFINITION,
    HANDOUT,
    Definition,
    fill_handout,
    filled,
    read_definition,
    share_scale,
)
from experiments.teaching.questions import Assignment

BUILT_IN: dict[str, Any] = {
    "cpt": cpt,
    "embeddings": embeddings,
    "inconsistency": inconsistency,
    "learning": learning,
}
EXAMPLE = "cvar-stakes"
SHIPPED = Path(__file__).parent / "assignments"
PARAMETERS = "parameters.json"
KEYED_VERSION = 2  # Of parameters and submissions with a course key, which 1.0 would mark by other numbers.
TABLE_MARKS = {
    False: "In this course, a table of numbers earns its points only if every entry is there and right.",
    True: "In this course, a table of numbers earns the share of its entries that are right. "
    "Entries of 0 may be left out.",
}


@dataclass(frozen=True)
class Source:
    """An assignment before a student's numbers are drawn. One that is written in TOML has a `definition`."""

    name: str
    definition: Definition | None = None

    def points(self, course: str | None) -> dict[str, int]:
        """With a course key, more of the points go to the answers that cannot be shared."""
        if self.definition:
            return self.definition.points
        return {key: both[course is not None] for key, both in BUILT_IN[self.name].POINTS.items()}

    def version(self, student: str, course: str | None) -> Assignment:
        if self.definition:
            return own.build(self.definition, _rng(self.name, student, course))
        return _built_in_version(self.name, student, course)


def source_of(name: str | Path) -> Source:
    """A text that names a built-in assignment means that one, even beside a folder of that name."""
    if name in BUILT_IN:
        return Source(str(name))
    if name != EXAMPLE and not Path(name).exists() and len(Path(name).parts) == 1:
        choice("assignment", str(name), [*BUILT_IN, EXAMPLE, f"or give a folder with an {DEFINITION}"])
    definition = read_definition(
        SHIPPED / EXAMPLE if name == EXAMPLE and not Path(name).exists() else Path(name)
    )
    if definition.name in BUILT_IN:
        raise CasinoError(f"{name}: name is {shown(definition.name)}, as a built-in one's is; choose another")
    return Source(definition.name, definition)


def student_key(student: object) -> str:
    """Ids that differ only in case, padding or Unicode form are one student."""
    if not isinstance(student, (str, int)) or not 0 < len(str(student).strip()) <= 200:
        raise CasinoError(f"the student is {shown(student)}; use a text of 1 to 200 characters")
    return folded(str(student))


def folded(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip().casefold())


def course_key(course: object) -> str | None:
    if course is not None and (not isinstance(course, (str, int)) or not 0 < len(str(course).strip()) <= 200):
        raise CasinoError(f"the course key is {shown(course)}; use a text of 1 to 200 characters")
    if course is None:
        return None
    return student_key(course)


def _rng(name: str, student: str, course: str | None) -> random.Random:
    if course is None:
        seed = f"{name}/{student}"
    else:
        seed = json.dumps([name, student, course])
    return random.Random(seed.encode(errors="replace"))


@lru_cache(maxsize=256)
def _built_in_version(name: str, student: str, course: str | None) -> Assignment:
    """With a course key the numbers vary widely."""
    return BUILT_IN[name].build(_rng(name, student, course), course is not None)


def copy_assignment(
    name: str | Path,
    out: str | Path | None = None,
    *,
    student: str = "student",
    course: str | None = None,
    partial_credit: bool = False,
) -> Path:
    """Write an assignment's handout, its starter code and one student's numbers to a folder.

    Args:
        name: "cpt", "embeddings", "inconsistency", "learning", "cvar-stakes", or the folder of your own.
        out: The folder. By default it is named after the assignment.
        student: The student's id, which decides the numbers.
        course: A key that the teacher chooses. With one, the answers differ widely between students.
        partial_credit: Whether the handout says that each right entry of a table earns its share.

    Returns:
        The folder.

    Raises:
        CasinoError: If an argument or the assignment is wrong, or the folder already holds these files.
    """
    source = source_of(str(name) if str(name) in BUILT_IN else name)
    folder = Path(out or slug(f"{source.name} {student}" if source.definition else source.name))
    write_handout(folder, source, student, course, partial_credit)
    return folder


def write_handout(
    folder: Path, source: Source, student: str, course: str | None, partial_credit: bool
) -> None:
    """Write one student's files."""
    assignment = source.version(student_key(student), course_key(course))
    header: dict[str, object] = {"assignment": source.name, "student": student}
    if course is not None:
        header |= {"format_version": KEYED_VERSION, "course": course}
    if partial_credit:
        header["partial_credit"] = True
    if source.definition:
        files = _own_files(source.definition, assignment, student_key(student))
    else:
        files = {path.name: path.read_bytes() for path in sorted((SHIPPED / source.name).glob("*.*"))}
        if course is not None:
            files[HANDOUT] = _with_own_points(files[HANDOUT].decode(), source.points(course)).encode()
    files[HANDOUT] += f"\n{TABLE_MARKS[bool(partial_credit)]}\n".encode()
    with all_or_none(folder, (*files, PARAMETERS)) as draft:
        for name, content in files.items():
            write_file(draft / name, content)
        write_json(draft / PARAMETERS, header | assignment.parameters)


def _with_own_points(handout: str, points: dict[str, int]) -> str:
    """Also drops the last column, since what to expect differs between students."""
    for key, worth in points.items():
        handout = re.sub(rf"(\| `{key}` \| )\d+", rf"\g<1>{worth}", handout)
    return re.sub(r"^(\|.*\|)[^|]*\|\r?$", r"\1", handout, flags=re.MULTILINE)


def _own_files(definition: Definition, assignment: Assignment, student: str) -> dict[str, bytes]:
    """A copy of the definition goes along, so that the student can check her marks."""
    drawn = assignment.parameters["drawn"]
    rules = "".join(
        f"- `{key}`, {question['points']} points: {_marking(question)}\n"
        for key, question in definition.questions.items()
    )
    closing = (SHIPPED / "own/hand_in.md").read_text("utf-8")
    text = fill_handout(definition.handout, drawn).rstrip()
    parts = {
        "rules": rules,
        "row": _row_text(assignment.problem),
        "preferences": objective_line(assignment.problem.preferences),
    }
    if definition.template:
        own_table = {f"your-{definition.problem}": filled(definition.template, drawn).encode()}
    else:
        own_table = {}
    starter = (SHIPPED / "own/starter.py").read_text("utf-8")
    blanks = "".join(f'        "{key}": None,\n' for key in definition.questions)
    return (
        definition.copy_for(student, drawn, assignment.parameters["targets"])
        | own_table
        | {
            HANDOUT: f"{text}\n\n{filled(closing, parts)}".encode(),
            "starter.py": starter.replace('        "question": None,\n', blanks).encode(),
        }
    )


def _row_text(problem: Any) -> str:
    if not world_of(problem).labels():
        return 'A row looks like `{"wealth": 0, "time": 0, "stop_probability": 0.5}`.'
    state = problem.start.argmax()
    action = problem.actions[problem.dynamics.taken[state, 0]]
    row = json.dumps({"state": problem.states[state], "time": 0, "action": action}, ensure_ascii=False)
    return f"A row looks like `{row}`.\nIt may also give the `total` so far, and the action's `probability`."


def _marking(question: dict[str, Any]) -> str:
    (zero_at, full_at), tolerance = share_scale(question), question["tolerance"]
    below = "Less earns none."
    if zero_at < full_at:
        below = f"They fall in a straight line to none at {zero_at:.1%}."
    return {
        "value": f"A number. It must be right to within {tolerance:g}.",
        "distribution": f"A dict of the probability of each outcome, each to within {tolerance:g}.",
        "target": "A policy. "
        f"It must reach your target in `parameters.json`, to {own.NEAR * tolerance:g} in total variation.",
        "share": f"A policy. It earns all points at {full_at:.1%} of the optimal value. {below} "
        "That share is 1 − regret / |optimal value|.",
    }[question["kind"]]
