"""Where no house rule closes a side, a value is the limit with no cut, or says that it is not."""

import math
import random

import gymnasium as gym
import numpy as np
import pytest
from plain import cpt, random_tastes
from pytest import approx

from casino_env import CasinoError, Distribution, get_scenario
from experiments import read_policy, write_policy
from policies import Greedy, evaluate, solve, tabulate


def test_playing_until_ahead_is_worth_1_and_leans_on_credit():
    def until_ahead(wealth):
        return wealth >= 1

    for policy in (until_ahead, tabulate(until_ahead, "open-ended")):
        result = evaluate(policy, "open-ended")
        assert (result.value, result.method, result.share) == (approx(1, abs=1e-12), "limit", None)
        assert result.expected_bets == math.inf
        assert "leans on unlimited credit" in str(result) and "exact" not in str(result)
    assert "uniformly integrable" in solve("open-ended").note


def test_playing_until_behind_needs_no_credit():
    result = evaluate(lambda wealth: wealth < 0, "open-ended")
    assert result.value == approx(-1.05, abs=1e-12) and result.share < 0
    assert "credit" not in str(result)


@pytest.mark.parametrize(("p", "value"), [(0.4, -math.inf), (0.6, 1)])
def test_the_odds_decide_whether_she_comes_back(p, value):
    result = evaluate(lambda wealth: wealth >= 1, get_scenario("open-ended", win_probability=p))
    assert result.value == approx(value)
    assert result.unfinished == approx(max(1 - p / (1 - p), 0), abs=1e-9)


def test_a_stop_beyond_the_table_is_bracketed():
    result = evaluate(lambda wealth: wealth >= 1 or wealth <= -123_456, "open-ended")
    value = cpt(get_scenario("open-ended").preferences, {1: 123_456 / 123_457, -123_456: 1 / 123_457})
    low, high = result.intervals["value"]
    assert low <= value <= high < low + 2e-3


def test_the_papers_tail_as_a_plain_function():
    best = solve("open-ended")
    coins = dict(enumerate(best.policy.stop_probability(range(-1, 3000)).tolist(), -1))
    result = evaluate(lambda wealth: coins.get(wealth) if wealth < 3000 else 2 / 9 / wealth**2, "open-ended")
    assert result.method == "limit"
    assert result.value == approx(best.value, abs=1e-6)
    assert result.intervals["value"][0] < best.value < result.intervals["value"][1]


def test_a_cut_that_cannot_be_lifted_is_never_called_exact():
    result = evaluate(lambda wealth, peak: wealth >= 1, "open-ended")
    assert (result.method, result.intervals["value"]) == ("cut off", (-math.inf, math.inf))
    assert evaluate(lambda wealth, peak: peak - wealth >= 3, "open-ended").method == "exact"


@pytest.mark.parametrize("seed", range(40))
def test_evaluate_gives_the_value_of_solve(seed):
    rng = random.Random(seed)
    for _ in range(100):
        rules = {name: rng.choice([None, rng.randint(1, 8)]) for name in ("max_win", "max_loss")}
        rules["deadline"] = rng.choice([None, None, None, rng.randint(1, 8)])
        rules["win_probability"] = rng.choice([0.5, 0.5, rng.uniform(0.3, 0.45), rng.uniform(0.55, 0.7)])
        scenario = get_scenario(**random_tastes(rng.randrange(10**6)), **rules)
        try:
            solution = solve(scenario, gap=1e-3, time_limit=1)
        except CasinoError:
            continue
        assert evaluate(solution.policy, scenario, optimum=solution).value == approx(solution.value, abs=1e-9)
        return
    raise AssertionError("no casino had an optimum")


def test_a_file_that_would_be_worth_another_value_warns(here):
    with pytest.warns(UserWarning, match="stops at the edge of its table"):
        write_policy(lambda wealth, peak: wealth >= 1, "policy.csv", "open-ended")


@pytest.mark.parametrize("name", ["policy.csv", "policy.json"])
def test_a_table_keeps_its_far_tail_in_a_file(here, name):
    def coin(wealth):
        return float(wealth < 0) if wealth <= 0 else 0.4 if wealth == 1 else 0.23 / wealth**2

    write_policy(coin, name, "open-ended")
    before, after = (evaluate(one, "open-ended") for one in (coin, read_policy(name, "open-ended")))
    assert (after.method, after.value, after.exit_law) == ("limit", before.value, before.exit_law)
    assert evaluate(read_policy(name)).value == evaluate(coin).value


def test_state_numbers_end_at_the_safety_cap():
    env = gym.make("casino_env/Casino-v1", scenario="open-ended", encoding="discrete", safety_cap=30)
    result = evaluate(Greedy(np.eye(2)[(np.arange(61) <= 30).astype(int)]), env=env)
    assert result.method == "cut off" and result.exit_law.to_dict() == approx({-30: 1 / 31, 1: 30 / 31})


def test_distances_to_a_tail_from_far_atoms():
    law, far = solve("open-ended").exit_law, Distribution({-1: 0.5, 10**9: 0.5})
    for one, other in ((law, far), (law.mirror(), far.mirror())):
        assert one.total_variation(other) == approx(0.5, abs=1e-12)
        assert one.wasserstein(other) == approx(far.mean - law.mean, abs=0.01)
