"""Policy files: tables, Python functions and stable-baselines3 models."""

import json
import pickle
import zipfile
from pathlib import Path
from typing import Any

from casino_env import CasinoError, Scenario, get_scenario
from experiments.files.code import load_function, split_reference
from experiments.files.output import write_csv, write_json
from experiments.files.tables import MAX_ROWS, Layout, read_table
from policies import PolicyTable, tabulate
from policies.grid import TooManyStates

POLICY = Layout("stop_probability", ("time", "peak"), "stop_probability")


def read_policy(path: str | Path, scenario: str | Scenario = "table-limit", *, trusted: bool = False) -> Any:
    """A table (.csv, .json), a function ("file.py" or "file.py:name") or a `trusted` model (.zip)."""
    scenario = get_scenario(scenario)
    if reference := split_reference(str(path)):
        return load_function(*reference, usual=("stop_probability", "policy"))
    if (path := Path(path)).suffix.lower() == ".zip" and path.is_file():
        return _load_model(path, trusted)
    columns = read_table(path, POLICY)
    try:
        return PolicyTable.from_columns(columns, scenario)
    except CasinoError as error:
        raise CasinoError(f"{path}, on {scenario.name}: {error}") from None


def write_policy(policy: Any, path: str | Path, scenario: str | Scenario = "table-limit") -> None:
    """Save any policy that `tabulate` takes as a new .csv or .json file."""
    columns, path = tabulate(policy, scenario).to_columns(), Path(path)
    if (rows := len(columns["wealth"])) > MAX_ROWS:
        raise TooManyStates(
            f"this policy has {rows:,} states and a file holds {MAX_ROWS:,}; use a smaller casino"
        )
    if path.suffix.lower() == ".json":
        write_json(path, columns)
    else:
        write_csv(path, list(columns), zip(*columns.values(), strict=True))


def read_normalizer(path: Path, trusted: bool) -> Any:
    """The statistics that `VecNormalize.save` wrote."""
    _check_trust(path, trusted)
    data = path.read_bytes()
    try:
        return pickle.loads(data).normalize_obs.__self__
    except Exception as error:
        raise CasinoError(
            f"{path} is not a saved VecNormalize ({error}); give the file that its save() wrote"
        ) from error


def _check_trust(path: Path, trusted: bool) -> None:
    if not trusted:
        raise CasinoError(
            f"loading {path} can run its author's code; "
            "pass --trusted if you trust them, or use a policy table"
        )


def _load_model(path: Path, trusted: bool) -> Any:
    _check_trust(path, trusted)
    import stable_baselines3

    try:
        with zipfile.ZipFile(path) as archive:
            saved = json.loads(archive.read("data"))
        kind = "DQN" if "exploration_rate" in saved else "PPO" if "clip_range" in saved else "A2C"
        return getattr(stable_baselines3, kind).load(path, device="cpu")
    except Exception as error:
        raise CasinoError(
            f"{path} does not load as a PPO, A2C or DQN model ({type(error).__name__}: {error}); "
            "export it with write_policy where it was trained"
        ) from error
