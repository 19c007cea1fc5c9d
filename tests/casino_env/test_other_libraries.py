"""What other RL libraries ask of an env."""

import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence
from plain import ENV
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecMonitor

from casino_env import CasinoError, CasinoVectorEnv, PracticeOptions, Preferences, get_scenario
from casino_env.envs.single import CasinoEnv
from casino_env.sb3 import CasinoVecEnv


@pytest.mark.parametrize("make", [gym.make, gym.make_vec, lambda _, **options: CasinoVecEnv(**options)])
def test_an_unknown_argument_is_refused_in_pythons_words_with_a_suggestion(make):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        make(ENV, frameskip=1)
    with pytest.raises(CasinoError, match="did you mean 'encoding'"):
        make(ENV, encodng="raw")


def test_settings_in_one_dict():
    assert CasinoEnv({"scenario": "barberis", "deadline": 3}).scenario.rules.deadline == 3


def test_monitors_can_ask_for_the_exit_of_a_truncated_episode():
    options = {"scenario": "open-ended", "safety_cap": 1}
    env = Monitor(gym.make(ENV, **options), info_keywords=("exit_wealth",))
    lanes = VecMonitor(CasinoVecEnv(1, **options), info_keywords=("exit_wealth",))
    env.reset(), lanes.reset()
    for info in (env.step(1)[-1], lanes.step(np.ones(1, int))[-1][0]):
        assert math.isnan(info["episode"]["exit_wealth"]) and "exit_wealth" not in info


def test_same_step_restarts_look_as_gymnasiums_own():
    options = {"scenario": "barberis", "win_probability": 1 - 1e-12, "reward": "wealth"}
    ours = gym.make_vec(ENV, 2, autoreset_mode="SameStep", **options)
    theirs = gym.make_vec(ENV, 2, "sync", {"autoreset_mode": "SameStep"}, **options)
    assert ours.metadata["autoreset_mode"] == ours.autoreset_mode == gym.vector.AutoresetMode.SAME_STEP
    assert gym.make_vec(ENV, 2).metadata["autoreset_mode"] == gym.vector.AutoresetMode.NEXT_STEP
    ours.reset(seed=0), theirs.reset(seed=0)
    for step in range(12):
        actions = np.array([1, step % 3 > 0], int)
        assert data_equivalence(ours.step(actions), theirs.step(actions), exact=True)


def test_envs_share_no_metadata():
    gym.make(ENV).unwrapped.metadata["autoreset_mode"] = "anything"
    assert "autoreset_mode" not in gym.make(ENV).metadata


@pytest.mark.parametrize("name", ["Casino-v1", "Practice-v0"])
def test_minaris_seeds_and_options(name, recwarn):
    env = gym.make(f"casino_env/{name}")
    env.reset(seed=2**64 - 1, options={"minari_autoseed": False})
    for seed in range(2**63, 2**63 + 12):
        env.reset(seed=seed)
        env.step(0)
    assert not recwarn and env.unwrapped.reward_model.tally.long_counts().sum() == 12


@pytest.mark.parametrize(
    "arguments",
    [
        {"scenario": get_scenario("house-edge", weighting=("tk", "prelec"))},
        {"preferences": Preferences(loss_aversion=1.1)},
        {"practice": PracticeOptions(clipping=False)},
    ],
)
def test_a_spec_survives_json(arguments):
    env = gym.make("casino_env/Casino-v1", **arguments)
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.config == env.unwrapped.config


def test_the_vector_env_takes_a_dict_and_a_list_of_seeds():
    envs = CasinoVectorEnv({"num_envs": 64, "scenario": "barberis", "deadline": 3})
    assert (envs.num_envs, envs.scenario.rules.deadline) == (64, 3)
    plays = []
    for first in (0, 0, 1):
        envs.reset(seed=list(range(first, first + 64)))
        plays.append(envs.step(np.ones(64, int))[0].tolist())
    assert plays[0] == plays[1] != plays[2]
    with pytest.raises(ValueError, match="2 seeds for 64 envs"):
        envs.reset(seed=[1, 2])
