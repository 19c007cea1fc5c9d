"""The peak weight on the command line and in files."""

import io
import json
from pathlib import Path

import pytest
from pytest import approx

from experiments import load_run
from policies import evaluate


@pytest.mark.pictures
@pytest.mark.slow
def test_compare_trains_each_agent_with_and_without_the_peak(casino):
    result = casino(
        "compare --scenario peak-end --agent natural-gradient --steps 3000000 --jobs 1 --out out --json"
    )
    shares = {policy["name"]: policy["share"] for policy in result.json["policies"]}
    expected = {"coin": 0.351, "azema-yor": 1}
    expected |= {"natural-gradient (sees the peak)": 1, "natural-gradient (sees only wealth)": 0.38}
    assert shares == approx(expected, abs=0.01)
    assert "Stopping on a drawdown" in Path("out/report.html").read_text("utf-8")
    for folder in Path("out/runs").iterdir():
        score = load_run(folder)
        assert json.loads((folder / "run.json").read_text())["format_version"] == 6
        assert evaluate(score.table, score.scenario).peak_value == approx(score.evaluation.peak_value)


def test_the_flag_the_file_and_the_name_agree(casino):
    Path("mine.toml").write_text('scenario = "table-limit"\nmax_win = 12\nmax_loss = 4\npeak_weight = 0.5')
    lines = ("--scenario peak-end", "--scenario mine.toml --loss-aversion 1.75")
    lines += ("--max-win 12 --max-loss 4 --loss-aversion 1.75 --peak-weight 1/2",)
    assert len({casino(f"solve {line} --json").json["value"] for line in lines}) == 1
    assert "peak_weight" not in casino("solve --scenario barberis --peak-weight 0 --json").json["scenario"]


@pytest.mark.parametrize("line", ["value --example geometric", "entry --deadline 3", "solve --max-win none"])
def test_commands_that_cannot_value_the_peak_refuse(casino, line):
    assert "peak" in casino(f"{line} --scenario peak-end", 2).err


def test_embed_and_play(casino, monkeypatch):
    assert "also values her peak" in casino("embed --scenario peak-end").out
    assert "also values her peak" not in casino("embed --scenario peak-end --method azema-yor").out
    monkeypatch.setattr("sys.stdin", io.StringIO())
    assert "worth 0.1539" in casino("play --scenario peak-end --seed 3").out
