"""A training run as a folder: run.json, policy.csv and, for a network, model.zip."""

import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from casino_env import CasinoError, Scenario, get_scenario
from casino_env.checks import describe
from casino_env.grid import TooManyStates
from casino_env.weighting import WEIGHTINGS
from experiments.files.output import new_folder, write_file, write_json
from experiments.files.policy_files import read_policy, write_policy
from experiments.files.scenario_files import SETTINGS
from experiments.files.text import parse_json, read_text
from experiments.scores import Score, evaluation_from, scenario_data
from experiments.tasks import FileLearner, Task, Trained, make_tasks, perform
from experiments.terminal import progress_bar
from policies import PolicyTable, Solution, evaluate
from policies.learners.training import Agent, Progress
from policies.solvers.solve import optimum_of

RECORD, POLICY, MODEL, CHECKPOINT = "run.json", "policy.csv", "model.zip", "checkpoint.npz"
PACKAGES = ("casino-env", "gymnasium", "stable-baselines3", "torch", "numpy", "numba", "scipy", "highspy")


def train_and_save(
    agent: Agent,
    scenario: str | Scenario,
    out: str | Path,
    *,
    observation: str = "wealth",
    steps: int | None = None,
    seed: int = 0,
    resume: bool = False,
    tensorboard: bool = False,
    progress: bool = True,
) -> Score:
    """Train "NAME[:REWARD]" into the folder `out`. `resume` goes on from the checkpoint there."""
    [task] = make_tasks(agent, get_scenario(scenario), observation, steps, [seed])
    if tensorboard and not find_spec("tensorboard"):
        raise CasinoError("TensorBoard is not installed; install casino-env with its [tensorboard] extra")
    checkpoint = (folder := Path(out)) / CHECKPOINT
    if (folder / RECORD).exists():
        raise CasinoError(f"{folder} holds a finished run; choose another folder")
    if resume and not checkpoint.exists():
        raise CasinoError(
            f"{folder} holds no checkpoint; give the folder of an interrupted run, or drop --resume"
        )
    if checkpoint.exists() and not resume:
        raise CasinoError(f"{folder} holds an interrupted run; add --resume, or choose another folder")
    new_folder(folder, () if resume else (POLICY, MODEL))
    with progress_bar(task.name, progress) as advance, _board(folder, task.job.scenario, tensorboard) as log:

        def report(steps: int, value: float) -> None:
            advance(steps / task.job.steps, f"value {value:.5f}")
            log(steps, value)

        try:
            trained = perform(task, checkpoint if isinstance(task.agent, str) else None, report)
        except Exception as error:
            if not isinstance(task.agent, FileLearner):
                raise
            raise CasinoError(f"{task.name} failed: {describe(error)}; mend the learner") from error
    score = save_run(task, trained, folder)
    checkpoint.unlink(missing_ok=True)
    return score


def save_run(task: Task, trained: Trained, folder: Path | None) -> Score:
    """Score a run, and keep it in `folder`. The record comes last, so a folder that has one is whole."""
    run, scenario = trained.run, task.job.scenario
    table = run.policy if isinstance(run.policy, PolicyTable) else None
    result = evaluate(run.policy, scenario, observation=task.job.observation)
    score = Score(task.name, scenario, result, table, task.job.seed, run.steps, run.seconds, run.curve)
    if folder:
        (folder / POLICY).unlink(missing_ok=True)  # Left by an attempt at this run that was cut short.
        if table:
            with suppress(TooManyStates):
                write_policy(table, folder / POLICY, scenario)
        if trained.model:
            write_file(folder / MODEL, trained.model, replace=True)
        settings = task.identity | {"scenario": scenario_data(scenario), "learner": run.settings}
        write_json(folder / RECORD, {"settings": settings, "versions": versions(), **score.to_dict()})
    return score


def load_run(folder: str | Path) -> Score:
    """The score and the policy table of a saved run. It runs no code, and needs no torch."""
    path, policy = Path(folder) / RECORD, Path(folder) / POLICY
    data = parse_json(read_text(path), path)
    try:
        saved = data["settings"]["scenario"]
        if "utility" in saved or saved["weighting"] not in WEIGHTINGS:
            saved = saved | {"weighting": "power", "name": f"{saved['name']}, without its own functions"}
        scenario = replace(get_scenario(**{key: saved[key] for key in SETTINGS}), name=saved["name"])
        curve = tuple((steps, value) for steps, value in data["curve"])
        score = Score(
            data["name"],
            scenario,
            evaluation_from(data),
            None,
            data["seed"],
            data["steps"],
            data["seconds"],
            curve,
        )
    except (KeyError, TypeError, ValueError, AttributeError):
        raise CasinoError(f"{path} is not the record of a run, or is damaged; move its folder away") from None
    return replace(score, table=read_policy(policy, scenario)) if policy.exists() else score


def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in PACKAGES}


@contextmanager
def _board(folder: Path, scenario: Scenario, wanted: bool) -> Iterator[Progress]:
    if not wanted:
        yield lambda steps, value: None
        return
    from torch.utils.tensorboard import SummaryWriter

    best = optimum_of(scenario)
    with SummaryWriter(str(folder / "tensorboard"), flush_secs=5) as writer:

        def log(steps: int, value: float) -> None:
            writer.add_scalar("cpt/value", value, steps)
            if isinstance(best, Solution):
                writer.add_scalar("cpt/regret", best.value - value, steps)

        yield log
