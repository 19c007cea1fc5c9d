"""Files that users stored with a release must open in every later one. Never edit the samples."""

import gzip
import json
import shutil
from pathlib import Path

import pytest
from pytest import approx

from casino_env import get_scenario
from experiments import copy_assignment, grade, load_run, read_policy, sweep
from policies import evaluate
from policies.learners import train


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


@pytest.mark.parametrize(("agent", "steps"), [("natural-gradient", 300), ("spsa", 2000), ("ppo", 30_000)])
def test_checkpoints_resume(agent, steps):
    seen = []
    run = train(
        agent, "barberis", steps=steps, checkpoint=f"{agent}.npz", progress=lambda n, _: seen.append(n)
    )
    assert run.curve[0][0] == 0 and seen[0] > steps / 2 and run.steps >= steps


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
def test_checkpoints_of_version_2_resume(version_2, agent, scenario, steps):
    seen = []
    run = train(
        agent,
        scenario,
        steps=steps,
        checkpoint=version_2 / f"{agent}.npz",
        progress=lambda n, _: seen.append(n),
    )
    assert run.curve[0][0] == 0 and seen[0] > steps / 2 and run.steps >= steps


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
