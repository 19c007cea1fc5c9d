"""A training run as a folder: run.json, policy.csv and, for a network, model.zip."""

import math
import platform
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

from casino_env import CasinoError, Game
from casino_env.problem import TooManyStates, problem_lines
from experiments.files.games import write_game
from experiments.files.output import fresh_folder, write_file, write_json
from experiments.files.policy_files import read_policy, write_policy
from experiments.files.records import (
    GAME,
    MODEL,
    POLICY,
    RECORD,
    evaluation_from,
    problem_from,
    scenario_data,
)
from experiments.files.text import NEWEST_VERSION, RUN_VERSION, parse_json, read_text
from experiments.results import Score
from experiments.studies.planned import PlannedRun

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
    if isinstance(score.scenario, Game):
        write_game(score.scenario, folder / GAME)
    header = {"format_version": RUN_VERSION, "settings": settings, "versions": versions()}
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
        saved = data["settings"]["scenario"]
        scenario = problem_from(saved, Path(folder))
        endless = math.copysign(math.inf, data.get("sign", saved.get("win_probability", 1) - 0.5))
        curve = tuple((steps, endless if value is None else value) for steps, value in data["curve"])
        training = data["seed"], data["steps"], data["seconds"], curve, data["settings"]["learner"]
        score = Score(
            data["name"],
            scenario,
            replace(evaluation_from(data, endless), heading=problem_lines(scenario)),
            None,
            *training,
        )
        score = replace(score, versions=dict(data.get("versions", {})))
    except (KeyError, TypeError, ValueError, AttributeError):
        raise CasinoError(f"{path} is not the record of a run, or is damaged; move its folder away") from None
    if policy.exists():
        return replace(score, table=read_policy(policy, scenario))
    return score


def stored_runs(
    runs: Sequence[PlannedRun], folder: Path, fresh: bool, resume: bool
) -> tuple[dict[str, Score], str]:
    """Return the stored scores of these runs, by the name of each one's folder, and a remark."""
    if fresh and resume:
        raise CasinoError("got both --fresh and --resume; choose one")
    stored_in = folder / "runs"
    done = [run for run in runs if (stored_in / run.folder / RECORD).exists()]
    if fresh and done:
        return {}, f"no stored run was reused, and {len(done):,} were moved to {set_aside(done, folder)}"
    if not resume and (own := next((run for run in done if not isinstance(run.agent, str)), None)):
        raise CasinoError(
            f"{stored_in} holds runs of {own.name}, and we cannot tell whether all that it reads is as it "
            "was; pass --resume to reuse them, or --fresh to do them again"
        )

    scores = {
        run.folder: replace(load_run(stored_in / run.folder), scenario=run.job.scenario) for run in done
    }
    # A score of another release is made again from the run's table. With no table, the run is done again.
    lost = [run for run in done if is_outdated(scores[run.folder]) and not scores[run.folder].table]
    if lost:
        set_aside(lost, folder)
    for run in lost:
        del scores[run.folder]

    account = f"{len(scores):,} of {len(runs):,} runs were reused from {stored_in}"
    installed = versions()
    outdated = {
        f"{name} {stored} (now {installed[name]})"
        for score in scores.values()
        for name, stored in score.versions.items()
        if installed.get(name, stored) != stored
    }
    if outdated:
        account += f", some trained with {', '.join(sorted(outdated))}"
    if any(map(is_outdated, scores.values())):
        account += " and scored anew"
    if scores:
        account += " (--fresh does them again)"
    return scores, account


def is_outdated(score: Score) -> bool:
    """Tell whether another release computed a stored score."""
    return score.versions.get("casino-env") != version("casino-env")


def set_aside(runs: Sequence[PlannedRun], folder: Path) -> Path:
    """Move stored runs into a new folder, and return that."""
    archive = fresh_folder(str(folder / "earlier-runs"))
    for run in runs:
        (folder / "runs" / run.folder).rename(archive / run.folder)
    return archive


def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in PACKAGES}
