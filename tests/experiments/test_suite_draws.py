from collections import Counter

import numpy as np
import pytest
from plain import cpt, play_out
from pytest import approx

from casino_env import get_scenario
from casino_env.walk.grid import Grid
from experiments.suites.casinos import FAMILIES, RULES_OF_THUMB, draw_settings, is_fit, value_of_table
from experiments.suites.scores import interval
from experiments.suites.tracks import TRACKS
from policies import solve

TASKS = TRACKS["returns"].tasks(0, 10, 1, False)


def test_draw_0_has_ten_tasks_of_each_family_and_each_has_its_own_seed():
    assert Counter(task.group for task in TASKS) == dict.fromkeys(FAMILIES, 10)
    assert len({task.scenario for task in TASKS}) == len({task.seeds for task in TASKS}) == 90
    assert all((task.observation == "drawdown") == (task.group == "peak") for task in TASKS)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow("rare tails", "long horizon")
def test_the_shipped_draw_is_what_this_machine_draws(family):
    shipped = next(task.scenario for task in TASKS if task.group == family)
    drawn = get_scenario("open-ended", **draw_settings(0, family, 0))
    assert (drawn.preferences, drawn.rules) == (shipped.preferences, shipped.rules)


@pytest.mark.slow("1")
@pytest.mark.parametrize("every", [1, 10])
def test_no_rule_of_thumb_scores_above_20(every):
    shares = []
    for task in TASKS[::every]:
        scenario = task.scenario
        attained = solve(scenario, gap=0.02).value  # At most the optimum, so no share is understated.
        values = [
            value_of_table(rule(Grid(scenario.rules).wealth), scenario) for rule in RULES_OF_THUMB.values()
        ]
        shares.append(np.maximum(values, 0) / attained)
    assert np.mean(shares, axis=0).max() < 0.2


def test_the_quick_value_of_a_rule_agrees_with_enumeration():
    scenario = TASKS[0].scenario
    law = play_out(lambda wealth, time, peak: wealth < 0, scenario.rules)[0]
    assert value_of_table(Grid(scenario.rules).wealth < 0, scenario) == approx(cpt(scenario.preferences, law))


def test_a_casino_without_the_difficulty_is_no_task():
    assert not is_fit(get_scenario("barberis"), "no randomization")  # Stopping at the first loss earns 89%.
    first = {task.group: task.scenario for task in reversed(TASKS)}
    assert not is_fit(first["randomized first bet"], "no randomization")
    for family in ("randomized first bet", "rare tails", "long horizon", "house edge"):
        assert not is_fit(first["no randomization"], family)


def test_the_interval_covers_the_mean_of_skewed_scores():
    rng = np.random.default_rng(0)
    means = np.linspace(0.05, 0.8, 9)[:, None]
    intervals = np.array([interval(rng.beta(means, 1 - means, (9, 10))) for _ in range(200)])
    covered = (intervals[:, 0] < means.mean()) & (means.mean() < intervals[:, 1])
    assert 0.9 <= covered.mean() < 0.99
