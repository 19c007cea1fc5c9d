"""Each weighting family: its values, the solver's bound, and the learners."""

import math
import random
from functools import cache
from statistics import NormalDist

import numpy as np
import pytest
from plain import backward_induction, law_of_plan, plans, random_law
from pytest import approx
from test_solver import best_by_local_search

from casino_env import Distribution, Preferences, get_scenario
from casino_env.cpt.preferences import sides
from experiments import entry_map
from policies import evaluate, solve
from policies.learners import train

FAMILIES = ["power", "tk", "prelec", "log-odds", "wang", "cvar", "points", "own"]


NORMAL = NormalDist()


def drawn(family, rng):
    """A weighting as a user gives it, and its w₊ and w₋ for 0 < p < 1."""
    d, e = round(rng.uniform(0.4, 1.6), 3), round(rng.uniform(0.5, 1.5), 3)
    xs, ys = ([0, *sorted(rng.sample(range(1, 100), 3)), 100] for _ in range(2))

    def both(text, w):
        return text, w, w

    def whole_law(text, g):
        return text, g, lambda p: 1 - g(1 - p)

    def lines(p):
        return np.interp(100 * p, xs, ys) / 100

    def own(p):
        return (p**d + lines(p) + np.sin(np.pi * p / 2) ** (2 * e)) / 3

    points = ", ".join(f"{x / 100}:{y}/100" for x, y in zip(xs, ys, strict=True))
    return {
        "power": both(f"power({d})", lambda p: p**d),
        "tk": both(f"tk(delta={d})", lambda p: p**d / (p**d + (1 - p) ** d) ** (1 / d)),
        "prelec": both(f"prelec({d}, {e})", lambda p: math.exp(-e * (-math.log(p)) ** d)),
        "log-odds": both(f"log-odds({d}, elevation={e})", lambda p: 1 / (1 + ((1 - p) / p) ** d / e)),
        "wang": whole_law(f"wang({d - 1})", lambda p: NORMAL.cdf(NORMAL.inv_cdf(p) + d - 1)),
        "cvar": whole_law(f"cvar({e / 1.5})", lambda p: max(p - 1 + e / 1.5, 0) / (e / 1.5)),
        "points": both(f"points({points})", lines),
        "own": both(own, own),
    }[family]


def gambler(family, seed):
    """Preferences, and a plain function that values a law by them."""
    rng = random.Random(f"{family}{seed}")
    (gains, up, _), (losses, _, down) = drawn(family, rng), drawn(family, rng)
    a, b, loss_aversion = rng.uniform(0.4, 1.4), rng.uniform(0.4, 1.4), rng.uniform(0.5, 1.5)

    def value(law):
        total = 0.0
        for n in range(1, max(map(abs, law)) + 1):
            for sign, w, scale, alpha in ((1, up, 1, a), (-1, down, -loss_aversion, b)):
                tail = float(sum(mass for k, mass in law.items() if sign * k >= n))
                total += scale * (n**alpha - (n - 1) ** alpha) * (w(tail) if 0 < tail < 1 else tail)
        return total

    return Preferences(a, b, loss_aversion=loss_aversion, weighting=(gains, losses)), value


@pytest.mark.parametrize("family", FAMILIES)
def test_values_and_slopes(family):
    for seed in range(10):
        (tastes, value), law = gambler(family, seed), random_law(seed)
        assert tastes.value(Distribution(law)) == approx(value(law), abs=1e-12)
        p = np.random.default_rng(seed).uniform(0.001, 0.999, 20)
        for w in (side.weight for side in sides(tastes)):
            assert w.slope(p, 1 - p) == approx(
                (w(p + 1e-7, 1 - p - 1e-7) - w(p - 1e-7, 1 - p + 1e-7)) / 2e-7, abs=1e-4
            )


@cache
def laws_of_all_plans(rules):
    return [law_of_plan(plan, rules) for plan in plans(rules)]


def check_the_bound(family, seed):
    tastes, value = gambler(family, seed)
    rules = [
        {"deadline": 4},
        {"deadline": 5, "max_loss": 2},
        {"deadline": None, "max_win": 4, "max_loss": 3},
    ][seed % 3]
    scenario = get_scenario(
        "barberis", preferences=tastes, **rules, win_probability=(0.5, 0.45, 0.6, 0.7)[seed % 4]
    )
    solution = solve(scenario)
    assert solution.gap <= (1e-4 if family == "own" else 1.001e-6)
    assert solution.value == approx(value(solution.exit_law.to_dict()), abs=1e-7)
    rivals = [best_by_local_search(scenario, np.random.default_rng(seed), by_peak=False)]
    if scenario.rules.deadline:
        rivals += map(value, laws_of_all_plans(scenario.rules))
    assert max(rivals) <= solution.upper_bound + 1e-12
    return solution


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow(*(f"{family}-{seed}" for family in FAMILIES for seed in range(3, 6)))
def test_nothing_beats_the_bound(family, seed):
    check_the_bound(family, seed)


def test_a_function_with_a_jump_gets_a_sound_bound():
    scenario = get_scenario("barberis", deadline=3, weighting=lambda p: (p + (p >= 0.3)) / 2)
    best = max(scenario.preferences.value(Distribution(law)) for law in laws_of_all_plans(scenario.rules))
    assert solve(scenario, time_limit=1).upper_bound >= best


@pytest.mark.parametrize("seed", range(12))
def test_cvar_equals_backward_induction_over_its_threshold(seed):
    """CVaR is the maximum over t of t − E max(t − S, 0) / level (Rockafellar and Uryasev, 2000)."""
    rng = random.Random(seed)
    level, rules = (
        rng.uniform(0.1, 0.9),
        {"deadline": rng.randint(8, 20), "win_probability": rng.uniform(0.8, 0.95)},
    )
    scenario = get_scenario("barberis", preferences="risk-neutral", weighting=f"cvar({level})", **rules)
    values = (
        backward_induction(lambda k, t=t: t - max(t - k, 0) / level, scenario.rules) for t in range(-20, 21)
    )
    assert solve(scenario, gap=1e-9).value == approx(max(values), abs=1e-8)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_each_family_in_the_gamblers_the_entry_map_and_a_learner(family):
    scenario = get_scenario("barberis", preferences=gambler(family, 0)[0], deadline=3, win_probability=0.75)
    best = solve(scenario)
    for name in ("naive", "sophisticated"):
        assert solve(scenario, gambler=name).value <= best.upper_bound + 1e-12
    assert evaluate(train("natural-gradient", scenario, steps=10**5).policy, scenario).regret < 0.02
    for coins in (False, True):
        for point in entry_map(scenario, alphas=[0.5], deltas=[1], loss_aversions=[1, 9], coins=coins).points:
            own = get_scenario(scenario, alpha_gain=0.5, alpha_loss=0.5, loss_aversion=point["loss_aversion"])
            assert point["precommitted"] == (solve(own, coins=coins, gap=1e-8).value > 1e-6)


@pytest.mark.slow
def test_a_learner_gets_past_the_first_threshold_of_cvar():
    scenario = get_scenario(
        "house-edge", preferences="risk-neutral", weighting="cvar(0.8)", win_probability=0.62
    )
    assert evaluate(train("natural-gradient", scenario, steps=10**6).policy, scenario).share > 0.99
