"""The game: a gambler's preferences, the house rules, and the Gymnasium environment."""

import gymnasium

from casino_env.common.checks import CasinoError
from casino_env.cpt.preferences import Preferences
from casino_env.distributions.distribution import Distribution, mixed_geometric
from casino_env.distributions.lottery import Lottery
from casino_env.distributions.tails import GeometricTail, PowerTail
from casino_env.envs.config import PracticeOptions
from casino_env.envs.single import CasinoEnv
from casino_env.envs.vector import CasinoVectorEnv
from casino_env.finite.game import Game
from casino_env.finite.named import betting_game, get_game
from casino_env.risk import RiskReward
from casino_env.stored_data import register_earlier_names
from casino_env.walk.rules import HouseRules
from casino_env.walk.scenarios import SCENARIOS, Scenario, get_scenario

__all__ = [
    "SCENARIOS",
    "CasinoEnv",
    "CasinoError",
    "CasinoVectorEnv",
    "Distribution",
    "Game",
    "GeometricTail",
    "HouseRules",
    "Lottery",
    "PowerTail",
    "PracticeOptions",
    "Preferences",
    "RiskReward",
    "Scenario",
    "betting_game",
    "get_game",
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
    _register("Casino-v1")
    _register("Practice-v0", practice=True)
    gymnasium.register(
        "casino_env/Game-v0",
        entry_point="casino_env.finite.envs:GameEnv",
        vector_entry_point="casino_env.finite.envs:GameVectorEnv",
        order_enforce=False,
        disable_env_checker=True,
    )
    for scenario in SCENARIOS:
        name = scenario.title().replace("-", "")
        _register(f"{name}-v0", scenario=scenario)
        _register(f"{name}Practice-v0", scenario=scenario, practice=True)


register_earlier_names(__name__)
_register_all()
