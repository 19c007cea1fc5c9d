"""The data files that ship with the suite: the tasks of draw 0, and our agents' stored scores."""

from importlib.resources import files
from pathlib import Path
from typing import Any

from experiments.files.text import parse_json, read_text


def packaged(name: str) -> Any:
    path = Path(str(files("experiments") / "suites/data" / f"{name}.json"))
    return parse_json(read_text(path), path)
