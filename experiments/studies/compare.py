"""Learners, or policies of your own, beside the embeddings of the optimal distribution."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from casino_env import CasinoError
from casino_env.common.checks import whole
from casino_env.finite.named import get_problem
from casino_env.problem import Problem
from experiments.files.output import all_or_none, claim, new_folder, write_file, write_json
from experiments.report import paper
from experiments.results import Comparison
from experiments.studies.pipeline import cores, references, score_of, solve_once, study
from experiments.studies.planned import MAX_SEEDS, planned_runs
from experiments.studies.store import versions
from policies import solve
from policies.learners.catalog import CATALOG
from policies.learners.training import AgentSpec
from policies.progress import progress_bar
from policies.reading.recognition import find_problem
from policies.solvers.solve import WORK_FOR_A_SCORE, check_optimum, choose_gamblers

DEFAULT_AGENTS = ("ppo:cpt-dense", "ppo:utility", "natural-gradient")
GAME_AGENTS = ("raw-ppo", "risk-ppo")
FILES = ("results.json", "report.html", *paper.FILES)


def compare(
    agents: AgentSpec | Sequence[AgentSpec] = DEFAULT_AGENTS,
    scenario: str | Problem = "table-limit",
    *,
    seeds: int = 1,
    seed: int = 0,
    steps: int | None = None,
    observation: str | None = None,
    gambler: str = "precommitted",
    jobs: int | None = None,
    out: str | Path | None = None,
    progress: bool = True,
) -> Comparison:
    """Train agents, and compare them with the embeddings of the optimal exit distribution.

    Args:
        agents: One agent or several. Each is "NAME[:REWARD]", "FILE.py:FUNCTION", or a function as
            `policies.learners.train` takes it.
        scenario: A `Scenario`, a `Game`, or the name of a built-in one.
        seeds: The number of runs of each agent.
        seed: The seed of the first run. The later ones count up from it.
        steps: The budget of env steps for each run. By default it is each agent's own.
        observation: "wealth" or "drawdown". By default it is "wealth", and if the peak is valued, each agent
            is trained a second time with "drawdown".
        gambler: "all" adds the naive and the sophisticated gambler as rows. You may also name one of them.
        jobs: The number of runs to do at once. By default it is one for each core, or 1 if an agent is a
            function.
        out: A folder for results.json, report.html, table.tex, the figures and the runs. By default nothing
            is written.
        progress: Whether to show progress.

    Returns:
        A comparison, which prints as a table. It has the `optimum`, a score for each run in `policies`, any
        `failures`, and the methods `plot` and `to_dict`.

    Raises:
        CasinoError: If an argument is wrong, or `out` already holds results.
    """
    scenario = get_problem(scenario)
    if agents is DEFAULT_AGENTS and CATALOG["ppo"].objection(scenario):
        agents = GAME_AGENTS
    first = whole("seed", seed, 0)
    numbers = range(first, first + whole("seeds", seeds, 1, MAX_SEEDS))
    distinct = dict.fromkeys([agents] if isinstance(agents, str) or callable(agents) else agents)
    views = {"wealth" if observation is None else observation: ""}
    if observation is None and scenario.preferences.peak_weight:
        views = {"drawdown": " (sees the peak)", "wealth": " (sees only wealth)"}
    runs = [
        replace(run, name=run.name + suffix)
        for agent in distinct
        for view, suffix in views.items()
        for run in planned_runs(agent, scenario, view, steps, numbers)
    ]
    if len({(run.name, run.job.seed) for run in runs}) < len(runs):
        raise CasinoError("two learners have the same name; rename one of the functions")
    if jobs is None and any(map(callable, distinct)):
        jobs = 1
    else:
        jobs = cores(jobs)
    folder = None if out is None else new_folder(out, FILES)
    gamblers = {
        f"the {name} gambler": solve(scenario, gambler=name, work=WORK_FOR_A_SCORE).policy
        for name in choose_gamblers(gambler)
        if name != "precommitted"  # That is the optimum.
    }
    if not runs:
        return compare_policies(gamblers, scenario, out=out)
    with claim(folder) if folder else nullcontext():  # The runs of a failed attempt are set aside.
        [comparison] = study(runs, folder, jobs, None, progress, fresh=True).comparisons
        scores = list(comparison.policies)
        for name, policy in gamblers.items():
            scores.append(score_of(name, policy, scenario, optimum=comparison.optimum))
        return _saved(replace(comparison, policies=tuple(scores)), folder)


def compare_policies(
    policies: Mapping[str, Any],
    scenario: str | Problem | None = None,
    *,
    out: str | Path | None = None,
    **options: Any,
) -> Comparison:
    """Score policies that are already trained, and compare them with the embeddings.

    Args:
        policies: The policies by name. Each is anything that `evaluate` takes.
        scenario: A `Scenario`, a `Game`, or the name of a built-in one. By default it is that of the env.
        out: A folder for results.json, report.html, table.tex and the figures. By default nothing is written.
        **options: Further arguments of `evaluate`, such as `env`.

    Returns:
        A comparison, as from `compare`.

    Raises:
        CasinoError: If a policy cannot be scored, or `out` already holds results.

    Example:
        >>> result = compare_policies({"stay out": lambda wealth: 1}, "barberis")
        >>> result.policies[0].name, result.policies[0].evaluation.value
        ('stay out', 0.0)
    """
    scenario = find_problem(policies.values(), scenario, options.get("env"))
    if out is not None:
        new_folder(out, FILES)  # A folder that is taken is best found before any work.
    optimum = check_optimum(
        options.pop("optimum", None) or solve_once(scenario, True, WORK_FOR_A_SCORE), scenario
    )
    scores = []
    for name, policy in policies.items():
        with progress_bar(f"scoring {name}") as advance:
            given = {"optimum": optimum, "progress": advance} | options
            scores.append(score_of(str(name), policy, scenario, **given))
    comparison = Comparison(scenario, optimum, (*scores, *references(scenario, optimum)))
    return _saved(comparison, None if out is None else Path(out))


def _saved(comparison: Comparison, folder: Path | None) -> Comparison:
    if folder:
        from experiments.report.page import plots_of, render_report

        plots = plots_of(comparison)
        page = render_report([comparison], [plots])
        with all_or_none(folder, FILES) as draft:
            write_json(draft / "results.json", comparison.to_dict() | {"versions": versions()})
            write_file(draft / "report.html", page)
            paper.write_comparison(draft / "table.tex", comparison)
            paper.write_figures(draft / "figures", plots)
    return replace(comparison, folder=folder)
