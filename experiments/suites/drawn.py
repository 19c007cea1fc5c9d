"""A track of the suite: families of drawn tasks, three budgets, and stored scores."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from casino_env import CasinoError
from casino_env.common.checks import choice, whole
from casino_env.problem import settings_of
from experiments.files.cache import cached, is_cached
from experiments.files.code import digest
from experiments.files.output import slug
from experiments.results import Comparison
from experiments.suites.scores import score_of_share, sum_scores
from experiments.suites.track import (
    AgentScores,
    Edition,
    Task,
    TextTable,
    by_kind,
    interval_text,
    marked_name,
    read_packaged,
    score_text,
)
from experiments.workers import Crash, run_all
from policies.learners.catalog import CATALOG
from policies.learners.training import raw_returns
from policies.progress import progress_bar
from policies.solvers.solve import WORK_FOR_A_STUDY

PROFILE_LEVELS = range(0, 100, 5)


class Track(ABC):
    name: str
    default_agent: str
    work = WORK_FOR_A_STUDY  # What the solver may spend on a task.
    controls: tuple[str, ...] = ()  # Agents that run beside every other.
    budgets: tuple[int, ...]
    tasks_per_family: int
    reward = "returns"  # Raw "returns" or a "shaped" reward.

    families: Mapping[str, Any]
    kind: str  # "casinos" or "games". Tracks of one kind share their tasks.

    @abstractmethod
    def draw_settings(self, draw: int, family: str, number: int) -> dict[str, Any]:
        """Plain data that describe one task. It is the same on every machine."""

    @abstractmethod
    def task_of(self, draw: int, family: str, number: int, settings: Mapping[str, Any]) -> Task: ...

    def task(self, draw: int, family: str, number: int, _: object = None) -> Task:
        """Draw 0 ships with the package. Others are drawn once, and then come from the cache."""
        if draw == 0:
            settings = read_packaged(f"{self.kind}_draw_0")["families"][family][number]
        else:
            settings = cached(
                (self.kind, draw, family, number), partial(self.draw_settings, draw, family, number)
            )
        return self.task_of(draw, family, number, settings)

    def tasks(
        self, draw: int, count: int, jobs: int, progress: bool, families: Sequence[str] = ()
    ) -> tuple[Task, ...]:
        """Return the first `count` tasks of each family."""
        places = [*product([draw], families or self.families, range(count))]
        missing = [place for place in places if draw and not is_cached((self.kind, *place))]
        drawn = {}
        with progress_bar(f"drawing {len(missing)} tasks", progress) as advance:
            for at, task in run_all(
                [partial(self.task, *place) for place in missing], jobs, None, lambda *_: None
            ):
                if isinstance(task, Crash):
                    raise CasinoError(f"draw {draw} could not be made ({task.cause}); choose another draw")
                drawn[missing[at]] = task
                advance(len(drawn) / len(missing), "")
        return tuple(drawn.get(place) or self.task(*place) for place in places)

    def simple_rules(self, edition: Edition, comparisons: Sequence[Comparison]) -> list[AgentScores]:
        """Return the scores of policies that learn nothing."""
        return []

    @property
    def agents(self) -> list[str]:
        return [
            name
            for name, agent in CATALOG.items()
            if agent.on_track == self.reward and (agent.plays_games or self.kind == "casinos")
        ]

    def identity(self, draw: int | None) -> dict[str, Any]:
        """Return what a folder of results is for."""
        return {"suite_version": 2, "track": self.name, "draw": whole("draw", draw or 0, 0, 10**9)}

    def edition(
        self,
        draw: int | None,
        quick: bool,
        jobs: int,
        progress: bool,
        families: Sequence[str] = (),
        budgets: Sequence[int] = (),
    ) -> Edition:
        named = {slug(family).lower(): family for family in self.families}
        wanted = {named[choice("family", slug(str(family)).lower(), named)] for family in families}
        steps = {int(choice("budget", str(budget), map(str, self.budgets))) for budget in budgets}
        count = 1 if quick else self.tasks_per_family
        tasks = self.tasks(
            draw or 0, count, jobs, progress, [name for name in self.families if name in wanted]
        )
        return Edition(
            tasks,
            tuple(sorted(steps or self.budgets)),
            len({task.group for task in tasks}),
            self.name,
            draw or 0,
        )

    def checked_reward(self, agent: object, reward: str) -> str:
        """Return the reward on which an agent trains here.

        It refuses an agent or a reward of another track.
        """
        if isinstance(agent, str):
            choice(f"agent for the track {self.name}", agent, sorted(self.agents))
        if self.reward == "returns":
            return raw_returns("an agent on this track", reward)
        return reward

    def baselines(
        self, edition: Edition, controls: Sequence[AgentScores], comparisons: Sequence[Comparison]
    ) -> list[AgentScores]:
        return [*self.stored(edition), *controls, *self.simple_rules(edition, comparisons)]

    def stored(self, edition: Edition) -> list[AgentScores]:
        """Our agents' scores, if they were measured on the very same tasks."""
        stored = read_packaged(self.name)
        whole_draw = self.edition(0, False, 1, False)
        is_whole_families = len(edition.tasks) == edition.strata * self.tasks_per_family
        if (
            edition.draw
            or not is_whole_families
            or stored["casinos_digest"] != self._described(whole_draw)["casinos_digest"]
        ):
            return []
        agents = [
            {"release": stored["release"]} | a | {"name": f"{a['name']} (stored)"} for a in stored["agents"]
        ]
        if edition == whole_draw:
            return agents
        return [agent | self._on_a_part(agent, edition) for agent in agents]

    def _on_a_part(self, agent: AgentScores, edition: Edition) -> dict[str, Any]:
        tasks, runs = {task["name"]: task for task in agent["tasks"]}, {}
        for name in (task.scenario.name for task in edition.tasks):
            shares = [tasks[name]["shares"][self.budgets.index(budget)] for budget in edition.budgets]
            applies = tasks[name]["score"] is not None
            runs[name] = [{"share": x, "score": score_of_share(x) if applies else None} for x in shares]
        return sum_scores(agent["name"], runs, edition, self.spread) | {"model_based": agent["model_based"]}

    def _described(self, edition: Edition) -> dict[str, Any]:
        settings = {task.scenario.name: settings_of(task.scenario) for task in edition.tasks}
        return {"casinos": settings, "casinos_digest": digest(repr(settings))}

    def header(
        self, edition: Edition, seeds: Sequence[int], baselines: Sequence[AgentScores]
    ) -> dict[str, Any]:
        runs = {"budgets": edition.budgets, "seeds": seeds}
        return self.identity(edition.draw) | runs | self._described(edition) | {"baselines": baselines}

    def spread(self, scores: AgentScores, edition: Edition) -> dict[str, Any]:
        """Return what a mean of floored scores hides. The matrix has a column of tasks for each family."""
        by_task = np.array([task["score"] for task in scores["tasks"]], dtype=float)
        matrix = by_task.reshape(edition.strata, -1).T
        scored = matrix[~np.isnan(matrix)]
        runs = [run for task in scores["tasks"] for run in task["runs"]]
        shares = [run["share"] for run in runs if run.get("share") is not None]
        quarter = scored.size // 4  # SciPy's trim_mean would add its slow import to a repeated run.
        middle = np.sort(scored)[quarter : scored.size - quarter]
        return {
            "interquartile_mean": float(middle.mean()) if scored.size else None,
            "runs_below_zero": sum(share < 0 for share in shares),
            "worst_share": min(shares, default=None),
            "failed_runs": sum("error" in run for run in runs),
            "profile": [[level, float((scored > level).mean())] for level in PROFILE_LEVELS if scored.size],
            "matrix": matrix.tolist(),
        }

    def title(self, data: Mapping[str, Any]) -> str:
        budgets = ", ".join(f"{budget:,}" for budget in data["budgets"])
        return (
            f"Suite version 2, track {self.name}, draw {data['draw']}: {len(data['tasks'])} tasks, "
            f"each with budgets of {budgets} steps."
        )

    def tables(
        self, data: Mapping[str, Any], baselines: Sequence[AgentScores]
    ) -> tuple[TextTable, list[TextTable]]:
        agents = data["agents"]
        return _overall([*agents, *baselines]), [_by_family(agent, data["budgets"]) for agent in agents]

    def plots(self, data: Mapping[str, Any], baselines: Sequence[AgentScores]) -> dict[str, Any]:
        from experiments.figures.suite_panels import by_budget, profile

        everyone = [agent for agent in (*data["agents"], *baselines) if agent["score"] is not None]
        # A stored agent that covers few of the tasks would mislead in a profile.
        shown = [
            a for a in everyone if a in data["agents"] or np.isnan(np.array(a["matrix"], float)).mean() < 0.5
        ]
        return {
            "profile": profile(shown, everyone),
            "budgets": by_budget(everyone, [*data["groups"]], data["budgets"]),
        }


def _overall(agents: Sequence[AgentScores]) -> TextTable:
    def row(agent: AgentScores) -> list[str]:
        return [
            marked_name(agent),
            score_text(agent["score"]),
            interval_text(agent),
            score_text(agent["interquartile_mean"]),
            str(agent["runs_below_zero"]),
            "–" if agent["worst_share"] is None else f"{agent['worst_share']:,.0%}",
            str(agent["failed_runs"]),
        ]

    header = ["agent", "score", "95% interval", "interquartile mean", "runs below 0", "worst share"]
    return [*header, "failed runs"], by_kind(agents, row)


def _by_family(agent: AgentScores, budgets: Sequence[int]) -> TextTable:
    rows = [
        [
            family,
            interval_text(scored),
            *map(score_text, (scored["score"], *scored["by_budget"])),
        ]
        for family, scored in (agent["groups"] | {"all": agent}).items()
    ]
    return [agent["name"], "95% interval", "score", *(f"{budget:,} steps" for budget in budgets)], rows
