"""Version 1 of the suite, which is kept so that its scores can be reproduced. Nothing in it may change.

Its learner gets a `Job`, and makes its envs from `job.scenario`, which carries the step counter to other
threads and processes. Every learner may use practice mode.

A run scores 100 times its share. It scores 0 if it is no better than staying out, if it fails, or if it
relies on unlimited credit. The score is the mean of the runs. The 95% intervals resample the seeds within
each task, and are somewhat too narrow.

A run is flagged if it is more than 5% over its budget, or if it started processes that counted nothing. It is
marked model-based if it reads `P`, calls `solve` or `evaluate`, or takes no counted step.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from casino_env import CasinoError, get_scenario
from experiments.results import Comparison
from experiments.suites.packaged import packaged
from experiments.suites.track import (
    AgentScores,
    Edition,
    Table,
    Task,
    by_kind,
    interval_text,
    marked_name,
    score_text,
)
from policies.for_experiments import WORK_FOR_A_STUDY

VERSION = 1
STEPS = 2_000_000  # The budget of every run.
SEEDS = (100, 101, 102)
SUPERSEDED = (
    "This is version 1 of the suite, which is kept only to reproduce earlier scores. For new work, "
    "use casino suite --track returns, --track shaped or --track games."
)


def _task(group: str, name: str, base: str | None = None, **settings: Any) -> Task:
    return Task(group, replace(get_scenario(base or name, **settings), name=name), SEEDS)


def _alike(alpha: float, delta: float, loss_aversion: float) -> dict[str, Any]:
    exponents = {"alpha_gain": alpha, "alpha_loss": alpha, "delta_gain": delta, "delta_loss": delta}
    return exponents | {"loss_aversion": loss_aversion}


TASKS = (
    _task("no coins", "barberis"),
    _task("no coins", "loss-rider", "barberis", deadline=10, **_alike(0.5, 0.9, 1)),
    _task("coins", "table-limit"),
    _task("coins", "short-table", "table-limit", max_win=8, max_loss=3, loss_aversion=1),
    _task("door coin", "door-6", "barberis", deadline=6, **_alike(0.9, 0.4, 2.25)),
    _task("door coin", "door-16", "barberis", deadline=16, **_alike(0.8, 0.5, 2.7)),
    _task("rare tails", "open-ended"),
    _task("rare tails", "prelec-14", "barberis", deadline=14, weighting="prelec", **_alike(0.66, 0.53, 1.66)),
    _task("long nights", "deadline-50"),
    _task("long nights", "night-60", "long-night", deadline=60),
    _task("house edge", "house-edge"),
    _task(
        "house edge", "roulette", "barberis", deadline=None, max_win=15, max_loss=5, win_probability=18 / 38
    ),
    _task(
        "risk aversion",
        "cvar",
        "house-edge",
        preferences="risk-neutral",
        weighting="cvar(0.3)",
        win_probability=0.72,
    ),
    _task(
        "risk aversion",
        "wang",
        "barberis",
        deadline=6,
        weighting="wang(-0.5)",
        win_probability=0.62,
        **_alike(0.6, 1, 1),
    ),
)


class Version1:
    """It answers the calls that `suite` makes of a track."""

    default_agent, work, controls = "ppo", WORK_FOR_A_STUDY, ()

    def spread(self, scores: AgentScores, edition: Edition) -> dict[str, Any]:
        return {}

    def identity(self, draw: int | None) -> dict[str, Any]:
        if draw is not None:
            raise CasinoError("version 1 of the suite has fixed tasks and no draws; give a track, or no draw")
        return {"suite_version": VERSION}

    def edition(self, draw: int | None, quick: bool, jobs: int, progress: bool, *part: Any) -> Edition:
        if any(part):
            raise CasinoError("version 1 of the suite has no families or budgets to choose; give a track")
        tasks = tuple(replace(task, seeds=task.seeds[:1]) if quick else task for task in TASKS)
        return Edition(tasks, (STEPS,), len(tasks))

    def checked_reward(self, agent: object, reward: str) -> str:
        return reward

    def baselines(
        self, edition: Edition, controls: Sequence[AgentScores], comparisons: Sequence[Comparison]
    ) -> list[AgentScores]:
        stored = packaged("suite_1", "compat")
        return [agent | {"release": stored["release"]} for agent in stored["agents"]]

    def header(
        self, edition: Edition | None, seeds: Sequence[int], baselines: Sequence[AgentScores]
    ) -> dict[str, Any]:
        return {"suite_version": VERSION, "steps": STEPS, "seeds": seeds}

    def title(self, data: Mapping[str, Any]) -> str:
        return f"Suite version 1: {data['steps']:,} steps a run, seeds {', '.join(map(str, data['seeds']))}."

    def tables(self, data: Mapping[str, Any], baselines: Sequence[AgentScores]) -> tuple[Table, list[Table]]:
        ranked = sorted(baselines, key=lambda agent: -agent["score"])
        rows = by_kind(
            [*data["agents"], *({**a, "name": f"{a['name']} (stored)"} for a in ranked)], _by_group
        )
        return (["agent", "score", "95% interval", *data["groups"]], rows), [*map(_by_task, data["agents"])]

    def remarks(self, data: Mapping[str, Any]) -> list[str]:
        uncounted = (
            "A learner started processes that counted no step. "
            "If they hold envs, make those with scenario=job.scenario."
        )
        return [uncounted] * any(agent["uncounted"] for agent in data["agents"]) + [SUPERSEDED]

    def plots(self, data: Mapping[str, Any], baselines: Sequence[AgentScores]) -> dict[str, dict[str, Any]]:
        from experiments.report.suite_panels import by_task

        return {"tasks": {agent["name"]: by_task(agent, baselines) for agent in data["agents"]}}


def _by_group(agent: AgentScores) -> list[str]:
    groups = [score_text(group["score"]) for group in agent["groups"].values()]
    return [marked_name(agent), score_text(agent["score"]), interval_text(agent), *groups]


def _by_task(agent: AgentScores) -> Table:
    rows = []
    for task in agent["tasks"]:
        group = agent["groups"][task["group"]]
        seeds = ", ".join("failed" if "error" in run else score_text(run["score"]) for run in task["runs"])
        steps = max(run.get("env_steps", 0) for run in task["runs"])
        rows.append(
            [
                task["name"],
                task["group"],
                interval_text(group),
                score_text(task["score"]),
                seeds,
                f"{steps:,}",
            ]
        )
    return [agent["name"], "group", "its 95% interval", "score", "by seed", "most env steps"], rows
