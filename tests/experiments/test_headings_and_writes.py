"""Headings that change a table's meaning, and writes that fail or meet."""

import errno
import json
import math
import os
from pathlib import Path

import pytest
from pytest import approx

from casino_env import CasinoError, get_scenario
from experiments import read_policy
from experiments.files.output import claim

pytestmark = pytest.mark.usefixtures("here")


def stops(text, scenario="barberis"):
    Path("policy.csv").write_text(text)
    return read_policy("policy.csv", scenario).stop_probability([-1, 0, 1], [1, 0, 1]).tolist()


@pytest.mark.parametrize(
    ("heading", "stop"),
    [
        ("action (1=stop)", 1),
        ("action (0=bet)", 1),
        ("Action [stop=1; continue=0]", 1),
        ("action (0 stops / 1 bets)", 0),
        ("action (1=bet)", 0),
        ("stop_probability (1=stop)", 1),
    ],
)
def test_a_key_in_the_heading_is_followed(heading, stop):
    assert stops(f"wealth,{heading}\n-1,{stop}\n0,{1 - stop}\n1,{stop}\n") == [1, 0, 1]


@pytest.mark.parametrize("heading", ["action (1=stop 0=stop)", "stop_probability (1=bet)"])
def test_a_key_that_contradicts_itself_is_refused(heading):
    with pytest.raises(CasinoError, match="write"):
        stops(f"wealth,{heading}\n-1,1\n0,0\n1,1\n")


def test_named_q_values_and_log_probabilities():
    assert stops("wealth,q0 (bet),q1 (stop)\n-1,0,5\n0,5,0\n1,0,5\n") == [1, 0, 1]
    chances = {wealth: 0.3 if wealth else 0.1 for wealth in range(-5, 6)}
    rows = "".join(f"{wealth},{math.log(p)},{math.log(1 - p)}\n" for wealth, p in chances.items())
    assert stops("wealth,stop,bet\n" + rows) == approx([0.3, 0.1, 0.3])
    assert stops("wealth,q_stop,q_bet\n" + rows) == [0, 0, 0]


def test_a_pivot_that_may_be_by_the_peak_must_name_its_axes():
    valued = get_scenario("barberis", peak_weight=0.5)

    def pivot(corner, has):
        rows = [[w, *((w <= k - 2) / 2 if has(w, k) else "" for k in range(6))] for w in range(-5, 6)]
        return "\n".join(",".join(map(str, row)) for row in [[corner, *range(6)], *rows])

    reachable = pivot("wealth", lambda wealth, peak: wealth <= peak and 2 * peak - wealth <= 5)
    for text, scenario in ((pivot("wealth", lambda *_: True), valued), (reachable, "barberis")):
        with pytest.raises(CasinoError, match="as in wealth/peak"):
            stops(text, scenario)
    Path("policy.csv").write_text(pivot("wealth/peak", lambda *_: True))
    assert read_policy("policy.csv", valued).by_peak
    assert stops(pivot("wealth", lambda wealth, time: abs(wealth) <= time), valued) == [0.5, 0, 0]


def test_a_failed_write_names_its_file_and_can_be_retried(casino, monkeypatch):
    def full_at_the_second(descriptor, calls=[]):  # noqa: B006
        calls.append(descriptor)
        if len(calls) == 2:
            raise OSError(errno.EFBIG, "File too large")

    monkeypatch.setattr(os, "fsync", full_at_the_second)
    assert "starter.py: File too large" in casino("assignment cpt", 2).err
    casino("assignment cpt")


def test_two_runs_into_one_folder(casino):
    Path("out").mkdir()
    with claim(Path("out")):
        assert "another run is writing to out" in casino("compare --out out --steps 1000", 2).err
    assert not any(Path("out").iterdir())


def test_grading_again_replaces_only_that_students_marks(casino):
    for student in ("s1", "s2"):
        Path(f"{student}.json").write_text(
            json.dumps({"assignment": "cpt", "student": student, "answers": {}})
        )
    for _ in range(2):
        casino("grade s1.json --out results")
    assert "another folder" in casino("grade s2.json --out results", 2).err
