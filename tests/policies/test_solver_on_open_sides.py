"""Casinos with no deadline and a missing table limit, checked against limited tables as they grow."""

import math
import random
from itertools import pairwise

import pytest
from pytest import approx

from casino_env import CasinoError, Distribution, get_scenario
from policies import NoOptimum, evaluate, solve


def open_ended(**overrides):
    return get_scenario("open-ended", **overrides)


def limited(scenario, *limits, gap=1e-5):
    tables = (get_scenario(scenario, max_win=n, max_loss=scenario.rules.max_loss or n) for n in limits)
    return [solve(table, gap=gap).value for table in tables]


def rises(values):
    return all(earlier < later for earlier, later in pairwise(values))


def test_limited_tables_rise_towards_the_open_ended_value():
    values, top = (
        [solve(get_scenario(max_win=n, max_loss=n)).value for n in (10, 100, 1000)],
        solve("open-ended"),
    )
    assert rises([*values, top.value])
    assert (top.value - values[2]) / (top.value - values[1]) == approx(10 ** (-1 / 3), abs=0.002)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_where_the_tail_is_thin_a_wide_table_has_the_same_value(seed):
    rng = random.Random(seed)
    delta = rng.uniform(0.6, 0.85)
    tastes = {"alpha_gain": rng.uniform(0.1, 0.25), "alpha_loss": delta + rng.uniform(0.05, 0.15)}
    scenario = open_ended(**tastes, delta_gain=0.9, delta_loss=delta, loss_aversion=rng.uniform(0.2, 0.7))
    solution, table = solve(scenario), solve(get_scenario(scenario, max_win=60, max_loss=40))
    assert solution.value == approx(table.value, abs=2e-6)
    assert table.value <= solution.upper_bound < solution.value + 1e-8
    assert evaluate(solution.policy, scenario).value == approx(solution.value, abs=1e-12)


@pytest.mark.slow
def test_a_stop_loss_deeper_than_one():
    solution = solve(scenario := open_ended(alpha_loss=0.71))
    assert solution.exit_law.support(0)[0] == -6
    assert rises([*limited(scenario, 10, 40, gap=0.001), solution.value])
    assert solve(open_ended(alpha_loss=0.71, max_loss=2)).value < solution.value


def test_a_coin_at_the_door():
    solution = solve(scenario := open_ended(alpha_loss=0.9, delta_loss=0.75, loss_aversion=1.5))
    assert 0.9 < solution.policy.stop_probability(0) < 1
    assert rises([0, *limited(scenario, 10, 100), solution.value])


@pytest.mark.parametrize("overrides", [{"loss_aversion": 1.3}, {"delta_loss": 0.5}, {"win_probability": 0.4}])
def test_staying_out(overrides):
    solution = solve(open_ended(**overrides))
    assert (solution.exit_law, solution.gap) == (Distribution({0: 1}), approx(0, abs=1e-6))
    assert limited(open_ended(**overrides), 100) == [0]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"alpha_gain": 0.7}, "alpha_gain ≥ delta_gain.*set a deadline"),
        ({"alpha_loss": 0.6}, "alpha_loss < delta_loss.*set max_loss"),
        ({"alpha_loss": 0.55, "delta_loss": 0.5}, "scaling a strategy up.*set max_loss"),
        ({"weighting": "prelec"}, "prelec weighting.*set a deadline"),
        ({"win_probability": 0.51}, "odds in her favour.*set max_win"),
    ],
)
@pytest.mark.slow(but=["overrides3-prelec weighting.*set a deadline"])
def test_an_infinite_value_is_explained_and_tables_keep_growing(overrides, message):
    with pytest.raises(NoOptimum, match=f"the value is infinite.*{message}") as caught:
        solve(open_ended(**overrides))
    assert caught.value.supremum == math.inf
    small, middle, large = limited(open_ended(**overrides), 4, 16, 64, gap=0.003)
    assert large - middle > 0.9 * (middle - small) > 0
    result = evaluate(lambda wealth: 0.5, open_ended(**overrides))
    assert result.regret is None
    assert "no optimum" in result.notes[0]


def test_a_value_that_is_not_attained():
    with pytest.raises(NoOptimum, match=r"approached but not attained.*set max_loss") as caught:
        solve(open_ended(alpha_loss=0.7))
    values = [solve(open_ended(alpha_loss=0.7, max_loss=depth)).value for depth in (10, 1000, 10**6)]
    assert rises([*values, caught.value.supremum])
    assert values[-1] == approx(caught.value.supremum, abs=1e-5)


def test_with_unlimited_credit_she_reaches_max_win():
    assert solve(open_ended(max_win=3)).exit_law == Distribution({3: 1})


@pytest.mark.parametrize(
    "overrides",
    [
        {"weighting": "tk"},
        {"weighting": "log-odds(elevation=1.2)"},
        {"alpha_loss": 0.5},
        {"alpha_loss": 1.06},
    ],
)
@pytest.mark.slow(but=["overrides1"])
def test_a_finite_bankroll_is_solved_with_its_tail(overrides):
    solution = solve(scenario := open_ended(**{"max_loss": 10, "loss_aversion": 0.9} | overrides))
    assert solution.gap < 1e-3 * solution.value and solution.exit_law.gain_tail
    assert rises([*limited(scenario, 30, 300, gap=1e-4), solution.value])
    assert evaluate(solution.policy, scenario, optimum=solution).value == approx(solution.value, abs=1e-9)


def test_the_tail_solver_agrees_with_the_closed_form():
    # Prelec's function with δ = 1 is the power β, but takes the other way through the solver.
    known, found = solve(open_ended(max_loss=5)), solve(open_ended(max_loss=5, weighting="prelec(1, 0.7)"))
    assert found.value <= known.upper_bound <= found.upper_bound < found.value + 2e-5


def test_tk_weighting_with_a_bankroll_of_10():
    solution = solve(open_ended(weighting="tk", max_loss=10))
    assert solution.gap <= 1e-4 and solution.value > 1.04 * 0.1134


def test_a_window_is_never_passed_off_as_the_answer():
    solution = solve(
        scenario := open_ended(
            weighting="wang(0.6)", max_loss=2, alpha_gain=0.6, alpha_loss=0.8, loss_aversion=1.05
        ),
        gap=1e-3,
    )
    assert solution.gap > 0.01
    assert "Going beyond could add" in solution.note
    result = evaluate(solution.policy, scenario, optimum=solution)
    assert result.intervals["regret"] == approx((0, solution.gap), abs=1e-9)
    assert result.intervals["share"] == approx((solution.value / solution.upper_bound, 1))
    with pytest.raises(CasinoError, match="only power weighting"):
        solve(open_ended(weighting="tk"))


def test_a_house_edge_closes_the_gap_with_no_limits():
    scenario = get_scenario("house-edge", deadline=None, win_probability=0.4)
    solution = solve(scenario)
    assert solution.gap < 1e-6
    assert solution.value == approx(limited(scenario, 150)[0], abs=1e-5)
    assert solution.value > 0
