"""The two examples of He, Hu, Obłój and Zhou (2019), against independently computed figures."""

import math

import numpy as np
import pytest
from plain import fits
from pytest import approx

from casino_env import mixed_geometric
from policies import AzemaYor, MarkovianCoin, evaluate, peak_bound, solve


@pytest.fixture(scope="module")
def optimum():
    return solve("open-ended")


def test_the_optimal_law(optimum):
    law = optimum.exit_law
    assert optimum.value == approx(0.0632115239, abs=1e-10)
    assert 0 <= optimum.gap < 1e-8
    assert (law[-1], law[0], law[1]) == approx((0.6209383951, 0, 0.3300666418), abs=1e-10)
    for n in (2, 10, 10**6):
        assert law.at_least(n) / (n**0.6 - (n - 1) ** 0.6) ** (1 / 0.3) == approx(0.4454317398, abs=1e-8)
    assert law.mean == approx(0, abs=1e-14)


def test_its_coin(optimum):
    coins = [
        0.405577,
        0.060346,
        0.025570,
        0.014160,
        0.008999,
        0.006226,
        0.004564,
        0.003489,
        0.002754,
        0.002229,
    ]
    assert MarkovianCoin(optimum.exit_law).stop_probability(np.arange(-1, 11)) == approx(
        [1, 0, *coins], abs=5e-7
    )


def test_its_azema_yor_rule(optimum):
    rule = AzemaYor(optimum.exit_law)
    expected = [{-1: 1}, {1: 0.2743696, -1: 1}, {1: 1}, {1: 1}, {1: 1}, {2: 0.0512331, 1: 1}, {2: 1}]
    assert [dict(rule.levels()[peak]) for peak in range(7)] == [approx(pairs, abs=5e-8) for pairs in expected]
    tail = [0.5, 0.2418768, 0.1209384, 0.0240945]
    assert evaluate(rule, "open-ended").peak_tail[[1, 2, 3, 10]] == approx(tail, abs=5e-8)
    assert peak_bound(optimum.exit_law, [1, 2, 3, 10]) == approx(tail, abs=5e-8)


def test_the_mixed_geometric_example():
    law = mixed_geometric()
    coins = MarkovianCoin(law).stop_probability([-40, -2, -1, 0, 1, 2, 40])
    assert coins == approx([169 / 697] * 3 + [1 / 49] + [25 / 193] * 3, abs=1e-13)
    levels = AzemaYor(law).levels()
    assert dict(levels[0][:3]) == approx({-1: 0.0451389, -2: 0.4225, -3: 0.4470899}, abs=5e-8)
    assert len(levels[0]) == 100
    expected = [{-1: 1}, {1: 0.5142857, 0: 0.5294118, -1: 1}, {2: 0.5, 1: 1}]
    assert [dict(levels[peak]) for peak in (1, 2, 3)] == [approx(pairs, abs=5e-8) for pairs in expected]
    assert evaluate(AzemaYor(law), "open-ended").peak_tail[1:4] == approx(
        [0.7291667, 0.4861111, 0.2916667], abs=5e-8
    )


@pytest.mark.parametrize("options", [None, {}, {"mirror": True}, {"redraw": True}])
@pytest.mark.parametrize("geometric", [False, True])
def test_infinite_laws_come_back_whole(optimum, geometric, options):
    law = mixed_geometric() if geometric else optimum.exit_law
    rule = MarkovianCoin(law) if options is None else AzemaYor(law, **options)
    result = evaluate(rule, "open-ended")
    assert result.exit_law.total_variation(law) < 1e-12
    assert result.unfinished == 0
    if geometric:
        assert result.expected_bets == approx(sum(k * k * mass for k, mass in law.to_dict(200).items()))
        assert fits(evaluate(rule, "open-ended", episodes=20_000).exit_law, law, 20_000)
    else:
        assert result.share == approx(1, abs=1e-9)
        assert result.expected_bets == math.inf


@pytest.mark.parametrize("redraw", [False, True])
def test_jumping_between_peaks_has_no_cut_off(optimum, redraw):
    law, episodes = optimum.exit_law, 2 * 10**6
    result = evaluate(AzemaYor(law, redraw=redraw), "open-ended", episodes=episodes)
    assert fits(result.exit_law, law, episodes)
    assert result.unfinished == 0
    for n in (10, 100, 1000):
        for got, p in (
            (result.exit_law.at_least(n), law.at_least(n)),
            (result.peak_tail[n], peak_bound(law, n)),
        ):
            assert got == approx(p, abs=4 * (p / episodes) ** 0.5)
