"""Planned runs: which agent is to be trained, and on which job."""

import inspect
import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from casino_env import CasinoError
from casino_env.common.checks import shown
from casino_env.envs.config import REWARDS
from casino_env.problem import Problem
from experiments.files.code import (
    add_to_import_path,
    digest,
    forget_changed_modules,
    imported_code,
    load_function,
)
from experiments.files.output import slug
from experiments.files.text import SMALL, read_text
from policies.learners import Job
from policies.learners.training import DEFAULT_REWARD, AgentSpec, identity_of, make_job

MAX_SEEDS = 1000


class AgentName(NamedTuple):
    """ "NAME[:REWARD]" or "FILE.py[:FUNCTION][:REWARD]", in its parts."""

    agent: str
    function: str | None
    reward: str

    @classmethod
    def parse(cls, text: str) -> "AgentName":
        file = re.match(r".+\.py(?=:|$)", text)
        agent = file[0] if file else text.split(":")[0]
        rest = text[len(agent) :].split(":")[1:]
        names_a_function = file and rest and rest[0].isidentifier() and rest[0] not in REWARDS
        function = rest.pop(0) if names_a_function else None
        return cls(agent, function, ":".join(rest) or DEFAULT_REWARD)


@dataclass(frozen=True)
class FileLearner:
    """A learner in a user's file. It carries its source, so a worker needs no copy of the file.

    `imports` has a digest of each of the user's other modules that the file imports.
    """

    path: Path
    name: str | None
    source: str
    imports: Mapping[str, str]

    @classmethod
    def read(cls, path: Path, name: str | None) -> "FileLearner":
        source = read_text(path, SMALL)
        add_to_import_path(path)
        cls(path, name, source, imported_code(source)).load()  # A broken file is best found before any run.
        return cls(path, name, source, imported_code(source))  # Loading may have extended the import path.

    def load(self) -> Callable[[Job], Any]:
        forget_changed_modules(self.imports)
        return load_function(self.path, self.name, ("learner",), self.source)

    def __call__(self, job: Job) -> Any:
        return self.load()(job)


@dataclass(frozen=True)
class PlannedRun:
    """A run that is yet to be done. `name` is what tables call its agent, and `track` is one of the suite."""

    name: str
    agent: AgentSpec
    job: Job
    track: str | None = None

    @cached_property
    def identity(self) -> dict[str, Any]:
        """Runs are reused only where this is equal.

        It is taken once, before the learner can change anything.
        """
        return self._identity_off_track() | ({"track": self.track} if self.track else {})

    def _identity_off_track(self) -> dict[str, Any]:
        agent = self.agent
        if isinstance(agent, str):
            return identity_of(agent, self.job)
        if not isinstance(agent, FileLearner):
            return identity_of(self.name, self.job) | {"code": digest(_source_of(agent))}
        identity = identity_of(
            f"{agent.path.name}:{agent.name or 'learner'}@{digest(agent.source)}", self.job
        )
        if agent.imports:
            return identity | {"code": agent.imports}
        return identity

    @cached_property
    def folder(self) -> str:
        unique = digest(json.dumps(self.identity, sort_keys=True))
        return f"{slug(self.name)}_{slug(self.job.scenario.name)}_seed{self.job.seed}_{unique}"


def _source_of(function: Any) -> str:
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):  # It was typed at a prompt, or is an object.
        return ""


class Contender(NamedTuple):
    """An agent that is ready to be planned: any file of its has been read."""

    name: str
    agent: AgentSpec
    reward: str

    @classmethod
    def of(cls, agent: AgentSpec, folder: Path = Path()) -> "Contender":
        """`agent` is a function, or an `AgentName` as text. That may follow "TITLE="."""
        if callable(agent):
            return cls(getattr(agent, "__name__", str(agent)), agent, DEFAULT_REWARD)
        if not isinstance(agent, str):
            raise CasinoError(
                f"{shown(agent)} is not an agent; give a name such as 'ppo', or a function of a Job"
            )
        is_named = re.match(r"([^=/]+)=(.+)", agent) and not (folder / AgentName.parse(agent).agent).is_file()
        if is_named:
            title, text = agent.split("=", 1)
        else:
            title, text = (agent, agent)
        name, function, reward = AgentName.parse(text)
        return cls(title, FileLearner.read(folder / name, function) if name.endswith(".py") else name, reward)

    @property
    def is_function(self) -> bool:
        return not isinstance(self.agent, (str, FileLearner))

    def planned(
        self, scenario: Problem, observation: str, steps: int | None, seed: int, track: str | None = None
    ) -> PlannedRun:
        """On a track, an agent that does not apply to a task is no error of the user's."""
        job = make_job(None if track else self.agent, scenario, self.reward, observation, steps, seed)
        return PlannedRun(self.name, self.agent, job, track)


def planned_runs(
    agent: AgentSpec,
    scenario: Problem,
    observation: str,
    steps: int | None,
    seeds: Sequence[int],
    folder: Path = Path(),
) -> list[PlannedRun]:
    """One for each seed. `agent` and `folder` are as for `Contender.of`."""
    contender = Contender.of(agent, folder)
    return [contender.planned(scenario, observation, steps, seed) for seed in seeds]
