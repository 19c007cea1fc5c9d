"""The game: a gambler's preferences, the house rules, and the Gymnasium environment."""

import gymnasium

from casino_env.checks import CasinoError
from casino_env.distribution import Distribution, mixed_geometric
from casino_env.lottery import Lottery
from casino_env.preferences import Preferences
from casino_env.rules import HouseRules
from casino_env.scenarios import SCENARIOS, Scenario, get_scenario
from casino_env.tails import GeometricTail, PowerTail

__all__ = [
    "SCENARIOS",
    "CasinoError",
    "Distribution",
    "GeometricTail",
    "HouseRules",
    "Lottery",
    "PowerTail",
    "Preferences",
    "Scenario",
    "get_scenario",
    "mixed_geometric",
]


def _register(name: str, **arguments: object) -> None:
    # The env checks its own actions and call order, so the two wrappers would only cost time.
    gymnasium.register(
        f"casino_env/{name}",
        entry_point="casino_env.envs.single:CasinoEnv",
        vector_entry_point="casino_env.envs.vector:CasinoVectorEnv",
        order_enforce=False,
        disable_env_checker=True,
        kwargs=arguments,
    )


def _register_all() -> None:
    practice = {"practice": True, "encoding": "scaled", "reward": "cpt-dense"}
    _register("Casino-v0")
    _register("Casino-v1", estimate="tally")
    _register("Practice-v0", **practice)
    for scenario in SCENARIOS:
        name = scenario.title().replace("-", "")
        _register(f"{name}-v0", scenario=scenario, estimate="tally")
        _register(f"{name}Practice-v0", scenario=scenario, **practice)


_register_all()
