from functools import cache

import numpy as np
import pytest
from plain import backward_induction, cpt, distance, ended, law_of_plan, plans, play_out, random_tastes
from pytest import approx
from scipy.optimize import brentq, minimize

from casino_env import CasinoError, Distribution, get_scenario
from casino_env.cpt.preferences import value_of
from casino_env.walk.grid import Grid
from policies import evaluate, solve
from policies.solvers.search.program import Program


def symmetric(alpha, delta, loss_aversion, **rules):
    tastes = {"alpha_gain": alpha, "alpha_loss": alpha, "delta_gain": delta, "delta_loss": delta}
    return get_scenario("barberis", **tastes, loss_aversion=loss_aversion, **rules)


DOOR = symmetric(0.9, 0.4, 2.25, deadline=6)
# Each was computed independently, as the value of a strategy: the optimum is at least that.
OPTIMA = [
    (get_scenario("table-limit"), 0.0286436532, 1e-10),
    (get_scenario(max_win=100, max_loss=100), 0.0430572, 1e-7),
    (get_scenario(max_win=1000, max_loss=1000), 0.0538806, 1e-7),
    (get_scenario("barberis"), 0.3369579, 1e-7),
    (DOOR, 0.2574829, 1e-7),
    (get_scenario("house-edge"), 0.4312788, 1e-7),
    (get_scenario("long-night"), 1.149640, 1e-6),
    (get_scenario("long-night", deadline=50), 1.568695, 1e-6),
    (get_scenario("deadline-50"), 0.029465, 1e-6),
    (get_scenario("deadline-50", deadline=20), 0.023390, 1e-6),
    (get_scenario(symmetric(0.88, 0.61, 2.25, deadline=26), delta_loss=0.69), 0.092494, 1e-6),
]


@pytest.mark.parametrize(("scenario", "value", "digit"), OPTIMA, ids=range(len(OPTIMA)))
def test_known_optima(scenario, value, digit):
    solution = solve(scenario)
    assert value - digit <= solution.value <= value + 2e-4
    assert 0 <= solution.gap <= 1.001e-6
    assert evaluate(solution.policy, scenario, optimum=solution).value == approx(solution.value, abs=1e-14)


def test_the_table_limit_law():
    solution = solve("table-limit")
    assert solution.value == approx(0.0286436532, abs=1e-10)
    assert [solution.exit_law[k] for k in (-1, 1, 20)] == approx([0.5777233, 0.3722337, 0.0015795], abs=1e-7)
    # With all losses at −1 the value is a function of their chance alone, which peaks where its slope is 0.
    spread = sum((n**0.6 - (n - 1) ** 0.6) ** (1 / 0.3) for n in range(2, 21)) ** 0.3
    losing = brentq(lambda y: 2 * spread * (2 * y - 1) ** -0.3 - (1 - y) ** -0.3 - 1.05 * y**-0.3, 0.51, 0.7)
    assert solution.exit_law[-1] == approx(losing, abs=1e-11)


def test_without_coins():
    solution, rules = solve("barberis", coins=False), get_scenario("barberis").rules
    assert solution.value == approx(0.3369398, abs=5e-8)
    assert solution.exit_law.to_dict() == {k: n / 32 for k, n in {-1: 16, 0: 10, 1: 2, 3: 3, 5: 1}.items()}
    assert sum(map(bool, plans(rules))) == 801
    assert solve(DOOR, coins=False).value == approx(0.2504400, abs=5e-8)
    assert 0.01 < solve(DOOR).policy.stop_probability(0) < 0.99


def test_the_gamblers_of_barberis():
    naive = solve("barberis", gambler="naive", coins=False)
    assert naive.exit_law.to_dict() == {
        k: n / 32 for k, n in {-5: 1, -3: 5, -1: 4, 0: 6, 1: 12, 3: 4}.items()
    }
    assert naive.value == approx(-0.710078, abs=5e-7)
    assert naive.upper_bound is None
    for coins in (False, True):
        assert solve("barberis", gambler="sophisticated", coins=coins).exit_law == Distribution({0: 1})


def random_casino(seed):
    rules = [
        {"deadline": 4},
        {"deadline": 5, "max_loss": 2, "win_probability": 0.45},
        {"deadline": 5, "max_win": 2, "win_probability": 0.55},
        {"deadline": 5, "max_win": 3, "max_loss": 3},
    ]
    return get_scenario("barberis", **random_tastes(seed), **rules[seed % 4])


def best_by_local_search(scenario, rng, by_peak):
    grid = Grid(scenario.rules)
    free = grid.free_by_peak() if by_peak else grid.free

    def loss(chances):
        stop = np.ones(free.shape)
        stop[free] = chances
        return -float(value_of(scenario.preferences, grid.wealth, grid.exits(stop)))

    starts = sorted(rng.random((100, free.sum())) ** 3, key=loss)[:3]
    return -min(
        minimize(loss, start, bounds=[(0, 1)] * len(start), options={"maxfun": 400}).fun for start in starts
    )


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow(but=["0", "1", "9"])
def test_nothing_beats_the_bound_under_a_deadline(seed):
    scenario, rng = random_casino(seed), np.random.default_rng(seed)
    solution, pure = solve(scenario), solve(scenario, coins=False, gap=1e-9)
    enumerated = max(
        cpt(scenario.preferences, law_of_plan(plan, scenario.rules)) for plan in plans(scenario.rules)
    )
    assert pure.value == approx(enumerated, abs=2e-9)
    assert solution.gap <= 1.001e-6
    assert (
        max(enumerated, best_by_local_search(scenario, rng, by_peak=seed % 2)) <= solution.upper_bound + 1e-12
    )
    played = play_out(lambda *state: float(solution.policy.stop_probability(*state)), scenario.rules)[0]
    assert distance(solution.exit_law, played) < 1e-14


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow(but=["0", "1", "11"])
def test_nothing_beats_the_bound_within_limits(seed):
    rules = {
        "max_win": 2 + seed % 7,
        "max_loss": 1 + seed % 5,
        "win_probability": (0.5, 0.5, 0.45, 0.55)[seed % 4],
    }
    scenario = get_scenario(**random_tastes(seed), **rules)
    solution = solve(scenario)
    assert solution.gap <= 1.001e-6
    assert (
        best_by_local_search(scenario, np.random.default_rng(seed), by_peak=False)
        <= solution.upper_bound + 1e-12
    )


@pytest.mark.parametrize("rules", [{"deadline": 5}, {"deadline": None, "max_win": 3, "max_loss": 3}])
@pytest.mark.parametrize("weighting", ["power", "tk", "prelec"])
@pytest.mark.slow("prelec-rules0", "prelec-rules1")
def test_the_bound_covers_plans_that_hardly_ever_enter(weighting, rules):
    scenario = symmetric(0.6, 0.5, 4 if weighting == "prelec" else 12, weighting=weighting, **rules)
    scenario = get_scenario(scenario, delta_gain=0.4)
    solution, values = solve(scenario, gap=1e-8), []
    for target in (1, 2, 3):
        ride = play_out(lambda x, t, peak, target=target: x in (-1, target), scenario.rules)[0]
        for entry in np.geomspace(1e-14, 1, 57):
            law = {k: entry * mass for k, mass in ride.items() if k}
            values.append(cpt(scenario.preferences, law | {0: 1 - sum(law.values())}))
    assert 0 < max(values) <= solution.upper_bound
    assert solution.exit_law[0] > 0.999
    assert solution.gap <= 1.001e-8


@pytest.mark.parametrize("seed", range(8))
def test_with_no_weighting_it_equals_backward_induction(seed):
    rules = {"deadline": 30} if seed % 2 else {"deadline": None, "max_win": 4, "max_loss": 5}
    tastes = random_tastes(seed) | {"delta_gain": 1, "delta_loss": 1, "loss_aversion": 1, "alpha_loss": 0.5}
    scenario = get_scenario("barberis", **tastes, **rules, win_probability=0.5 - 0.01 * (seed // 2))
    value = backward_induction(
        lambda k: k ** tastes["alpha_gain"] if k > 0 else -((-k) ** 0.5), scenario.rules
    )
    assert value > 0
    assert solve(scenario, gap=1e-10).value == approx(value, abs=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_uncommitted_gamblers_equal_plain_enumeration(seed):
    scenario = random_casino(seed)
    rules, tastes = scenario.rules, scenario.preferences

    @cache
    def naive(wealth, time, peak=None):
        values = [
            cpt(tastes, law_of_plan(plan, rules, wealth, time)) for plan in plans(rules, time, [wealth])
        ]
        return max(values) <= values[0] + 1e-12

    @cache
    def wise(wealth, time, peak=None):
        onward = play_out(lambda x, t, _: t > time and wise(x, t), rules, wealth, time)[0]
        return ended(rules, wealth, time) or cpt(tastes, onward) <= cpt(tastes, {wealth: 1}) + 1e-12

    for gambler, stop in (("naive", naive), ("sophisticated", wise)):
        law = play_out(lambda x, t, _, stop=stop: stop(x, t), rules)[0]
        assert distance(solve(scenario, gambler=gambler, coins=False, gap=1e-9).exit_law, law) < 1e-14


@pytest.mark.parametrize("seed", range(6))
def test_no_self_of_the_sophisticated_gambler_prefers_another_coin(seed):
    scenario = random_casino(seed)
    policy = solve(scenario, gambler="sophisticated").policy

    def worth(chance, wealth, time):
        def stop(x, t, peak):
            return chance if t == time else float(policy.stop_probability(x, t))

        return cpt(scenario.preferences, play_out(stop, scenario.rules, wealth, time)[0])

    for wealth, time, chosen in zip(*policy.to_columns().values(), strict=True):
        others = [worth(chance, wealth, time) for chance in np.linspace(0, 1, 11)]
        assert worth(chosen, wealth, time) >= max(others) - 1e-9


@pytest.mark.slow
def test_the_naive_gambler_with_coins_starts_on_the_precommitted_plan():
    # One of her later plans never closes its gap, and would take the whole default minute.
    naive, enters = solve(DOOR, gambler="naive", time_limit=2), solve(DOOR)
    assert naive.policy.stop_probability(0) == approx(enters.policy.stop_probability(0), abs=1e-6)
    assert naive.value < 0 < enters.value


def test_on_time_out_the_gap_stays_open_and_the_bound_holds():
    solution = solve(get_scenario("long-night", deadline=50), time_limit=1e-9)
    assert solution.value < 1.568695 < solution.upper_bound
    assert "time ran out" in solution.note


def test_a_failed_linear_program_prunes_nothing(monkeypatch):
    monkeypatch.setattr(Program, "solve", lambda self, seconds: False)
    for name, optimum in (("long-night", 1.149640), ("table-limit", 0.0286436)):
        solution = solve(name)
        assert solution.upper_bound > optimum
        assert "The gap is still" in solution.note and "HiGHS failed" in solution.note


@pytest.mark.parametrize(
    ("overrides", "options", "message"),
    [
        ({"deadline": 1001}, {}, "up to 1,000 bets"),
        ({"deadline": 101}, {"gambler": "naive"}, "up to 100 bets"),
        ({"max_win": 10**6}, {}, "up to 2,000"),
        ({}, {"gambler": "naive"}, "needs a deadline"),
        ({}, {"coins": False}, "needs a deadline"),
        ({}, {"gap": 0}, "gap is 0"),
        ({"weighting": lambda p: p, "max_win": None}, {}, "function of your own, set a deadline"),
    ],
)
def test_what_it_cannot_solve_is_refused(overrides, options, message):
    with pytest.raises(CasinoError, match=message):
        solve(get_scenario("table-limit", **overrides), **options)


def test_a_users_own_linear_programs_and_ours_do_not_disturb_each_other():
    import highspy

    def users_program():
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("threads", 2)
        highs.addConstr(highs.addVariable(0, 1, -1) <= 0.5)
        return highs.run()

    for _ in range(2):
        assert users_program() == highspy.HighsStatus.kOk
        assert solve("table-limit").value == approx(0.0286436532, abs=1e-10)
