"""Policy files: tables, Python functions and stable-baselines3 models."""

import json
import pickle
import zipfile
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from casino_env import CasinoError, Game, Scenario, get_scenario
from casino_env.common.checks import blame, shown
from casino_env.finite.named import get_problem
from casino_env.problem import Problem, TooManyStates, tagged
from experiments.files import game_policies
from experiments.files.code import load_function, split_reference
from experiments.files.game_policies import matrix_in
from experiments.files.output import write_csv, write_json
from experiments.files.policy_tables import FAR, POLICY, policy_in
from experiments.files.records import PROBLEM, is_of_a_run, problem_of_file, scenario_data
from experiments.files.spreadsheets.sheets import Layout, Sheet
from experiments.files.spreadsheets.sources import read_sheet
from experiments.files.spreadsheets.tables import MAX_ROWS
from experiments.files.text import POLICY_VERSION
from policies import GameTable, PolicyTable, tabulate
from policies.evaluation.walk.exact import exact_outcome
from policies.reading.recognition import mark_problem

# A mark in a saved model's settings or in its policy's module, and the algorithm that it shows.
CONTRIB = {
    "qrdqn": "QRDQN",
    "n_quantiles": "QRDQN",
    "maskable": "MaskablePPO",
    "recurrent": "RecurrentPPO",
    "cg_max_steps": "TRPO",
    "n_delta": "ARS",
}


def read_policy(
    path: Any,
    scenario: str | Problem | None = None,
    *,
    trusted: bool = False,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
) -> Any:
    """Read a policy from a file or a DataFrame.

    Args:
        path: A table, a function ("file.py" or "file.py:name"), or a stable-baselines3 model (.zip).
        scenario: The scenario or the game whose states a table lists. By default it is the one that our
            own file or its run records, and otherwise "table-limit".
        trusted: Load a model, although that can run its author's code.
        columns: The heading to read in a role, as in `{"bet_probability": "p"}`. The roles are wealth, time,
            peak, state, stop_probability, bet_probability, action, q_stop and q_bet.
        encoding: A table's text encoding, such as "cp1252". By default it is Unicode.

    Returns:
        The function, the model, or a `PolicyTable` whose `assumptions` say how it was read.

    Raises:
        CasinoError: If the file is invalid, or can be read in two ways.
    """
    if scenario is None:
        problem = problem_of_file(path)
    else:
        problem = get_problem(scenario)
    if isinstance(path, (str, Path)):
        reference = split_reference(str(path))
        if reference:
            return load_function(*reference, usual=("stop_probability", "policy"))
        if Path(path).suffix.lower() == ".zip" and Path(path).is_file():
            model = _load_model(Path(path), trusted)
            if problem and is_of_a_run(Path(path)):
                mark_problem(model, problem)
            return model

    problem = problem or tagged(get_scenario(), origin="is the default")
    layout, read = table_format(problem)
    table: Any = None
    if isinstance(problem, Game) and isinstance(path, (str, Path)) and not columns:
        table = matrix_in(Path(path), problem, encoding)
    table = table or read(read_sheet(path, layout.choosing(columns, encoding)), problem)
    table.problem = problem
    return table


def table_format(problem: Problem) -> tuple[Layout, Callable[[Sheet, Any], PolicyTable | GameTable]]:
    """Return the columns of a problem's policy tables, and what reads them."""
    if isinstance(problem, Game):
        return (game_policies.POLICY, game_policies.game_table_in)
    return (POLICY, policy_in)


def write_policy(policy: Any, path: str | Path, scenario: Any = None, **reading: Any) -> None:
    """Save a policy as a table of stop probabilities or, for a game, of action probabilities.

    Args:
        policy: Anything that `tabulate` takes.
        path: A new file whose name ends in .csv or .json.
        scenario: A `Scenario`, a `Game`, or the name of a built-in one. By default it is found as in
            `evaluate`. The file records it.
        **reading: Further arguments of `tabulate`, such as `env`.

    Raises:
        CasinoError: If the file exists, or no table of a reasonable size holds the policy.
    """
    table = tabulate(policy, scenario, **reading)
    path = Path(path)
    problem: Any = table.problem
    columns = table.to_columns()
    if isinstance(table, PolicyTable):
        if table.far is not None and (table.cut_share > 1e-30 or _feels_far_states(table, problem)):
            columns = _with_far_rows(columns, table)
        elif table.cut_share > 1e-12:
            raise TooManyStates(
                f"a table would cut this policy short in a fraction of {table.cut_share:.3g} of episodes, "
                "and be worth another value; set a deadline, or both max_win and max_loss"
            )
    rows = len(next(iter(columns.values())))
    if rows > MAX_ROWS:
        raise TooManyStates(
            f"this policy has {rows:,} states and a file holds {MAX_ROWS:,}; use a smaller casino"
        )
    if path.suffix.lower() in (".xlsx", ".xlsm", ".npy", ".npz", ".zip", ".py"):
        raise CasinoError(f"cannot write {path}; end the name in .csv or .json")
    record = scenario_data(problem)
    if path.suffix.lower() == ".json":
        write_json(path, {"format_version": POLICY_VERSION, PROBLEM: record, **columns})
    else:
        columns[PROBLEM] = [json.dumps(record)] + [""] * (rows - 1)
        write_csv(path, list(columns), zip(*columns.values(), strict=True), version=POLICY_VERSION)


def _feels_far_states(table: PolicyTable, scenario: Scenario) -> bool:
    """Tell whether the scenario's weighting gives value to far exits, however rare they are."""
    return exact_outcome(table, table.grid.rules, scenario.preferences).far_states


def _with_far_rows(columns: dict[str, list[Any]], table: PolicyTable) -> dict[str, list[Any]]:
    assert table.far is not None
    far = dict(zip(table.far.wealth.tolist(), table.far.stop.tolist(), strict=True))
    rows = dict(sorted((dict(zip(*columns.values(), strict=True)) | far).items()))
    return {
        "wealth": [*rows],
        "stop_probability": [*rows.values()],
        FAR: [int(wealth in far) for wealth in rows],
    }


def read_env(reference: str) -> Any:
    """Return the env in "file.py" or "file.py:name": the object itself, or what a function makes."""
    found = split_reference(reference)
    if not found:
        raise CasinoError(f"the env is {shown(reference)}; give a Python file, as FILE.py or FILE.py:NAME")
    env = load_function(*found, usual=("make_env", "env"))
    with blame(
        f"making the env of {found[0]}", "give an env, or a function with no arguments that makes one"
    ):
        while callable(env):  # CleanRL's make_env returns a function that makes the env.
            env = env()
    return env


def read_normalizer(path: Path, trusted: bool) -> Any:
    """Return the statistics that `VecNormalize.save` wrote."""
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
    try:
        with zipfile.ZipFile(path) as archive:
            library, algorithm = _algorithm(json.loads(archive.read("data")))
        if not find_spec(library):
            raise CasinoError(
                f"{path} holds a {algorithm} model; install casino-env with its [contrib] extra"
            )
        return getattr(import_module(library), algorithm).load(path, device="cpu")
    except CasinoError:
        raise
    except Exception as error:
        raise CasinoError(
            f"{path} does not load as a stable-baselines3 model ({type(error).__name__}: {error}); "
            "export it with write_policy where it was trained"
        ) from error


def _algorithm(saved: dict[str, Any]) -> tuple[str, str]:
    """Return the library and the class of a saved model, which records only its policy's class and its
    settings.
    """
    module = saved["policy_class"].get("__module__", "")
    for mark, name in CONTRIB.items():
        if mark in module or mark in saved:
            return "sb3_contrib", name
    marks = {"exploration_rate": "DQN", "clip_range": "PPO", "target_entropy": "SAC", "policy_delay": "TD3"}
    return "stable_baselines3", next((name for mark, name in marks.items() if mark in saved), "A2C")
