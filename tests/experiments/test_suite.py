from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from plain import cpt, play_out
from pytest import approx

from casino_env import get_scenario
from casino_env.sb3 import CasinoVecEnv
from experiments import suite
from experiments.compat import suite_1 as module
from experiments.compat.suite_1 import SEEDS, STEPS, TASKS, VERSION
from experiments.suites.packaged import packaged
from policies import solve
from policies.learners import AGENTS, train

pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture
def few_tasks(monkeypatch):
    monkeypatch.setattr(
        module, "TASKS", [task for task in TASKS if task.scenario.name in ("barberis", "door-6")]
    )


def stay_out(job):
    return lambda wealth: 1


@pytest.mark.slow
def test_staying_out_scores_0_and_the_solvers_policies_100():
    def optimum(job):
        best = solve(job.scenario)
        assert best.value > 0.01 and best.gap <= 1.001e-6
        return best.policy

    result = suite([optimum, stay_out], quick=True)
    best, none = result.agents
    assert not result.failures
    assert [task["score"] for task in best["tasks"]] == approx([100] * len(TASKS))
    assert (result.score, none["score"], best["model_based"]) == (approx(100), 0, True)
    assert len(best["groups"]) == 7


@pytest.mark.pictures
def test_a_users_file_is_scored_flagged_and_resumed(casino, few_tasks):
    Path("<b>.py").write_text(
        "import gymnasium as gym, numpy as np\n"
        "def learner(job):\n"
        "    open('calls', 'a').write('.')\n"
        "    1 / (job.seed - 101)\n"
        "    env = gym.make_vec('casino_env/Casino-v1', 100_000, scenario=job.scenario)\n"
        "    for _ in range(22 if job.seed == 102 else 20):\n"
        "        env.reset(), env.step(np.ones(100_000, int))\n"
        "    return lambda wealth: wealth < 0\n"
    )
    result = casino("suite --agent <b>.py --jobs 1 --json", 1).json
    first = result["tasks"][0]
    assert [run["overrun"] for run in first["runs"]] == [False, False, True]
    scenario = get_scenario("barberis")
    law = play_out(lambda wealth, time, peak: wealth < 0, scenario.rules)[0]
    score = 100 * cpt(scenario.preferences, law) / 0.3369579
    assert score == approx(88.60, abs=0.005)
    assert [run["score"] for run in first["runs"]] == approx([score, 0, score], abs=2e-5)
    assert first["runs"][0]["score"] == 100 * first["runs"][0]["share"]
    assert result["score"] == approx(np.mean([task["score"] for task in result["tasks"]]))
    assert result["interval"][0] < result["score"] < result["interval"][1]
    assert (result["overrun"], result["model_based"], first["runs"][0]["env_steps"]) == (True, False, STEPS)
    report = Path("suite-results/report.html").read_text(encoding="utf-8")
    assert "Where it fails: &lt;b&gt;.py" in report and "OVER BUDGET" in report and "ppo (stored)" in report
    text = casino("suite --agent <b>.py --jobs 1 --quick").out
    assert Path("calls").read_text() == "." * 6 and "quick form" in text


def test_steps_are_counted_in_every_interface_and_the_model_is_noticed():
    def player(job):
        single, lanes = gym.make("casino_env/Practice-v0", scenario=job.scenario), CasinoVecEnv(10)
        single.reset(), lanes.reset()
        single.step(0), lanes.step(np.zeros(10, int))
        yield 5, stay_out(job)

    def enters(job):
        assert gym.make("casino_env/Casino-v1", reward="utility", encoding="discrete").unwrapped.P
        return next(player(job))[1]

    def borrower(job):
        return train("cpt-pg", job.scenario, steps=1).policy

    assert train(player).settings == {"env_steps": 11, "model_based": False}
    assert train(enters).settings == {"env_steps": 11, "model_based": True}
    assert train(borrower).settings["env_steps"] == train("cpt-pg", steps=1).steps


def test_the_stored_baselines_are_of_this_suite_and_tell_agents_apart():
    stored = {agent["name"]: agent for agent in packaged("suite_1", "compat")["agents"]}
    assert VERSION == 1 and len(stored) == 9 and set(stored) <= set(AGENTS)
    for agent in stored.values():
        runs = {task["name"]: tuple(run["seed"] for run in task["runs"]) for task in agent["tasks"]}
        assert runs == {task.scenario.name: SEEDS for task in TASKS} and not agent["overrun"]
    scores = sorted(agent["score"] for agent in stored.values() if not agent["model_based"])
    assert scores[0] + 30 < scores[-1] < 95


def test_a_stored_baseline_is_reproduced(few_tasks):
    [stored] = [agent for agent in packaged("suite_1", "compat")["agents"] if agent["name"] == "averaged-q"]
    now = suite("averaged-q", quick=True, jobs=1).agents[0]
    assert now["tasks"][0]["score"] == approx(stored["tasks"][0]["runs"][0]["score"], abs=1e-4)
