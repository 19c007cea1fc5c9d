"""What people run. Each `casino` command is a thin call to one of these functions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from experiments.benchmarks import bench
    from experiments.comparison import compare, compare_policies
    from experiments.embedding import embed
    from experiments.entry import entry_map
    from experiments.files.laws import read_law
    from experiments.files.policy_files import read_policy, write_policy
    from experiments.files.scenario_files import read_scenario
    from experiments.playing import play
    from experiments.runs import load_run, train_and_save
    from experiments.sweeps import sweep
    from experiments.teaching.grading import grade
    from experiments.teaching.handout import copy_assignment

__all__ = [
    "bench",
    "compare",
    "compare_policies",
    "copy_assignment",
    "embed",
    "entry_map",
    "grade",
    "load_run",
    "play",
    "read_law",
    "read_policy",
    "read_scenario",
    "sweep",
    "train_and_save",
    "write_policy",
]

# Loaded on first use, so that `casino --help` waits for nothing.
_HOMES = {
    "benchmarks": ("bench",),
    "comparison": ("compare", "compare_policies"),
    "embedding": ("embed",),
    "entry": ("entry_map",),
    "files.laws": ("read_law",),
    "files.policy_files": ("read_policy", "write_policy"),
    "files.scenario_files": ("read_scenario",),
    "playing": ("play",),
    "runs": ("load_run", "train_and_save"),
    "sweeps": ("sweep",),
    "teaching.grading": ("grade",),
    "teaching.handout": ("copy_assignment",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"experiments.{module}"), name)
    raise AttributeError(f"module 'experiments' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
