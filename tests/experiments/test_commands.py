import csv
import io
import json
import math
import re
from pathlib import Path

import pytest
from plain import SMALL_LAW, blackwell_dubins
from pytest import approx

from casino_env import SCENARIOS
from experiments import load_run, read_policy
from experiments.cli import COMMANDS
from policies import evaluate
from policies.learners import AGENTS, training

SCORE_KEYS = {"value", "regret", "share", "total_variation", "exit_law"}
EXITS = {str(wealth): float(mass) for wealth, mass in SMALL_LAW.items()}


@pytest.fixture(autouse=True)
def files(here):
    Path("law.csv").write_text("wealth,probability\n" + "".join(f"{k},{m}\n" for k, m in SMALL_LAW.items()))
    Path("rounded.csv").write_text("wealth,probability\n-1,0.667\n2,0.333\n")
    Path("mine.py").write_text("print('loaded')\ndef stop_probability(wealth):\n    return wealth < 0\n")


@pytest.mark.parametrize("command", [command.__name__ for group in COMMANDS.values() for command in group])
def test_help(casino, command):
    assert f"casino {command}" in casino(f"{command} --help").out


def test_embed(casino):
    coin, floors, root = (
        casino(f"embed law.csv --method {method} --json").json
        for method in ("coin", "azema-yor", "root --deadline 4")
    )
    assert coin["stop_probability"]["0"] == approx(1 / 13)
    assert floors["levels"]["1"] == [[0, approx(2 / 5)], [-1, 1]]
    assert floors["peak_tail"] == approx({"0": 1, "1": 5 / 8, "2": 3 / 8, "3": 1 / 8})
    assert {"time": 3, "wealth": 1, "stop_probability": approx(1 / 3)} in root["rule"]
    for result in (coin, floors, root):
        assert (result["exit_law"], result["expected_bets"]) == (approx(EXITS), approx(13 / 4))


def test_embed_computes_the_exit_law_from_the_rule(casino):
    result = casino("embed law.csv --deadline 1 --json").json
    assert result["exit_law"] == approx({"-1": 6 / 13, "0": 1 / 13, "1": 6 / 13})
    assert result["reachable"] is False
    assert "cuts this rule off" in result["notes"][0]


@pytest.mark.parametrize("method", ["coin", "azema-yor", "azema-yor --mirror --redraw"])
@pytest.mark.parametrize("source", ["--scenario open-ended", "--example geometric"])
def test_an_infinite_law_is_cut_with_its_remaining_mass(casino, source, method):
    result = casino(f"embed {source} --method {method} --reach 10 --json").json
    assert result["remaining_mass"] > 1e-3
    assert sum(result["exit_law"].values()) + result["remaining_mass"] == approx(1, abs=1e-12)
    assert (result["expected_bets"] is None) == ("bets is infinite" in " ".join(result["notes"]))
    assert "infinite tail" in casino(f"embed {source} --method {method}").out


@pytest.mark.parametrize("method", ["coin", "azema-yor", "root --deadline 4"])
@pytest.mark.pictures
@pytest.mark.slow(but=["coin"])
def test_embed_draws_and_saves(casino, method):
    casino(f"embed law.csv --method {method} --tree tree.svg --save rule.csv")
    assert "random choice, with its stop probability" in Path("tree.svg").read_text(encoding="utf-8")
    deadline = "--deadline 4" * ("root" in method)
    assert casino(f"evaluate rule.csv {deadline} --json").json["exit_law"] == approx(EXITS)


def test_repair(casino):
    assert "sum to 1 and the mean is -0.001" in casino("embed rounded.csv", 2).err
    result = casino("embed rounded.csv --repair --json").json
    assert result["exit_law"] == approx({"-1": 2 / 3, "2": 1 / 3})
    assert "Repaired" in result["notes"][0]


def test_value_with_every_preference_flag(casino):
    Path("wakker.csv").write_text("wealth,probability\n12,.15\n7,.35\n-2,.3\n-5,.2\n")
    flags = "--alpha-gain .88 --alpha-loss .88 --delta-gain .61 --delta-loss .69"
    flags += " --loss-aversion 2.25 --weighting tk"
    result = casino(f"value wakker.csv {flags} --json").json
    assert (result["value"], result["certainty_equivalent"]) == approx((-0.1047, -0.03064), abs=5e-5)


def test_solve(casino):
    result = casino("solve --scenario barberis --save best.json --json").json
    assert result["value"] == approx(0.3369579, abs=1e-7) and result["upper_bound"] >= result["value"]
    assert casino("evaluate best.json --scenario barberis --json").json["exit_law"] == approx(
        result["exit_law"]
    )
    assert "-0.710078" in casino("solve --scenario barberis --gambler naive --no-coins").out
    lifted = casino("solve --max-win none --max-loss none --json").json
    assert lifted["value"] == approx(0.0632115239)
    none = casino("solve --scenario open-ended --alpha-gain 0.8 --json").json
    assert (none["value"], none["upper_bound"], none["exit_law"]) == (None, None, None)
    assert "infinite" in none["reason"]


def test_evaluate_a_function(casino):
    result = casino("evaluate mine.py --scenario barberis --json").json
    assert result.keys() >= SCORE_KEYS
    assert result["exit_law"] == {"-1": 22 / 32, "1": 5 / 32, "3": 4 / 32, "5": 1 / 32}
    assert "mine.py" in Path(result["folder"], "report.html").read_text(encoding="utf-8")
    assert "The 95% interval of the value" in casino("evaluate mine.py --episodes 1000").out
    assert casino("evaluate mine.py --loss-aversion 3 --json").json["share"] is None


FOR_CVAR = ("cvar-pg", "qr-srm")


@pytest.mark.parametrize("agent", FOR_CVAR)
def test_an_agent_says_when_it_does_not_cover_the_preferences(casino, agent):
    assert "choose another agent" in casino(f"train --agent {agent} --scenario barberis", 2).err


@pytest.mark.parametrize("agent", [agent for agent in AGENTS if agent not in FOR_CVAR])
@pytest.mark.slow(but=["dqn", "qr-dqn"])
def test_a_trained_run_reads_back_whole(casino, agent):
    result = casino(
        f"train --agent {agent} --scenario barberis --observation drawdown --steps 9000 --out run --json"
    ).json
    record, score = json.loads(Path("run/run.json").read_text()), load_run("run")
    assert record["settings"]["agent"] == agent and record["versions"]["gymnasium"]
    assert score.evaluation.value == result["value"] == approx(score.curve[-1][1])
    assert (
        evaluate(read_policy("run/policy.csv", "barberis"), "barberis").exit_law == score.evaluation.exit_law
    )
    if agent in ("ppo", "a2c", "dqn", "stock-ppo", "qr-dqn"):
        assert "--trusted" in casino("evaluate run/model.zip --scenario barberis", 2).err
        loaded = casino("evaluate run/model.zip --scenario barberis --trusted --json").json
        assert loaded["exit_law"] == approx(result["exit_law"])
    assert "holds a finished run" in casino("train --out run", 2).err


@pytest.mark.usefixtures("few_restarts")
def test_train_resumes_and_logs_to_tensorboard(casino, monkeypatch):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    def record_then_interrupt(self, steps, policy):
        record(self, steps, policy)
        if steps > 2000:
            raise KeyboardInterrupt

    line, record = (
        "train --agent natural-gradient --steps 5000 --tensorboard --json --out",
        training._Recorder.record,
    )
    with monkeypatch.context() as patch:
        patch.setattr(training, "CHECKPOINT_SECONDS", 0)
        patch.setattr(training._Recorder, "record", record_then_interrupt)
        casino(f"{line} run", 130)
    assert "add --resume" in casino(f"{line} run", 2).err
    resumed, unbroken = casino(f"{line} run --resume").json, casino(f"{line} other").json
    assert resumed["curve"] == unbroken["curve"]
    logged = EventAccumulator("run/tensorboard").Reload().Scalars("cpt/regret")
    assert logged[-1].value == approx(resumed["regret"])


@pytest.mark.parametrize("scenario", [name for name in SCENARIOS if name != "peak-end"])  # It has its own.
@pytest.mark.pictures
@pytest.mark.slow(but=["barberis"])
@pytest.mark.usefixtures("few_restarts")
def test_compare(casino, scenario):
    result = casino(
        f"compare --scenario {scenario} --agent natural-gradient --steps 5000 --seed 4 --json"
    ).json
    assert result["optimum"].keys() >= {"value", "upper_bound", "exit_law"}
    assert all(row.keys() >= SCORE_KEYS | {"name", "seed", "steps", "seconds"} for row in result["policies"])
    rows = {row["name"]: row for row in result["policies"]}
    assert rows.pop("natural-gradient")["seed"] == 4
    report = Path("casino-results/report.html").read_text(encoding="utf-8")
    if SCENARIOS[scenario].rules.deadline:
        assert rows["coin (cut off)"]["share"] < rows["root"]["share"] == approx(1, abs=1e-6)
        assert "azema-yor (cut off)" in rows and 'alt="Stop regions"' in report
    else:
        assert [rows[name]["share"] for name in ("coin", "azema-yor")] == approx([1, 1], abs=1e-9)
    assert ('alt="The far tail"' in report) == ("limit with no cut" in report) == (scenario == "open-ended")
    titles = re.findall(r'alt="([^"]*)"', report)
    assert titles[0] == "Exit distributions" and {"Stop probabilities", "The peak", "Learning curves"} <= {
        *titles
    }
    assert not re.search(r'<script|<link|src="(?!data:)', report)
    assert json.loads(Path("casino-results/results.json").read_text())["policies"] == result["policies"]


@pytest.mark.usefixtures("few_restarts")
def test_compare_by_default(casino):
    rows = [line.split()[0] for line in casino("compare --steps 9000").out.splitlines()[6:11]]
    assert rows == ["coin", "azema-yor", "ppo:cpt-dense", "ppo:utility", "natural-gradient"]


def test_compare_with_a_learner_of_ones_own_that_fails_on_one_seed(casino):
    Path("own.py").write_text("def learner(job):\n    1 / job.seed\n    return lambda wealth: 1 / job.seed\n")
    result = casino("compare --agent own.py --seeds 3 --json", 1).json
    assert [row["seed"] for row in result["policies"]] == [None, None, 1, 2]
    assert "ZeroDivisionError" in result["failures"][0]["error"]
    assert (
        result["summary"][0] | {"seeds": 2, "failed": 1, "collapsed": 1, "worst_seed": 2}
        == result["summary"][0]
    )


def test_names_stay_text_in_the_report(here):
    from experiments import compare_policies, read_scenario

    Path("s.toml").write_text('scenario = "barberis"\nname = "<i>$y$</i>"')
    compare_policies({'<b>x</b>"': lambda wealth: 0.5}, read_scenario("s.toml"), out="out")
    report = Path("out/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;x&lt;/b&gt;&#34;" in report and "&lt;i&gt;$y$&lt;/i&gt;" in report
    assert "<b>x" not in report and "<i>" not in report


@pytest.mark.pictures
def test_entry(casino):
    result = casino("entry --alphas 0.2 0.95 --deltas 0.5 1 --loss-aversions 1.5 --out map --json").json
    enters = {(p["alpha"], p["delta"]): (p["precommitted"], p["sophisticated"]) for p in result["points"]}
    assert enters[0.95, 0.5] == (True, False)  # The gambler of Barberis.
    assert (enters[0.2, 1], enters[0.95, 1]) == (
        (True, True),
        (False, False),
    )  # With no weighting, all agree.
    assert result["counts"] == {"precommitted": 2, "naive": 2, "sophisticated": 1}
    assert len([*csv.DictReader(Path("map/entry.csv").read_text().splitlines())]) == 4
    assert Path("map/entry.png").read_bytes().startswith(b"\x89PNG")


def test_play_gives_both_players_the_same_coins(casino, monkeypatch):
    lengths = set()
    for seed in range(8):
        monkeypatch.setattr("sys.stdin", io.StringIO("what\n" + "b\n" * 5))
        out = casino(f"play --scenario barberis --seed {seed}").out
        yours, theirs = (path.split() for path in re.findall(r"leaves? with \S+: (.*)", out))
        assert "Type b" in out and len(yours) == 6 and yours[: len(theirs)] == theirs
        lengths.add(len(theirs))
    assert len(lengths) > 1
    assert "You leave with 0" in casino("play").out  # The input has ended.


def test_bench_reports_its_measurements(casino):
    rows = casino("bench startup --turns 1 --json").json["measurements"]
    assert [row["name"] for row in rows] == ["import casino_env", "casino --help"]
    assert all(math.isfinite(row["ours"]) and row["met"] == (row["ours"] <= row["target"]) for row in rows)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve --scenario barberi", "did you mean 'barberis'"),
        ("solve --delta-gain 0", "delta_gain is 0"),
        ("solve --deadline soon", "deadline 'soon' is not a number"),
        ("solve --deadline 100000", "up to 1,000 bets"),
        ("solve --gamblr naive", "--gamblr"),
        ("solve --save law.csv", "already exists"),
        ("train --agent mine.py", "mine.py failed: TypeError"),
        ("value", "no distribution"),
        ("value nothing.csv", "is missing"),
        ("embed law.csv --method root", "needs a deadline"),
        ("embed law.csv --method root --deadline 3", "no strategy reaches"),
        ("embed law.csv --win-probability 0.4", "cannot reach"),
        ("embed law.csv --tree tree.txt", ".png, .svg or .pdf"),
        ("embed --scenario open-ended --alpha-gain 0.9", "infinite"),
        ("evaluate law.csv", "stop_probability"),
        ("compare --agent ppo:dense", "unknown reward"),
        ("compare --seeds 0", "seeds is 0"),
        ("compare --out law.csv", "is a file"),
        ("compare --scenario barberis --deadline 100000", "lower the deadline"),
        ("train --resume", "--out"),
        ("sweep law.csv", "not valid TOML"),
        ("entry --scenario table-limit", "needs a deadline"),
        ("assignment cpd", "did you mean 'cpt'"),
        ("grade law.csv", "not valid JSON"),
        ("bench env", "did you mean 'envs'"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(casino, here, line, message):
    before = {path: path.read_bytes() for path in here.iterdir()}
    output = casino(line, 2)
    error = output.err.replace("loaded\n", "")  # What mine.py prints.
    assert message in error and error.startswith("error: ") and error.count("\n") == 1
    assert (output.out, {path: path.read_bytes() for path in here.iterdir()}) == ("", before)


def test_help_shows_real_types_and_the_flags_still_take_text(casino):
    assert not re.search(r"--(deadline|alpha-gain) STR", casino("solve --help").out)
    rules = casino("solve --scenario barberis --max-win none --win-probability 46% --json").json["scenario"]
    assert (rules["max_win"], rules["win_probability"]) == (None, 0.46)


@pytest.mark.parametrize(
    "line",
    [
        "solve",
        "embed",
        "value law.csv",
        "play",
        "train --agent spsa --steps 9",
        "entry --alphas 1 --deltas 1",
    ],
)
def test_text_output_names_the_preferences(casino, line, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO())
    assert re.search(
        r"Objective: CPT with weighting tk, .*loss_aversion 1", casino(f"{line} --scenario barberis").out
    )


def test_a_share_far_below_0_is_put_in_words(casino):
    Path("bold.py").write_text("def stop_probability(wealth):\n    return wealth > 0\n")
    assert re.search(
        r"weighting power(?s:.*)bold.py .* worse than staying out", casino("evaluate bold.py").out
    )


def test_the_mirror_image_attains_the_bound_on_its_lowest_wealth(casino):
    result = casino("embed law.csv --method azema-yor --mirror --json").json
    mirrored = {-wealth: mass for wealth, mass in SMALL_LAW.items()}
    bound = {"0": 1} | {str(n): float(blackwell_dubins(mirrored, n)) for n in (1, 2, 3)}
    assert result["trough_tail"] == approx(bound) and result["trough_bound"] == approx(bound)
    cut = casino("embed law.csv --method azema-yor --mirror --deadline 2 --json").json
    assert cut["trough_tail"]["2"] < cut["trough_bound"]["2"]


def test_the_geometric_example_takes_its_parameters(casino):
    flags = "--gain-probability 1/4 --gain-rate 1/4 --loss-probability 0.5 --loss-rate 0.5"
    law = casino(f"embed --example geometric {flags} --json").json["exit_law"]
    assert [law[k] for k in ("-2", "0", "2")] == approx([1 / 8, 1 / 4, 3 / 64])
    assert "centre it" in casino("embed --example geometric --gain-rate 0.9", 2).err
    assert "add --example geometric" in casino("embed law.csv --gain-rate 0.9", 2).err


def test_a_law_in_a_python_file(casino):
    Path("own.py").write_text("def probability(wealth):\n    return 2 ** -(wealth + 2) * (wealth >= -1)\n")
    result = casino("embed own.py --tolerance 1e-9 --json").json
    assert result["exit_law"]["3"] == approx(1 / 32) and "within 1e-09" in result["notes"][0]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_run_that_never_ends_is_reported_and_reads_back(casino):
    Path("own.py").write_text("def learner(job):\n    return lambda wealth: wealth > 0\n")
    result = casino(
        "compare --agent own.py --seeds 2 --jobs 1 --scenario open-ended --win-probability 0.4 --json"
    ).json
    assert result["policies"][-1]["value"] is None and "never ends" in result["policies"][-1]["notes"][-1]
    assert load_run(next(Path("casino-results/runs").iterdir())).evaluation.value == -math.inf


def test_the_help_opens_with_the_main_job_and_the_common_flags(casino):
    listed = re.findall(r"^│ (\w+)  ", casino("--help").out, re.M)
    assert listed[0] == "compare" and len(listed) == 14
    flags = re.findall(r"^│ (--[\w-]+)", casino("compare --help").out, re.M)
    assert flags[0] == "--agent" and flags.index("--scenario") < flags.index("--game")
