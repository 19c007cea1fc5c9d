"""The data files that ship with the suite: the tasks of draw 0, and our agents' stored scores."""

from importlib.resources import files
from pathlib import Path
from typing import Any

from experiments.files.text import parse_json, read_text


def packaged(name: str) -> Any:
    """The contents of a JSON file in this folder."""
    path = Path(str(files("experiments.studies") / name))
    return parse_json(read_text(path), path)


def baselines() -> tuple[dict[str, Any], ...]:
    """Our agents' scores on version 1, each with the release that it was measured with."""
    stored = packaged("suite_baselines.json")
    return tuple(agent | {"release": stored["release"]} for agent in stored["agents"])


def track_baselines(track: str, casinos_digest: str) -> list[dict[str, Any]]:
    """Our agents' scores on a track, if they were measured on the very same casinos."""
    stored = packaged(f"suite_{track}_baselines.json")
    if stored["casinos_digest"] != casinos_digest:
        return []
    release = stored["release"]
    return [agent | {"name": f"{agent['name']} (stored)", "release": release} for agent in stored["agents"]]
