"""The way from planned runs to comparisons: solve, train, score, store."""

import io
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from casino_env import CasinoError
from casino_env.common.checks import whole
from casino_env.cpt.preferences import own_functions
from casino_env.problem import Problem, scenario_assumption, settings_of, world_of
from experiments.files.cache import cached
from experiments.results import Comparison, Failure, Score
from experiments.studies.planned import PlannedRun
from experiments.studies.store import is_outdated, save_run, stored_runs
from experiments.workers import Crash, run_all
from policies import Solution, evaluate
from policies.evaluation.evaluate import backend_of, table_if_any
from policies.learners.training import NotApplicable, run_job
from policies.progress import Bars, Progress, progress_bar
from policies.solvers.solution import Optimum
from policies.solvers.solve import WORK_FOR_A_STUDY, find_optimum

THE_OPTIMUM = "the optimum"


def score_of(name: str, policy: Any, scenario: Problem, **options: Any) -> Score:
    """`options` go to `evaluate`."""
    reading = {key: options.get(key) for key in ("env", "observation", "normalizer", "deterministic")}
    return Score(
        name, scenario, evaluate(policy, scenario, **options), table_if_any(policy, scenario, **reading)
    )


def references(scenario: Problem, optimum: Optimum) -> list[Score]:
    """Return the embeddings in a casino, and the optimum and the risk-neutral optimum in a game."""
    scores = []
    for name, policy in (
        backend_of(scenario).references(optimum).items() if isinstance(optimum, Solution) else ()
    ):
        with suppress(CasinoError):  # An embedding may be too large to follow.
            score = score_of(name, policy.policy, scenario, optimum=optimum)
            # Nothing had to be assumed about policies of our own making.
            evaluation = replace(
                score.evaluation, assumptions={}, notes=score.evaluation.notes + policy.notes
            )
            scores.append(replace(score, evaluation=evaluation))
    if scores and scores[0].name == THE_OPTIMUM:
        # A rounded search may end just below a nearly optimal policy. That is then the best one known.
        scores[0] = replace(max(scores, key=lambda score: score.evaluation.value), name=THE_OPTIMUM)
    return scores


class Study(NamedTuple):
    results: dict[str, Score | Failure]  # By the name of each run's folder.
    comparisons: list[Comparison]  # One for each scenario.
    assumptions: dict[str, str]


def study(
    runs: Sequence[PlannedRun],
    folder: Path | None,
    jobs: int,
    scheduler: str | None,
    progress: bool,
    fresh: bool = False,
    *,
    resume: bool = False,
    work: float = WORK_FOR_A_STUDY,
    time_limit: float | None = None,
) -> Study:
    """Carry out the runs. Those already in `folder` are reused or, if `fresh`, set aside and done again.

    Runs of a user's learner are reused only with `resume`.
    """
    if folder:
        reused, account = stored_runs(runs, folder, fresh, resume)
    else:
        reused, account = ({}, "no stored run was reused")
    optima = {
        scenario: solve_once(scenario, progress, work)
        for scenario in dict.fromkeys(p.job.scenario for p in runs)
    }
    results: dict[str, Score | Failure] = {}
    for name, score in reused.items():
        if is_outdated(score):
            score = replace(
                score, evaluation=evaluate(score.table, score.scenario, optimum=optima[score.scenario])
            )
        results[name] = score
    missing = [run for run in runs if run.folder not in results]
    for run, result in _run_all(missing, optima, jobs, scheduler, progress, time_limit):
        if folder and isinstance(result, Score):
            save_run(run, result, folder / "runs" / run.folder)
        if isinstance(result, Score):
            results[run.folder] = replace(result, model=None)
        else:
            results[run.folder] = result
    by_scenario = defaultdict(list)
    for run in runs:
        by_scenario[run.job.scenario].append(results[run.folder])
    comparisons = [
        _compare_results(scenario, optima[scenario], own, bool(runs[0].track))
        for scenario, own in by_scenario.items()
    ]
    return Study(results, comparisons, {"runs": account})


def carry_out(
    run: PlannedRun,
    optimum: Optimum,
    progress: Progress,
    checkpoint: Path | None = None,
    log: Callable[[int, float], None] | None = None,
) -> Score:
    """Train and score in one place, so that only plain results leave a worker."""
    job = run.job

    def report(steps: int, value: float) -> None:
        progress(min(steps / job.steps, 0.999), f"value {value:.5f}")
        if log:
            log(steps, value)

    trained = run_job(run.agent, job, run.track, checkpoint, report)
    evaluation = evaluate(trained.policy, job.scenario, observation=job.observation, optimum=optimum)
    if isinstance(run.agent, str):  # Nothing has to be assumed about the actions of our own agents.
        evaluation = replace(evaluation, assumptions=scenario_assumption(job.scenario))
    table = table_if_any(trained.policy, job.scenario, observation=job.observation)
    model = io.BytesIO()
    if isinstance(run.agent, str) and hasattr(trained.policy, "save"):
        trained.policy.save(model)
    training = job.seed, trained.steps, trained.seconds, trained.curve
    return Score(
        run.name, job.scenario, evaluation, table, *training, trained.settings, model.getvalue() or None
    )


def solve_once(scenario: Problem, progress: bool, work: float = WORK_FOR_A_STUDY) -> Optimum:
    with progress_bar(f"solving {scenario.name}", progress) as advance:
        if own_functions(scenario.preferences):  # The settings hold only their names.
            return find_optimum(scenario, advance, work)
        key = "optimum", settings_of(scenario), world_of(scenario).labels(), work
        return cached(key, lambda: find_optimum(scenario, advance, work))


def cores(jobs: int | None) -> int:
    from joblib import cpu_count

    return whole("jobs", cpu_count() if jobs is None else jobs, 1, 1024)


def _run_all(
    runs: Sequence[PlannedRun],
    optima: Mapping[Problem, Optimum],
    jobs: int,
    scheduler: str | None,
    progress: bool,
    time_limit: float | None,
) -> Iterator[tuple[PlannedRun, Score | Failure]]:
    calls = [partial(carry_out, run, optima[run.job.scenario]) for run in runs]
    with Bars(progress) as bars:

        def watch(number: int, share: float, status: str) -> None:
            run = runs[number]
            bars.advance(f"[{number + 1}/{len(runs)}] {run.name}, seed {run.job.seed}", share, status)

        for done, (number, result) in enumerate(run_all(calls, jobs, scheduler, watch, time_limit), 1):
            watch(number, 1, "done")
            bars.advance(f"{len(runs)} runs", done / len(runs), "")
            run = runs[number]
            yield (
                run,
                Failure(run.name, run.job.seed, result.cause, result.kind)
                if isinstance(result, Crash)
                else result,
            )


def _compare_results(
    scenario: Problem, optimum: Optimum, results: Sequence[Score | Failure], on_track: bool
) -> Comparison:
    scores = [result for result in results if isinstance(result, Score)]
    failures = [
        result
        for result in results
        if isinstance(result, Failure) and not (on_track and result.kind == NotApplicable.__name__)
    ]
    return Comparison(scenario, optimum, (*references(scenario, optimum), *scores), tuple(failures))
