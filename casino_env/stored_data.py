"""What opens the pickles and the saved models of earlier releases. Nothing else needs it."""

import sys
from collections.abc import Mapping
from importlib import import_module
from itertools import chain
from types import ModuleType
from typing import Any

import numpy as np

from casino_env.common.arrays import Array
from casino_env.walk.rules import MAX_RULE, SAFETY_CAP
from casino_env.walk.scenarios import Scenario

# Pickles name the module of each class. These are today's modules, with the names that their classes had.
EARLIER_NAMES = {
    "casino_env.common.checks": ["casino_env.checks"],
    "casino_env.cpt.preferences": ["casino_env.preferences"],
    "casino_env.cpt.weighting": ["casino_env.weighting"],
    "casino_env.cpt.families": ["casino_env.families", "casino_env.weighting"],
    "casino_env.distributions.distribution": ["casino_env.distribution"],
    "casino_env.distributions.lottery": ["casino_env.lottery"],
    "casino_env.distributions.tails": ["casino_env.tails"],
    "casino_env.envs.aids": [
        "casino_env.envs.aids.assumed_entry",
        "casino_env.envs.aids.clipping",
        "casino_env.envs.aids.cvar_warm_up",
        "casino_env.envs.aids.delayed_first_bet",
        "casino_env.envs.aids.exploring_starts",
        "casino_env.envs.aids.pooled_tails",
        "casino_env.envs.aids.short_memory",
        "casino_env.envs.starts",
    ],
    "casino_env.envs.config": ["casino_env.envs.encodings"],
    "casino_env.envs.rewards": [
        "casino_env.envs.estimators.exits",
        "casino_env.envs.estimators.tally",
        "casino_env.envs.reward_model",
    ],
    "casino_env.envs.single": ["casino_env.envs.infos"],
    "casino_env.envs.vector": ["casino_env.envs.batch"],
    "casino_env.risk": [
        "casino_env.risk.estimate",
        "casino_env.risk.observations",
        "casino_env.risk.wrappers",
    ],
    "casino_env.stored_data": [
        "casino_env.common.meter",
        "casino_env.envs.game",
        "casino_env.envs.lanes",
        "casino_env.envs.practice",
        "casino_env.envs.tally",
        "policies.learners.running.counting",
    ],
    "casino_env.walk.grid": ["casino_env.grid", "casino_env.game.grid", "policies.grid"],
    "casino_env.walk.rules": ["casino_env.rules", "casino_env.game.rules"],
    "casino_env.walk.scenarios": [
        "casino_env.scenarios",
        "casino_env.game.scenarios",
        "casino_env.walk.world",
    ],
    "experiments.results": ["experiments.results.comparison", "experiments.results.score"],
    "experiments.suites.run": ["experiments.studies.suite"],
    "experiments.suites.track": ["experiments.studies.suite_tasks"],
    "policies.baselines.far_gradient": ["policies.learners.algorithms.far_gradient"],
    "policies.baselines.qr_dqn": ["policies.learners.quantiles"],
    "policies.embeddings.azema_yor": ["policies.embeddings.floors"],
    "policies.embeddings.target": ["policies.embeddings.walk"],
    "policies.learners.jobs": ["policies.learners.job"],
    "policies.learners.linear_features": ["policies.learners.parts.linear_features"],
    "policies.learners.networks": ["policies.learners.parts.networks"],
    "policies.learners.training": ["policies.learners.running.training"],
    "policies.reading.readers": ["policies.adapters.readers", "policies.agents.readers"],
    "policies.solvers.walk.open_sides": ["policies.solvers.open_sides"],
    "policies.tables.actions": ["policies.game_table"],
    "policies.tables.base": [
        "policies.adapters",
        "policies.adapters.function",
        "policies.agents.function",
        "policies.base",
        "policies.tables.rules",
    ],
    "policies.tables.stops": ["policies.table"],
}
EARLIER_PACKAGES = [  # Python imports these on its way to some of those names.
    "casino_env.envs.estimators",
    "casino_env.game",
    "policies.agents",
    "policies.learners.algorithms",
    "policies.learners.parts",
    "policies.learners.running",
]


class _EarlierModule(ModuleType):
    """It finds a class where that lives today, and imports nothing until then."""

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("__"):  # Tools ask every module for such names.
            for today, earlier_names in EARLIER_NAMES.items():
                if self.__name__ in earlier_names and hasattr(import_module(today), name):
                    return getattr(import_module(today), name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def register_earlier_names(package: str) -> None:
    """Let pickle import the modules that a package once had."""
    for name in chain(EARLIER_PACKAGES, *EARLIER_NAMES.values()):
        if name.startswith(f"{package}."):
            sys.modules[name] = _EarlierModule(name)


class Retired:
    """The attributes of an object whose class no longer exists."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return None  # Release 1.0 lacks some attributes of 1.1.


Game = Lanes = Payout = TallyPayout = Tally = Practice = Meter = Retired
CountedScenario = Scenario  # A learner was given one of these.


def arguments_of(game: Retired, time_limit: int | None = None) -> dict[str, Any]:
    return {
        "scenario": game.scenario,
        "reward": game.reward,
        "observation": "drawdown" if "peak" in game.columns else "wealth",
        "render_mode": game.render_mode,
        "encoding": game.encoding or "raw",
        "practice": bool(game.practice),
        "estimate": "tally" if game.has_tally else "exits",
        "reward_memory": game.reward_memory or game._reward_memory,
        "safety_cap": game.safety_cap or (game.cap if game.cap <= MAX_RULE else SAFETY_CAP),
        "max_episode_steps": game.max_episode_steps or time_limit,
    }


def batch_arguments(batch_record: Retired) -> dict[str, Any]:
    time_limit = int(batch_record._limits[-1])  # Release 1.0 kept it only here.
    return arguments_of(batch_record.game, time_limit if time_limit < 2**31 - 1 else None)


def reward_state(payout: Retired) -> dict[str, Array]:
    """Return what the rewards remembered, under the keys of the checkpoint format."""
    state = _keyed("payout", payout, ("fresh", "history", "due", "per_bet", "per_exit"))
    if payout.tally:
        state |= _keyed("tally", payout.tally, ("fresh", "recent", "total", "steps"))
    if payout.practice:
        state |= _keyed("practice", payout.practice, ("pool", "is_waiting", "best_value", "best_steps"))
    return state


def batch_state(batch_record: Retired) -> dict[str, Array]:
    return _keyed("lanes", batch_record, ("state", "over", "began", "placed")) | reward_state(
        batch_record.payout
    )


def without_retired(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in attributes.items() if not isinstance(value, Retired)}


def _keyed(prefix: str, part: Retired, names: tuple[str, ...]) -> dict[str, Array]:
    return {
        f"{prefix}/{name}": np.asarray(value) for name in names if (value := getattr(part, name)) is not None
    }
