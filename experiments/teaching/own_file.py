"""A teacher's own assignment: its assignment.toml, read and checked."""

import glob
import random
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from casino_env import CasinoError
from casino_env.common.checks import choice, number, prefix_errors, shown, whole
from experiments.files.text import SMALL, read_text, read_toml
from experiments.teaching.questions import FULL_MARKS, TOLERANCE, pick

DEFINITION, HANDOUT = "assignment.toml", "handout.md"
KEYS = ("name", "scenario", "game", "draw", "settings", "questions", "tolerance", "student")
KINDS = {  # With the keys that each takes beside its kind, its points and its tolerance.
    "value": ("policy",),
    "distribution": ("policy",),
    "target": ("policy", "target"),
    "share": ("zero_at", "full_at"),
}
PLACEHOLDER = re.compile(r"\{(\w+)\}")
COMPLEMENT = re.compile(r"\{1 ?- ?(\w+)\}")
NOT_PROSE = re.compile(r"```.*?```|`[^`]*`|\$[^$]*\$|(\\[a-zA-Z]+|[_^])(\{[^}]*\})+|^    [^\n]*", re.M | re.S)
# What LaTeX's arguments follow: a command with any option, or the mark of a subscript or a superscript.
TAKES_ARGUMENT = re.compile(r"(\\[a-zA-Z]+\*?(\[[^\]]*\])?|[^\s*_][_^])\Z")
MAX_QUESTIONS = 50
OPTIMAL = "optimal"


@dataclass(frozen=True)
class Definition:
    """The checked keys of assignment.toml. Their placeholders are not yet filled in."""

    folder: Path
    name: str
    kind: str  # The key that names the problem: "game" or "scenario".
    problem: str
    draw: dict[str, Any]
    settings: dict[str, Any]
    questions: dict[str, dict[str, Any]]
    handout: str
    file: Path
    student: (
        str | None
    )  # In a student's copy, whose targets stand in the place of the policies that reach them.

    @property
    def points(self) -> dict[str, int]:
        return {key: int(question["points"]) for key, question in self.questions.items()}

    @property
    def template(self) -> str | None:
        """The text of its game's file, if drawn numbers stand in that."""
        path = self.folder / self.problem
        is_text = (
            self.kind == "game"
            and path.suffix.lower() in (".csv", ".tsv", ".txt", ".json")
            and path.is_file()
        )
        text = read_text(path) if is_text else ""
        if {*PLACEHOLDER.findall(text), *COMPLEMENT.findall(text)} & self.draw.keys():
            return text
        return None

    def read_files(self) -> dict[str, bytes]:
        """Return all that the teacher's grader needs, for any student."""
        names = [HANDOUT, self.problem]
        for question in self.questions.values():
            pattern = PLACEHOLDER.sub("*", glob.escape(str(question.get("policy", HANDOUT))))
            names += glob.glob(pattern, root_dir=self.folder)  # noqa: PTH207
        return self._read(names) | {DEFINITION: self.file.read_bytes()}

    def copy_for(
        self, student: str, drawn: Mapping[str, Any], targets: Mapping[str, Any]
    ) -> dict[str, bytes]:
        """Return what a student needs to check her marks. The policy behind a target would be its answer."""
        policies = {key: filled(question.get("policy"), drawn) for key, question in self.questions.items()}
        handed_out = [policy for key, policy in policies.items() if key not in targets]
        files = self._read([self.problem, *map(str, handed_out)])
        secret = [key for key in targets if policies[key] is not None]
        if not secret:
            return files | {DEFINITION: self.file.read_bytes()}

        document = read_toml(self.file)
        document["student"] = student
        for key in secret:
            if policies[key] in handed_out and policies[key] != OPTIMAL:
                raise CasinoError(
                    f"{self.file}: the policy {shown(policies[key])} answers questions.{key}, and another "
                    "question hands it out; give the two questions different policies"
                )
            question = document["questions"][key]
            del question["policy"]
            question["target"] = {str(outcome): mass for outcome, mass in targets[key].items()}
        return files | {DEFINITION: tomli_w.dumps(document).encode()}

    def _read(self, names: Iterable[str]) -> dict[str, bytes]:
        """Return the contents of those that name a file."""
        files = [name for name in names if (self.folder / name).is_file()]
        for name in files:
            if Path(name).name != name:
                raise CasinoError(f"{name} is not in {self.folder} itself; move it there")
        return {name: (self.folder / name).read_bytes() for name in files}

    def check_names(self) -> None:
        """Braces in code and in formulas are left alone."""
        _check_placeholders(HANDOUT, NOT_PROSE.sub("", self.handout), self.draw)
        _check_placeholders(self.problem, self.template, self.draw)

    def drawn(self, rng: random.Random) -> dict[str, Any]:
        """In the order of their names, so that moving a line changes no student's numbers."""
        return {name: _one_of(rng, self.draw[name]) for name in sorted(self.draw)}


def filled(value: Any, drawn: Mapping[str, Any]) -> Any:
    """`value` with a student's numbers in place of their names in braces."""
    if isinstance(value, dict):
        return {filled(key, drawn): filled(part, drawn) for key, part in value.items()}
    if isinstance(value, list):
        return [filled(part, drawn) for part in value]
    if not isinstance(value, str):
        return value
    alone = PLACEHOLDER.fullmatch(value)
    if alone and alone[1] in drawn:
        return drawn[alone[1]]
    value = COMPLEMENT.sub(lambda found: _complement(drawn.get(found[1])) or found[0], value)
    return PLACEHOLDER.sub(lambda found: str(drawn.get(found[1], found[0])), value)


def fill_handout(text: str, drawn: Mapping[str, Any]) -> str:
    r"""Fill in a student's numbers, and leave LaTeX alone.

    So \frac{1}{p} keeps its symbol, and \frac{1}{{p}} gets the number.
    """
    pieces: list[str] = []
    is_argument: list[bool] = []  # For each brace that is open.
    follows_argument = False
    for piece in re.split(r"(\{[^{}]*\}|[{}])", text):
        if piece.startswith("{"):
            is_argument.append(follows_argument or bool(TAKES_ARGUMENT.search("".join(pieces[-3:])[-100:])))
        if piece.endswith("}") and is_argument:
            follows_argument = is_argument.pop()
            if not follows_argument:
                piece = str(filled(piece, drawn))
        elif piece:
            follows_argument = False
        pieces.append(piece)
    return "".join(pieces)


def _complement(probability: Any) -> str | None:
    if isinstance(probability, (int, float)):
        return str(round(1 - probability, 12))
    return None


def read_definition(path: Path) -> Definition:
    """`path` is the assignment's folder, or the TOML file in it."""
    if path.is_file():
        file = path
    else:
        file = path / DEFINITION
    document = read_toml(file)
    handout = read_text(file.parent / HANDOUT, SMALL)
    with prefix_errors(str(file)):
        for key in document:
            choice("key", key, KEYS)
        if ("game" in document) == ("scenario" in document):
            raise CasinoError('give one of the keys game and scenario, as in game = "jackpot"')
        kind = "game" if "game" in document else "scenario"
        name, problem = (_text(document, key) for key in ("name", kind))
        draw, settings, questions = (_table(document, key) for key in ("draw", "settings", "questions"))
        for key, values in draw.items():
            with prefix_errors(f"draw.{key}"):
                _check_draw(values)
        for key, value in settings.items():
            _check_placeholders(f"settings.{key}", value, draw)
        _check_questions(questions, draw)
        for question in questions.values():
            number("tolerance", question.setdefault("tolerance", document.get("tolerance", TOLERANCE)), 1e-9)
    return Definition(
        file.parent, name, kind, problem, draw, settings, questions, handout, file, document.get("student")
    )


def _text(document: dict[str, Any], key: str) -> str:
    text = document.get(key)
    if not isinstance(text, str) or not text.strip():
        raise CasinoError(f"{key} is {'missing' if text is None else shown(text)}; give a text in quotes")
    return text.strip()


def _table(document: dict[str, Any], key: str) -> dict[str, Any]:
    table = document.get(key, {})
    if not isinstance(table, dict):
        raise CasinoError(
            f"{key} is {shown(table)}; make it a table, with its keys under a heading in brackets"
        )
    return table


def _check_draw(values: Any) -> None:
    if isinstance(values, list) and values and all(isinstance(one, (int, float, str)) for one in values):
        return
    if not isinstance(values, dict) or {*values} != {"low", "high", "step"}:
        raise CasinoError("give a list to choose from, or a range such as { low = 1, high = 5, step = 1 }")
    low, high = (number(key, values[key], -1e9, 1e9) for key in ("low", "high"))
    number("step", values["step"], 1e-9)
    if low > high:
        raise CasinoError(f"low is {low:g} and high is {high:g}; swap them")


def _one_of(rng: random.Random, values: Any) -> Any:
    if isinstance(values, list):
        return values[pick(rng, 0, len(values) - 1)]
    steps = int((values["high"] - values["low"]) / values["step"] + 1e-9)
    return round(values["low"] + pick(rng, 0, steps) * values["step"], 10)


def _check_placeholders(key: str, value: Any, draw: dict[str, Any]) -> None:
    for name in (*PLACEHOLDER.findall(str(value)), *COMPLEMENT.findall(str(value))):
        if name not in draw:
            raise CasinoError(f"{key} uses {{{name}}}, which is not drawn; add {name} under [draw]")


def _check_questions(questions: dict[str, Any], draw: dict[str, Any]) -> None:
    if not 0 < len(questions) <= MAX_QUESTIONS:
        raise CasinoError(
            f"questions must have 1 to {MAX_QUESTIONS} tables, each headed like [questions.best]"
        )
    for key in questions:
        with prefix_errors(f"questions.{key}"):
            _check_question(key, _table(questions, key))
        _check_placeholders(f"questions.{key}", questions[key], draw)
    total = sum(question["points"] for question in questions.values())
    if total != FULL_MARKS:
        raise CasinoError(
            f"the points of the questions add up to {total:g}; make them add up to {FULL_MARKS}"
        )


def _check_question(key: str, question: dict[str, Any]) -> None:
    if not re.fullmatch(r"\w{1,40}", key):
        raise CasinoError("name a question by up to 40 letters, digits and underscores")
    kind = choice("kind", question.get("kind"), KINDS)
    whole("points", question.get("points"), 1, FULL_MARKS)
    for given in question:
        choice("key", given, ("kind", "points", "tolerance", *KINDS[kind]))
    if kind == "share":
        zero_at, full_at = share_scale(question)
        number("zero_at", zero_at, -100, number("full_at", full_at, 0, 1))
    elif len(question.keys() & {*KINDS[kind]}) != 1:
        raise CasinoError(
            f"a question of the kind {kind} needs just one key {' or '.join(KINDS[kind])}; give it"
        )


def share_scale(question: Mapping[str, Any]) -> tuple[float, float]:
    """Return the shares of the optimum that earn no points, and all of them."""
    full_at = question.get("full_at", 0.99)
    return question.get("zero_at", full_at), full_at
