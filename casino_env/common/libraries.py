"""What we know of other libraries: whether one is loaded, and which of its wrappers change nothing."""

import sys
from importlib import import_module
from typing import Any


def loaded(name: str) -> Any:
    """Return the module, or None if nobody has imported it.

    It waits for an import that another thread has begun.
    """
    if sys.modules.get(name):
        return import_module(name)
    return None


LIBRARIES = ("gymnasium", "stable_baselines3", "minari", "casino_env", "policies")
# These leave observations, actions and rewards alone, or are training aids.
BYSTANDERS = {
    *("Monitor", "VecMonitor", "RecordEpisodeStatistics", "DictInfoToList", "DataCollector"),
    *("RecordVideo", "VecVideoRecorder", "HumanRendering", "RenderCollection"),
    *("OrderEnforcing", "PassiveEnvChecker", "VecCheckNan", "Autoreset", "TimeLimit", "ForcedEntry"),
    *("CountedEnv", "CountedVectorEnv", "CountedVecEnv", "RawReturns"),
}


def name_of(layer: Any) -> str | None:
    """Return the name of a library's wrapper. None for a user's class, which could do anything."""
    kind = type(layer)
    if kind.__module__.partition(".")[0] in LIBRARIES:
        return kind.__name__
    return None
