"""Old names of modules. Pickles and saved models name the module of each class, and must keep loading."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

WALK, TABLES, READING = "casino_env.walk", "policies.tables", "policies.reading"
# Each old name, and the modules that now hold its contents. A package that is gone holds nothing.
MOVED = {
    "casino_env.checks": "casino_env.common.checks",
    **{
        f"casino_env.{name}": f"casino_env.distributions.{name}"
        for name in ("distribution", "lottery", "tails")
    },
    **{f"casino_env.{name}": f"casino_env.cpt.{name}" for name in ("preferences", "families")},
    "casino_env.weighting": "casino_env.cpt.weighting casino_env.cpt.families",
    **{
        f"casino_env.{old}{name}": f"{WALK}.{name}"
        for old in ("", "game.")
        for name in ("rules", "grid", "scenarios")
    },
    **{
        f"casino_env.envs.{name}": "casino_env.compat.old_pickles"
        for name in ("game", "lanes", "tally", "practice")
    },
    **dict.fromkeys(("casino_env.game", "policies.agents", "policies.learners.algorithms"), ""),
    "policies.grid": f"{WALK}.grid",
    "policies.base": f"{TABLES}.base",
    "policies.table": f"{TABLES}.stops",
    "policies.game_table": f"{TABLES}.actions",
    **dict.fromkeys(
        ("policies.adapters", "policies.adapters.function", "policies.agents.function"), f"{TABLES}.rules"
    ),
    **dict.fromkeys(("policies.adapters.readers", "policies.agents.readers"), f"{READING}.readers"),
    "policies.solvers.open_sides": "policies.solvers.walk.open_sides",
    "policies.learners.job": "policies.learners.jobs",
    "policies.learners.networks": "policies.learners.parts.networks",
    "policies.learners.quantiles": "policies.baselines.qr_dqn",
    "policies.learners.training": "policies.learners.running.training",
    "policies.learners.algorithms.far_gradient": "policies.baselines.far_gradient",
    "experiments.studies.suite": "experiments.suites.run",
    "experiments.studies.suite_tasks": "experiments.suites.track",
}


class _MovedModule(ModuleType):
    def __init__(self, name: str, modules_now: tuple[str, ...]) -> None:
        super().__init__(name, f"Its contents are now in {' and '.join(modules_now)}.")
        self._modules_now = modules_now

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("__"):  # Tools ask every module for such names, which must import nothing.
            for module in map(import_module, self._modules_now):
                if hasattr(module, name):
                    return getattr(module, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def keep_old_names(package: str) -> None:
    """Let the old modules of a package be imported. Each finds its contents on first use."""
    for name, modules_now in MOVED.items():
        if name.startswith(f"{package}."):
            sys.modules[name] = _MovedModule(name, tuple(modules_now.split()))
