import cloudpickle
import numpy as np
import pytest
from plain import BOUNDED, ENV, cpt
from pytest import approx
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from casino_env import CasinoError, get_scenario
from policies import evaluate, tabulate
from policies.learners import AGENTS, train, training
from policies.learners.catalog import CATALOG
from policies.learners.sb3 import Annealing, RegretCallback, settings, training_env

SHORT = {
    "ppo": 100_000,
    "a2c": 100_000,
    "dqn": 30_000,
    "natural-gradient": 5000,
    "spsa": 20_000,
    "averaged-q": 2_000_000,
    "stock-ppo": 30_000,
    "cpt-pg": 100_000,
    "qr-dqn": 30_000,
}


def share(agent, scenario, **options):
    return evaluate(train(agent, scenario, **options).policy, scenario).share


@pytest.mark.parametrize("scenario", BOUNDED)
@pytest.mark.slow(but=["table-limit"])
def test_natural_gradient_reaches_the_optimum(scenario):
    assert share("natural-gradient", scenario, steps=10**7, seed=7) > 0.995


@pytest.mark.parametrize("scenario", ["table-limit", "house-edge"])
@pytest.mark.slow
def test_natural_gradient_on_the_drawdown_observation(scenario):
    run = train("natural-gradient", scenario, steps=10**6, observation="drawdown")
    assert run.policy.columns[-1] == "peak"
    assert evaluate(run.policy, scenario).share > 0.99


@pytest.mark.parametrize(
    ("agent", "steps"), [("ppo", 500_000), ("a2c", 10**6), ("dqn", 10**6), ("spsa", 10**7), ("cpt-pg", 10**6)]
)
@pytest.mark.slow(but=["cpt-pg-1000000"])
def test_the_other_agents_learn(agent, steps, monkeypatch):
    monkeypatch.setattr("policies.baselines.recipes.start_from_samples", lambda *_: None)
    run = train(agent, "barberis", steps=steps)
    best_threshold_rule = evaluate(lambda wealth: wealth < 0, "barberis").value  # 89% of the optimum
    assert run.curve[0][1] <= 0 and run.curve[-1][1] > 1.015 * best_threshold_rule


@pytest.mark.slow
def test_averaged_greedy_plans_reach_an_optimum_that_no_greedy_plan_can():
    assert share("averaged-q", "table-limit", steps=6 * 10**7) > 0.95


@pytest.mark.slow
def test_natural_gradient_learns_the_papers_tail():
    policy = train("natural-gradient", "open-ended", steps=10**7).policy
    assert evaluate(policy, "open-ended").share > 0.99
    assert policy.stop_probability(10**6) * 10**12 == approx(2 / 9, rel=0.05)


def test_ppo_has_a_tail_that_extrapolates_and_a_saved_model_keeps_it(tmp_path):
    env = training_env("ppo", "open-ended")
    PPO(env=env, **settings("ppo", env)).learn(10_000).save(tmp_path / "model.zip")
    near, far = tabulate(PPO.load(tmp_path / "model.zip"), "open-ended").stop_probability([100, 10**6])
    assert far / near == approx(1e-8, rel=1e-3, abs=0)


def test_the_distorted_greedy_rule_is_the_cpt_value_of_the_quantiles():
    import torch

    from policies.baselines.qr_dqn import CHIPS

    model = train("qr-dqn", "barberis", steps=1).policy
    torch.nn.init.normal_(model.quantile_net.quantile_net[0].weight, std=CHIPS)
    states = np.float32([[wealth, time] for time in range(5) for wealth in range(-time, time + 1, 2)])
    exits = states[:, :1, None] + model.quantile_net(torch.tensor(states)).detach().numpy() / CHIPS
    tastes = get_scenario("barberis").preferences
    values = [[cpt(tastes, dict.fromkeys(law.tolist(), 1 / 32)) for law in state.T] for state in exits]
    assert model.predict(states, deterministic=True)[0].tolist() == np.argmax(values, axis=1).tolist()
    assert 0 < np.argmax(values, axis=1).mean() < 1


@pytest.mark.slow
def test_ppo_learns_from_a_reward_paid_at_the_exit():
    assert share("ppo", "table-limit", reward="cpt", steps=8 * 10**6) > 0.8


def test_the_utility_reward_leads_away_from_the_optimum():
    assert share("natural-gradient", "table-limit", reward="utility", steps=10**6) < -1


# The planner solves its own counted model.
@pytest.mark.parametrize("agent", [agent for agent in AGENTS if agent != "count-and-plan"])
@pytest.mark.usefixtures("few_restarts")
def test_no_learner_calls_the_solver(agent, monkeypatch):
    from policies.solvers import solve
    from policies.solvers.search import branch_and_bound as search

    def refuse(*arguments):
        raise LookupError("the solver was called")

    solve.optimum_of.cache_clear()
    monkeypatch.setattr(search.Search, "__init__", refuse)
    scenario = (
        get_scenario("barberis", alpha_gain=0.95, alpha_loss=0.95, loss_aversion=1.5, weighting="cvar(0.9)")
        if agent in ("cvar-pg", "qr-srm")
        else "barberis"
    )
    run = train(agent, scenario, steps=(steps := SHORT.get(agent, 4096)), observation="drawdown")
    assert run.curve[-1][0] == run.steps >= steps
    with pytest.raises(LookupError, match="the solver was called"):
        evaluate(run.policy, scenario, observation="drawdown")


@pytest.mark.parametrize("agent", [agent for agent in AGENTS if CATALOG[agent].maker])
@pytest.mark.slow(but=["dqn"])
def test_a_resumed_run_equals_an_unbroken_one(agent, tmp_path, monkeypatch):
    def interrupt(steps, value):
        if steps > 0.4 * SHORT[agent]:
            raise KeyboardInterrupt

    monkeypatch.setattr(training, "CHECKPOINT_SECONDS", 0)
    options, seen = {"steps": SHORT[agent], "seed": 3, "checkpoint": tmp_path / "state.npz"}, []
    with pytest.raises(KeyboardInterrupt):
        train(agent, "barberis", **options, progress=interrupt)
    with pytest.raises(CasinoError, match="trained with seed 3, not 4"):
        train(agent, "barberis", **options | {"seed": 4})
    resumed = train(agent, "barberis", **options, progress=lambda steps, value: seen.append(steps))
    unbroken = train(agent, "barberis", steps=SHORT[agent], seed=3)
    assert seen[0] > 0.4 * SHORT[agent]
    assert resumed.curve == unbroken.curve
    assert (tabulate(resumed.policy, "barberis").stop == tabulate(unbroken.policy, "barberis").stop).all()


def test_a_damaged_checkpoint_is_refused_and_kept(tmp_path):
    (path := tmp_path / "state.npz").write_text("notes")
    with pytest.raises(CasinoError, match="not a checkpoint"):
        train("spsa", checkpoint=path)
    assert path.read_text() == "notes"


def test_our_settings_in_a_users_script_end_with_no_aid_left_on():
    env, regret = training_env("ppo", "barberis", "cpt"), RegretCallback(every=50_000)
    model = PPO(env=env, seed=0, **settings("ppo", env))
    model.learn(200_000, [Annealing(), regret])
    assert (model.ent_coef, env.probability, model.gamma) == (0, 0, 1)
    assert regret.history[0][1].value < regret.history[-1][1].value == evaluate(model, "barberis").value


def test_forced_entry_changes_only_the_first_action():
    env = training_env("ppo", "barberis", "cpt")
    env.probability, _ = 1.0, env.reset()
    assert [env.step(np.zeros(1024, int))[2].mean() for _ in range(3)] == [0, 1, 0]


def test_the_callback_logs_in_a_stock_run(tmp_path):
    from stable_baselines3.common.logger import configure

    model = PPO("MlpPolicy", make_vec_env(ENV, env_kwargs={"scenario": "barberis"}), n_steps=64, n_epochs=1)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(128, RegretCallback())
    last = (tmp_path / "progress.csv").read_text().splitlines()
    logged = dict(zip(last[0].split(","), last[-1].split(","), strict=True))
    assert float(logged["cpt/regret"]) == approx(evaluate(model, "barberis").regret)


def test_a_learner_of_ones_own():
    def learner(job):
        for steps, chance in ((10, 0.5), (job.steps, 1.0)):
            yield steps, lambda wealth, chance=chance: chance

    run = train(learner, get_scenario("barberis"), steps=20)
    assert run.curve == ((10, evaluate(lambda wealth: 0.5, "barberis").value), (20, 0))


def test_the_policy_of_risk_ppo_can_be_pickled():
    policy = train("risk-ppo", "barberis", steps=256).policy
    assert cloudpickle.loads(cloudpickle.dumps(policy))(1, 1) == policy(1, 1)
