"""A learner's state on disk: plain arrays in an .npz file, so loading one runs no code."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from casino_env import CasinoError
from casino_env.common.arrays import Array

FORMAT_VERSION = 3  # Version 1 holds no tally and no far tail, and version 2 nothing on the peak.


def save_checkpoint(path: Path, identity: Mapping[str, Any], state: Mapping[str, Array]) -> None:
    header = json.dumps({"format_version": FORMAT_VERSION, "identity": identity})
    partial = path.with_name(path.name + ".partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    with partial.open("wb") as file:
        np.savez(file, **{"header": np.array(header), **state})  # type: ignore[arg-type]
    partial.replace(path)


def load_checkpoint(path: Path, identity: Mapping[str, Any]) -> dict[str, Array]:
    """The saved state, if it is of the run that `identity` describes."""
    try:
        with np.load(path, allow_pickle=False) as file:
            state = dict(file)
        header = json.loads(state.pop("header").item())
        version, saved = header["format_version"], header["identity"]
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        raise CasinoError(
            f"{path} is not a checkpoint, or is damaged; move it away to start afresh"
        ) from None
    if version not in range(1, FORMAT_VERSION + 1):
        raise CasinoError(f"{path} has format version {version}; upgrade casino-env to resume it")
    for key, value in identity.items():
        if saved.get(key, value) != value:  # Earlier releases kept no digest of the user's curves.
            difference = f"{key} {saved[key]}, not {value}"
            if key == "curves":
                difference = "another utility or weighting function of the same name"
            raise CasinoError(f"{path} was trained with {difference}; use the same, or another path")
    return state
