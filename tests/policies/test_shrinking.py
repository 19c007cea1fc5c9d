"""Gamblers who ride their losses: shrinking boxes keeps the bound a proof, and no score waits for it."""

import math
import time

import numpy as np
import pytest
from plain import random_tastes
from pytest import approx

from casino_env import get_scenario
from casino_env.walk.grid import Grid
from policies import evaluate, progress, solve
from policies.solvers.limit import Limit
from policies.solvers.search.shrinking import shrunk
from policies.solvers.solve import find_optimum
from policies.solvers.walk.bounded import search_on

RIDER = get_scenario("long-night", preferences="gloeckner-pachur-2012")


def test_no_strategy_above_the_target_is_dropped():
    narrowed = 0
    for seed in range(12):
        rules = {"deadline": 7} if seed % 2 else {"deadline": None, "max_win": 6, "max_loss": 6}
        tastes = random_tastes(seed) | {"alpha_loss": 0.5, "delta_loss": 0.85, "loss_aversion": 1}
        scenario, rng = get_scenario("barberis", **tastes, **rules), np.random.default_rng(seed)
        grid, best = Grid(scenario.rules), solve(scenario, gap=1e-4)
        search = search_on(scenario.preferences, grid, 1e-6)
        casino, [node] = search._model, search._open
        search.run(Limit(), lambda search: search.upper_bound < math.inf)
        noise = rng.normal(size=(300, *grid.free.shape)) * np.geomspace(1e-3, 1, 300).reshape(
            -1, *[1] * grid.free.ndim
        )
        tables = np.where(grid.free, (best.policy.stop + noise).clip(0, 1), 1)
        masses = np.array([grid.exits(stop) for stop in tables])
        values, tails = casino.terms.objective.value(masses), casino.terms.tails(masses)
        node.low, node.high, node.entry = casino.floor, casino.ceiling, 1.0
        for target in np.quantile(values, [0.3, 0.7, 0.95]):
            low, high = shrunk(casino, node, target)
            kept = tails[values > target]
            assert (kept >= low - 1e-14).all() and (kept <= high + 1e-14).all(), seed
            narrowed += (high - low < casino.ceiling - casino.floor).any()
    assert narrowed > 18


@pytest.mark.slow
def test_a_loss_rider_is_solved():
    best = solve(get_scenario(RIDER, deadline=14), time_limit=600)
    assert best.gap <= 1e-6 and best.note is None


def test_a_five_bet_casino_whose_program_stalls():
    weighting = ("log-odds(0.37, 2.78)", "log-odds(1.43, 2.55)")
    settings = {"alpha_gain": 1.43, "alpha_loss": 0.76, "loss_aversion": 1.85, "win_probability": 0.51}
    best = solve(get_scenario("barberis", weighting=weighting, **settings))
    assert best.value == approx(4.420430, abs=1e-6) and best.gap <= 1e-6


def test_a_table_with_favourable_odds_and_cvar():
    settings = {"alpha_gain": 0.56, "alpha_loss": 0.83, "loss_aversion": 1.2, "win_probability": 0.63}
    best = solve(get_scenario(weighting="cvar(0.41)", max_win=9, max_loss=21, **settings))
    assert best.gap <= 1e-6


def test_a_scores_effort_does_not_depend_on_the_clock(monkeypatch):
    quiet = find_optimum(RIDER, work=0.3)
    clock = iter(range(0, 10**12, 1000))
    with monkeypatch.context() as patch:
        patch.setattr(time, "monotonic", lambda: next(clock))
        busy = find_optimum(RIDER, work=0.3)
    assert (busy.value, busy.upper_bound) == (quiet.value, quiet.upper_bound) and quiet.gap > 1e-5
    assert quiet.value <= 0.3005953 < quiet.upper_bound
    result = evaluate(lambda wealth: wealth > 0, RIDER, optimum=quiet)
    low, high = result.intervals["share"]
    assert low <= result.value / 0.3005952 + 1e-6 <= high + 2e-6 and "time_limit=600" in str(result)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_solve_shows_progress_in_a_terminal(is_terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    solve("barberis")
    assert ("solving" in capsys.readouterr().err) == is_terminal


def test_the_command_can_search_for_longer(casino, here):
    (here / "mine.py").write_text("def policy(wealth): return wealth < 0")
    result = casino("evaluate mine.py --scenario barberis --time-limit 600 --json").json
    assert result["share"] == approx(0.8860, abs=1e-4)
