"""`suite`: fixed tasks, budgets and seeds, and one score from 0 to 100."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from casino_env import CasinoError
from casino_env.common.arrays import Array
from casino_env.common.checks import choice, whole
from casino_env.game.scenarios import settings_of
from experiments.files.output import new_folder, to_json, write_file, write_json
from experiments.files.text import parse_json, read_text
from experiments.report.suite import suite_text
from experiments.results import Comparison, Failure, Score
from experiments.studies.pipeline import cores, study
from experiments.studies.plans import Contender, PlannedRun
from experiments.studies.store import versions
from experiments.studies.suite_data import baselines, track_baselines
from experiments.studies.suite_draws import BUDGETS, RULES_OF_THUMB, TASKS_PER_FAMILY, drawn_tasks
from experiments.studies.suite_scores import agent_scores
from experiments.studies.suite_tasks import STEPS, TASKS, VERSION, Edition
from policies import evaluate
from policies.for_experiments import NO_LOOKAHEAD, TRACK_AGENTS, TRACKS, AgentSpec, digest

MARKER, FILES = "suite.json", ("results.json", "report.html", "runs")


@dataclass(frozen=True)
class Suite:
    """`agents` holds each agent's scores as plain data.

    `baselines` holds those to compare with: our agents' stored scores and, on a track, simple rules.
    """

    agents: tuple[dict[str, Any], ...]
    baselines: tuple[dict[str, Any], ...]
    seeds: tuple[int, ...]
    comparisons: tuple[Comparison, ...]
    folder: Path | None
    assumptions: Mapping[str, str] = field(default_factory=dict)
    edition: Edition | None = field(default=None, repr=False)

    @property
    def score(self) -> float:
        """That of the first agent."""
        return float(self.agents[0]["score"])

    @property
    def failures(self) -> tuple[Failure, ...]:
        return tuple(failure for comparison in self.comparisons for failure in comparison.failures)

    def matrices(self) -> dict[str, Array]:
        """A track's scores for rliable: for each agent, a row for each task and a column for each family."""
        if "matrix" not in self.agents[0]:
            raise CasinoError("version 1 of the suite has no score matrices; run it with a track")
        return {agent["name"]: np.array(agent["matrix"]) for agent in (*self.baselines, *self.agents)}

    def to_dict(self) -> dict[str, Any]:
        """The first agent's keys stand at the top."""
        header: dict[str, Any] = {"suite_version": VERSION, "steps": STEPS, "seeds": self.seeds}
        if (edition := self.edition) and edition.track:
            header = _identity(edition.track, edition.draw) | {
                "budgets": edition.budgets,
                "seeds": self.seeds,
                **_casinos(edition),
                "baselines": self.baselines,
            }
        return header | self.agents[0] | {"agents": self.agents, "assumptions": self.assumptions}

    def __str__(self) -> str:
        return suite_text(self.to_dict(), self.baselines)


def suite(
    agents: AgentSpec | Sequence[AgentSpec] | None = None,
    out: str | Path | None = None,
    *,
    track: str | None = None,
    draw: int | None = None,
    quick: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    fresh: bool = False,
) -> Suite:
    """Train each agent on every task of the suite, and score it from 0 to 100.

    Args:
        agents: Names, "FILE.py:FUNCTION" or functions, as for `compare`. On a track, a function gets a
            `TrackJob`. The default is "ppo", and "cpt-pg" on the track "returns".
        out: The folder for the runs, results.json and report.html. Runs that it holds are not done again.
        track: "returns" or "shaped" runs version 2 of the suite. None runs version 1.
        draw: Which set of tasks a track uses. The default, 0, is for reporting; tune on others.
        quick: Run only the first task of each family or, in version 1, the first seed.
        jobs: The number of runs to do at once. By default it is one for each core, or 1 if an agent is a
            function.
        scheduler: The address of a Dask scheduler, to run there.
        progress: Whether to show progress.
        fresh: Move the stored runs to `earlier-runs`, and do them again.

    Returns:
        A suite, which prints as tables. It has the first agent's `score`, the details of all `agents` and
        `baselines`, and the methods `to_dict` and `matrices`.

    Raises:
        CasinoError: If an argument is wrong, or `out` holds another version, track or draw.
    """
    if track is not None:
        track, draw = choice("track", track, TRACKS), whole("draw", 0 if draw is None else draw, 0, 10**9)
    elif draw is not None:
        raise CasinoError("version 1 of the suite has fixed tasks and no draws; give a track, or no draw")
    if agents is None:
        agents = next(iter(TRACK_AGENTS[track])) if track else "ppo"
    distinct = dict.fromkeys([agents] if isinstance(agents, str) or callable(agents) else agents)
    own = [Contender.of(agent) for agent in distinct]
    if not own or len({contender.name for contender in own}) < len(own):
        raise CasinoError(
            "the suite needs agents with names of their own; give at least one, and no two alike"
        )
    for contender in own:  # A wrong name is best found before any task is drawn.
        contender.plan(TASKS[0].scenario, "wealth", STEPS, 0, track)
    simple = [Contender.of(NO_LOOKAHEAD)] if track == "shaped" and NO_LOOKAHEAD not in distinct else []
    folder = None if out is None else _opened(Path(out), _identity(track, draw))
    edition = _edition(track, draw, quick, cores(jobs), progress)
    jobs = 1 if jobs is None and any(map(callable, distinct)) else cores(jobs)
    plans = [plan for contender in own + simple for plan in _plans(contender, edition)]
    results, comparisons, assumptions = study(plans, folder, jobs, scheduler, progress, fresh)
    each = len(plans) // len(own + simple)
    scored = [
        agent_scores(contender.name, results[at * each : (at + 1) * each], edition)
        for at, contender in enumerate(own + simple)
    ]
    if track:
        stored = track_baselines(track, _casinos(edition)["casinos_digest"])
        others = (*stored, *scored[len(own) :], *_rules_of_thumb(edition, comparisons))
    else:
        others = baselines()
    seeds = tuple(dict.fromkeys(seed for task in edition.tasks for seed in task.seeds))
    done = Suite(tuple(scored[: len(own)]), others, seeds, tuple(comparisons), folder, assumptions, edition)
    if folder:
        from experiments.report.page import render_suite

        write_file(folder / "results.json", to_json(done.to_dict() | {"versions": versions()}), replace=True)
        write_file(
            folder / "report.html", render_suite(done.to_dict(), done.baselines, comparisons), replace=True
        )
    return done


def _casinos(edition: Edition) -> dict[str, Any]:
    casinos = {task.scenario.name: settings_of(task.scenario) for task in edition.tasks}
    return {"casinos": casinos, "casinos_digest": digest(repr(casinos))}


def _identity(track: str | None, draw: int | None) -> dict[str, Any]:
    return {"suite_version": 2, "track": track, "draw": draw} if track else {"suite_version": VERSION}


def _opened(folder: Path, identity: Mapping[str, Any]) -> Path:
    """A folder holds one suite, since its results and its report are made anew each time."""
    marker = folder / MARKER
    if not marker.exists():
        write_json(new_folder(folder, FILES) / MARKER, {**identity, "versions": versions()})
    stored = parse_json(read_text(marker), marker)
    if not isinstance(stored, dict) or any(stored.get(key) != value for key, value in identity.items()):
        raise CasinoError(
            f"{folder} holds another version, track or draw of the suite; choose another folder"
        )
    return folder


def _edition(track: str | None, draw: int | None, quick: bool, jobs: int, progress: bool) -> Edition:
    if track:
        tasks = drawn_tasks(draw or 0, 1 if quick else TASKS_PER_FAMILY, jobs, progress)
        return Edition(tasks, BUDGETS, len({task.group for task in tasks}), track, draw)
    tasks = tuple(replace(task, seeds=task.seeds[:1]) if quick else task for task in TASKS)
    return Edition(tasks, (STEPS,), len(tasks))


def _plans(contender: Contender, edition: Edition) -> list[PlannedRun]:
    plans = [
        contender.plan(task.scenario, task.observation, budget, seed, edition.track)
        for task in edition.tasks
        for seed in task.seeds
        for budget in edition.budgets
    ]
    if len(edition.budgets) == 1:
        return plans
    return [replace(plan, name=f"{plan.name} ({plan.job.steps} steps)") for plan in plans]


def _rules_of_thumb(edition: Edition, comparisons: Sequence[Comparison]) -> list[dict[str, Any]]:
    """They learn nothing, so each has the same score at every budget."""
    optima = {comparison.scenario: comparison.optimum for comparison in comparisons}
    usage = {"env_steps": 0, "model_based": False}
    rows = []
    for name, rule in RULES_OF_THUMB.items():
        results = []
        for task in edition.tasks:
            evaluation = evaluate(rule, task.scenario, optimum=optima[task.scenario])
            results += [Score(name, task.scenario, evaluation, settings=usage)] * len(edition.budgets)
        rows.append(agent_scores(name, results, edition))
    return rows
