import gymnasium as gym
import numpy as np
import pytest
from plain import ENV, cpt, ended, play_out, random_tastes
from pytest import approx

from casino_env import get_scenario
from casino_env.envs.config import EnvConfig
from casino_env.envs.rewards import Estimate, expanded_tables


def stop(wealth, time=0, peak=0):
    return 0.1 + 0.5 * (wealth < 0) + 0.05 * (wealth % 3)


@pytest.mark.parametrize("reward", ["cpt", "cpt-dense"])
@pytest.mark.parametrize(
    ("name", "rules"), [("house-edge", {}), ("table-limit", {"max_win": 4, "max_loss": 3})]
)
def test_the_mean_return_tends_to_the_cpt_value(name, rules, reward):
    scenario = get_scenario(name, **rules)
    env, rng = gym.make_vec(ENV, 4096, scenario=scenario, reward=reward), np.random.default_rng(1)
    observations, total, episodes = env.reset(seed=0)[0], 0.0, 0
    for step in range(1500):
        observations, rewards, terminated, *_ = env.step(rng.random(4096) >= stop(observations[:, 0]))
        if step >= 100:
            total, episodes = total + rewards.sum(), episodes + terminated.sum()
    law, tastes = play_out(stop, scenario.rules)[0], scenario.preferences
    assert total / episodes == approx(cpt(tastes, law), abs=0.004)
    assert abs(sum(mass * tastes.sure_value(k) for k, mass in law.items()) - cpt(tastes, law)) > 0.015


@pytest.mark.parametrize("reward", ["cpt", "cpt-dense"])
@pytest.mark.parametrize("seed", range(6))
def test_the_expected_reward_has_the_value_and_the_gradient_of_cpt(seed, reward):
    scenario = get_scenario("house-edge", deadline=6, max_loss=4, **random_tastes(seed))
    rules, config, rng = scenario.rules, EnvConfig(scenario, reward), np.random.default_rng(seed)
    table, direction = rng.uniform(0.1, 0.6, (7, 13)), rng.normal(size=(7, 13))

    def law(nudge):
        return play_out(lambda x, t, peak: table[t, x] + nudge * direction[t, x], rules)[0]

    masses, p = np.array([law(0)[k] for k in range(config.low, config.high + 1)]), rules.win_probability
    payout = expanded_tables(config, Estimate(masses, masses, 1e-12), lambda payoff: payoff)

    def expected_return(nudge, x=0, t=0):
        leaving = payout.per_exit[x - config.low]
        if ended(rules, x, t):
            return leaving
        onward = p * expected_return(nudge, x + 1, t + 1) + (1 - p) * expected_return(nudge, x - 1, t + 1)
        chance = table[t, x] + nudge * direction[t, x]
        return chance * leaving + (1 - chance) * (payout.per_bet[x - config.low] + onward)

    assert expected_return(0) == approx(cpt(scenario.preferences, law(0)), abs=1e-12)
    difference = cpt(scenario.preferences, law(1e-6)) - cpt(scenario.preferences, law(-1e-6))
    assert expected_return(1e-6) - expected_return(-1e-6) == approx(difference, rel=1e-6)


def exits(env, count, seed):
    env.reset(seed=seed)
    for _ in range(count):
        while not (step := env.step(1))[2]:
            pass
        yield step[1], float(env.unwrapped.scenario.preferences.sure_value(step[4]["exit_wealth"]))
        env.reset()


def test_a_seeded_reset_clears_the_history():
    env = gym.make(ENV, scenario="barberis")
    first = list(exits(env, 100, seed=0))
    assert first[0][0] == first[0][1]
    assert first[-1][0] != approx(first[-1][1])
    assert list(exits(env, 100, seed=0)) == first


def test_with_no_weighting_the_cpt_reward_is_the_utility():
    paid, utilities = zip(
        *exits(gym.make(ENV, scenario="barberis", delta_gain=1, delta_loss=1), 200, 0), strict=True
    )
    assert paid == approx(utilities, abs=1e-12)


def test_the_estimate_follows_a_change_of_policy():
    env = gym.make_vec(ENV, 1024, scenario="barberis", estimate="exits", reward_memory=2000)
    env.reset(seed=0)
    for action in [1] * 120 + [0] * 100:
        env.step(np.full(1024, action))
    assert sum(env.step(np.zeros(1024, int))[1] for _ in range(2)) == approx(0, abs=1e-5)
