"""Games in files and in commands, and what a run of the suite leaves for a paper."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from casino_env import CasinoError, get_game
from experiments import load_run, read_game, read_policy, suite, write_policy
from experiments.suites.paired import mean_difference, paired
from experiments.suites.tracks import TRACKS
from policies import evaluate, solve

pytestmark = pytest.mark.usefixtures("here")
PLAIN = """state,action,next_state,probability,reward
in,leave,out,1,0
in,bet,in,0.75,1.5
in,bet,in,0.25,-1
out,leave,out,1,0
"""
EXCHANGED = (
    "idstatefrom;idaction;idstateto;probability;reward\n1;1;2;1;0\n1;2;1;0,75;1,5\n1;2;1;0,25;-1\n2;1;2;1;0\n"
)
LEARNERS = """
import os, time

def learner(job):
    return lambda state, time: int(time < 3)

def leaves(job):
    return [0] * job.observation_space.n

def exits(job):
    if job.seed == FIRST and job.steps == 2**10:
        os._exit(0)
    return leaves(job)

def hangs(job):
    while job.seed == FIRST and job.steps == 2**10:
        time.sleep(1)
    return leaves(job)
"""


@pytest.mark.parametrize(("text", "start"), [(PLAIN, "in"), (EXCHANGED, 1)])
def test_both_kinds_of_file(casino, text, start):
    Path("game.csv").write_text(text)
    assert solve(read_game("game.csv", start=start, horizon=4, preferences="risk-neutral")).value == 3.5
    flags = f"--game game.csv --start {start} --horizon 4 --preferences risk-neutral"
    solved = casino(f"solve {flags} --save best.csv --json").json
    assert solved["value"] == solved["risk_neutral_value"] == 3.5
    assert casino(f"evaluate best.csv {flags} --json").json["share"] == 1


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.75", "0.7", "'in'.*'bet'.*0.95"),
        ("in,bet,in,0.25", "in,bet,away,0.25", "line 4.*'away'"),
        ("1.5", "much", "line 3"),
        ("reward", "reward,discount", "discount"),
    ],
)
def test_a_bad_file_is_refused_by_its_row_or_state(old, new, cause):
    Path("game.csv").write_text(PLAIN.replace(old, new))
    with pytest.raises(CasinoError, match=cause):
        read_game("game.csv", start="in", horizon=4)


def test_a_randomized_policy_reads_back():
    game = get_game("slot-machine", horizon=4, preferences="barberis-2012")
    write_policy((best := solve(game)).policy, "policy.csv", game)
    assert evaluate(read_policy("policy.csv", game), game).value == pytest.approx(best.value, abs=1e-12)


def test_train_and_compare_in_a_game(casino):
    flags = "--game slot-machine --horizon 3 --steps 512"
    casino(f"train {flags} --out run")
    assert load_run("run").evaluation.method == "exact"
    shown = casino(f"compare {flags} --jobs 1 --out all").out
    assert all(name in shown for name in ("optimum", "risk-neutral", "raw-ppo", "risk-ppo"))


def test_a_game_of_the_track_scores_only_sensitivity_to_risk():
    tasks = TRACKS["games"].tasks(0, 1, 1, False)
    assert len(tasks) == 5
    for task in tasks:
        best = solve(task.scenario, gap=1e-3)
        assert best.risk_neutral_value <= task.zero + 1e-12 < best.value - 0.099


@pytest.mark.parametrize("spread", ["even", "one family", "mostly none"])
def test_the_interval_of_a_paired_difference_covers(spread):
    rng, families = np.random.default_rng(0), np.repeat(np.arange(9), 10)
    means = np.linspace(-10, 20, 9)[families]
    noise = {
        "even": lambda: rng.normal(0, 20, 90),
        "one family": lambda: rng.normal(0, np.where(families == 0, 40, 1)),
        "mostly none": lambda: 100 * ((rng.random(90) < 0.2) - 0.2),
    }[spread]
    intervals = np.array([mean_difference(means + noise(), families)["interval"] for _ in range(1000)])
    assert 0.93 <= np.mean((intervals[:, 0] <= 5) & (intervals[:, 1] >= 5)) <= 0.975


@pytest.mark.pictures
@pytest.mark.slow
def test_one_command_gives_the_files_for_a_paper(casino):
    Path("=my_&.py").write_text(LEARNERS)
    result = casino(
        "suite --track games --quick --agent =my_&.py --agent =my_&.py:leaves --jobs 1 --out out --json"
    ).json
    rows = [*csv.DictReader(Path("out/scores.csv").read_text("utf-8-sig").splitlines())]
    assert len(rows) == 30 and not any(row["agent"].startswith("=") for row in rows)
    assert r"my\_\&" in Path("out/table.tex").read_text("utf-8")
    assert all(path.read_bytes().startswith(b"%PDF") for path in Path("out/figures").iterdir())
    [pair], (one, other) = result["paired"], result["agents"]
    assert pair["difference"] == pytest.approx(one["score"] - other["score"]) and len(pair["by_budget"]) == 3
    name = result["tasks"][0]["name"]
    assert "visits" in casino(f"diagnose out --scenario {name}").out
    assert casino(f"solve --scenario {name} --json").json["value"] > 0


@pytest.mark.parametrize(("name", "cause"), [("exits", "process"), ("hangs", "time limit")])
def test_a_learner_that_exits_or_hangs_costs_one_run(name, cause):
    first = TRACKS["games"].tasks(0, 1, 1, False)[0].seeds[0]
    Path("mine.py").write_text(LEARNERS.replace("FIRST", str(first)))
    result = suite(f"mine.py:{name}", track="games", quick=True, jobs=1, time_limit=5, progress=False)
    [failure] = result.failures
    assert cause in str(failure)


@pytest.mark.parametrize("own_setting", ["", "yes"])
def test_a_file_with_the_name_of_a_standard_module_does_not_break_the_workers(own_setting, monkeypatch):
    monkeypatch.setenv("PYTHONSAFEPATH", own_setting)
    Path("copy.py").write_text("raise SystemExit('this copy.py was imported')")
    code = (
        "import os; from experiments.workers import run_all; "
        "print(*run_all([lambda tell: os.getenv('PYTHONSAFEPATH', '')], 1, None, max, time_limit=60))"
    )
    done = subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == (f"{(0, own_setting)}\n", "")


def test_a_lead_from_one_family_is_named():
    edition = TRACKS["games"].edition(0, False, 1, False)
    noise = np.random.default_rng(0).normal(0, 0.02, 50)

    def agent(name, share):
        tasks = zip(edition.tasks, noise, strict=True)
        return {
            "name": name,
            "tasks": [{"name": t.scenario.name, "score": 0, "shares": [share(t, e)] * 3} for t, e in tasks],
        }

    plain = agent("plain", lambda task, error: 0.5)
    narrow = agent("narrow", lambda task, error: 0.5 + error + 0.4 * (task.group == "stakes"))
    broad = agent("broad", lambda task, error: 0.6 + error)
    assert [paired(one, plain, edition)["lead_from"] for one in (narrow, broad)] == [["stakes"], []]
    assert paired(broad, plain, edition)["probability_of_improvement"] == 1


def test_a_return_in_an_accountants_brackets_is_not_taken_for_an_empty_row(casino):
    Path("returns.csv").write_text("r,l\n1,3\n(4),3\n")
    assert casino("value returns.csv --samples r --preferences risk-neutral --json").json["value"] == -1.5
