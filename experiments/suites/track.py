"""The tasks of a track, and the words for their scores."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

from casino_env.problem import Problem
from experiments.files.output import slug
from experiments.files.text import parse_json, read_text


def read_packaged(name: str) -> Any:
    path = Path(str(files("experiments") / "suites/data" / f"{name}.json"))
    return parse_json(read_text(path), path)


AgentScores = Mapping[str, Any]  # The plain data of `Suite.agents`.
TextTable = tuple[list[str], list[list[str]]]  # A header, and rows.


@dataclass(frozen=True)
class Task:
    """`group` names the one difficulty that it tests."""

    group: str
    scenario: Problem
    seeds: tuple[int, ...]
    observation: str = "wealth"
    zero: float = 0.0  # The value that scores 0. In the casino it is that of staying out.


class RunKey(NamedTuple):
    agent: str
    task: str
    seed: int
    budget: int


@dataclass(frozen=True)
class Edition:
    """The tasks of one draw of a track. Each is run with each of its seeds at each of the `budgets`.

    Its interval resamples within so many `strata`, which are equally long stretches of those runs.
    """

    tasks: tuple[Task, ...]
    budgets: tuple[int, ...]
    strata: int
    track: str
    draw: int

    def runs(self, agent: str) -> Iterator[tuple[RunKey, Task]]:
        for task in self.tasks:
            for seed in task.seeds:
                for budget in self.budgets:
                    yield RunKey(agent, task.scenario.name, seed, budget), task


def is_partial(agent: AgentScores) -> bool:
    return any(task["score"] is None for task in agent["tasks"])


def score_text(score: float | None) -> str:
    if score is None:
        return "n/a"
    return f"{score:.1f}"


def by_kind(agents: Sequence[AgentScores], row: Callable[[AgentScores], list[str]]) -> list[list[str]]:
    """Return the rows of the model-free agents and then, under a heading, those of the model-based ones."""
    free = [row(agent) for agent in agents if not agent["model_based"]]
    based = [row(agent) for agent in agents if agent["model_based"]]
    if not based:
        return free
    heading = ["model-based:"] + [""] * (len(based[0]) - 1)
    return [*free, heading, *based]


def marked_name(agent: AgentScores) -> str:
    scored = sum(task["score"] is not None for task in agent["tasks"])
    marks = [agent["name"]]
    if is_partial(agent):
        marks.append(f"on {scored} of {len(agent['tasks'])} tasks")
    if agent["overrun"]:
        marks.append("OVER BUDGET")
    return ", ".join(marks)


def interval_text(scored: Mapping[str, Any]) -> str:
    if scored["interval"]:
        return "{:.1f} to {:.1f}".format(*scored["interval"])
    return "–"


def task_name(draw: int, family: str, number: int) -> str:
    return f"{slug(family)}-{draw}.{number}"


def task_seed(draw: int, family: str, number: int) -> int:
    return int(Random(f"{draw}/{family}/{number}/seed").random() * 2**31)


def drawn(values: Any, rng: Random) -> Any:
    """Return one of a list, or a number in a range.

    Only `random` is used, since Python keeps its stream the same in every version.
    """
    if isinstance(values, list):
        return values[int(rng.random() * len(values))]
    low, high = values
    if isinstance(low, int):
        return drawn(list(range(low, high + 1)), rng)
    return round(low + (high - low) * rng.random(), 2)
