"""The way from plans to comparisons: solve, train, score, store."""

import io
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from casino_env import Scenario
from casino_env.common.checks import whole
from casino_env.game.scenarios import scenario_assumption
from experiments.progress import progress_bar, progress_bars
from experiments.results import Comparison, Failure, Score
from experiments.studies.plans import PlannedRun
from experiments.studies.references import references
from experiments.studies.store import save_run, stored_runs
from experiments.workers import Crash, run_all
from policies import evaluate
from policies.for_experiments import WORK_FOR_A_STUDY, Optimum, Progress, find_optimum, table_if_any
from policies.learners import train


class Study(NamedTuple):
    results: list[Score | Failure]  # One for each plan.
    comparisons: list[Comparison]  # One for each scenario.
    assumptions: dict[str, str]


def study(
    plans: Sequence[PlannedRun],
    folder: Path | None,
    jobs: int,
    scheduler: str | None,
    progress: bool,
    fresh: bool = False,
) -> Study:
    """Carry out the plans. Runs already in `folder` are reused or, if `fresh`, set aside and done again."""
    optima = {
        scenario: solved(scenario, progress) for scenario in dict.fromkeys(p.job.scenario for p in plans)
    }
    reused, account = stored_runs(plans, folder, fresh) if folder else ({}, "no stored run was reused")
    results: dict[str, Score | Failure] = dict(reused)
    missing = [plan for plan in plans if plan.folder not in results]
    for plan, result in _results(missing, optima, jobs, scheduler, progress):
        if folder and isinstance(result, Score):
            save_run(plan, result, folder / "runs" / plan.folder)
        results[plan.folder] = replace(result, model=None) if isinstance(result, Score) else result
    by_scenario = defaultdict(list)
    for plan in plans:
        by_scenario[plan.job.scenario].append(results[plan.folder])
    comparisons = [_compared(scenario, optima[scenario], own) for scenario, own in by_scenario.items()]
    return Study([results[plan.folder] for plan in plans], comparisons, {"runs": account})


def carry_out(
    plan: PlannedRun,
    optimum: Optimum,
    progress: Progress,
    checkpoint: Path | None = None,
    log: Callable[[int, float], None] | None = None,
) -> Score:
    """Train and score in one place, so that only plain results leave a worker."""
    job = plan.job

    def report(steps: int, value: float) -> None:
        progress(min(steps / job.steps, 0.999), f"value {value:.5f}")
        if log:
            log(steps, value)

    run = train(plan.learner, **vars(job), checkpoint=checkpoint, progress=report)
    evaluation = evaluate(run.policy, job.scenario, observation=job.observation, optimum=optimum)
    if isinstance(plan.agent, str):  # Nothing has to be assumed about the actions of our own agents.
        evaluation = replace(evaluation, assumptions=scenario_assumption(job.scenario))
    table = table_if_any(run.policy, job.scenario, observation=job.observation)
    model = io.BytesIO()
    if isinstance(plan.agent, str) and hasattr(run.policy, "save"):
        run.policy.save(model)
    training = job.seed, run.steps, run.seconds, run.curve
    return Score(
        plan.name, job.scenario, evaluation, table, *training, run.settings, model.getvalue() or None
    )


def solved(scenario: Scenario, progress: bool, work: float = WORK_FOR_A_STUDY) -> Optimum:
    with progress_bar(f"solving {scenario.name}", progress) as advance:
        return find_optimum(scenario, advance, work)


def cores(jobs: int | None) -> int:
    from joblib import cpu_count

    return whole("jobs", cpu_count() if jobs is None else jobs, 1, 1024)


def _results(
    plans: Sequence[PlannedRun],
    optima: Mapping[Scenario, Optimum],
    jobs: int,
    scheduler: str | None,
    progress: bool,
) -> Iterator[tuple[PlannedRun, Score | Failure]]:
    calls = [partial(carry_out, plan, optima[plan.job.scenario]) for plan in plans]
    with progress_bars(progress) as advance:

        def watch(number: int, share: float, status: str) -> None:
            plan = plans[number]
            advance(f"[{number + 1}/{len(plans)}] {plan.name}, seed {plan.job.seed}", share, status)

        for done, (number, result) in enumerate(run_all(calls, jobs, scheduler, watch), 1):
            watch(number, 1, "done")
            advance(f"{len(plans)} runs", done / len(plans), "")
            plan = plans[number]
            yield (
                plan,
                Failure(plan.name, plan.job.seed, result.cause) if isinstance(result, Crash) else result,
            )


def _compared(scenario: Scenario, optimum: Optimum, results: Sequence[Score | Failure]) -> Comparison:
    scores = [result for result in results if isinstance(result, Score)]
    failures = [result for result in results if isinstance(result, Failure)]
    return Comparison(scenario, optimum, (*references(scenario, optimum), *scores), tuple(failures))
