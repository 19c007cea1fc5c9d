"""Every decision of a user's learner is counted, wherever its env is stepped."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
from plain import ENV
from stable_baselines3 import PPO

from casino_env.sb3 import CasinoVecEnv
from policies.learners import train
from policies.learners.sb3 import RegretCallback


def usage(play):
    def learner(job):
        play(job.scenario)
        return lambda wealth: 1

    return train(learner, "barberis").settings


def three_steps(env):
    for _ in range(3):
        env.reset(), env.step(0)


def in_processes(scenario, context):
    envs = gym.make_vec(f"casino_env:{ENV}", 2, "async", {"context": context}, scenario=scenario)
    envs.reset(), envs.step([0, 0])
    envs.close()


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_steps_in_other_processes(context):
    assert usage(lambda scenario: in_processes(scenario, context)) == {"env_steps": 2, "model_based": False}


def test_processes_that_count_nothing_are_flagged():
    assert usage(lambda scenario: in_processes(scenario.name, "spawn"))["uncounted_processes"] == 2


def test_steps_of_unpickled_envs_and_in_other_threads():
    earlier = pickle.dumps(gym.make(ENV))

    def play(scenario):
        three_steps(pickle.loads(earlier))
        three_steps(pickle.loads(pickle.dumps(gym.make(ENV, scenario=scenario))))
        with ThreadPoolExecutor() as pool:
            pool.submit(lambda: three_steps(gym.make(ENV, scenario=scenario))).result()

    assert usage(play)["env_steps"] == 9


@pytest.mark.parametrize("mode", ["sync", "vector_entry_point"])
def test_a_step_that_only_restarts_is_not_counted(mode):
    def play(scenario):
        envs = gym.make_vec(ENV, 5, mode, scenario=scenario)
        envs.reset()
        for _ in range(4):
            envs.step(np.zeros(5, int))

    assert usage(play)["env_steps"] == 10


def test_logging_the_regret_is_no_use_of_the_model():
    def play(scenario):
        PPO("MlpPolicy", CasinoVecEnv(8, scenario=scenario), n_steps=8).learn(64, RegretCallback())

    assert usage(play) == {"env_steps": 64, "model_based": False}


def test_a_run_in_another_thread_is_no_uncounted_process():
    def meanwhile(scenario):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(usage, lambda other: None).result()

    assert "uncounted_processes" not in usage(meanwhile)
