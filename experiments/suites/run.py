"""`suite`: fixed tasks, budgets and seeds, and one score from 0 to 100."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from casino_env import CasinoError, get_scenario
from casino_env.common.arrays import Array
from casino_env.common.checks import assumptions_line, number
from experiments.files.code import digest
from experiments.files.output import claim, new_folder, to_json, write_file, write_json
from experiments.files.text import parse_json, read_text
from experiments.report.paper import write_figures
from experiments.results import Comparison, Failure
from experiments.studies.pipeline import cores, study
from experiments.studies.planned import Contender, FileLearner, PlannedRun
from experiments.studies.store import versions
from experiments.suites.drawn import Track
from experiments.suites.paired import all_pairs, family_table, narrow_leads, paired_table
from experiments.suites.scores import agent_scores, write_main_table, write_scores
from experiments.suites.track import AgentScores, Edition, RunKey
from experiments.suites.tracks import track_named
from experiments.terminal import text_table
from policies.learners.training import AgentSpec

MARKER, DRAWN = "suite.json", ".drawn"
FILES = ("results.json", "report.html", "runs", "scores.csv", "table.tex", "figures")
TIME_LIMIT = 3600


@dataclass(frozen=True)
class Suite:
    """The result of `suite`. Print it for its tables.

    Attributes:
        agents: Each agent's scores, as plain data. A score is None where the agent does not apply.
        baselines: Those to compare with: our agents' stored scores and, on a track of casinos, simple rules.
        seeds: The seeds of the runs.
        comparisons: For each task, its `scenario`, its `optimum` and the scores of its runs.
        folder: Where the files were written, or None.
        assumptions: Which stored runs were reused.
        edition: The tasks and the budgets.
    """

    agents: tuple[dict[str, Any], ...]
    baselines: tuple[AgentScores, ...]
    seeds: tuple[int, ...]
    comparisons: tuple[Comparison, ...]
    folder: Path | None
    assumptions: Mapping[str, str]
    edition: Edition = field(repr=False)

    @property
    def score(self) -> float:
        """That of the first agent. It is nan if the agent applies to no task."""
        return float(np.array(self.agents[0]["score"], dtype=float))

    @property
    def failures(self) -> tuple[Failure, ...]:
        """The runs that failed."""
        return tuple(failure for comparison in self.comparisons for failure in comparison.failures)

    @cached_property
    def paired(self) -> list[dict[str, Any]]:
        """Each of the agents against each other one and each baseline, over the same tasks."""
        return all_pairs(self.agents, self.baselines, self.edition)

    def matrices(self, normalized: bool = False) -> dict[str, Array]:
        """Give a track's scores in the form that rliable takes.

        Args:
            normalized: Let scores end at 1, as rliable's optimality gap assumes. Otherwise they end at 100.

        Returns:
            For each agent, an array with a column of tasks for each family. It is nan where the agent does
            not apply.
        """
        unit = 100 if normalized else 1
        return {a["name"]: np.array(a["matrix"], dtype=float) / unit for a in (*self.baselines, *self.agents)}

    def to_dict(self) -> dict[str, Any]:
        """Convert the result to plain data.

        Returns:
            The contents of results.json. The first agent's keys stand at the top.
        """
        header = self._track.header(self.edition, self.seeds, self.baselines)
        return (
            header
            | self.agents[0]
            | {"agents": self.agents, "paired": self.paired, "assumptions": self.assumptions}
        )

    @property
    def _track(self) -> Track:
        return track_named(self.edition.track)

    def _overview(self) -> dict[str, Any]:
        """Return what the terminal and the report both show."""
        data = self.to_dict()
        overall, details = self._track.tables(data, self.baselines)
        title = self._track.title(data)
        if data["score"] is not None and not data["interval"]:
            title += " This is the quick form, with no intervals."
        releases = sorted({f"release {agent['release']}" for agent in self.baselines if "release" in agent})
        remarks = [line for agent in self.agents for line in _failures(agent)]
        remarks += narrow_leads(self.paired)
        if releases:
            remarks.append(f"The stored scores were measured with {' or '.join(releases)} of casino-env.")
        return {
            "title": title,
            "overall": overall,
            "details": details,
            "remarks": remarks,
        }

    def __str__(self) -> str:
        parts = self._overview()
        tables = [
            *(text_table(header, rows, 2) for header, rows in parts["details"]),
            text_table(*parts["overall"]),
        ]
        tables += [text_table(*paired_table(self.paired), left=2)] if self.paired else []
        return "\n\n".join([parts["title"], *tables, *parts["remarks"], assumptions_line(self.assumptions)])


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
    resume: bool = False,
    time_limit: float | None = None,
    families: str | Sequence[str] = (),
    budgets: int | Sequence[int] = (),
) -> Suite:
    """Train each agent on every task of the suite, and score it from 0 to 100.

    Args:
        agents: Names, "FILE.py:FUNCTION" or functions, as for `compare`. "NAME=" before a text gives the
            agent that name. A function gets a
            `TrackJob`. The default is "ppo", "cpt-pg" on "returns", and "count-and-plan" on "games".
        out: The folder for the runs, the report and the files for a paper. Runs that it holds are not done
            again.
        track: "returns", "shaped" or "games". It is required.
        draw: Which set of tasks a track uses. The default, 0, is for reporting; tune on others.
        quick: Run only the first task of each family.
        jobs: The number of runs to do at once. By default it is one for each core, or 1 if an agent is a
            function.
        scheduler: The address of a Dask scheduler, to run there.
        progress: Whether to show progress.
        fresh: Move the stored runs to `earlier-runs`, and do them again.
        resume: Reuse the stored runs of your own learners too. Those of our agents need no such word.
        time_limit: The seconds after which a run is ended, and scores 0. For a learner in a file it is an
            hour by default. With a limit, every run is done in another process. It cannot be set with a
            `scheduler`.
        families: Run only the tasks of these families.
        budgets: Run only these of the track's budgets.

    Returns:
        A suite, which prints as tables. It has the first agent's `score`, the details of all `agents` and
        `baselines`, and the methods `to_dict` and `matrices`.

    Raises:
        CasinoError: If an argument is wrong, or `out` holds another version, track or draw.
    """
    rules = track_named(track)
    identity = rules.identity(draw)
    part = [np.ravel(chosen).tolist() for chosen in (families, budgets)]
    own = _read_contenders(rules.default_agent if agents is None else agents, rules)
    if time_limit is not None and scheduler:
        raise CasinoError("a run on a Dask cluster cannot be ended from here; leave the time limit out")
    if time_limit is not None or any(isinstance(one.agent, FileLearner) for one in own):
        time_limit = number("time_limit", TIME_LIMIT if time_limit is None else time_limit, 0)
    controls = [Contender.of(name) for name in rules.controls if name not in [one.name for one in own]]
    folder = None
    if out is not None:
        folder = _open_folder(Path(out), identity)
    with claim(folder) if folder else nullcontext():
        edition = rules.edition(draw, quick, cores(jobs), progress, *part)
        if jobs is None and any(one.is_function for one in own):
            jobs = 1
        else:
            jobs = cores(jobs)
        planned = {key: run for one in own + controls for key, run in _plan_runs(one, edition).items()}
        found, comparisons, assumptions = study(
            [*planned.values()],
            folder,
            jobs,
            scheduler,
            progress,
            fresh,
            resume=resume,
            work=rules.work,
            time_limit=time_limit,
        )
        results = {key: found[run.folder] for key, run in planned.items()}
        scored = [agent_scores(one.name, results, edition, rules.spread) for one in own]
        beside = [agent_scores(one.name, results, edition, rules.spread) for one in controls]
        baselines = tuple(rules.baselines(edition, beside, comparisons))
        seeds = tuple(dict.fromkeys(seed for task in edition.tasks for seed in task.seeds))
        done = Suite(tuple(scored), baselines, seeds, tuple(comparisons), folder, assumptions, edition)
        if folder:
            _save(done, rules, folder)
    return done


def _read_contenders(agents: AgentSpec | Sequence[AgentSpec], track: Track) -> list[Contender]:
    """A wrong name is best found before any task is drawn."""
    if isinstance(agents, str) or callable(agents):
        listed = [agents]
    else:
        listed = list(agents)
    own = [Contender.of(agent) for agent in dict.fromkeys(listed)]
    if not own or len({contender.name for contender in own}) < len(own):
        raise CasinoError(
            "the suite needs agents with names of their own; give at least one, and no two alike"
        )
    own = [one._replace(reward=track.checked_reward(one.agent, one.reward)) for one in own]
    for contender in own:
        contender.planned(get_scenario("barberis"), "wealth", 1, 0)
    return own


def _plan_runs(contender: Contender, edition: Edition) -> dict[RunKey, PlannedRun]:
    planned = {}
    for key, task in edition.runs(contender.name):
        run = contender.planned(task.scenario, task.observation, key.budget, key.seed, edition.track)
        planned[key] = replace(run, name=f"{run.name} ({key.budget} steps)")
    return planned


def _save(done: Suite, track: Track, folder: Path) -> None:
    data, everyone = done.to_dict(), [*done.agents, *done.baselines]
    write_file(folder / "results.json", to_json(data | {"versions": versions()}), replace=True)
    # The pictures take most of a repeated run's time, so they are kept if nothing in them would change.
    seconds = [score.seconds for comparison in done.comparisons for score in comparison.policies]
    content = digest(to_json({**data, "assumptions": None, "seconds": seconds, "versions": versions()}))
    stamp = folder / DRAWN
    is_current = stamp.is_file() and stamp.read_text("utf-8") == content
    if is_current and all((folder / name).exists() for name in FILES):
        return
    from experiments.report.page import render_suite

    stamp.unlink(missing_ok=True)
    plots = track.plots(data, done.baselines)
    if done.paired:
        pairs = [paired_table(done.paired), family_table(done.paired)]
    else:
        pairs = []
    write_scores(folder / "scores.csv", done.agents)
    write_main_table(folder / "table.tex", track.title(data), everyone, done.edition)
    write_figures(folder / "figures", plots)
    overview = done._overview() | {"plots": plots, "paired": pairs}
    write_file(folder / "report.html", render_suite(overview, done.agents, done.comparisons), replace=True)
    write_file(stamp, content)


def _failures(agent: AgentScores) -> list[str]:
    """Return each cause of failure once."""
    places = defaultdict(list)
    for task in agent["tasks"]:
        for run in task["runs"]:
            if "error" in run:
                places[run["error"]].append(f"{task['name']}, seed {run['seed']}")
    lines = []
    for error, (first, *more) in places.items():
        others = ""
        if more:
            others = f", and in {len(more)} more runs"
        lines.append(f"{agent['name']} failed on {first}{others}: {error}")
    return lines


def _open_folder(folder: Path, identity: Mapping[str, Any]) -> Path:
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
