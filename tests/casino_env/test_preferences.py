import math

import mpmath
import numpy as np
import pytest
from plain import cpt, random_law, random_tastes, weight
from pytest import approx

from casino_env import (
    CasinoError,
    Distribution,
    GeometricTail,
    Lottery,
    PowerTail,
    Preferences,
    mixed_geometric,
)


def test_published_values():
    """From the tests of the R package pt, after Wakker (2010)."""
    tastes, law = Preferences(), Distribution({12: 0.15, 7: 0.35, -2: 0.3, -5: 0.2})
    assert tastes.value(law) == approx(-0.1047, abs=5e-5)
    assert tastes.certainty_equivalent(law) == approx(-0.03064, abs=5e-6)
    assert tastes.value(Distribution({0: 0.5, 1: 0.5})) == approx(0.4206, abs=5e-5)
    assert tastes.value(Distribution({0: 0.99, 1: 0.01})) == approx(0.05527, abs=5e-6)


@pytest.mark.parametrize("seed", range(30))
def test_value_equals_the_sum_over_decision_weights(seed):
    tastes = Preferences(**random_tastes(seed))
    law = {k + seed % 9 - 4: mass for k, mass in random_law(seed).items()}
    assert tastes.value(Distribution(law)) == approx(cpt(tastes, law), abs=1e-13)
    sure = tastes.certainty_equivalent(Distribution(law))
    assert tastes.sure_value(sure) == approx(cpt(tastes, law), abs=1e-13)


def test_own_functions_match_the_built_in_ones():
    own = Preferences(
        weighting=(lambda p: weight("tk", 0.61, p), lambda p: weight("tk", 0.69, p)),
        utility=lambda n: math.pow(n, 0.88),
    )
    for law in (Distribution(random_law(1)), mixed_geometric()):
        assert own.value(law) == approx(Preferences().value(law), abs=1e-9)
        assert own.certainty_equivalent(law) == approx(Preferences().certainty_equivalent(law), abs=1e-9)


@pytest.mark.parametrize("weighting", ["power", "tk", "prelec"])
def test_geometric_tails_match_a_long_finite_law(weighting):
    law, tastes = mixed_geometric(), Preferences(weighting=weighting, delta_gain=0.8, delta_loss=0.8)
    assert tastes.value(law) == approx(tastes.value(Distribution(law.to_dict(800))), abs=1e-12)


def test_power_tail_matches_high_precision_sums():
    law = Distribution({0: 0.75}, gain_tail=PowerTail(1, 0.25, 0.6, 1 / 0.3))

    def total(term):
        """Σ term(n^0.6 − (n−1)^0.6) by the Abel–Plana formula, which the product does not use."""

        def f(n):
            return term(-(n**0.6) * mpmath.expm1(0.6 * mpmath.log1p(-1 / n)))

        along = mpmath.quad(lambda u: f(mpmath.exp(u)) * mpmath.exp(u), [mpmath.log(3), 5, 30, 150])
        across = mpmath.quad(lambda t: f(3 + 1j * t).imag / mpmath.expm1(2 * mpmath.pi * t), [0, 1, 8])
        return float(term(1) + term(2**0.6 - 1) + f(mpmath.mpf(3)) / 2 + along - 2 * across)

    with mpmath.workdps(20):
        mean = total(lambda step: 0.25 * step ** (1 / 0.3))
        value = total(lambda step: step * (0.25 * step ** (1 / 0.3)) ** 0.7)
    assert law.mean == approx(mean, rel=1e-13)
    assert Preferences(0.6, 0.8, 0.7, 0.7, 1, "power").value(law) == approx(value, rel=1e-12)
    assert law.second_moment == math.inf


def test_a_diverging_sum_is_infinite():
    law = Distribution({0: 0.75}, gain_tail=PowerTail(1, 0.25, 0.6, 1 / 0.3))
    assert Preferences(alpha_gain=0.95, delta_gain=0.5).value(law) == math.inf
    assert Preferences(alpha_loss=0.95, delta_loss=0.5).value(law.mirror()) == -math.inf


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"alpha_gain": 0}, "alpha_gain is 0"),
        ({"alpha_loss": 15}, "alpha_loss is 15"),
        ({"delta_gain": math.nan}, "delta_gain is nan"),
        ({"delta_loss": 0.2}, "delta_loss is 0.2.*not monotone"),
        ({"loss_aversion": -1}, "loss_aversion is -1"),
        ({"loss_aversion": "2"}, "loss_aversion is '2'"),
        ({"weighting": "prelek"}, "did you mean 'prelec'"),
        ({"weighting": lambda p: 1 - p}, "must rise"),
        ({"weighting": lambda p: p / 2}, r"w\(1\) = 0.5"),
        ({"utility": lambda n: n + 1}, r"u\(0\) = 1"),
    ],
)
def test_bad_preferences_name_the_value(settings, message):
    with pytest.raises(CasinoError, match=message):
        Preferences(**settings)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ({-1: 0.5, 1: 0.4}, "sum to 0.9"),
        ({-1: -0.5, 0: 1, 1: 0.5}, "wealth -1 is -0.5"),
        ({-1: 0.5, 1: math.nan}, "wealth 1 is nan"),
        ({-1: 0.5, 1.5: 0.5}, "wealth 1.5"),
        ({math.nan: 1}, "wealth nan"),
        ({"1": 1}, "'1' is not a number"),
        ({}, "sum to 0"),
        ([0.5, 0.5], "maps wealth to probability"),
    ],
)
def test_bad_laws_name_the_value(law, message):
    with pytest.raises(CasinoError, match=message):
        Distribution(law)


@pytest.mark.parametrize("seed", range(10))
def test_distances_match_their_definitions(seed):
    from scipy.stats import wasserstein_distance

    one, other = Distribution(random_law(seed)), Distribution(random_law(seed + 100))
    assert one.total_variation(other) == approx(sum(abs(one[k] - other[k]) for k in range(-9, 10)) / 2)
    (x, p), (y, q) = one.atoms(), other.atoms()
    assert one.wasserstein(other) == approx(wasserstein_distance(x, y, p, q))


def test_infinite_laws_match_long_finite_ones():
    law = Distribution(
        {-1: 0.2, 1: 0.3}, gain_tail=GeometricTail(3, 0.3, 0.7), loss_tail=GeometricTail(4, 0.2, 0.5)
    )
    finite, other, k = Distribution(law.to_dict(200)), Distribution(random_law(3)), np.arange(-30, 31)
    for name in ("probability", "at_least", "at_most", "excess"):
        assert getattr(law, name)(k) == approx(getattr(finite, name)(k), abs=1e-14)
    assert (law.mean, law.second_moment) == approx((finite.mean, finite.second_moment))
    assert law.total_variation(other) == approx(finite.total_variation(other))
    assert law.wasserstein(other) == approx(finite.wasserstein(other))


@pytest.mark.parametrize("weighting", ["tk", "prelec", "wang(-0.5)"])
def test_the_gradient_is_the_derivative_of_the_value(weighting):
    preferences, law = (
        Preferences(0.88, 0.88, 0.61, 0.69, 2.25, weighting),
        {-2.5: 0.3, 0: 0.2, 1: 0.4, 4: 0.1},
    )
    outcomes, step = [-2.5, -1, 0, 0.5, 4], 1e-7
    moved = [Lottery([*(law | {0: 0.2 - step}).items(), (outcome, step)]) for outcome in outcomes]
    expected = [(preferences.value(one) - preferences.value(Lottery(law))) / step for one in moved]
    assert preferences.gradient(Lottery(law))(outcomes) == approx(expected, abs=1e-5)


def test_the_weights_are_the_published_ones():
    assert Preferences().weight([0.5, 0.01]) == approx([0.4206, 0.05527], abs=5e-5)
    assert Preferences.cvar(0.2).weight(0.1, "loss") == approx(0.5)
