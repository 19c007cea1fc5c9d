"""The intervals of sampled values hold, also where rare outcomes carry the value."""

import math
from pathlib import Path

import numpy as np
import pytest
from plain import cpt
from pytest import approx
from scipy.stats import beta

from casino_env import CasinoError, Preferences, get_scenario
from policies import estimate, evaluate, solve

NEUTRAL = Preferences(1, 1, 1, 1, 1, "power")


def test_the_interval_of_a_simulation_covers_the_true_value():
    best = solve("long-night")
    results = [evaluate(best.policy, "long-night", episodes=200, seed=s, optimum=best) for s in range(100)]
    assert sum(low <= best.value <= high for low, high in (r.intervals["value"] for r in results)) >= 93
    assert np.mean([r.standard_error for r in results]) == approx(np.std([r.value for r in results]), rel=0.4)


@pytest.mark.parametrize(("wins", "episodes"), [(0, 20), (3, 50), (40, 100)])
def test_for_a_coin_it_is_clopper_and_pearsons(wins, episodes):
    result = estimate([1] * wins + [0] * (episodes - wins), NEUTRAL, (0, 1))
    low = beta.ppf(0.025, wins, episodes - wins + 1) if wins else 0
    assert result.interval == approx((low, beta.ppf(0.975, wins + 1, episodes - wins)), abs=0.012)
    assert result.standard_error == approx(math.sqrt(wins * (1 - wins / episodes)) / episodes, rel=0.06)
    assert result == estimate([0, 1], NEUTRAL, (0, 1), counts=[episodes - wins, wins])


def test_a_side_with_no_bound_is_open_unless_it_has_no_weight():
    result = evaluate(lambda wealth: wealth != 0, get_scenario("open-ended", max_loss=2), episodes=50)
    assert math.isfinite(result.intervals["value"][0]) and result.intervals["value"][1] == math.inf
    assert "open above" in str(result) and "open below" not in str(result)
    returns = np.arange(-50, 50)
    assert estimate(returns, NEUTRAL, (None, None)).interval == (-math.inf, math.inf)
    assert estimate(returns, Preferences(1, 1, 1, 1, 1, "cvar(0.25)"), (-60, None)).interval[1] < 0
    assert estimate(returns, NEUTRAL).interval == (-math.inf, math.inf)


def test_many_distinct_returns():
    returns = np.random.default_rng(0).uniform(-1, 1, 50_000)
    result, radius = estimate(returns, NEUTRAL, (-1, 1)), 1.96 * returns.std() / math.sqrt(50_000)
    assert result.value == approx(returns.mean())
    assert result.interval == approx((result.value - radius, result.value + radius), abs=radius / 4)


@pytest.mark.parametrize(
    ("returns", "bounds", "message"),
    [
        ([], None, "shape"),
        ([1, math.nan], None, "return 2 is nan"),
        ([0, 2], (0, 1), "widen"),
        ([1], 3, "lowest"),
    ],
)
def test_bad_returns(returns, bounds, message):
    with pytest.raises(CasinoError, match=message):
        estimate(returns, NEUTRAL, bounds)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("return\n-1\n-1\n3\n-1\n", "return"),
        ("episode;Total reward\n1;-1,0\n2;3,0\n3;-1\n4;-1\n", "'Total reward'"),
        (
            '#{"t_start": 1.5, "env_id": null}\nr,l,t\n-1.0,1,0.1\n3.0,5,0.2\n-1.0,1,0.3\n-1.0,3,0.4\n',
            "r",
        ),
        ("wealth,count\n-1,3\n3,1\n", "wealth"),
    ],
)
def test_files_of_returns(casino, text, column):
    Path("log.csv").write_text(text)
    assert "--samples" in casino("value log.csv", 2).err
    result = casino(f"value log.csv --samples {column} --bounds -5 inf --scenario barberis --json").json
    assert result["value"] == approx(cpt(get_scenario("barberis").preferences, {-1: 0.75, 3: 0.25}))
    assert (result["episodes"], result["bounds"], result["interval"][1]) == (4, [-5, None], None)
    assert "no bound was given" in casino(f"value log.csv --samples {column}").out


def test_an_episode_with_no_return_is_not_dropped(casino):
    Path("log.csv").write_text("episode,r\n1,3\n# Part 2\n2,-1\n,\nA remark,\n")
    assert casino("value log.csv --samples r --json").json["episodes"] == 2
    Path("log.csv").write_text("episode,r\n1,3\n2,\n3,-1\n")
    assert "line 3" in casino("value log.csv --samples r", 2).err


def test_a_column_that_may_be_a_count_is_not_ignored(casino):
    Path("log.csv").write_text("wealth,n\n-1,3\n3,1\n")
    assert "--column count=n" in casino("value log.csv --samples wealth", 2).err
    for choice, episodes in (("n", 4), ("none", 2)):
        assert (
            casino(f"value log.csv --samples wealth --column count={choice} --json").json["episodes"]
            == episodes
        )
    Path("log.csv").write_text("wealth,probability\n-1,3\n3,1\n")
    assert "--samples HEADING --column count=probability" in casino("value log.csv", 2).err
