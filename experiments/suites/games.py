"""The track "games": drawn finite games with raw rewards.

Any change here makes a new version of the track.
"""

from collections.abc import Callable, Mapping
from random import Random
from typing import Any, NamedTuple

import numpy as np

from casino_env import Game, Preferences, betting_game
from casino_env.finite.game import nodes_of
from casino_env.problem import tagged
from experiments.suites.drawn import Track
from experiments.suites.track import Task, drawn, task_name, task_seed
from policies import Solution
from policies.progress import ignore
from policies.solvers.solve import find_optimum

Settings = Mapping[str, Any]
# The least range from the value that scores 0 to the optimum: as such, as a share of either, and in gaps.
LEAST_RANGE = 0.1
LEAST_RELATIVE_RANGE = 0.03
LEAST_GAPS = 100
CVAR = {"level": (0.05, 0.3)}
CPT = {"alpha": (0.8, 1.0), "delta_gain": (0.4, 0.7), "delta_loss": (0.5, 0.9), "loss_aversion": (1.0, 2.5)}


def _stakes(s: Settings) -> dict[str, Any]:
    payoffs = {1: s["win"], s["prize"]: s["rare"], -1: 1 - s["win"] - s["rare"]}
    game = betting_game(
        stakes=range(1, s["stakes"] + 1),
        payoffs=payoffs,
        bankroll=s["bankroll"],
        bets=s["horizon"],
        max_money=40,
    )
    return {"P": game.dynamics, "start": s["bankroll"]}


def _long_shot(s: Settings) -> dict[str, Any]:
    """Each bet loses the house's edge on average."""
    win = (1 - s["edge"]) / (s["prize"] + 1)
    game = betting_game(
        stakes=range(1, s["stakes"] + 1),
        payoffs={s["prize"]: win, -1: 1 - win},
        bankroll=s["bankroll"],
        bets=s["horizon"],
    )
    return {"P": game.dynamics, "start": s["bankroll"]}


def _short_cut(s: Settings) -> dict[str, Any]:
    """The goal is at the far end of the start's row.

    A step onto that row may cost a fine, and every step costs 1.
    """
    width, table = s["width"], {}
    for row, column in np.ndindex(s["height"], width):
        choices = {}
        for action, (down, right) in enumerate(((0, 1), (1, 0), (0, -1), (-1, 0))):
            to = min(max(row + down, 0), s["height"] - 1), min(max(column + right, 0), width - 1)
            is_goal = to == (0, width - 1)
            risk = 0
            if 0 < to[1] < width - 1 and to[0] < s["height"] - 1:
                risk = s["hazard"] / 4 ** to[0]
            pay = s["prize"] * is_goal - 1
            following = to[0] * width + to[1]
            choices[action] = [
                (1 - risk, following, pay, is_goal),
                (risk, following, pay - s["fine"], is_goal),
            ]
        table[row * width + column] = choices
    return {"P": table, "start": 0}


def _machine(s: Settings) -> dict[str, Any]:
    """Action 0 runs the machine, which earns and wears. A worn one may break. Action 1 replaces it first."""
    table = {}
    for wear in range(s["levels"]):
        breaks = s["breaks"] * (wear / (s["levels"] - 1)) ** 2
        older = min(wear + 1, s["levels"] - 1)
        runs = [(s["wears"], older), (1 - s["wears"], wear)]
        table[wear] = {
            0: [
                (breaks, 0, -s["repair"], False),
                *(((1 - breaks) * p, to, s["income"], False) for p, to in runs),
            ],
            1: [(p, at, s["income"] - s["price"], False) for p, at in ((s["wears"], 1), (1 - s["wears"], 0))],
        }
    return {"P": table, "start": 0}


def _random_mdp(s: Settings) -> dict[str, Any]:
    """Each action has three outcomes, and its own spread of rewards."""
    rng = Random(s["seed"])

    def outcomes() -> list[tuple[float, int, int, bool]]:
        weights = [drawn([1, 2, 4, 8], rng) for _ in range(3)]
        spread = drawn([1, 3, 6], rng)
        return [
            (w / sum(weights), drawn((0, s["states"] - 1), rng), drawn((-spread, spread), rng), False)
            for w in weights
        ]

    return {"P": [[outcomes() for _ in range(3)] for _ in range(s["states"])], "start": 0}


class Family(NamedTuple):
    """Its tasks take the `preferences` in turn. Ranges are as for `drawn`."""

    table: Callable[[Settings], dict[str, Any]]
    ranges: Settings
    preferences: tuple[Settings, ...]


FAMILIES = {
    "stakes": Family(
        _stakes,
        {
            "stakes": (2, 4),
            "bankroll": (4, 8),
            "horizon": (6, 10),
            "win": (0.68, 0.8),
            "prize": (3, 8),
            "rare": (0.02, 0.08),
        },
        (CVAR,),
    ),
    "long shots": Family(
        _long_shot,
        {"stakes": (2, 3), "bankroll": (5, 10), "horizon": (5, 8), "prize": (2, 6), "edge": (0.02, 0.15)},
        (CPT,),
    ),
    "short cut": Family(
        _short_cut,
        {
            "width": (4, 6),
            "height": (2, 3),
            "horizon": (12, 14),
            "hazard": (0.02, 0.1),
            "fine": (6, 20),
            "prize": (12, 16),
        },
        (CVAR,),
    ),
    "machine replacement": Family(
        _machine,
        {
            "levels": (4, 6),
            "horizon": (10, 16),
            "wears": (0.4, 0.8),
            "breaks": (0.1, 0.3),
            "income": (1, 2),
            "price": (2, 4),
            "repair": (8, 20),
        },
        (CVAR,),
    ),
    "random MDP": Family(_random_mdp, {"states": (5, 10), "horizon": (4, 7), "seed": (0, 9999)}, (CVAR, CPT)),
}


def game_of(family: str, s: Settings) -> Game:
    if "level" in s:
        preferences = Preferences(1, 1, 1, 1, 1, f"cvar({s['level']})")
    else:
        preferences = Preferences(
            s["alpha"], s["alpha"], s["delta_gain"], s["delta_loss"], s["loss_aversion"]
        )
    return Game(**FAMILIES[family].table(s), horizon=s["horizon"], preferences=preferences)


def value_without_risk_sense(game: Game) -> float:
    """Return the best of the risk-neutral optimum, the uniform policy and each constant action."""
    nodes = nodes_of(game)
    allowed = game.dynamics.allowed[nodes.state]
    constants = game.dynamics.taken[nodes.state].T.copy()
    policies = [nodes.risk_neutral_actions(), allowed / allowed.sum(axis=1, keepdims=True), *constants]
    return max(game.preferences.value(nodes.law(policy)) for policy in policies)


class Games(Track):
    name, default_agent = "games", "count-and-plan"
    budgets = (2**10, 2**14, 2**18)
    tasks_per_family = 10
    families, kind = FAMILIES, "games"
    work = 2.0

    def draw_settings(self, draw: int, family: str, number: int) -> dict[str, Any]:
        rng = Random(f"{draw}/{family}/{number}")
        _, ranges, preferences = FAMILIES[family]
        while True:
            settings = {
                k: drawn(v, rng) for k, v in {**ranges, **preferences[number % len(preferences)]}.items()
            }
            game = game_of(family, settings)
            zero = value_without_risk_sense(game)
            best = find_optimum(game, ignore, self.work)
            assert isinstance(best, Solution)
            relative = LEAST_RELATIVE_RANGE * max(abs(zero), abs(best.value))
            if best.value - zero >= max(LEAST_RANGE, relative, LEAST_GAPS * (best.gap or 0)):
                return settings

    def task_of(self, draw: int, family: str, number: int, settings: Settings) -> Task:
        name = task_name(draw, family, number)
        origin = f"is a task of the suite's draw {draw}"
        game = tagged(game_of(family, settings), name=name, origin=origin)
        if "width" in settings:
            game = tagged(game, _map=("." * settings["width"],) * settings["height"])
        return Task(family, game, (task_seed(draw, family, number),), zero=value_without_risk_sense(game))
