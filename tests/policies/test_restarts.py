import numpy as np
import pytest
from plain import play_out
from pytest import approx
from scipy.special import expit

from casino_env import CasinoEnv, get_scenario
from experiments.benchmarks.waiting import random_casino
from policies import evaluate
from policies.baselines import recipes
from policies.learners import Job, restarts, train

ENDLESS = {"deadline": None}
NEUTRAL = {"preferences": "risk-neutral"}


def cpt(weighting, alphas, deltas, loss_aversion):
    names = ("weighting", "alpha_gain", "alpha_loss", "delta_gain", "delta_loss", "loss_aversion")
    return dict(zip(names, (weighting, *alphas, *deltas, loss_aversion), strict=True)) | ENDLESS


# Casinos in which a climb from the uniform policy ends in a local optimum, each with its true optimum.
TRAPS = {
    "never stop": (
        cpt("power", (0.54, 0.79), (0.68, 0.66), 1)
        | {"win_probability": 0.53, "max_win": 10, "max_loss": 12},
        0.754699,
    ),
    "cvar": (NEUTRAL | {"weighting": "cvar(0.24)", "win_probability": 0.68, "deadline": 15}, 1.319615),
    "rare first bet": (
        cpt("log-odds", (0.55, 0.77), (0.59, 0.89), 1.4) | {"max_win": 14, "max_loss": 11},
        0.154511,
    ),
    "wang": (NEUTRAL | {"weighting": "wang(-0.58)", "win_probability": 0.63}, 0.0724),
}


def share(agent, trap, steps, seed=0):
    settings, optimum = TRAPS[trap]
    scenario = get_scenario("barberis", **settings)
    return evaluate(train(agent, scenario, steps=steps, seed=seed).policy, scenario).value / optimum


@pytest.mark.parametrize(("trap", "seed"), [*((trap, 0) for trap in TRAPS), ("wang", 1), ("wang", 2)])
@pytest.mark.slow(but=["cvar-0"])
def test_natural_gradient_leaves_local_optima(trap, seed):
    assert share("natural-gradient", trap, 2_000_000, seed) > 0.97


@pytest.mark.parametrize("trap", ["never stop", "cvar"])
@pytest.mark.slow
def test_ppo_leaves_local_optima(trap):
    settings, optimum = TRAPS[trap]
    curve = train("ppo", get_scenario("barberis", **settings), steps=1_000_000).curve
    start, end = curve[0][1] / optimum, curve[-1][1] / optimum
    assert end > 0.9 and 1 - end < 0.7 * (1 - start)  # Training closes much of the gap that the start leaves.


@pytest.mark.slow
def test_ppo_starts_with_a_rare_first_bet_where_only_that_pays():
    scenario = random_casino(1147)  # Its optimum makes the first bet 2 times in 11.
    assert evaluate(train("ppo", scenario, steps=1_000_000).policy, scenario).share > 0.8


@pytest.mark.parametrize("casino", [1147, 3037], ids=["deadline", "table limits"])
@pytest.mark.slow(but=["deadline"])
def test_the_start_makes_the_first_bet_as_rarely_as_it_was_rated(casino):
    scenario = random_casino(casino)  # With a sure first bet, the best threshold rule loses value in both.
    model = recipes.ppo(Job(scenario, "cpt-dense", "wealth", 2_000_000, 0)).model
    recipes.start_from_samples(model, CasinoEnv(scenario, reward="wealth"), 2_000_000, seed=0)
    assert evaluate(model, scenario).exit_law[0] == approx(0.9, abs=0.02)


@pytest.mark.slow
def test_natural_gradient_stays_out_where_no_bet_pays():
    scenario = get_scenario("barberis", **NEUTRAL, win_probability=0.4)
    assert evaluate(train("natural-gradient", scenario, steps=10_000).policy, scenario).value == 0


def test_episodes_that_never_stop_show_where_any_policy_would_leave():
    env = CasinoEnv("peak-end", reward="wealth", max_win=3, max_loss=2, win_probability=0.6)
    objective, logits = env.config.objective, np.array([0, 1.0, -2.0, -0.5, 0.3, 0])
    masses = restarts._Paths(env, 60_000, seed=0).masses(logits, objective).mean(axis=0)
    exits, peaks, _ = play_out(lambda wealth, time, peak: expit(logits[wealth + 2]), env.scenario.rules)
    expected = [*(exits[wealth] for wealth in range(-2, 4)), *(peaks[peak] for peak in range(4))]
    assert masses == approx(expected, abs=0.01)


def test_no_start_is_chosen_where_no_rule_beats_staying_out():
    env = CasinoEnv("barberis", reward="wealth", **NEUTRAL, win_probability=0.3)
    assert restarts.sampled_start(env, 5000, seed=0, logit=6) is None


@pytest.mark.parametrize("budget", [1, 8192, 16_384, 10**6, 10**9])
def test_sampling_leaves_at_least_half_of_the_budget(budget):
    steps = restarts.steps_to_sample(budget, 8192)
    assert steps % 8192 == 0 and steps <= min(budget / 2, restarts.MOST_SAMPLED_STEPS)
