import csv
import errno
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from casino_env import CasinoError
from experiments import sweep
from experiments.workers import Crash, run_all

pytestmark = pytest.mark.usefixtures("here")
SWEEP = """
agents = ["ppo", "dqn", "natural-gradient", "spsa"]
scenarios = ["barberis"]
seeds = 2
steps = 9000
"""


def write(text):
    Path("sweep.toml").write_text(text)
    return "sweep.toml"


def rows(folder, name="results.csv"):
    with Path(folder, name).open(encoding="utf-8-sig", newline="") as file:
        return [{key: cell for key, cell in row.items() if key != "seconds"} for row in csv.DictReader(file)]


@pytest.mark.parametrize(
    "text",
    [SWEEP, SWEEP.replace('"ppo", "dqn", "natural-gradient", "spsa"', '"cpt-pg"')],
    ids=["networks", "tables"],
)
@pytest.mark.slow("networks")
def test_serial_joblib_and_dask_give_the_same_results(text):
    from distributed import LocalCluster

    sweep(write(text), "serial", jobs=1)
    sweep("sweep.toml", "joblib", jobs=2)
    with LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster:
        sweep("sweep.toml", "dask", scheduler=cluster.scheduler_address)
    assert len(rows("serial")) == (8 if text == SWEEP else 2)
    assert not any(row["error"] for row in rows("serial"))
    assert rows("serial") == rows("joblib") == rows("dask")
    assert rows("serial")[0]["value"] != rows("serial")[1]["value"]


def test_a_killed_sweep_keeps_its_runs_and_finishes_with_the_same_results():
    Path("slow.py").write_text(
        "import os, time\n"
        "def learner(job):\n"
        "    while job.seed == 2 and os.path.exists('hold'):\n"
        "        time.sleep(0.1)\n"
        "    return lambda wealth: job.seed / 10\n"
    )
    write('agents = ["slow.py"]\nscenarios = ["barberis"]\nseeds = 4')
    Path("hold").touch()
    code = "from experiments import sweep; sweep('sweep.toml', 'killed', jobs=1)"
    with subprocess.Popen([sys.executable, "-c", code]) as process:
        while len(done := [*Path().glob("killed/runs/*/run.json")]) < 2 and process.poll() is None:
            time.sleep(0.05)
        process.kill()
    kept = {path: path.read_bytes() for path in done}
    assert len(kept) == 2
    Path("hold").unlink()
    sweep("sweep.toml", "killed", jobs=1, resume=True), sweep("sweep.toml", "whole", jobs=1)
    assert {path: path.read_bytes() for path in kept} == kept  # A run done again would show other seconds.
    assert rows("killed") == rows("whole")
    assert rows("killed", "summary.csv") == rows("whole", "summary.csv")


def test_failures_and_dead_workers_do_not_stop_the_rest(casino):
    Path("own.py").write_text(
        "import os\n"
        "def learner(job):\n"
        "    if job.seed == 1: raise RuntimeError('=no luck')\n"
        "    if job.seed == 2: os._exit(1)\n"
        "    return lambda wealth: 0.5\n"
    )
    write('agents = ["own.py"]\nseeds = 4')
    assert "seed 1 failed: RuntimeError" in casino("sweep sweep.toml --jobs 2", 1).out
    assert [row["error"][:12] for row in rows("sweep-results")] == ["", "RuntimeError", "its process ", ""]


def test_a_grid_with_its_summary():
    Path("own.py").write_text("def learner(job):\n    return lambda wealth: wealth < 0 or job.seed == 2\n")
    text = 'agents = ["own.py"]\nrewards = ["cpt", "utility"]\nscenarios = "barberis"\nseeds = 4\n'
    sweep(write(text + "[grid]\nloss_aversion = [1.4, 1.5]"), "out", jobs=1)
    results, summary = rows("out"), rows("out", "summary.csv")
    assert len({(row["loss_aversion"], row["reward"], row["seed"]) for row in results}) == len(results) == 16
    best, first = float(results[0]["share"]), summary[0]
    assert (len(summary), first["worst_seed"], first["collapsed"], first["share_worst"]) == (
        4,
        "2",
        "0.25",
        "0.0",
    )
    # Of resamples of three good seeds and a bad one, 0.4% have no good seed, 5% at most one, and 32% four.
    assert [float(first[f"share_{key}"]) / best for key in ("low", "mean", "high")] == pytest.approx(
        [0.25, 0.75, 1]
    )
    assert "Over the seeds" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('agent = ["ppo"]', "did you mean 'agents'"),
        ("agents = []", "agents is empty"),
        ('agents = ["ppo"]\n[grid]\nalpha = [0.5]', "unknown key 'alpha'"),
        ('agents = ["ppo"]\n[grid]\nalpha_gain = [0.5, 20]', "alpha_gain is 20"),
        (f'agents = ["ppo"]\nseeds = 1000\n[grid]\ndeadline = {[*range(1, 200)]}', "the limit is 100,000"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_run(text, message):
    with pytest.raises(CasinoError, match=message):
        sweep(write(text))
    assert not Path("sweep-results").exists()


def test_a_scheduler_that_does_not_answer(casino, monkeypatch):
    monkeypatch.setattr("experiments.workers.CONNECT_SECONDS", 1)
    write(SWEEP)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        line = f"sweep sweep.toml --scheduler tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert "no Dask scheduler answers" in casino(line, 2).err


def test_a_folder_of_other_results_is_left_alone():
    Path("out").mkdir()
    Path("out/results.csv").write_text("mine")
    with pytest.raises(CasinoError, match="already exists"):
        sweep(write(SWEEP), "out")
    assert Path("out/results.csv").read_text() == "mine"


def test_a_policy_that_cannot_be_pickled_is_scored_where_it_was_trained():
    Path("own.py").write_text(
        "import threading\n"
        "def learner(job):\n"
        "    lock = threading.Lock()\n"
        "    return lambda wealth: lock.locked() or 0.5\n"
    )
    assert not sweep(write('agents = ["own.py"]\nseeds = 2'), "out", jobs=2).failures


def test_what_cannot_be_pickled_fails_its_own_call_only():
    def slow(tell):
        tell(0.5, "halfway")
        time.sleep(1)
        return "fine"

    lock, seen = threading.Lock(), set()
    calls = [lambda tell: threading.Lock(), slow, lambda tell: lock.locked()]
    results = dict(run_all(calls, 2, None, lambda *news: seen.add(news)))
    assert [type(results[number]) for number in range(3)] == [Crash, str, Crash]
    assert "pickle" in results[0].cause and seen == {(1, 0.5, "halfway")}


ON_DASK = '''
import multiprocessing, os, random, time

def draws(job):
    """Seeds the global generator and draws from it over time, as stable-baselines3 does."""
    if job.seed == 2:
        os._exit(1)
    child = multiprocessing.get_context("fork").Process(target=int)
    child.start(), child.join()
    random.seed(job.seed)
    stop = sum(time.sleep(0.1) or random.random() for _ in range(20)) / 20
    return lambda wealth: stop
'''


@pytest.mark.slow
def test_the_runs_on_one_dask_worker_leave_each_other_alone():
    from distributed import LocalCluster

    Path("own.py").write_text(ON_DASK)
    sweep(write('agents = ["own.py"]\nscenarios = ["barberis"]\nseeds = 3'), "local", jobs=3)
    with LocalCluster(n_workers=1, threads_per_worker=3, host="127.0.0.1", dashboard_address=None) as cluster:
        sweep("sweep.toml", "dask", scheduler=cluster.scheduler_address)
    assert [row["error"][:16] for row in rows("dask")] == ["", "", "its process died"]
    assert rows("dask") == rows("local")


@pytest.mark.slow
def test_a_users_ppo_in_subprocesses_has_the_same_score_on_dask():
    from distributed import LocalCluster

    Path("own.py").write_text(
        "from stable_baselines3 import PPO\n"
        "from stable_baselines3.common.vec_env import SubprocVecEnv\n"
        "def learner(job):\n"
        "    env = SubprocVecEnv([job.make_env] * 2, 'fork')\n"
        "    return PPO('MlpPolicy', env, n_steps=256, seed=job.seed).learn(2048)\n"
    )
    sweep(write('agents = ["own.py"]\nscenarios = ["barberis"]\nseeds = 2'), "alone", jobs=1)
    with LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster:
        sweep("sweep.toml", "dask", scheduler=cluster.scheduler_address)
    assert rows("dask") == rows("alone") and not any(row["error"] for row in rows("dask"))


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.EAGAIN])
def test_a_file_system_without_locks(code, monkeypatch):
    def flock(*arguments):
        raise OSError(code, "no locks here")

    monkeypatch.setattr("fcntl.flock", flock)
    result = sweep(write('agents = ["spsa"]\nscenarios = ["barberis"]\nseeds = 1\nsteps = 9'), "out", jobs=1)
    assert not result.failures and not [*Path("out").glob(".trial*")]
