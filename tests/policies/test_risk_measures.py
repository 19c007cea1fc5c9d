"""The six risk measures, against their definitions and against brute force."""

import math
import pickle
import random
from fractions import Fraction
from functools import cache
from itertools import product
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from plain import MEASURES, by_definition, law_of_plan, laws_of_all_policies, plans, play_out, tiny_mdp
from pytest import approx

from casino_env import (
    CasinoError,
    Distribution,
    Game,
    Lottery,
    Preferences,
    RiskReward,
    get_game,
    get_scenario,
    mixed_geometric,
)
from experiments import load_run
from policies import NoOptimum, estimate, evaluate, solve

NONE = NoOptimum("")


def named(text):
    return get_scenario(preferences=text).preferences


@pytest.mark.parametrize("text", MEASURES)
def test_each_measure_on_random_lotteries(text):
    for seed in range(20):
        rng = random.Random(seed)
        counts = {rng.randint(-40, 40) / 4: rng.randint(1, 4) for _ in range(rng.randint(1, 7))}
        law = {x: Fraction(count, sum(counts.values())) for x, count in counts.items()}
        lottery, expected = Lottery({x: float(p) for x, p in law.items()}), by_definition(text, law)
        assert named(text).value(lottery) == approx(expected, abs=1e-7)
        assert named(text).certainty_equivalent(lottery) == approx(expected, abs=1e-7)
    assert estimate([*counts], text, counts=[*counts.values()]).value == approx(expected, abs=1e-7)


def test_the_constructors_are_the_texts_and_print_as_one_phrase():
    made = (
        Preferences.cvar(0.25),
        Preferences.var(0.25),
        Preferences.mean_cvar(0.25, 0.5),
        Preferences.wang(-0.5),
    )
    made += Preferences.entropic(0.4), Preferences.evar(0.25)
    assert [*made] == [*map(named, MEASURES)] == pickle.loads(pickle.dumps([*made]))
    assert str(made[0]) == "CVaR at 0.25" and named("cvar(level=1/4)") == made[0]


@pytest.mark.parametrize("text", MEASURES)
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow("1-evar(0.25)", "10-evar(0.25)", "11-evar(0.25)")
def test_each_optimum_against_all_deterministic_policies(text, seed):
    table, horizon = tiny_mdp(seed)
    expected = max(by_definition(text, law) for law in laws_of_all_policies(table, horizon))
    best = solve(game := Game(table, start=0, horizon=horizon, preferences=text))
    assert best.method == "exact" and best.value == approx(expected, abs=2e-6)
    assert expected - 1e-8 <= best.upper_bound <= expected + 2e-6
    assert evaluate(best.policy, game, optimum=best).value == approx(best.value, abs=1e-9)


@pytest.mark.parametrize("text", MEASURES)
@pytest.mark.parametrize("rules", [{"win_probability": 0.55}, {"win_probability": 0.85, "max_loss": 2}])
def test_each_optimum_in_a_casino_with_a_deadline(text, rules):
    casino = get_scenario("barberis", preferences=text, deadline=4, **rules)
    expected = max(by_definition(text, law_of_plan(plan, casino.rules)) for plan in plans(casino.rules))
    best = solve(casino)
    assert best.value == approx(expected, abs=2e-6) and best.gap <= 2e-6

    def stop(wealth, time, peak=0):
        return 0.1 + 0.3 * (wealth < peak)

    expected = by_definition(text, play_out(stop, casino.rules)[0])
    assert evaluate(stop, casino, optimum=best).value == approx(expected, abs=1e-7)


def test_the_published_evar_of_the_gambler():
    """The gambler's ruin of Su and others (2025), who print 1.100524 from a grid of aversions."""
    table = {0: {"quit": [(1, 0, -1, True)]}, 7: {"quit": [(1, 7, 7, True)]}}
    for money in range(1, 7):
        bets = {
            bet: [(0.68, min(money + bet, 7), 0, False), (0.32, money - bet, 0, False)]
            for bet in range(money + 1)
        }
        table[money] = bets | {"quit": [(1, money, money, True)]}
    game = Game(table, start=dict.fromkeys(range(1, 8), 1 / 7), horizon=600, preferences="evar(0.2)")
    assert 1.100524 < solve(game).value == approx(1.100573, abs=1e-6)


@pytest.mark.parametrize("text", ["risk-neutral", "entropic(0.4)", "evar(0.25)"])
@pytest.mark.slow(but=["entropic(0.4)", "risk-neutral"])
def test_three_measures_need_no_totals(text, monkeypatch):
    monkeypatch.setattr("casino_env.finite.nodes.MAX_NODES", 10_000)  # It only saves time.
    rewards = np.random.default_rng(0).random(12)
    game = Game(
        [[[(1 / 12, 0, r, False) for r in rewards], [(1, 0, 0, True)]]],
        start=0,
        horizon=400,
        preferences=text,
    )
    step = cache(lambda aversion: -math.log(np.exp(-aversion * rewards).mean()) / aversion)
    expected = {
        "risk-neutral": 400 * rewards.mean(),
        "entropic(0.4)": 400 * step(0.4),
        "evar(0.25)": max(400 * step(b) + math.log(0.25) / b for b in np.geomspace(0.1, 1, 9999)),
    }[text]
    best = solve(game)
    assert best.value == approx(expected, abs=2e-6) and best.gap < 2e-6
    assert evaluate([0], game, optimum=best).value == approx(expected, abs=1e-6)


def test_huge_and_tiny_aversions():
    law = Distribution({-1000: 0.5, 1000: 0.5})
    assert Preferences.entropic(1e6).value(law) == approx(-1000 + math.log(2) / 1e6, rel=1e-15)
    assert Preferences.entropic(1e-15).value(law) == approx(-5e-10, abs=1e-12)
    assert Preferences.evar(0.3).value(law) == approx(-1000) and Preferences.evar(1).value(law) == approx(
        0, abs=1e-9
    )


@pytest.mark.parametrize("aversion", [2, 5])
@pytest.mark.slow(2)
def test_an_aversion_that_weighs_outcomes_too_rare_for_a_float(aversion):
    casino = get_scenario("barberis", deadline=1000, win_probability=0.9, preferences=f"entropic({aversion})")
    of_a_bet = -math.log(0.9 * math.exp(-aversion) + 0.1 * math.exp(aversion)) / aversion
    assert evaluate(lambda wealth: 0, casino, optimum=NONE).value == approx(1000 * of_a_bet, rel=1e-9)
    assert solve(casino).value == approx(max(1000 * of_a_bet, 0), rel=1e-9)


def test_open_sides():
    """With the stop probability h everywhere, E exp(−β S) = h / (1 − (1 − h) cosh β), or else ∞."""
    for aversion, expected in ((0.3, -math.log(0.1 / (1 - 0.9 * math.cosh(0.3))) / 0.3), (0.6, -math.inf)):
        casino = get_scenario("open-ended", preferences=f"entropic({aversion})")
        assert evaluate(lambda wealth: 0.1, casino).value == approx(expected)
    assert evaluate(lambda wealth: wealth < 0, get_scenario("open-ended", preferences="var(0.3)")).value == -1
    assert solve(get_scenario("open-ended", max_loss=3, preferences="evar(0.2)")).upper_bound == 0
    with pytest.raises(CasinoError, match="deadline"):
        solve(get_scenario("open-ended", preferences="var(0.3)"))
    law = mixed_geometric()
    assert named("entropic(0.2)").value(law) == approx(by_definition("entropic(0.2)", law.to_dict(200)))
    with pytest.raises(CasinoError, match="may be infinite"):
        named("entropic(2)").value(law)


@pytest.mark.parametrize("text", [text for text in MEASURES if not text.startswith("var")])
def test_the_gradient_is_the_derivative_and_the_rewards_take_it(text):
    points, masses = np.array([-3.0, -1, 0, 2, 5]), np.array([0.1, 0.2, 0.3, 0.25, 0.15])

    def moved(at, size):
        return named(text).value(
            Lottery(zip(points, masses + size * (np.eye(5)[at] - np.eye(5)[2]), strict=True))
        )

    slopes = [(moved(at, 1e-5) - moved(at, -1e-5)) / 2e-5 for at in range(5)]
    assert named(text).gradient(Lottery(zip(points, masses, strict=True)))(points) == approx(slopes, abs=2e-3)
    envs = (
        RiskReward(gym.make("casino_env/Game-v0"), text),
        gym.make("casino_env/Barberis-v0", preferences=text),
    )
    for env, _ in product(envs, range(100)):
        env.reset()
        assert math.isfinite(env.step(1)[1] + env.step(0)[1])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        *((lambda text=text: named(text), "level") for text in ("cvar(0)", "var(1)", "evar(2)", "cvar")),
        (lambda: Preferences.mean_cvar(0.2, 2), "weight"),
        (lambda: Preferences.entropic(0), "risk-neutral"),
        (lambda: Preferences.entropic(math.nan), "aversion"),
        (lambda: Preferences(weighting="evar(0.2)"), "preferences="),
        (lambda: get_game("jackpot", preferences="cvar(0.2)", loss_aversion=2), "plain total"),
        (lambda: RiskReward(gym.make("CartPole-v1"), "var(0.2)"), "CVaR"),
        (lambda: gym.make("casino_env/Barberis-v0", preferences="var(0.2)"), "CVaR"),
        (lambda: named("evar(0.2)").weight(0.5), "no probability weighting"),
    ],
)
def test_bad_input(make, cause):
    with pytest.raises(CasinoError, match=cause):
        make()


def test_the_commands_and_the_stored_files(casino):
    Path("bet.csv").write_text("wealth,probability\n-1,0.5\n3,0.5\n")
    assert "Objective: VaR at 0.6" in casino("value bet.csv --preferences var(0.6)").out
    Path("own.toml").write_text('scenario = "barberis"\npreferences = "entropic(0.5)"\nwin_probability = 0.8')
    casino("train --scenario own.toml --agent natural-gradient --steps 200000 --out run")
    run = load_run(record := next(Path("run").rglob("run.json")).parent)
    assert run.scenario.preferences == Preferences.entropic(0.5) and run.evaluation.share > 0.95
    assert '"format_version": 6' in (record / "run.json").read_text()
