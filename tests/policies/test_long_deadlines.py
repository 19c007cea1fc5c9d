"""The solver's coarse prices."""

import pytest

from casino_env import get_scenario
from policies import solve


@pytest.mark.parametrize("name", ["long-night", "deadline-50"])
@pytest.mark.slow("deadline-50")
def test_coarse_prices_on_a_long_night_give_the_fine_answer(name, monkeypatch):
    coarse = solve(scenario := get_scenario(name, deadline=80), gap=1e-5)
    monkeypatch.setattr("policies.solvers.search.mixtures.COARSE_FROM", 1000)
    fine = solve(scenario, gap=1e-4)
    assert coarse.gap <= 1.001e-5 and fine.value <= coarse.upper_bound and coarse.value <= fine.upper_bound
