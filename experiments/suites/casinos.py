"""The tracks "returns" and "shaped", which share their casinos."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from random import Random
from typing import Any, NamedTuple, cast

import numpy as np

from casino_env import Distribution, Scenario, get_scenario
from casino_env.common.arrays import Array
from casino_env.cpt.objective import Objective
from casino_env.cpt.preferences import cpt_value
from casino_env.problem import tagged
from casino_env.walk.grid import Grid
from experiments.results import Comparison, Score
from experiments.suites.drawn import Track
from experiments.suites.scores import agent_scores
from experiments.suites.track import AgentScores, Edition, Task, drawn, task_name, task_seed
from policies import MarkovianCoin, PolicyTable, Solution, evaluate
from policies.evaluation.walk.exact import exact_outcome
from policies.progress import ignore
from policies.solvers.solve import WORK_FOR_A_STUDY, find_optimum

# The families of suite 2: how each draws a casino, and the test that it has the family's difficulty.
#
# They are fixed. Any change to them makes a new version of the suite.

Ranges = Mapping[str, Any]
SHAPES = ("power", "tk", "prelec")
# A tuple of two numbers is a range, and a list is a choice. Whole numbers stay whole.
COMMON: Ranges = {
    "weighting": list(SHAPES),
    "alpha_gain": (0.5, 1.0),
    "alpha_loss": (0.5, 1.0),
    "delta_gain": (0.4, 0.9),
    "delta_loss": (0.4, 0.9),
    "loss_aversion": (1.0, 2.5),
    "win_probability": (0.49, 0.55),
}
TABLE_LIMITS: Ranges = {"max_win": (6, 20), "max_loss": (3, 12)}
NEGLIGIBLE = 1e-4  # A probability that the solver's tolerance can leave.


class Family(NamedTuple):
    """Its tasks take the `variants` in turn. Each of those replaces some of the `COMMON` ranges."""

    variants: Sequence[Ranges]
    is_difficult: Callable[[Scenario, Solution], bool]

    def settings(self, number: int, rng: Random) -> dict[str, Any]:
        ranges = {**COMMON, **self.variants[number % len(self.variants)]}
        return {name: drawn(values, rng) for name, values in ranges.items()}


def value_of_table(stop: Array, scenario: Scenario) -> float:
    """Of stop probabilities that broadcast to the scenario's grid. It is much quicker than `evaluate`."""
    grid = Grid(scenario.rules)
    objective = Objective(scenario.preferences, grid.wealth)
    return float(objective.value(grid.masses(np.where(grid.free, stop, 1.0), objective)))


def _entry(best: Solution) -> float:
    return 1 - float(cast(PolicyTable, best.policy).stop_probability(0, 0))


def _needs_no_randomization(scenario: Scenario, best: Solution) -> bool:
    """Rounding each stop probability to 0 or 1 keeps 99.9% of the optimum."""
    grid = Grid(scenario.rules)
    rounded = cast(PolicyTable, best.policy).stop_probability(grid.wealth, grid.time).round()
    return value_of_table(rounded, scenario) >= 0.999 * best.value


def _needs_randomization(scenario: Scenario, best: Solution) -> bool:
    """No pair of a stop-loss and a target earns 90% of the optimum, although the first bet is sure."""
    wealth = Grid(scenario.rules).wealth
    pairs = product(wealth[wealth < 0], wealth[wealth > 0])
    most = max(value_of_table((wealth <= low) | (wealth >= high), scenario) for low, high in pairs)
    return most < 0.9 * best.value and _entry(best) > 1 - NEGLIGIBLE


def _randomizes_the_first_bet(scenario: Scenario, best: Solution) -> bool:
    return 0.05 <= _entry(best) <= 0.7


def _has_a_deep_stop_loss(scenario: Scenario, best: Solution) -> bool:
    """She never leaves with a loss of less than 5."""
    return float(best.exit_law.probability(range(-4, 0)).sum()) < NEGLIGIBLE


def _has_rare_tails(scenario: Scenario, best: Solution) -> bool:
    """Without the gains that are rarer than 1 in 1,000, a quarter of the value would be lost."""
    wealth, masses = best.exit_law.atoms()
    highest_common = wealth[best.exit_law.at_least(wealth) >= 1e-3].max()
    below = wealth < highest_common
    capped = dict(zip(wealth[below].tolist(), masses[below].tolist(), strict=True))
    capped[int(highest_common)] = float(masses[~below].sum())
    return cpt_value(scenario.preferences, Distribution(capped)) <= 0.75 * best.value


def _has_long_episodes(scenario: Scenario, best: Solution) -> bool:
    return (
        exact_outcome(cast(PolicyTable, best.policy), scenario.rules, scenario.preferences).expected_bets or 0
    ) >= 15


def _loses_on_average(scenario: Scenario, best: Solution) -> bool:
    return best.exit_law.mean <= -0.05


def _leaves_a_favourable_game(scenario: Scenario, best: Solution) -> bool:
    """She gives up at least 5% of the mean gain that playing to the deadline would bring."""
    rules = scenario.rules
    return best.exit_law.mean <= 0.95 * (rules.deadline or 0) * (2 * rules.win_probability - 1)


def _needs_the_peak(scenario: Scenario, best: Solution) -> bool:
    """The Markovian coin of the optimal exit distribution earns at most 80% of the optimum."""
    coin = MarkovianCoin(best.exit_law, win_probability=scenario.rules.win_probability)
    return value_of_table(coin.stop_probability(Grid(scenario.rules).wealth), scenario) <= 0.8 * best.value


_FAVOURABLE: Ranges = {
    "deadline": (5, 14),
    "win_probability": (0.56, 0.68),
    "alpha_gain": (0.8, 1.0),
    "loss_aversion": (1.5, 3.0),
}
_CVAR = [f"cvar({percent / 100})" for percent in range(60, 91)]
_WANG = [f"wang({percent / 100})" for percent in range(-75, -19)]
_RIDES_LOSSES: Ranges = {"alpha_loss": (0.5, 0.9), "delta_loss": (0.7, 0.95), "loss_aversion": (1.0, 3.5)}
_CUTS_LOSSES: Ranges = {"alpha_loss": (0.8, 1.0), "delta_loss": (0.4, 0.7)}

FAMILIES = {
    "no randomization": Family(
        [{"deadline": (4, 12), "delta_gain": (0.7, 0.95), "win_probability": (0.52, 0.58)}],
        _needs_no_randomization,
    ),
    "randomization": Family([{**TABLE_LIMITS, "alpha_gain": (0.5, 0.8)}], _needs_randomization),
    "randomized first bet": Family(
        [
            {
                "deadline": (4, 12),
                "delta_gain": (0.4, 0.55),
                "delta_loss": (0.7, 0.9),
                "alpha_loss": (0.8, 1.0),
            }
        ],
        _randomizes_the_first_bet,
    ),
    "deep stop-loss": Family(
        [{**_RIDES_LOSSES, "max_win": (8, 20), "max_loss": (6, 16)}],
        _has_a_deep_stop_loss,
    ),
    "rare tails": Family(
        [{**_CUTS_LOSSES, "deadline": (14, 20), "weighting": ["prelec", "power"], "delta_gain": (0.3, 0.45)}],
        _has_rare_tails,
    ),
    "long horizon": Family(
        [{**_CUTS_LOSSES, "deadline": (40, 50), "delta_gain": (0.8, 0.95), "win_probability": (0.53, 0.57)}],
        _has_long_episodes,
    ),
    "house edge": Family(
        [{"deadline": (6, 20), "delta_gain": (0.4, 0.6), "win_probability": (0.44, 0.49)}], _loses_on_average
    ),
    "CVaR and Wang": Family(
        [{**_FAVOURABLE, "weighting": _CVAR}, {**_FAVOURABLE, "weighting": _WANG}], _leaves_a_favourable_game
    ),
    "peak": Family([{"max_win": (6, 14), "max_loss": (3, 6), "peak_weight": (0.3, 1.0)}], _needs_the_peak),
}


RULES_OF_THUMB: Mapping[str, Callable[[Array], Array]] = {
    "stop at the first loss": lambda wealth: wealth < 0,
    "stop at the first gain": lambda wealth: wealth > 0,
    "never stop": lambda wealth: 0 * wealth,
}
LEAST_OPTIMUM = 0.05
# Where the best rule of thumb is worth far more it is seldom beaten twice over, and where it is worth far
# less the optimum is mostly to stay out. Skipping those casinos unsolved makes a draw much quicker.
BEST_RULE_RANGE = (-0.05, 0.1)
ROUGH_GAP = 0.02


def draw_settings(draw: int, family: str, number: int) -> dict[str, Any]:
    """Return the settings of the first casino, in this task's own random stream, that is fit to be a task."""
    rng = Random(f"{draw}/{family}/{number}")
    while True:
        settings = FAMILIES[family].settings(number, rng)
        if is_fit(get_scenario("open-ended", **settings), family):
            return settings


def is_fit(scenario: Scenario, family: str) -> bool:
    """Tell whether the optimum is clearly above 0, twice any rule of thumb, and has the family's
    difficulty.
    """
    wealth = Grid(scenario.rules).wealth
    best_rule = max(value_of_table(rule(wealth), scenario) for rule in RULES_OF_THUMB.values())
    if not BEST_RULE_RANGE[0] < best_rule < BEST_RULE_RANGE[1]:
        return False
    needed = max(LEAST_OPTIMUM, 2 * best_rule)
    # A rough solve rejects only by its bound, so the path that it takes cannot change a draw.
    rough = find_optimum(scenario, ignore, gap=ROUGH_GAP)
    if not isinstance(rough, Solution) or (rough.upper_bound or 0) < needed:
        return False
    best = find_optimum(scenario, ignore, WORK_FOR_A_STUDY)
    return (
        isinstance(best, Solution) and best.value >= needed and FAMILIES[family].is_difficult(scenario, best)
    )


def task_of(draw: int, family: str, number: int, settings: Mapping[str, Any]) -> Task:
    scenario = replace(get_scenario("open-ended", **settings), name=task_name(draw, family, number))
    observation = "wealth"
    if scenario.preferences.peak_weight:
        observation = "drawdown"
    return Task(
        family,
        tagged(scenario, origin=f"is a task of the suite's draw {draw}"),
        (task_seed(draw, family, number),),
        observation,
    )


class Returns(Track):
    name, default_agent = "returns", "cpt-pg"
    budgets = (2**14, 2**17, 2**20)
    tasks_per_family = 10
    families, kind = FAMILIES, "casinos"
    draw_settings, task_of = staticmethod(draw_settings), staticmethod(task_of)

    def simple_rules(self, edition: Edition, comparisons: Sequence[Comparison]) -> list[AgentScores]:
        usage = {"env_steps": 0, "model_based": False}
        rows: list[AgentScores] = []
        for name, rule in RULES_OF_THUMB.items():
            scores = {
                one.scenario.name: Score(
                    name, one.scenario, evaluate(rule, one.scenario, optimum=one.optimum), settings=usage
                )
                for one in comparisons
            }
            results = {key: scores[key.task] for key, _ in edition.runs(name)}
            rows.append(agent_scores(name, results, edition, self.spread))
        return rows


class Shaped(Returns):
    name, default_agent, reward = "shaped", "ppo", "shaped"
    controls = ("no-lookahead",)
