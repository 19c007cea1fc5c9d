"""One run in a folder of its own, with checkpoints and TensorBoard."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from casino_env import CasinoError
from casino_env.common.checks import describe
from casino_env.finite.named import get_problem
from casino_env.problem import Problem
from experiments.files.output import new_folder
from experiments.files.records import MODEL, POLICY, RECORD
from experiments.results import Score
from experiments.studies.pipeline import carry_out, solve_once
from experiments.studies.planned import FileLearner, planned_runs
from experiments.studies.store import save_run
from policies import Solution
from policies.learners.catalog import CATALOG
from policies.learners.training import AgentSpec
from policies.progress import progress_bar
from policies.solvers.solution import Optimum

CHECKPOINT = "checkpoint.npz"


def train_and_save(
    agent: AgentSpec,
    scenario: str | Problem,
    out: str | Path,
    *,
    observation: str = "wealth",
    steps: int | None = None,
    seed: int = 0,
    resume: bool = False,
    tensorboard: bool = False,
    progress: bool = True,
) -> Score:
    """Train one agent, and save its model, its policy table and its settings.

    Args:
        agent: "NAME[:REWARD]", "FILE.py:FUNCTION", or a function as `policies.learners.train` takes it.
        scenario: A `Scenario`, a `Game`, or the name of a built-in one.
        out: The folder to write to.
        observation: "wealth", or "drawdown" to see the peak as well.
        steps: The budget of env steps. By default it is the agent's own.
        seed: Seeds the agent and its envs.
        resume: Continue the interrupted run in `out` from its checkpoint.
        tensorboard: Log the exact value and regret for TensorBoard.
        progress: Whether to show progress.

    Returns:
        The run's score, as `load_run` gives it.

    Raises:
        CasinoError: If an argument is wrong, the learner fails, or `out` holds another run.
    """
    [run] = planned_runs(agent, get_problem(scenario), observation, steps, [seed])
    if tensorboard and not find_spec("tensorboard"):
        raise CasinoError("TensorBoard is not installed; install casino-env with its [tensorboard] extra")
    can_pause = isinstance(run.agent, str) and CATALOG[run.agent].maker
    folder = Path(out)
    checkpoint = folder / CHECKPOINT
    if (folder / RECORD).exists():
        raise CasinoError(f"{folder} holds a finished run; choose another folder")
    if resume and not checkpoint.exists():
        raise CasinoError(
            f"{folder} holds no checkpoint; give the folder of an interrupted run, or drop --resume"
        )
    if checkpoint.exists() and not resume:
        raise CasinoError(f"{folder} holds an interrupted run; add --resume, or choose another folder")
    new_folder(folder, () if resume else (POLICY, MODEL))
    optimum = solve_once(run.job.scenario, progress)
    if tensorboard:
        board: Any = _board(folder, optimum)
    else:
        board = nullcontext()
    with progress_bar(run.name, progress) as advance, board as log:
        try:
            score = carry_out(run, optimum, advance, checkpoint if can_pause else None, log)
        except Exception as error:
            if not isinstance(run.agent, FileLearner):
                raise
            raise CasinoError(f"{run.name} failed: {describe(error)}; fix the learner") from error
    save_run(run, score, folder)
    checkpoint.unlink(missing_ok=True)
    return score


@contextmanager
def _board(folder: Path, best: Optimum) -> Iterator[Callable[[int, float], None]]:
    from torch.utils.tensorboard import SummaryWriter

    with SummaryWriter(str(folder / "tensorboard"), flush_secs=5) as writer:

        def log(steps: int, value: float) -> None:
            writer.add_scalar("cpt/value", value, steps)
            if isinstance(best, Solution):
                writer.add_scalar("cpt/regret", best.value - value, steps)

        yield log
