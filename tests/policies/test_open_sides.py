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
from policies import Greedy, NoOptimum, evaluate, solve, tabulate


def test_playing_until_ahead_is_worth_1_and_leans_on_credit():
    def until_ahead(wealth):
        return wealth >= 1

    for policy in (until_ahead, tabulate(until_ahead, "open-ended")):
        result = evaluate(policy, "open-ended")
        assert (result.value, result.method, result.share) == (approx(1, abs=1e-12), "limit", None)
        assert result.expected_bets == math.inf
        assert "relies on unlimited credit" in str(result) and "exact" not in str(result)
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


@pytest.mark.parametrize("name", ["policy.csv", "policy.json"])
@pytest.mark.slow(but=["policy.json"])
def test_a_table_keeps_its_far_tail_in_a_file(here, name):
    def coin(wealth):
        return float(wealth < 0) if wealth <= 0 else 0.4 if wealth == 1 else 0.23 / wealth**2

    write_policy(coin, name, "open-ended")
    before, after = (evaluate(one, "open-ended") for one in (coin, read_policy(name, "open-ended")))
    assert (after.method, after.value, after.exit_law) == ("limit", before.value, before.exit_law)
    assert evaluate(read_policy(name, "table-limit")).value == evaluate(coin).value


def test_state_numbers_end_at_the_safety_cap():
    env = gym.make("casino_env/Casino-v1", scenario="open-ended", encoding="discrete", safety_cap=30)
    result = evaluate(Greedy(np.eye(2)[(np.arange(61) <= 30).astype(int)]), env=env)
    assert result.method == "cut off" and result.exit_law.to_dict() == approx({-30: 1 / 31, 1: 30 / 31})


def test_distances_to_a_tail_from_far_atoms():
    law, far = solve("open-ended").exit_law, Distribution({-1: 0.5, 10**9: 0.5})
    for one, other in ((law, far), (law.mirror(), far.mirror())):
        assert one.total_variation(other) == approx(0.5, abs=1e-12)
        assert one.wasserstein(other) == approx(far.mean - law.mean, abs=1e-3)


FAVOURED = get_scenario("open-ended", preferences="risk-neutral", win_probability=0.72, max_loss=1)


@pytest.mark.parametrize(
    ("settings", "value"),
    [
        ({"weighting": "cvar(0.3)"}, -1),
        ({"weighting": "cvar(0.5)"}, math.inf),
        ({"utility": lambda n: 1 - np.exp(-n)}, 11 / 18 - 7 / 18 * (1 - math.exp(-1))),
    ],
)
def test_those_who_escape_for_ever_need_not_be_worth_infinity(settings, value):
    result = evaluate(lambda wealth: 0, get_scenario(FAVOURED, **settings))
    assert (result.value, result.unfinished) == approx((value, 11 / 18), abs=1e-12)
    assert ("value is infinite" in result.notes[-1]) == math.isinf(value)


@pytest.mark.parametrize(("level", "p", "max_loss"), [(0.3, 0.72, 1), (0.14, 0.72, 2), (1 / 3, 0.75, 1)])
@pytest.mark.slow(but=["0.14-0.72-2"])
def test_the_optimum_where_escaping_has_no_weight(level, p, max_loss):
    scenario = get_scenario(
        FAVOURED, weighting=f"cvar({level})", win_probability=p, max_loss=max_loss, loss_aversion=0.02
    )
    best, in_a_wide_table = solve(scenario), solve(get_scenario(scenario, max_win=100))
    assert best.value == approx(in_a_wide_table.value, abs=2e-6) and best.value > 0 and best.gap < 1.001e-6
    assert evaluate(best.policy, scenario, optimum=best).value == approx(best.value, abs=1e-12)
    assert solve(get_scenario(FAVOURED, weighting="cvar(0.3)")).value == 0
    with pytest.raises(CasinoError, match="value is infinite"):
        solve(get_scenario(scenario, weighting=f"cvar({level + 0.15})"))


def leaky(wealth):
    return 1 if wealth < 0 else 0.1


def leaky_value(delta, h=0.1, last=10**13):
    """P(S = −1) = r and P(S ≥ n) = 2h r^(n+1) / ((1 − h)(1 − r)), summed and then integrated."""
    r = (1 - math.sqrt(1 - (1 - h) ** 2)) / (1 - h)

    def weight(n):
        return np.exp(-((-math.log(2 * h / (1 - h) / (1 - r)) - (n + 1) * math.log(r)) ** delta))

    near, edges = np.arange(1.0, min(last, 10**5) + 1), np.geomspace(10**5, max(last, 10**5), 10**5)
    gains = np.diff(np.append(0, near) ** 0.88) @ weight(near)
    gains += np.diff(edges**0.88) @ weight((edges[1:] + edges[:-1] + 1) / 2)
    return gains - 2.25 * math.exp(-((-math.log(r)) ** delta))


def under_prelec(delta, **rules):
    return get_scenario(
        "open-ended", preferences="tversky-kahneman-1992", weighting=f"prelec({delta})", **rules
    )


@pytest.mark.parametrize(("delta", "published"), [(0.4, 2.694571), (0.3, 8.91036), (0.2, 85.46)])
def test_tails_too_rare_for_a_float_keep_their_weight(here, delta, published):
    result = evaluate(leaky, under_prelec(delta))
    low, high = result.intervals["value"]
    assert leaky_value(delta) == approx(published, rel=1e-4)
    assert result.value == approx(leaky_value(delta), rel=2e-6) and low <= leaky_value(delta) <= high
    write_policy(leaky, "policy.csv", under_prelec(delta))
    assert evaluate(read_policy("policy.csv", under_prelec(delta)), under_prelec(delta)).value == result.value


def test_rare_losses_and_slowly_falling_tails():
    gains_only = get_scenario(under_prelec(0.3), loss_aversion=1)
    mirrored = evaluate(lambda wealth: leaky(-wealth), gains_only)
    assert mirrored.value == approx(-evaluate(leaky, gains_only).value, rel=1e-12)
    slow = evaluate(lambda wealth: 1 if wealth < 0 else 1e-5, under_prelec(0.3))
    assert slow.value == approx(leaky_value(0.3, 1e-5), rel=1e-6)


def test_underflow_within_table_limits_and_under_a_deadline():
    nobody = NoOptimum("")
    wide = evaluate(leaky, under_prelec(0.2, max_win=5000, max_loss=1), optimum=nobody)
    assert (wide.method, wide.value) == ("exact", approx(leaky_value(0.2, last=5000), abs=1e-5))
    long = evaluate(lambda wealth: 1 if wealth < 0 else 0.95, under_prelec(0.2, deadline=250), optimum=nobody)
    low, high = long.intervals["value"]
    assert long.method == "cut off" and low < leaky_value(0.2, 0.95, last=250) < high


@pytest.mark.parametrize(("delta", "c"), [(0.5, 1), (0.65, 30), (0.95, 3), (0.9, 10**4)])
def test_a_power_tail_under_prelec_is_worth_infinity(delta, c):
    def coin(wealth):
        return 1 if wealth < 0 else c / (2 * c + wealth**2)

    result = evaluate(coin, under_prelec(delta))
    assert result.value == math.inf and "power tail" in str(result)


def test_a_result_that_rests_on_sampled_states_says_so():
    def singles_out(wealth):
        return wealth in (-1, 20_000)

    assert "read only at wealths 0.1% apart" in evaluate(singles_out, "open-ended").assumptions["far_states"]
    as_advised = evaluate(singles_out, get_scenario("open-ended", max_win=10**5, max_loss=10**5))
    assert as_advised.value == approx(-0.678529, abs=5e-7) and "far_states" not in as_advised.assumptions
