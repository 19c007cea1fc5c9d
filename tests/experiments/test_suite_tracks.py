import ast
import json
import multiprocessing
import pickle
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from plain import cpt, play_out
from pytest import approx

from casino_env import CasinoError, Game, get_game, get_scenario
from experiments import suite
from experiments.benchmarks.waiting import random_casino
from experiments.suites import casinos, drawn
from experiments.suites.casinos import Returns
from experiments.suites.track import read_packaged
from experiments.suites.tracks import TRACKS
from policies import baselines, evaluate, solve, tabulate
from policies.learners.training import make_job, run_job

pytestmark = pytest.mark.usefixtures("here")
CASINO = get_scenario("barberis", win_probability=0.6)
CVAR = get_scenario(
    "barberis", preferences="risk-neutral", weighting="cvar(0.5)", win_probability=0.72, deadline=6
)


@pytest.fixture
def small(monkeypatch):
    families = {name: casinos.FAMILIES[name] for name in ("no randomization", "randomized first bet")}
    monkeypatch.setattr(Returns, "families", families)
    monkeypatch.setattr(Returns, "tasks_per_family", 2)
    monkeypatch.setattr(Returns, "budgets", (256, 512))


def on_track(learner, track="returns", steps=100, scenario=CASINO, observation="wealth"):
    reward = "wealth" if track == "returns" else "cpt-dense"
    return run_job(learner, make_job(None, scenario, reward, observation, steps, 0), track)


def stop_at_once(env, times):
    for _ in range(times):
        env.reset()
        env.step(0)


def stay_out(job):
    return lambda wealth: 1


def test_staying_out_scores_0_and_the_solvers_policies_100(small):
    best = {task.seeds[0]: solve(task.scenario).policy for task in TRACKS["returns"].tasks(0, 2, 1, False)}

    def optimum(job):
        return best[job.seed]

    result = suite([optimum, stay_out], track="returns")
    assert [agent["score"] for agent in result.agents] == approx([100, 0])
    assert [row["name"] for row in result.baselines] == list(casinos.RULES_OF_THUMB)
    assert result.matrices()["optimum"] == approx(np.full((2, 2), 100))


def test_a_users_file_is_scored_and_resumed_and_a_run_over_budget_scores_0(casino, small):
    Path("<b>.py").write_text(
        "def learner(job):\n"
        "    open('calls', 'a').write('.')\n"
        "    env = job.make_vector_env(100)\n"
        "    for _ in range(3):\n"
        "        env.reset(), env.step([1] * 100)\n"
        "    return lambda wealth: wealth < 0\n"
    )
    command = "suite --track shaped --agent <b>.py --jobs 1"
    result = casino(f"{command} --json", 1).json
    shares = []
    for task, scored in zip(TRACKS["returns"].tasks(0, 2, 1, False), result["tasks"], strict=True):
        law = play_out(lambda wealth, time, peak: wealth < 0, task.scenario.rules)[0]
        shares.append(cpt(task.scenario.preferences, law) / solve(task.scenario).value)
        over, within = scored["runs"]
        assert (over["score"], over["overrun"]) == (0, True) and "budget of 256 steps" in over["error"]
        assert (within["share"], within["env_steps"]) == (approx(shares[-1], abs=1e-4), 300)
    scores = 50 * np.maximum(shares, 0)
    assert result["score"] == approx(scores.mean(), abs=0.01) and result["score"] > 0
    assert result["by_budget"] == approx([0, 2 * result["score"]])
    assert np.array(result["matrix"]) == approx(scores.reshape(2, 2).T, abs=0.01)
    assert result["interquartile_mean"] == approx(np.sort(scores)[1:3].mean(), abs=0.01)
    assert result["profile"][0] == [0, np.mean(scores > 0)]
    assert result["runs_below_zero"] == sum(share < 0 for share in shares) > 0
    assert result["worst_share"] == approx(min(shares), abs=1e-4)
    assert [row["name"] for row in result["baselines"]] == ["no-lookahead", *casinos.RULES_OF_THUMB]
    report = Path("suite-shaped-0/report.html").read_text(encoding="utf-8")
    assert (
        "&lt;b&gt;.py, OVER BUDGET" in report and "<b>.py" not in report and "Performance profile" in report
    )
    assert json.loads(Path("suite-shaped-0/results.json").read_text())["score"] == result["score"]
    text = casino(f"{command} --quick --resume", 1).out
    assert (
        Path("calls").read_text() == "." * 10 and "passed its budget" in text
    )  # Only failed runs are redone.


def test_a_folder_holds_one_suite(small):
    Path("out").mkdir()
    Path("out/suite.json").write_text('{"format_version": 1, "suite_version": 1}')
    with pytest.raises(CasinoError, match="another version, track or draw"):
        suite(stay_out, "out", track="returns")
    assert [file.name for file in Path("out").iterdir()] == ["suite.json"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"draw": 1}, "no track was named"),
        ({"track": "return"}, "did you mean 'returns'"),
        ({"track": "returns", "draw": -1}, "draw"),
        ({"track": "returns", "agents": "natural-gradient"}, "choose from .*cpt-pg"),
        ({"track": "returns", "agents": "cpt-pg:cpt"}, "raw returns"),
    ],
)
def test_wrong_arguments_are_refused_before_anything_is_written(arguments, cause):
    with pytest.raises(CasinoError, match=cause):
        suite(out="out", **arguments)
    assert not Path("out").exists()


def test_another_draw_has_other_tasks_and_seeds(small):
    shipped, other = (TRACKS["returns"].tasks(draw, 1, 1, False) for draw in (0, 1))
    assert not {task.scenario.preferences for task in shipped} & {task.scenario.preferences for task in other}
    assert not {task.seeds for task in shipped} & {task.seeds for task in other}


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda job: job.scenario, "withholds job.scenario"),
        (lambda job: job.make_env().scenario, "withholds env.scenario"),
        (lambda job: job.make_sb3_env(2).scenario, "withholds env.scenario"),
        (lambda job: job.make_env(encoding="discrete").P, "withholds env.P"),
        (lambda job: job.make_env(encoding="discrete").unwrapped.P, "withholds env.P"),
        (lambda job: job.make_sb3_env(2).get_attr("scenario"), "withholds env.scenario"),
        (lambda job: job.make_sb3_env(2).set_options({"wealth": 1}), "starting state"),
        (lambda job: job.make_env(reward="cpt-dense"), "does not take reward"),
        (lambda job: job.make_vector_env(2, practice=True), "does not take practice"),
        (lambda job: job.make_env(win_probability=1), "does not take win_probability"),
        (lambda job: job.make_env().reset(options={"wealth": 1}), "starting state"),
        (lambda job: stop_at_once(job.make_env(), 10**9), "passed its budget of 100"),
    ],
)
def test_what_the_track_does_not_give_is_refused(attempt, cause):
    with pytest.raises(CasinoError, match=cause):
        on_track(attempt)


def test_returns_is_the_real_game_and_shaped_is_practice_mode():
    seen = {}

    def learner(job):
        env = job.make_vector_env(100)
        starts, _ = env.reset(seed=0)
        seen[job.track] = starts.any(), set(env.step(np.ones(100, int))[1].tolist()) == {-1, 1}
        assert env.single_observation_space == job.observation_space
        return stay_out(job)

    on_track(learner, "returns"), on_track(learner, "shaped")
    assert seen == {"returns": (False, True), "shaped": (True, False)}


def test_steps_in_threads_and_processes_count_against_one_budget():
    def learner(job):
        stop_at_once(job.make_env(), 30)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(stop_at_once, job.make_env(), 30).result()
        with multiprocessing.get_context("fork").Pool(1) as pool:
            pool.apply(stop_at_once, (job.make_env(), 40))
        return stay_out(job)

    assert on_track(learner).settings == {"env_steps": 100, "model_based": False}
    with pytest.raises(CasinoError, match="passed its budget of 99"):
        on_track(learner, steps=99)


def test_an_env_refuses_to_step_where_it_cannot_count():
    copies = []
    on_track(lambda job: copies.append(pickle.dumps(job.make_env())) or stay_out(job))
    with pytest.raises(CasinoError, match="cannot count its steps here"):
        stop_at_once(pickle.loads(copies[0]), 1)


def test_a_learner_can_declare_its_model():
    def learner(job):
        stop_at_once(job.make_env(), 1)
        job.declare_model_based()
        yield 1, stay_out(job)

    assert on_track(learner).settings == {"env_steps": 1, "model_based": True}


def test_scoring_a_wrapped_model_spends_none_of_its_budget():
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    def learner(job):
        env = VecNormalize(make_vec_env(job.make_env, 2))
        return PPO("MlpPolicy", env, n_steps=32, n_epochs=1, seed=0).learn(job.steps)

    assert on_track(learner, steps=64).settings == {"env_steps": 64, "model_based": False}


@pytest.mark.parametrize(
    ("track", "agent"), [(track, agent) for track in TRACKS for agent in TRACKS[track].agents]
)
def test_each_baseline_keeps_a_small_budget_and_declares_its_model(track, agent):
    scenario, observation = get_scenario("peak-end", max_win=4), "drawdown"
    if track == "games":
        scenario, observation = get_game("jackpot", horizon=3, preferences=CVAR.preferences), "wealth"
    elif agent in ("qr-dqn", "risk-ppo", "cvar-pg", "qr-srm"):
        with pytest.raises(CasinoError, match="does not apply"):
            on_track(agent, track, 2**14, scenario, observation)
        scenario, observation = CVAR, "wealth"
    budget = 2**14 if track == "shaped" else 2**11
    usage = on_track(agent, track, budget, scenario, observation=observation).settings
    assert 0.9 * budget < usage["env_steps"] <= budget and usage["model_based"] == (agent == "count-and-plan")


def learned_on_returns(agent, scenario, steps=2**17):
    """The value that the run reports, and its policy's exit distribution at the true odds."""
    run = on_track(agent, steps=steps, scenario=scenario)
    table = tabulate(run.policy, scenario)
    law = play_out(lambda *state: float(table.stop_probability(*state)), scenario.rules)[0]
    return run.curve[-1][1], law


@pytest.mark.parametrize("agent", ["cvar-pg", "qr-srm", "risk-ppo", "count-and-plan"])
@pytest.mark.slow(but=["cvar-pg", "qr-srm"])
def test_of_two_actions_with_one_mean_an_agent_under_cvar_takes_the_safe_one(agent):
    safe, risky = [(1, 0, 1, False)], [(0.5, 0, 3, False), (0.5, 0, -1, False)]
    game = Game([[risky, safe]], start=0, horizon=1, preferences=CVAR.preferences)
    assert evaluate(on_track(agent, "games", 2**13, game).policy, game).share > 0.95


def test_the_quantile_agent_leaves_the_risk_neutral_optimum():
    """Around the risky action's distribution φ is linear up to −10, and so prefers that action again."""
    risky, safe = [(0.2, 0, -30, False), (0.8, 0, -10, False)], [(1, 0, -15, False)]
    game = Game([[risky, safe]], start=0, horizon=1, preferences=CVAR.preferences)
    assert evaluate(on_track("qr-srm", "games", 2**12, game).policy, game).value == approx(-15)


@pytest.mark.parametrize(("agent", "least"), [("threshold-q", 0.99), ("qr-srm", 0.8)])
def test_the_agents_for_cvar_find_its_optimum(agent, least):
    value, law = learned_on_returns(agent, CVAR)
    # CVaR by Rockafellar and Uryasev's formula.
    assert value == approx(max(b - sum(mass * max(b - x, 0) for x, mass in law.items()) / 0.5 for b in law))
    assert value > least * solve(CVAR).value


@pytest.mark.parametrize(
    ("agent", "steps"), [("cpt-pg", 2**17), ("spsa", 2**20), ("replay-pg", 2**14), ("count-and-plan", 2**12)]
)
@pytest.mark.slow("spsa-1048576")
def test_the_agents_for_any_preferences_learn_from_raw_returns(agent, steps):
    value, law = learned_on_returns(agent, CASINO, steps)
    assert value == approx(cpt(CASINO.preferences, law))
    assert value > 0.8 * solve(CASINO).value


@pytest.mark.parametrize("casino", [1147, 3037], ids=["deadline", "table limits"])
def test_ppo_takes_its_start_on_a_track(casino):
    scenario = random_casino(casino)  # Only a rare first bet pays, and so few steps could not learn that.
    run = on_track("ppo", "shaped", 2**17, scenario)
    assert evaluate(run.policy, scenario).value > 0


@pytest.mark.pictures
def test_stored_scores_stand_in_the_table_and_the_report(small, monkeypatch):
    stored = read_packaged("returns")
    monkeypatch.setattr(drawn, "digest", lambda _: stored["casinos_digest"])
    monkeypatch.setattr(Returns, "budgets", (256, 512, 1024))  # As many as the stored scores have.
    result = suite(stay_out, "out", track="returns")
    score = next(agent["score"] for agent in stored["agents"] if agent["name"] == "cpt-pg")
    row = rf"cpt-pg \(stored\) +{score:.1f} "
    assert re.search(row, str(result)) and f"release {stored['release']}" in str(result)
    assert "cpt-pg (stored)" in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize("agent", ["cpt-pg", "spsa", "threshold-q", "replay-pg"])
@pytest.mark.slow(but=["cpt-pg"])
def test_a_copy_of_a_baselines_file_gets_its_score(agent, small):
    source = Path(baselines.__file__).with_name(agent.replace("-", "_") + ".py")
    Path("copy.py").write_text(source.read_text("utf-8"), "utf-8")
    ours, copied = suite([agent, "copy.py"], track="returns", quick=True, jobs=1).agents
    assert ours["tasks"] == copied["tasks"] and not ours["failed_runs"]


# These train on a casino whose rules they are given. Other tests show that they do not read its odds.
GIVEN_THE_CASINO = {"averaged_q", "far_gradient", "natural_gradient", "recipes"}
ONE_FILE = {path.stem for path in Path(baselines.__file__).parent.glob("[!_]*.py")} - GIVEN_THE_CASINO


@pytest.mark.parametrize("name", sorted(ONE_FILE))
def test_a_baseline_reads_nothing_that_holds_the_odds(name):
    def internals(source):
        attributes = {node.attr for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Attribute)}
        return attributes & {"config", "batch", "scenario", "reward_model", "P", "_task", "_job", "_p"}

    assert internals("job.make_env().config.scenario.rules.win_probability") == {"config", "scenario"}
    assert not internals(Path(baselines.__file__).with_name(f"{name}.py").read_text("utf-8"))


def test_a_learner_that_uses_the_model_is_noticed():
    def peeking(job):
        stop_at_once(job.make_env(), 1)
        return solve(job.make_env().config.scenario).policy

    assert on_track(peeking).settings["model_based"]


def test_cpt_pg_keeps_betting_where_the_first_bet_is_rare():
    task = TRACKS["returns"].task(0, "randomized first bet", 0)
    run = on_track("cpt-pg", steps=2**20, scenario=task.scenario)
    assert evaluate(run.policy, task.scenario).share > 0.5
