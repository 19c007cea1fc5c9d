"""Drawing the tasks of suite 2. A draw is the same on every machine."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from random import Random
from typing import Any

from casino_env import Scenario, get_scenario
from casino_env.common.arrays import Array
from casino_env.problem import tagged
from casino_env.walk.grid import Grid
from experiments.suites.casino_families import FAMILIES, value_of_table
from experiments.suites.track import Task, task_name, task_seed
from policies import Solution
from policies.progress import ignore
from policies.solvers.solve import WORK_FOR_A_STUDY, find_optimum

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
    """The settings of the first casino, in this task's own random stream, that is fit to be a task."""
    rng = Random(f"{draw}/{family}/{number}")
    while True:
        settings = FAMILIES[family].settings(number, rng)
        if is_fit(get_scenario("open-ended", **settings), family):
            return settings


def is_fit(scenario: Scenario, family: str) -> bool:
    """Whether the optimum is clearly above 0, twice any rule of thumb, and has the family's difficulty."""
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
    observation = "drawdown" if scenario.preferences.peak_weight else "wealth"
    return Task(
        family,
        tagged(scenario, origin=f"is a task of the suite's draw {draw}"),
        (task_seed(draw, family, number),),
        observation,
    )
