"""A training run as a folder: run.json, policy.csv and, for a network, model.zip."""

import math
import platform
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from casino_env import CasinoError, Game, get_scenario
from casino_env.cpt.named import FAMILIES
from casino_env.problem import Problem, TooManyStates, tagged
from experiments.files.games import read_game, write_game
from experiments.files.output import fresh_folder, write_file, write_json
from experiments.files.policy_files import read_policy, write_policy
from experiments.files.records import evaluation_from, scenario_data
from experiments.files.scenario_files import SETTINGS
from experiments.files.text import (
    FORMAT_VERSION,
    GAME_VERSION,
    NEWEST_VERSION,
    PEAK_VERSION,
    parse_json,
    read_text,
)
from experiments.results import Score
from experiments.studies.planned import PlannedRun

RECORD, POLICY, MODEL, GAME = "run.json", "policy.csv", "model.zip", "game.json"
PACKAGES = ("casino-env", "gymnasium", "stable-baselines3", "torch", "numpy", "numba", "scipy", "highspy")


def save_run(run: PlannedRun, score: Score, folder: Path) -> None:
    """The record comes last, so a folder that has one is whole."""
    (folder / POLICY).unlink(missing_ok=True)  # Left by an attempt at this run that was cut short.
    if score.table:
        with suppress(TooManyStates):
            write_policy(score.table, folder / POLICY, score.scenario)
    if score.model:
        write_file(folder / MODEL, score.model, replace=True)
    settings = run.identity | {"scenario": scenario_data(score.scenario), "learner": score.settings}
    version = PEAK_VERSION if score.scenario.preferences.peak_weight else FORMAT_VERSION
    if isinstance(score.scenario, Game):
        version = GAME_VERSION
        write_game(score.scenario, folder / GAME)
    if settings["scenario"].keys() & {"measure", "discount"} or score.evaluation.method == "bounded":
        version = NEWEST_VERSION
    header = {"format_version": version, "settings": settings, "versions": versions()}
    write_json(folder / RECORD, header | score.to_dict())


def load_run(folder: str | Path) -> Score:
    """Read a saved training run. This runs no code from the folder, and needs no torch.

    Args:
        folder: The folder that holds run.json.

    Returns:
        A score, with the run's `evaluation`, its policy `table`, `seed`, `steps`, `curve` and `settings`.

    Raises:
        CasinoError: If the record is damaged, or comes from a later release.
    """
    path = Path(folder) / RECORD
    policy = Path(folder) / POLICY
    data = parse_json(read_text(path), path, NEWEST_VERSION)
    try:
        saved = {"peak_weight": 0} | data["settings"]["scenario"]
        families = {part.partition("(")[0].strip() for part in saved["weighting"].split(";")}
        if "utility" in saved or families - FAMILIES.keys():
            saved = saved | {"weighting": "power", "name": f"{saved['name']}, without its own functions"}
        scenario = _problem_of(saved, Path(folder))
        endless = math.copysign(math.inf, data.get("sign", saved.get("win_probability", 1) - 0.5))
        curve = tuple((steps, endless if value is None else value) for steps, value in data["curve"])
        training = data["seed"], data["steps"], data["seconds"], curve, data["settings"]["learner"]
        score = Score(data["name"], scenario, evaluation_from(data, endless), None, *training)
        score = replace(score, versions=dict(data.get("versions", {})))
    except (KeyError, TypeError, ValueError, AttributeError):
        raise CasinoError(f"{path} is not the record of a run, or is damaged; move its folder away") from None
    return replace(score, table=read_policy(policy, scenario)) if policy.exists() else score


def _problem_of(saved: dict[str, Any], folder: Path) -> Problem:
    scenario = get_scenario(
        preferences=saved.get("measure", "risk-neutral"),
        **{key: saved[key] for key in SETTINGS if key in saved},
    )
    problem = read_game(folder / GAME, preferences=scenario.preferences) if "table" in saved else scenario
    return tagged(problem, name=saved["name"])


def stored_runs(runs: Sequence[PlannedRun], folder: Path, fresh: bool) -> tuple[dict[str, Score], str]:
    """The scores that `folder` holds for these runs, by the name of each one's folder, and a remark."""
    stored_in = folder / "runs"
    done = [run for run in runs if (stored_in / run.folder / RECORD).exists()]
    if fresh and done:
        archive = fresh_folder(str(folder / "earlier-runs"))
        for run in done:
            (stored_in / run.folder).rename(archive / run.folder)
        return {}, f"no stored run was reused, and {len(done):,} were moved to {archive}"
    scores = {
        run.folder: replace(load_run(stored_in / run.folder), scenario=run.job.scenario) for run in done
    }
    account = f"{len(done):,} of {len(runs):,} runs were reused from {stored_in}"
    installed = versions()
    outdated = {
        f"{name} {stored} (now {installed[name]})"
        for score in scores.values()
        for name, stored in score.versions.items()
        if installed.get(name, stored) != stored
    }
    if outdated:
        account += f", some made with {', '.join(sorted(outdated))}"
    if done:
        account += " (--fresh does them again)"
    stems = {run.folder.rpartition("_")[0] for run in runs if run.folder not in scores}
    unused = {record.parent.name for record in stored_in.glob(f"*/{RECORD}")} - scores.keys()
    if superseded := sum(name.rpartition("_")[0] in stems for name in unused):
        account += f", and {superseded:,} of other code or settings were kept but not used"
    return scores, account


def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in PACKAGES}
