"""A call has one reading, which gives the right number, or else it is refused with its cause."""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from lakes import lake
from pytest import approx
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor

from casino_env import (
    CasinoEnv,
    CasinoError,
    CasinoVectorEnv,
    Game,
    Lottery,
    Preferences,
    get_game,
    get_scenario,
)
from casino_env.sb3 import CasinoVecEnv
from experiments import (
    compare_policies,
    read_game,
    read_policy,
    read_scenario,
    sweep,
    train_and_save,
    write_policy,
)
from policies import (
    ActionProbabilities,
    Greedy,
    NoOptimum,
    average_policy,
    diagnose,
    estimate,
    evaluate,
    solve,
    tabulate,
)
from policies.learners import train

ENV, GAME, NONE = "casino_env/Casino-v1", "casino_env/Game-v0", NoOptimum("")
TINY = {"n_steps": 64, "n_epochs": 1, "seed": 0, "policy_kwargs": {"net_arch": [4]}}


def machine(**settings):
    new = {"run": [(0.7, "new", 2, False), (0.3, "worn", 2, False)]}
    worn = {"run": [(0.9, "worn", 2, False), (0.1, "new", -10, False)], "replace": [(1, "new", -1, False)]}
    return Game({"new": new, "worn": worn}, start="new", **{"horizon": 10} | settings)


def two_by_two(actions=(0, 1), horizon=2):
    """Play alternates between two states. A step pays 10 times the state, plus the action's place."""
    table = {s: {a: [(1, 1 - s, 10 * s + at, False)] for at, a in enumerate(actions)} for s in (0, 1)}
    return Game(table, start=0, horizon=horizon, preferences="risk-neutral")


# The problem is the one that the user meant.


@pytest.mark.parametrize("name", ["peak-end", "barberis", "open-ended", "short-cut"])
@pytest.mark.slow("open-ended")
def test_a_solutions_policy_and_its_files_know_their_problem(name, casino):
    policy = solve(name).policy
    assert evaluate(policy).share == approx(1, abs=1e-4)
    for path in ("best.csv", "best.json"):
        write_policy(policy, path)
        assert evaluate(read_policy(path)).share == approx(1, abs=1e-4)
    assert evaluate(read_policy(pd.read_csv("best.csv"))).share == approx(1, abs=1e-4)
    printed = casino("evaluate best.csv --json").json
    assert (printed["scenario"]["name"], printed["share"]) == (name, approx(1, abs=1e-4))


def test_a_named_problem_and_flags_come_before_the_files_own(casino):
    write_policy(solve("barberis").policy, "best.csv")
    assert casino("evaluate best.csv --loss-aversion 2 --json").json["scenario"]["deadline"] == 5
    assert evaluate(read_policy("best.csv"), get_scenario("barberis", loss_aversion=9)).value < 0
    write_policy(solve(machine()).policy, "machine.csv")
    with pytest.raises(CasinoError, match="made for the game game"):
        read_policy("machine.csv")
    write_policy(lambda wealth: 1, "own.csv", get_scenario("barberis", utility=np.sqrt))
    with pytest.raises(CasinoError, match="functions of your own"):
        read_policy("own.csv")


@pytest.mark.parametrize(("agent", "name"), [("ppo", "barberis"), ("risk-ppo", "slot-machine")])
@pytest.mark.slow(but=["ppo-barberis"])
def test_a_runs_files_know_their_problem(agent, name, casino):
    value = train_and_save(agent, name, "run", steps=2048, progress=False).evaluation.value
    shutil.copy("run/model.zip", "moved.zip")
    assert evaluate(PPO.load("moved.zip")).value == approx(value, abs=1e-6)
    for path in ("run/policy.csv", "run/model.zip --trusted"):
        assert casino(f"evaluate {path} --json").json["value"] == approx(value, abs=1e-6)


def test_the_runs_of_earlier_releases_know_their_problem():
    for folder in ("3/run", "4/run", "5/rounded-run"):
        run = Path(__file__).parent / "stored" / folder
        value = json.loads((run / "run.json").read_text())["value"]
        assert evaluate(read_policy(run / "policy.csv"), optimum=NONE).value == approx(value)
    assert evaluate(read_policy(run / "model.zip", trusted=True), optimum=NONE).value == approx(value)


@pytest.mark.parametrize("agent", ["natural-gradient", "threshold-q", "count-and-plan"])
@pytest.mark.usefixtures("few_restarts")
def test_a_trained_agent_knows_its_problem(agent):
    run = train(agent, "barberis", steps=2048)
    assert evaluate(run.policy).value == approx(run.curve[-1][1])


def test_a_users_loaded_model_is_not_scored_in_the_default_scenario(here):
    PPO("MlpPolicy", gym.make(ENV, scenario="peak-end"), **TINY).learn(64).save("model.zip")
    with pytest.raises(CasinoError, match="which problem it was made for"):
        evaluate(PPO.load("model.zip"))


def test_a_rule_brings_no_hidden_limits(casino):
    Path("night.toml").write_text('preferences = "barberis-2012"\ndeadline = 50')
    settings = {"preferences": "barberis-2012", "deadline": 50}
    envs = (
        CasinoEnv(**settings),
        CasinoVectorEnv(2, **settings),
        CasinoVecEnv(2, **settings),
        gym.make(ENV, **settings),
    )
    for scenario in (get_scenario(**settings), *(env.unwrapped.scenario for env in envs)):
        assert scenario.rules == read_scenario("night.toml").rules
    assert casino("solve --preferences barberis-2012 --deadline 50 --json").json["value"] == approx(
        1.568695, abs=1e-5
    )
    assert (
        get_scenario(loss_aversion=2).rules.max_win
        == get_scenario("table-limit", deadline=50).rules.max_win
        == 20
    )


def test_every_result_names_its_whole_problem_first(casino):
    rules = "no deadline, max_win 20, max_loss 20, win_probability 0.5"
    for problem, policy, facts in (
        (
            "table-limit",
            lambda wealth: 1,
            (rules, "CPT with weighting power, delta_gain 0.7", "loss_aversion 1.05"),
        ),
        (machine(), lambda state: "run", ("start new, horizon 10, no discount", "CPT with weighting tk")),
    ):
        results = solve(problem), evaluate(policy, problem), diagnose(policy, problem)
        for result in (*results, compare_policies({}, problem)):
            assert all(fact in " ".join(str(result).splitlines()[:3]) for fact in facts)
    assert rules in casino("solve").out.splitlines()[0] and rules in casino("embed").out.splitlines()[0]
    assert "CVaR at 0.5" in str(estimate([1, 2], "cvar(0.5)")).splitlines()[1]


def test_a_measures_weighting_needs_the_curve_to_be_chosen():
    for make in (
        Preferences,
        lambda **own: get_scenario("barberis", **own),
        lambda **own: get_game("jackpot", **own),
    ):
        for given in ({}, {"loss_aversion": 1}, {"utility": np.sqrt}):
            with pytest.raises(CasinoError, match=r'write preferences="cvar\(0.3\)"'):
                make(weighting="cvar(0.3)", **given)
    plain = Preferences(alpha_gain=1, alpha_loss=1, loss_aversion=1, weighting="cvar(0.3)")
    curved = Preferences(alpha_gain=0.88, alpha_loss=0.88, loss_aversion=2.25, weighting="cvar(0.3)")
    assert [round(solve(machine(preferences=one)).value, 2) for one in (plain, curved)] == [10.88, 8.02]


def test_an_env_that_differs_from_the_table_is_refused():
    calm, slippery = (gym.make("FrozenLake-v1", is_slippery=flag) for flag in (False, True))
    perfect = Greedy(np.eye(4)[[1, 2, 1, 0, 1, 0, 1, 0, 2, 1, 1, 0, 0, 2, 2, 0]])
    game = lake("risk-neutral")
    with pytest.raises(CasinoError, match=r"not this game.*transfer on purpose"):
        evaluate(perfect, game, env=calm)
    transfers = [evaluate(perfect, game, env=env) for env in (slippery, gym.make(GAME, game=game))]
    assert 0 < transfers[0].value == transfers[1].value < 0.1
    assert "met 100% of its transitions" in str(transfers[0]) and "confirmed" not in str(transfers[0])
    assert evaluate(perfect, lake("risk-neutral", is_slippery=False), env=calm).value == 1


# A policy has one reading.


@pytest.mark.parametrize("problem", ["slot-machine", "barberis"])
@pytest.mark.parametrize("function", [lambda total: 0, lambda t: 0, lambda s, time: 0, lambda *parts: 0])
def test_a_function_with_two_readings_is_refused(function, problem):
    with pytest.raises(CasinoError, match=r"write \((state|wealth)"):
        evaluate(function, problem)


def test_any_subset_of_the_names_works_in_any_order():
    def value(function):
        return evaluate(function, "barberis").value

    assert value(lambda time: time >= 2) == value(lambda wealth, time: time >= 2) != value(lambda w: w >= 2)
    assert value(lambda peak, wealth: wealth < peak) == value(
        lambda *, wealth, limit=0, peak: wealth < peak + limit
    )
    assert value(lambda: 1) == 0 and value(lambda w, limit=2: w >= limit) == value(lambda wealth: wealth >= 2)


def test_a_learners_function_is_called_by_name():
    def in_order(state, time, total):
        return int(total >= 0 and time < 2)

    truth = evaluate(lambda wealth, time: not (wealth >= 0 and time < 2), "barberis").value
    answers = (
        in_order,
        lambda state, total, time: in_order(state, time, total),
        lambda total, time: in_order(0, time, total),
    )
    for answer in answers:
        assert train(lambda job, answer=answer: answer, "barberis").curve[-1][1] == approx(truth)
    for problem in ("barberis", machine()):
        with pytest.raises(CasinoError, match="a learner's function"):
            train(lambda job: lambda state: 0, problem)
    assert train(lambda job: tabulate(lambda state: "run", job.scenario), machine()).curve[-1][1] > 0


@pytest.mark.parametrize("kind", [np.array, list, lambda rows: np.array(rows, dtype=float)])
def test_an_array_with_two_readings_is_refused(kind):
    for table, game in (
        ([[0, 1], [1, 0]], two_by_two()),
        ([[0, 1], [0, 0]], two_by_two()),
        ([1, 1], two_by_two((1, 2))),
    ):
        with pytest.raises(CasinoError, match=r"may (hold|be).*, or .*pass a function"):
            evaluate(kind(table), game)
    assert evaluate(kind([[0, 1], [1, 0]]), two_by_two(horizon=4)).value == 22
    assert evaluate(kind([[0, 1]] * 4), two_by_two(horizon=4)).value == 22
    assert (
        evaluate(kind([0, 1]), two_by_two((1, 2))).value
        == evaluate(kind([1, 2]), two_by_two((1, 2))).value
        == 11
    )
    assert evaluate(ActionProbabilities(np.array([[0, 1], [1, 0]])), two_by_two()).value == 11


@pytest.mark.parametrize("cells", [("True", "False"), ("yes", ""), ("1.0", "0.0"), ("1", "1")])
def test_a_column_that_may_end_play_is_not_ignored(cells, here):
    rows = "state,action,next_state,probability,reward,{}\n0,go,0,0.5,1,{}\n0,go,0,0.5,2,{}\n"
    Path("game.csv").write_text(rows.format("end", *cells))
    with pytest.raises(CasinoError, match=r"'end' may say where play ends.*call it terminated"):
        read_game("game.csv", start=0, horizon=2)
    Path("game.csv").write_text(rows.format("terminated", *cells))
    mean = solve(read_game("game.csv", start=0, horizon=2, preferences="risk-neutral")).value
    assert mean == (1.5 if cells == ("1", "1") else 2.25)


def test_greedy_chooses_among_the_actions_that_a_state_has(here):
    table = {0: {0: [(1, 1, -6, True)], 1: [(1, 1, -2, True)]}, 1: {2: [(1, 1, 0, True)]}}
    game, q = (
        Game(table, start=0, horizon=1, preferences="risk-neutral"),
        np.array([[-6.0, -2, 0], [0, 0, 0]]),
    )
    Path("q.csv").write_text("state,action,q\n0,0,-6\n0,1,-2\n0,2,0\n")
    wrapped = gym.wrappers.TransformObservation(gym.make(GAME, game=game), lambda state: state, None)
    for policy in (
        Greedy(q),
        Greedy(dict(enumerate(q))),
        Greedy(lambda states: q[states]),
        read_policy("q.csv", game),
    ):
        assert evaluate(policy, game).value == evaluate(policy, game, env=wrapped).value == -2


def test_only_an_agent_in_the_env_may_choose_an_action_that_a_state_lacks():
    game = machine()
    for policy in (lambda state: "replace", {"new": "replace", "worn": "run"}, np.full((2, 2), 0.5)):
        with pytest.raises(CasinoError, match="state new: it chooses 'replace', and that state has only"):
            evaluate(policy, game)
    careful = evaluate(lambda state: "run" if state == "new" else "replace", game).value
    assert evaluate(lambda state: "replace", game, env=gym.make(GAME, game=game)).value == careful
    assert evaluate(ActionProbabilities(np.eye(2)[[1, 1]]), game).value == careful


def test_a_loaded_model_whose_record_hides_its_wrapper_is_refused(here):
    bare = gym.make(ENV, scenario="barberis", encoding="discrete")
    env = gym.wrappers.TransformObservation(bare, lambda state: 65 - state, None)
    model = PPO("MlpPolicy", env, **TINY).learn(64)
    model.save("model.zip")
    with pytest.raises(CasinoError, match="pass the env that it was trained on"):
        evaluate(PPO.load("model.zip"), "barberis")
    assert evaluate(PPO.load("model.zip"), env=env).value == approx(evaluate(model).value)


def test_a_table_that_would_be_cut_is_not_written(here):
    with pytest.raises(CasinoError, match="would cut this policy short"):
        write_policy(lambda wealth, peak: wealth < 0 and peak < 500, "cut.csv", "open-ended")
    assert not Path("cut.csv").exists()


@pytest.mark.parametrize(
    "text",
    [
        "My policy\n\nstate,run,replace\nnew,1,0\nworn,0.25,0.75\n",
        "state|run|replace\nnew|1|0\nworn|0.25|0.75\n",
        "| state | run | replace |\n|---|---|---|\n| new | 1 | |\n| worn | 0.25 | 0.75 |\n",
        "My policy, version 2\n1,0\n0.25,0.75\n",
        "1|0\n0,25|0,75\n",
        "run;replace\n1;0\n0,25;0,75\n",
    ],
)
def test_a_matrix_as_people_save_it(text, here):
    Path("matrix.csv").write_text(text)
    game = machine()
    assert evaluate(read_policy("matrix.csv", game)).value == evaluate([[1, 0], [0.25, 0.75]], game).value


@pytest.mark.parametrize(
    "key", [str, lambda s: str((*s[:2], bool(s[2]))), lambda s: "(np.int64({}), {}, {})".format(*s)]
)
@pytest.mark.slow(but=["str"])
def test_a_blackjack_q_table_in_json(key, here):
    game = Game.from_env("Blackjack-v1", "risk-neutral")
    q = {
        (hand, dealer, ace): [0.1, 17.05 - hand]
        for hand in range(32)
        for dealer in range(1, 11)
        for ace in (0, 1)
    }
    Path("q.json").write_text(json.dumps({key(state): row for state, row in q.items()}))
    expected = evaluate(lambda state: int(state[0] < 17), game).value
    assert evaluate(read_policy("q.json", game), game).value == approx(expected)


# Samples.


def test_an_interval_with_no_bounds_holds_for_a_rare_prize():
    truth = get_scenario("barberis").preferences.value({-1: 0.99, 99: 0.01})
    assert truth == approx(5.32, abs=0.005)
    for prizes in (0, 1, 3):
        sample = [-1] * (100 - prizes) + [99] * prizes
        assert estimate(sample, "barberis-2012").interval == (-np.inf, np.inf)
        low, high = estimate(sample, "barberis-2012", (-1, 99)).interval
        assert low < truth < high < np.inf
    assert estimate(sample, "cvar(0.5)").interval == (-np.inf, -1)


def test_the_casinos_own_rewards_are_not_valued_again(casino):
    def log(name, keys=(), **options):
        env = Monitor(gym.make(ENV, scenario="barberis", **options), name, info_keywords=keys)
        for episode in range(300):
            observation, over = env.reset(seed=episode)[0], False
            while not over:
                observation, _, over, _, _ = env.step(int(observation[0] >= 0))
        env.close()
        return f"value {name}.monitor.csv --preferences barberis-2012 --bounds -5 5 --json --samples"

    assert "valued twice" in casino(f"{log('default')} r", 2).err
    assert "valued twice" in casino(f"{log('keys', ('exit_wealth',))} r", 2).err
    raw = casino(f"{log('raw', reward='wealth')} r").json
    assert raw["value"] == casino(f"{log('both', ('exit_wealth',))} exit_wealth").json["value"]
    assert raw["interval"][0] < 0.298557 < raw["interval"][1]


def test_returns_that_drift_are_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(CasinoError, match="drift"):
        estimate(np.linspace(0, 1, 500) + rng.normal(size=500), "risk-neutral")


def test_returns_in_other_containers():
    masked = np.ma.array([1, 2, np.nan, 1e6, 3], mask=[0, 0, 1, 1, 0])
    for returns in (masked, pd.DataFrame({"r": [1, 2, 3]}), pd.Series([1, 2, 3]), np.array([[1], [2], [3]])):
        found = estimate(returns, "risk-neutral")
        assert (found.value, found.episodes) == (approx(2), 3)


def test_a_dict_is_a_distribution():
    law, tastes = {10: 0.5, -10: 0.5}, Preferences()
    assert tastes.value(law) == tastes.value(Lottery(law)) and tastes.certainty_equivalent(law) < 0
    assert tastes.gradient(law)(10) == tastes.gradient(Lottery(law))(10)
    with pytest.raises(CasinoError, match="is no distribution"):
        tastes.value([10, -10])


# The env.


@pytest.mark.parametrize("estimator", [None, "exits"])
def test_no_generator_with_the_same_seed_foresees_the_bets(estimator):
    settings = {"scenario": "open-ended", "reward": "wealth", "estimate": estimator, "safety_cap": 300}
    single, vector, sb3 = (
        CasinoEnv(**settings),
        CasinoVectorEnv(1, **settings),
        CasinoVecEnv(1, seed=0, **settings),
    )
    single.reset(seed=0), vector.reset(seed=0), sb3.reset()
    foreseen = np.random.default_rng(0).random(200) < 0.5
    for env in (single, vector, sb3):
        wins = np.ravel([env.step(np.array([1]))[1] for _ in range(200)]) > 0
        assert 70 < (wins == foreseen).sum() < 130


def test_a_class_plays_as_its_id_does():
    assert CasinoEnv().config == gym.make(ENV).unwrapped.config and "casino_env/Casino-v0" not in gym.registry
    assert CasinoEnv(practice=True).config == gym.make("casino_env/Practice-v0").unwrapped.config
    assert CasinoEnv(deadline=5000).config.estimate == "exits"


def returns_with_seeds(env, seeds):
    returns = []
    for seed in seeds:
        observation, over = env.reset(seed=seed)[0], False
        while not over:
            observation, reward, over, _, _ = env.step(int(observation[0] >= 0))
        returns.append(reward)
    return returns


def test_a_seed_for_each_episode_learns_as_one_seed_does():
    env = gym.make(ENV, scenario="barberis")
    first = returns_with_seeds(env, range(6000))
    assert np.mean(first[1000:]) == approx(0.299, abs=0.15)
    assert evaluate(average_policy(env)).value == approx(0.298557, abs=1e-6)
    assert returns_with_seeds(env, range(300)) == first[:300]
    one_seed = [7, *[None] * 300]
    env.reset()
    assert returns_with_seeds(env, one_seed) == returns_with_seeds(
        gym.make(ENV, scenario="barberis"), one_seed
    )


def test_a_seed_for_each_round_of_a_vector_env_learns_too():
    env, returns = gym.make_vec(ENV, 16, scenario="barberis"), []
    for seed in range(400):
        observations, is_over = env.reset(seed=seed)[0], np.zeros(16, dtype=bool)
        while not is_over.all():
            observations, rewards, ended, _, _ = env.step((observations[:, 0] >= 0).astype(int))
            returns += [*rewards[ended & ~is_over]]
            is_over |= ended
    assert np.mean(returns[1000:]) == approx(0.299, abs=0.15)


@pytest.mark.parametrize("make", [gym.make, lambda name: gym.make_vec(name, 2)])
def test_an_unknown_option_of_reset_is_refused(make):
    with pytest.raises(CasinoError, match="did you mean 'wealth'"):
        make(ENV).reset(options={"welth": 2})
    with pytest.raises(CasinoError, match="takes none"):
        make(GAME).reset(options={"state": 2})


def test_a_model_that_loses_is_told_why():
    def notes(gamma=0.99, stop=0.0, **options):
        model = PPO("MlpPolicy", gym.make(ENV, **options), gamma=gamma, **TINY).learn(64)
        model.policy.action_net.bias.data[0] = stop
        return " ".join(evaluate(model).notes)

    assert (
        "worse than staying out" in notes()
        and "practice=True" in notes()
        and "Pass gamma=1 to PPO" in notes()
    )
    assert "stays out" in notes(1, stop=20) and "gamma" not in notes(1)
    assert "model.learn(300_000)" in notes(1, practice=True)


# Stale runs.

LEARNER = """
import json, pathlib

def learner(job):
    floor = json.loads(pathlib.Path("settings.json").read_text())
    return lambda wealth: wealth < floor
"""


def test_runs_of_a_users_learner_are_reused_only_on_request(casino):
    Path("mine.py").write_text(LEARNER)
    Path("study.toml").write_text('agents = ["mine.py"]\nscenarios = ["barberis"]\nseeds = 1')

    def share(floor, flags=""):
        Path("settings.json").write_text(str(floor))
        return casino(f"sweep study.toml --jobs 1 --json {flags}").json["summary"][0]["share_mean"]

    first = share(-2)
    assert "--resume to reuse them, or --fresh" in casino("sweep study.toml", 2).err
    assert share(0, "--resume") == first != share(0, "--fresh") == approx(0.886, abs=1e-3)


def test_a_run_of_another_release_is_scored_anew(here):
    Path("study.toml").write_text(
        'agents = ["natural-gradient"]\nscenarios = ["barberis"]\nseeds = 1\nsteps = 300'
    )
    [right] = sweep("study.toml", jobs=1).comparisons[0].policies[-1:]
    [path] = Path("study-results").rglob("run.json")
    record = json.loads(path.read_text())
    path.write_text(
        json.dumps(record | {"value": 9.0, "versions": record["versions"] | {"casino-env": "1.4.0"}})
    )
    again = sweep("study.toml", jobs=1)
    assert again.comparisons[0].policies[-1].evaluation.value == approx(right.evaluation.value)
    assert "casino-env 1.4.0" in str(again) and "scored anew" in str(again)
