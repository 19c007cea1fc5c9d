"""The wrappers of other libraries that are known to leave a game as it is."""

from typing import Any

LIBRARIES = ("gymnasium", "stable_baselines3", "minari", "casino_env", "policies")
# These leave observations, actions and rewards alone, or are training aids.
BYSTANDERS = {
    *("Monitor", "VecMonitor", "RecordEpisodeStatistics", "DictInfoToList", "DataCollector"),
    *("RecordVideo", "VecVideoRecorder", "HumanRendering", "RenderCollection"),
    *("OrderEnforcing", "PassiveEnvChecker", "VecCheckNan", "Autoreset", "TimeLimit", "ForcedEntry"),
    *("CountedEnv", "CountedVectorEnv", "CountedVecEnv"),
}


def name_of(layer: Any) -> str | None:
    """The name of a library's wrapper. None for a user's class, which could do anything."""
    kind = type(layer)
    return kind.__name__ if kind.__module__.partition(".")[0] in LIBRARIES else None
