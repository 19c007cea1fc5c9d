"""Learners, or policies of your own, beside the embeddings of the optimal law."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from casino_env import CasinoError, Scenario, get_scenario
from casino_env.checks import whole
from casino_env.grid import TooManyStates
from experiments.files.output import new_folder, write_file, write_json
from experiments.results import Comparison, Failure
from experiments.runs import RECORD, load_run, save_run, versions
from experiments.scores import Score
from experiments.tasks import Task, make_tasks, perform_all
from experiments.terminal import progress_bar
from policies import AzemaYor, MarkovianCoin, Solution, evaluate, root_rule, tabulate
from policies.adapters.subject import common_scenario
from policies.base import NotTabular
from policies.learners.training import Agent
from policies.solvers.solve import optimum_of

DEFAULT_AGENTS = ("ppo:cpt-dense", "ppo:utility", "natural-gradient")
FILES = ("results.json", "report.html", "runs")
MAX_SEEDS = 1000


def compare(
    agents: Agent | Sequence[Agent] = DEFAULT_AGENTS,
    scenario: str | Scenario = "table-limit",
    *,
    seeds: int = 1,
    seed: int = 0,
    steps: int | None = None,
    observation: str = "wealth",
    jobs: int = 1,
    out: str | Path | None = None,
    progress: bool = True,
) -> Comparison:
    """Train each agent with `seeds` seeds from `seed` on, on `jobs` cores, and score them all.

    An agent is "NAME[:REWARD]", "FILE.py:FUNCTION", or a function as `policies.learners.train` takes.
    The folder `out` gets results.json, report.html and the runs.
    """
    scenario, first = get_scenario(scenario), whole("seed", seed, 0)
    numbers = range(first, first + whole("seeds", seeds, 1, MAX_SEEDS))
    distinct = dict.fromkeys([agents] if isinstance(agents, str) or callable(agents) else agents)
    tasks = [task for agent in distinct for task in make_tasks(agent, scenario, observation, steps, numbers)]
    if len({(task.name, task.job.seed) for task in tasks}) < len(tasks):
        raise CasinoError("two learners have the same name; rename one of the functions")
    jobs, folder = whole("jobs", jobs, 1, 1024), None if out is None else new_folder(out, FILES)
    _solve_first(scenario, progress)
    return _saved(collect(scenario, tasks, finish(tasks, folder, jobs, None, progress)), folder)


def compare_policies(
    policies: Mapping[str, Any],
    scenario: str | Scenario | None = None,
    *,
    out: str | Path | None = None,
    **options: Any,
) -> Comparison:
    """Score named policies. `options`, such as `env`, go to `evaluate`. The folder `out` gets the report."""
    scenario = common_scenario(policies.values(), scenario, options.get("env"))
    _solve_first(scenario, True)
    scores = [_score(str(name), policy, scenario, **options) for name, policy in policies.items()]
    comparison = Comparison(scenario, optimum_of(scenario), (*scores, *references(scenario)))
    return _saved(comparison, None if out is None else new_folder(out, FILES[:2]))


def finish(
    tasks: Sequence[Task], folder: Path | None, jobs: int, scheduler: str | None, progress: bool
) -> dict[str, Score | Failure]:
    """The result of each task, by its folder's name. A run that is already there is not done again."""
    results: dict[str, Score | Failure] = {}
    for task in tasks:
        if folder and ((run := folder / "runs" / task.folder) / RECORD).exists():
            results[task.folder] = replace(load_run(run), scenario=task.job.scenario)
    missing = [task for task in tasks if task.folder not in results]
    for task, trained in perform_all(missing, jobs, scheduler, progress):
        if isinstance(trained, str):
            results[task.folder] = Failure(task.name, task.job.seed, trained)
        else:
            results[task.folder] = save_run(task, trained, folder and folder / "runs" / task.folder)
    return results


def collect(scenario: Scenario, tasks: Sequence[Task], results: Mapping[str, Score | Failure]) -> Comparison:
    own = [results[task.folder] for task in tasks]
    scores = (*references(scenario), *(result for result in own if isinstance(result, Score)))
    return Comparison(scenario, optimum_of(scenario), scores, tuple(r for r in own if isinstance(r, Failure)))


def references(scenario: Scenario) -> list[Score]:
    """The embeddings of the optimal law. A deadline cuts off the two that do not watch the clock."""
    best, rules = optimum_of(scenario), scenario.rules
    if not isinstance(best, Solution):
        return []
    law, scores = best.exit_law, []
    for name, rule in (("coin", MarkovianCoin), ("azema-yor", AzemaYor)):
        with suppress(CasinoError):  # An optimum that needs unlimited credit has no embedding.
            policy = rule(law, win_probability=rules.win_probability)
            scores.append(_score(name + " (cut off)" * bool(rules.deadline), policy, scenario))
    if rules.deadline:
        note = (
            f"The house ends play after {rules.deadline} bets, "
            "before this rule has finished embedding the law."
        )
        scores = [
            replace(s, evaluation=replace(s.evaluation, notes=(*s.evaluation.notes, note))) for s in scores
        ]
        with suppress(CasinoError):
            scores.append(_score("root", root_rule(law, scenario), scenario))
    return scores


def _solve_first(scenario: Scenario, progress: bool) -> None:
    """Every score needs the optimum, and a large casino's can take a minute."""
    with progress_bar("solving", progress) as advance:
        optimum_of(scenario, advance)


def _score(name: str, policy: Any, scenario: Scenario, **options: Any) -> Score:
    with progress_bar(f"scoring {name}") as advance:
        options.setdefault("progress", advance)
        result, table = evaluate(policy, scenario, **options), None
    reading = {key: options.get(key) for key in ("env", "observation", "normalizer")}
    with suppress(NotTabular, TooManyStates):
        table = tabulate(policy, scenario, **reading)
    return Score(name, scenario, result, table)


def _saved(comparison: Comparison, folder: Path | None) -> Comparison:
    if folder:
        from experiments.report.page import render_report

        write_json(folder / "results.json", comparison.to_dict() | {"versions": versions()})
        write_file(folder / "report.html", render_report([comparison]))
    return replace(comparison, folder=folder)
