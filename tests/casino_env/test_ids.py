"""Every env id passes both libraries' checks."""

import dataclasses
import inspect
import itertools
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from plain import ENV, PRACTICE
from stable_baselines3.common import env_checker

from casino_env import (
    SCENARIOS,
    CasinoEnv,
    CasinoVectorEnv,
)
from casino_env.envs.config import EnvConfig, ScenarioSettings
from casino_env.walk.scenarios import SETTING_KEYS

ENCODINGS = ["raw", "scaled", "discrete"]


encodings = pytest.mark.parametrize("encoding", ENCODINGS)


def checked(env):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env, skip_render_check=True)
        env_checker.check_env(env)


@encodings
@pytest.mark.parametrize("name", [ENV, ENV, PRACTICE])
@pytest.mark.parametrize("scenario", ["table-limit", "house-edge", "open-ended"])
def test_both_checkers_pass(scenario, name, encoding):
    for reward, observation in itertools.product(
        ["cpt", "cpt-dense", "utility", "wealth"], ["wealth", "drawdown"]
    ):
        options = {"reward": reward, "observation": observation, "encoding": encoding, "safety_cap": 40}
        checked(gym.make(name, scenario=scenario, **options))


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_each_scenario_has_its_ids(scenario):
    for suffix, practice in (("-v0", False), ("Practice-v0", True)):
        checked(env := gym.make(f"casino_env/{scenario.title().replace('-', '')}{suffix}"))
        assert (env.unwrapped.scenario.name, bool(env.unwrapped.config.practice)) == (scenario, practice)


@pytest.mark.parametrize("action", [np.array([1]), np.array([[1]]), torch.tensor(1), torch.tensor([1])])
def test_actions_in_arrays_and_tensors(action):
    single, vector = gym.make(ENV), gym.make_vec(ENV, 1)
    single.reset(), vector.reset()
    assert abs(single.step(action)[0][0]) == abs(vector.step(action)[0][0, 0]) == 1


@pytest.mark.parametrize("name", [ENV, PRACTICE])
def test_the_coins_cannot_be_foreseen(name):
    env, rng, foreseen = gym.make(name, scenario="open-ended", reward="wealth"), np.random.default_rng(3), 0
    env.reset(seed=3, options={"wealth": 0})
    for _ in range(400):
        foreseen += (env.step(1)[1] > 0) == (rng.random() < 0.5)
    assert 150 < foreseen < 250


@pytest.mark.parametrize("kind", [CasinoEnv, CasinoVectorEnv])
def test_help_names_every_argument(kind):
    named = {*inspect.signature(kind).parameters} - {"settings"}
    assert {*ScenarioSettings.__annotations__} == {*SETTING_KEYS}
    assert {field.name for field in dataclasses.fields(EnvConfig)} - {"meter"} <= named
    assert all(f"    {name}: " in kind.__doc__ for name in (*named, *SETTING_KEYS))
