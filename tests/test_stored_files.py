"""Files that users stored with a release must open in every later one. Never edit the samples."""

import gzip
import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx
from stable_baselines3.common.utils import set_random_seed

from casino_env import Preferences, RiskReward, get_game, get_scenario
from experiments import copy_assignment, grade, load_run, read_policy, sweep
from policies import NoOptimum, evaluate, solve
from policies.learners import train, training
from policies.learners.catalog import CATALOG


@pytest.fixture(autouse=True)
def samples(here):
    shutil.copytree(Path(__file__).parent / "stored" / "1", here, dirs_exist_ok=True)


@pytest.mark.parametrize(("file", "value"), [("optimum.json", 0.336958), ("azema-yor.csv", 0.308116)])
def test_policies(file, value):
    assert evaluate(read_policy(file, "barberis"), "barberis").value == approx(value, abs=1e-6)


def test_a_run_loads_whole_and_its_sweep_does_not_repeat_it():
    [folder] = Path("sweep-results/runs").iterdir()
    record, score = json.loads((folder / "run.json").read_text()), load_run(folder)
    assert evaluate(score.table, score.scenario).value == approx(record["value"])
    assert (score.seconds, [*map(list, score.curve)]) == (record["seconds"], record["curve"])
    assert sweep("sweep.toml", jobs=1).comparisons[0].policies[-1].seconds == record["seconds"]


def check_resumes(path, agent, scenario, steps, monkeypatch):
    """Every array in the file comes back in the learner's state, and the run goes on from there."""
    with np.load(path) as file:
        saved = dict(file)
    restored = {}

    def reseed(learner, rng):  # The first thing that happens after a restore.
        if not restored:
            restored.update({key: np.copy(value) for key, value in learner.state().items()})
        original(learner, rng)

    kind = type(CATALOG[agent].resumable(training.make_job(agent, scenario, "cpt-dense", "wealth", steps, 0)))
    original = kind.reseed
    monkeypatch.setattr(kind, "reseed", reseed)
    run = train(agent, scenario, steps=steps, checkpoint=path)
    # Release 1.1 saved counts of exits beside a tally, which never read them.
    unused = {"payout/fresh", "payout/history"} if "tally/steps" in saved else set()
    unused |= {"length"} if agent in ("spsa", "cpt-pg") else set()  # It only sized the batches of episodes.
    for key in saved.keys() - unused - {"header", "curve", "seconds"}:
        np.testing.assert_array_equal(restored[key], saved[key], err_msg=key)
    assert [*map(list, run.curve[: len(saved["curve"])])] == saved["curve"].tolist()
    assert run.curve[len(saved["curve"])][0] > steps / 2 and run.steps >= steps


@pytest.mark.parametrize(("agent", "steps"), [("natural-gradient", 300), ("spsa", 2000), ("ppo", 30_000)])
def test_checkpoints_resume(agent, steps, monkeypatch):
    check_resumes(f"{agent}.npz", agent, "barberis", steps, monkeypatch)


@pytest.mark.parametrize("version", ["1", "2"])
def test_pickled_objects(version):
    stored = pickle.loads((Path(__file__).parent / "stored" / version / "objects.pkl").read_bytes())
    scenario, best = stored["scenario"], stored["solution"]
    assert scenario == get_scenario("barberis", weighting="prelec")
    assert scenario.preferences.value(best.exit_law) == approx(best.value, abs=1e-12)
    assert evaluate(best.policy, scenario).value == approx(stored["evaluation"].value, abs=1e-12)
    assert "regret" in str(stored["evaluation"])
    assert version == "1" or "mine" in str(stored["comparison"])
    assert evaluate(stored["run"].policy, "barberis").value == approx(stored["run"].curve[-1][1], abs=1e-12)
    for name, value in stored["values"].items():
        assert evaluate(stored[name], "barberis").value == approx(value, abs=1e-12)
    for old in stored.get("families", ()):
        assert old.value(stored["lottery"]) == Preferences(0.88, 0.88, 0.61, 0.69, 2.25, old.weighting).value(
            stored["lottery"]
        )


@pytest.mark.parametrize(
    ("agent", "scenario", "value"), [("ppo", "open-ended", -0.0497719), ("qr-dqn", "barberis", 0)]
)
def test_saved_models(version_2, agent, scenario, value):
    assert evaluate(read_policy(version_2 / f"{agent}.zip", trusted=True), scenario).value == approx(
        value, abs=1e-6
    )


@pytest.mark.parametrize("name", ["cpt", "embeddings", "inconsistency", "learning"])
def test_a_students_numbers_stay_the_same(name):
    now = copy_assignment(name, student="s1") / "parameters.json"
    assert json.loads(now.read_text()) == json.loads(Path(f"{name}-parameters.json").read_text())


def test_a_submission_keeps_its_marks():
    assert grade("submission.json")[0].score == 100


@pytest.fixture
def version_2(here):
    return shutil.copytree(Path(__file__).parent / "stored" / "2", here / "2")


@pytest.mark.parametrize(
    ("agent", "scenario", "steps"),
    [
        ("ppo", "barberis", 30_000),
        ("averaged-q", "barberis", 300_000),
        ("cpt-pg", "barberis", 100_000),
        ("natural-gradient", "open-ended", 3000),
    ],
)
def test_checkpoints_of_version_2_resume(version_2, agent, scenario, steps, monkeypatch):
    check_resumes(version_2 / f"{agent}.npz", agent, scenario, steps, monkeypatch)


def test_a_table_with_a_far_tail(version_2):
    Path("far.csv").write_bytes(gzip.decompress((version_2 / "far-tail.csv.gz").read_bytes()))
    scenario = get_scenario("open-ended", max_loss=1)
    assert evaluate(read_policy("far.csv", scenario), scenario).value == approx(0.0631835886, abs=1e-9)


@pytest.mark.parametrize("name", ["cpt", "embeddings", "inconsistency", "learning"])
def test_a_students_numbers_under_a_course_key_stay_the_same(version_2, name):
    now = copy_assignment(name, student="s1", course="autumn") / "parameters.json"
    assert json.loads(now.read_text()) == json.loads((version_2 / f"{name}-parameters.json").read_text())


def test_a_submission_with_a_course_key_keeps_its_marks(version_2):
    assert grade(version_2 / "submission.json")[0].score == 100


def test_a_run_and_a_checkpoint_that_value_the_peak(here, monkeypatch):
    folder = shutil.copytree(Path(__file__).parent / "stored" / "3", here / "3")
    score = load_run(folder / "run")
    assert score.scenario.preferences == get_scenario("peak-end").preferences
    assert evaluate(score.table, score.scenario).peak_value == approx(score.evaluation.peak_value)
    check_resumes(folder / "ppo.npz", "ppo", "peak-end", 30_000, monkeypatch)


def check_envs(stored):
    for name, (data, expected) in stored["envs"].items():
        env = pickle.loads(pickle.dumps(pickle.loads(data)))
        count = getattr(env, "num_envs", 0)
        for bets, then in zip(
            np.random.default_rng(1).random((300, count or 1)) < 0.8, expected, strict=True
        ):
            result = env.step(bets.astype(int) if count else int(bets[0]))
            assert np.hstack([*map(np.ravel, result[:3])]) == approx(then, rel=1e-5, abs=1e-6), name
            if not count and (result[2] or result[3]):
                env.reset()


@pytest.mark.parametrize("version", ["1", "2", "3"])
def test_pickled_envs_play_on_as_they_did_in_their_release(version):
    sample = Path(__file__).parent / "stored" / version / "envs.pkl.gz"
    stored = pickle.loads(gzip.decompress(sample.read_bytes()))
    check_envs(stored)
    assert evaluate(stored["policy"], "barberis").value == approx(stored["solution"].value, abs=1e-12)
    assert evaluate(stored["open solution"].policy, "open-ended").value == approx(0.0632115239, abs=1e-9)
    assert stored["policy"].predict(np.array([0.0, 0.0]))[0] == 1


def test_the_files_of_a_game():
    folder = Path(__file__).parent / "stored" / "4"
    game = get_game("slot-machine", horizon=3, preferences="barberis-2012")
    assert evaluate(read_policy(folder / "optimum.csv", game), game).value == approx(1.012378451)
    solution = pickle.loads(gzip.decompress((folder / "solution.pkl.gz").read_bytes()))
    assert evaluate(solution.policy, game).value == approx(solution.value) == approx(1.012378451)
    run = load_run(folder / "run")
    assert evaluate(run.table, run.scenario).value == approx(run.evaluation.value) == approx(-1.513546)
    env = RiskReward(gym.make("casino_env/Game-v0", game=game), game.preferences)
    env.estimate.load(folder / "estimate.npz")
    assert env.estimate.steps == 600
    assert env.estimate.payoff([-3, 0, 5]) == approx([4.8383507, 5.33568752, 5.9507815])


def test_a_pickled_game_its_envs_and_its_solution():
    stored = pickle.loads(gzip.decompress((Path(__file__).parent / "stored/4/game.pkl.gz").read_bytes()))
    check_envs(stored)
    game, best = stored["game"], stored["solution"]
    assert evaluate(best.policy, game, optimum=best).value == approx(10.8755492) == solve(game).value
    assert evaluate(lambda state: "run", game).value == approx(stored["evaluation"].value)
    assert "10.8755" in str(best) and "5.09889" in str(stored["evaluation"])
    assert solve(stored["betting game"]).value == approx(5.7610997)


def test_the_files_of_a_discount_and_of_a_risk_measure():
    folder = Path(__file__).parent / "stored" / "5"
    discounted, measured = load_run(folder / "discounted-run"), load_run(folder / "evar-run")
    assert (discounted.scenario.discount, measured.scenario.preferences) == (0.95, Preferences.evar(0.9))
    for run, value in ((discounted, -5.7361944), (measured, 0.6662821)):
        assert evaluate(run.table, run.scenario).value == approx(run.evaluation.value) == approx(value)
    thresholds = read_policy(folder / "thresholds.csv", "machine-replacement")
    result = evaluate(thresholds, "machine-replacement", episodes=4000, optimum=NoOptimum(""))
    assert result.value == approx(64.1, abs=2)  # Its proved bounds were 63.75 and 65.16.


RELEASE_1_4 = Path(__file__).parent / "stored" / "5"
MODELS = json.loads((RELEASE_1_4 / "models" / "values.json").read_text())


@pytest.mark.parametrize("name", MODELS)
def test_each_kind_of_network_of_1_4(name):
    problem, value = MODELS[name]
    model = read_policy(RELEASE_1_4 / "models" / f"{name}.zip", problem, trusted=True)
    assert evaluate(model, problem, optimum=NoOptimum("")).value == approx(value, abs=1e-6)


@pytest.mark.parametrize(
    ("agent", "steps"),
    [
        *(("ppo", 30_000), ("a2c", 30_000), ("dqn", 3000), ("stock-ppo", 16_384), ("qr-dqn", 3000)),
        *(("natural-gradient", 300), ("spsa", 2000), ("averaged-q", 300_000), ("cpt-pg", 100_000)),
    ],
)
def test_each_checkpoint_of_1_4_resumes(agent, steps, monkeypatch):
    path = shutil.copy(RELEASE_1_4 / "checkpoints" / f"{agent}.npz", "1.4.npz")
    check_resumes(path, agent, "barberis", steps, monkeypatch)


def test_the_pickles_of_1_4():
    stored = pickle.loads(gzip.decompress((RELEASE_1_4 / "objects.pkl.gz").read_bytes()))
    check_envs(stored)
    for name in ("solution", "rounded solution", "casino solution"):
        best = stored[name]
        assert (
            evaluate(best.policy, optimum=best).value
            == approx(best.value)
            == approx(solve(best.problem).value, abs=0.05)
        )
        assert "upper bound" in str(best)
    for name, value in stored["values"].items():
        assert evaluate(stored[name], optimum=NoOptimum("")).value == approx(value)
        assert stored[name](stored[name].game.states[0], 0, 0).sum() == 1
    assert evaluate(lambda state: "run", stored["discounted game"]).value == approx(
        stored["evaluation"].value, abs=0.01
    )
    assert all(
        str(stored[name]) for name in ("evaluation", "estimate", "diagnosis", "comparison", "sophisticated")
    )
    assert solve(get_game(stored["game"], preferences=stored["inherited"])).value == approx(8.02, abs=0.005)
    assert evaluate(stored["run"].policy, "barberis").value == approx(stored["run"].curve[-1][1])
    assert evaluate(stored["rule"], "barberis").value == approx(0.308116, abs=1e-6)


@pytest.mark.parametrize(
    "code",
    [
        "import gzip, pickle; pickle.load(gzip.open('objects.pkl.gz'))",
        "from stable_baselines3 import PPO; PPO.load('models/ppo.zip')",
    ],
)
def test_stored_objects_open_before_anything_of_ours_is_imported(code):
    subprocess.run([sys.executable, "-c", code], cwd=RELEASE_1_4, check=True)


def test_an_env_is_pickled_as_its_arguments_and_plain_arrays():
    env = gym.make_vec("casino_env/BarberisPractice-v0", 4)
    env.reset(seed=0)
    for _ in range(50):
        env.step(np.ones(4, int))
    data = pickle.dumps(env)
    assert not any(name in data for name in (b"Tally", b"Clipping", b"StartPool", b"Objective", b"Scaled"))
    copy = pickle.loads(data)
    for actions in np.random.default_rng(0).integers(2, size=(500, 4)):
        assert copy.step(actions)[1].tolist() == env.step(actions)[1].tolist()


def test_a_replay_buffer_of_1_4_gives_the_rewards_that_it_gave():
    buffer = pickle.loads((RELEASE_1_4 / "replay-buffer.pkl").read_bytes())
    set_random_seed(0)
    assert buffer.sample(64).rewards.sum().item() == approx(96.483643, abs=1e-4)


RELEASE_2_0 = Path(__file__).parent / "stored" / "6"


@pytest.mark.parametrize(
    ("file", "value"),
    [
        ("optimum.csv", -0.553679),
        ("game-optimum.json", 0),
        ("run/policy.csv", 1.203116),
        ("game-run/policy.csv", -1.726667),
    ],
)
def test_the_tables_of_2_0_know_their_problem(file, value):
    assert evaluate(read_policy(RELEASE_2_0 / file)).value == approx(value, abs=1e-6)


@pytest.mark.parametrize(("folder", "reference"), [("run", -1), ("game-run", 1)])
def test_the_runs_of_2_0(folder, reference):
    score = load_run(RELEASE_2_0 / folder)
    assert score.scenario.preferences.reference == reference
    assert evaluate(score.table).value == approx(score.evaluation.value)


def test_a_class_of_2_0_is_graded_by_its_record():
    [row] = grade(RELEASE_2_0 / "class", "marks", class_folder=RELEASE_2_0 / "class")
    assert (row.student, row.course, row.score) == ("s1", "autumn", 75)
    assert Path("marks/upload.csv").read_text().splitlines()[-1] == '"Demo, One",1,s1,15'


def test_the_estimate_and_the_pickles_of_2_0():
    estimate = RiskReward(gym.make("CartPole-v1"), Preferences.cvar(0.2)).estimate
    estimate.load(RELEASE_2_0 / "estimate.npz")
    assert estimate.payoff(np.array([10.0, 50.0])) == approx([14.10791057, 17.95552254])
    stored = pickle.loads(gzip.decompress((RELEASE_2_0 / "objects.pkl.gz").read_bytes()))
    assert stored["env"].step(1)[1] == approx(0.1717531468)
    assert evaluate(stored["solution"].policy).value == approx(-0.553679, abs=1e-6)
    assert stored["consistency"].gap == approx(0.799538971) and str(stored["consistency"])
