"""Every decision in an env of a learner's job is counted, wherever that env is stepped."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

from policies import evaluate, solve
from policies.learners import train
from policies.learners.sb3 import RegretCallback

PROBLEMS = ["barberis", "slot-machine"]


def usage(play, problem="barberis"):
    def learner(job):
        play(job)
        return solution.policy

    solution = solve(problem)
    return train(learner, problem).settings


def three_steps(env):
    for _ in range(3):
        env.reset(), env.step(0)


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_steps_in_other_processes(context):
    def play(job):
        envs = gym.vector.AsyncVectorEnv([job.make_env] * 2, context=context)
        envs.reset(), envs.step([0, 0])
        envs.close()

    assert usage(play) == {"env_steps": 2, "model_based": False}


@pytest.mark.parametrize("problem", PROBLEMS)
def test_steps_of_unpickled_and_unwrapped_envs_and_in_other_threads(problem):
    def play(job):
        three_steps(pickle.loads(pickle.dumps(job.make_env())))
        three_steps(job.make_env().unwrapped)
        with ThreadPoolExecutor() as pool:
            pool.submit(lambda: three_steps(job.make_env())).result()

    assert usage(play, problem)["env_steps"] == 9


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize(("mode", "decisions"), [("NextStep", 10), ("SameStep", 20)])
@pytest.mark.slow(but=["NextStep-10-barberis", "SameStep-20-barberis"])
def test_a_step_that_only_restarts_is_not_counted(mode, decisions, problem):
    def play(job):
        envs = job.make_vector_env(5, autoreset_mode=mode)
        envs.reset()
        for _ in range(4):
            envs.step(np.zeros(5, int))

    assert usage(play, problem)["env_steps"] == decisions


@pytest.mark.parametrize("problem", PROBLEMS)
def test_logging_the_regret_is_no_use_of_the_model(problem):
    def play(job):
        PPO("MlpPolicy", job.make_sb3_env(8), n_steps=8).learn(64, RegretCallback())

    assert usage(play, problem) == {"env_steps": 64, "model_based": False}


@pytest.mark.parametrize(
    "play",
    [
        lambda job: solve(job.scenario),
        lambda job: evaluate(lambda wealth: 1, job.scenario),
        lambda job: train("natural-gradient", job.scenario, steps=1),
        lambda job: ThreadPoolExecutor(1).submit(job.declare_model_based).result(),
    ],
)
@pytest.mark.usefixtures("few_restarts")
def test_a_use_of_the_model_is_noticed(play):
    assert usage(play) == {"env_steps": 0, "model_based": True}
