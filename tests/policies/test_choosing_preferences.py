"""Preferences by name, by flag and as a function."""

import numpy as np
import pytest
from pytest import approx

from casino_env import CasinoError, Distribution, Preferences, get_scenario
from policies import solve


def test_an_exponent_above_1():
    tastes = get_scenario("barberis", alpha_loss=1.06).preferences
    assert tastes.value(Distribution({-2: 0.5, 2: 0.5})) == approx(-0.422682, abs=5e-7)


@pytest.mark.parametrize(
    ("name", "value"), [("tversky-kahneman-1992", 0.003573), ("gloeckner-pachur-2012", 0.142767)]
)
def test_the_published_estimates(name, value, casino):
    assert casino(f"solve --scenario barberis --preferences {name} --json").json["value"] == approx(
        value, abs=1e-6
    )


@pytest.mark.usefixtures("few_restarts")
def test_flags_files_and_python_agree(casino, here):
    (here / "s.toml").write_text(
        'scenario = "barberis"\nweighting = ["Log-Odds(elevation=1.2)", "cvar(9/10)"]'
    )
    value = solve(get_scenario("barberis", weighting=("log-odds(0.5, 1.2)", "cvar(0.9)"))).value
    assert casino("solve --scenario s.toml --json").json["value"] == value > 0
    assert (
        casino("solve --scenario barberis --weighting log-odds(0.5,1.2);cvar(0.9) --json").json["value"]
        == value
    )
    casino("train --agent natural-gradient --steps 99 --scenario s.toml --out run")
    from experiments import load_run

    assert solve(load_run("run").scenario).value == value


def humped(p):
    return p + np.sin(2 * np.pi * p) / 3


@pytest.mark.parametrize(
    ("weighting", "message"),
    [
        (humped, "weighting function humped goes from"),
        (lambda p: 0.1 + 0.9 * p, r"<lambda> gives w\(0\) = 0.1"),
        (lambda: 1, "failed: TypeError"),
        ("points(0.2:0.6, 0.5:0.4)", "must rise"),
        ("points", "as p:w"),
        ("cvar(2)", "level is 2"),
        ("cvar(0,25)", "decimals with a point"),
        ("prelec(bet=2)", "did you mean 'beta'"),
        ("wang(x)", "'x' is not a number"),
        ("tk(0.2)", "not monotone"),
        (3, "weighting is 3"),
    ],
)
def test_bad_weightings_are_refused_by_name(weighting, message):
    with pytest.raises(CasinoError, match=message):
        Preferences(weighting=weighting)
