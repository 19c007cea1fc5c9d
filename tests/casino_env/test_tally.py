"""The tally, its reward, and the average policy."""

import gymnasium as gym
import numpy as np
import pytest
from plain import ENV, PRACTICE, cpt, distance, play, play_out, some_policy
from pytest import approx
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv

from casino_env import CasinoError, Distribution
from casino_env.sb3 import CasinoVecEnv
from policies import MarkovianCoin, average_policy, evaluate, solve


@pytest.mark.parametrize("name", [ENV, PRACTICE])
@pytest.mark.parametrize("rules", [{"scenario": "house-edge", "deadline": 6}, {"max_win": 4, "max_loss": 3}])
def test_the_tally_has_the_law_from_the_door_wherever_episodes_start(rules, name):
    play(env := gym.make_vec(name, 4096, **rules, observation="drawdown"), 800)
    law = play_out(some_policy, env.unwrapped.scenario.rules)[0]
    assert distance(evaluate(average_policy(env), env=env).exit_law, law) < 0.005


@pytest.mark.parametrize("reward", ["cpt", "cpt-dense"])
def test_the_mean_return_of_v1_is_the_cpt_value(reward):
    env = gym.make_vec(ENV, 4096, scenario="house-edge", reward=reward, observation="drawdown")
    total, exits = play(env, 1500)
    scenario = env.unwrapped.scenario
    assert total / exits == approx(
        cpt(scenario.preferences, play_out(some_policy, scenario.rules)[0]), abs=0.005
    )


@pytest.mark.filterwarnings("ignore:Evaluation environment")
def test_v1_is_near_the_value_long_before_v0():
    def mean_return(estimate):
        env = CasinoVecEnv(1024, scenario="barberis", estimate=estimate, seed=0)
        return evaluate_policy(solve("barberis", seed=0).policy, env, 10_240)[0]

    assert abs(mean_return("tally") - 0.337) < 0.08 < 1 < mean_return("exits") - 0.337


def test_plans_without_coins_average_into_the_markovian_coin():
    envs, rng = [gym.make(ENV, reward="utility") for _ in range(2)], np.random.default_rng(0)
    for seed, env in enumerate(envs):
        env.reset(seed=seed)
        for target in rng.choice([1, 3], 12_000):
            wealth, over = env.reset()[0][0], False
            while not over:
                [wealth], _, over, *_ = env.step(int(-1 < wealth < target))
    coin = MarkovianCoin(Distribution({-1: 5 / 8, 1: 1 / 4, 3: 1 / 8}))
    assert average_policy(envs).stop_probability(range(-1, 4)) == approx(
        coin.stop_probability(range(-1, 4)), abs=0.012
    )


def test_envs_in_other_processes_are_averaged_too():
    env = make_vec_env(ENV, 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"})
    env.reset()
    env.step(np.array([0, 1]))
    assert average_policy(env).stop_probability(0) == 0.5
    env.close()


def test_what_cannot_be_tallied_or_averaged():
    with pytest.raises(CasinoError, match="tally of stops and bets holds 4,194,304"):
        gym.make(PRACTICE, scenario="barberis", deadline=5000)
    for env, message in (
        (gym.make(ENV, estimate="exits"), "keeps no tally"),
        (gym.make(ENV), "nothing has been played"),
    ):
        with pytest.raises(CasinoError, match=message):
            average_policy(env)
    with pytest.raises(CasinoError, match="differ"):
        average_policy([gym.make(ENV), gym.make(ENV, max_win=3)])
