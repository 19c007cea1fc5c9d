"""A distribution that is given as a function."""

import math

import pytest

from casino_env import CasinoError, Distribution
from policies import AzemaYor, MarkovianCoin, evaluate


def poisson(wealth):
    return math.exp(-3) * 3 ** (wealth + 3) / math.factorial(wealth + 3) if wealth >= -3 else 0


def heavy(wealth):
    """Gains with P(n) = 4 / (n (n+1) (n+2)) have mean 2."""
    return 4 / (3 * wealth * (wealth + 1) * (wealth + 2)) if wealth > 0 else 2 / 3 * (wealth == -1)


@pytest.mark.parametrize("rule", [MarkovianCoin, AzemaYor])
@pytest.mark.parametrize(("function", "tolerance"), [(poisson, 1e-12), (heavy, 1e-7)])
def test_a_law_given_as_a_function_embeds_to_its_tolerance(function, tolerance, rule):
    law = evaluate(
        rule(Distribution.from_function(function, tolerance, mean=0)), "open-ended"
    ).exit_law.to_dict()
    unlisted = 1 - math.fsum(map(function, law))
    assert (math.fsum(abs(mass - function(k)) for k, mass in law.items()) + unlisted) / 2 <= tolerance


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda k: poisson(k - 1), "mean is 1, not 0"),
        (lambda k: 0.4 * (abs(k) == 1), "sum to 0.8"),
        (lambda k: 1 / math.factorial(k) / math.e, "at wealth -1 failed"),
    ],
)
def test_a_bad_function_for_a_law(function, message):
    with pytest.raises(CasinoError, match=message):
        Distribution.from_function(function, mean=0)
