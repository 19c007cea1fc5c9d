"""A student's own version of an assignment, and its copy on disk."""

import random
import unicodedata
from functools import lru_cache
from importlib.resources import files
from pathlib import Path

from casino_env import CasinoError
from casino_env.checks import choice, shown
from experiments.files.output import new_folder, write_file, write_json
from experiments.teaching import cpt, embeddings, inconsistency, learning
from experiments.teaching.questions import Assignment

BUILDERS = {
    "cpt": cpt.build,
    "embeddings": embeddings.build,
    "inconsistency": inconsistency.build,
    "learning": learning.build,
}
PARAMETERS = "parameters.json"


def student_key(student: object) -> str:
    """Ids that differ only in case, padding or Unicode form are one student."""
    if not isinstance(student, (str, int)) or not 0 < len(str(student).strip()) <= 200:
        raise CasinoError(f"the student is {shown(student)}; use a text of 1 to 200 characters")
    return unicodedata.normalize("NFC", str(student).strip().casefold())


@lru_cache(maxsize=256)
def assignment_for(name: str, key: str) -> Assignment:
    return BUILDERS[name](random.Random(f"{name}/{key}".encode(errors="replace")))


def copy_assignment(name: str, out: str | Path | None = None, *, student: str = "student") -> Path:
    """Write the handout, the starter code and this student's parameters to `out` (default: `name`)."""
    assignment = assignment_for(choice("assignment", name, BUILDERS), student_key(student))
    folder = new_folder(name if out is None else out, ("handout.md", "starter.py", PARAMETERS))
    for file in ("handout.md", "starter.py"):
        write_file(folder / file, (files("experiments.teaching") / "assignments" / name / file).read_bytes())
    write_json(folder / PARAMETERS, {"assignment": name, "student": student, **assignment.parameters})
    return folder
