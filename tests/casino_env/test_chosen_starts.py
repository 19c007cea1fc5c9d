"""Episodes that start where the user says."""

import gymnasium as gym
import numpy as np
import pytest
from plain import ENV, PRACTICE
from pytest import approx

from casino_env import CasinoError
from casino_env.sb3 import CasinoVecEnv


def test_a_chosen_start_in_every_interface():
    start, options = (
        {"wealth": -3, "time": 7, "peak": 2},
        {"scenario": "house-edge", "observation": "drawdown"},
    )
    single, vector, sb3 = (
        gym.make(ENV, **options),
        gym.make_vec(ENV, 2, **options),
        CasinoVecEnv(2, **options),
    )
    sb3.set_options([start, {}])
    assert single.reset(options=start)[0].tolist() == [-3, 7, 2]
    assert single.reset(options={"wealth": -3})[0].tolist() == [-3, 3, 0]
    assert vector.reset(options={"wealth": [1, -2]})[0].tolist() == [[1, 1, 1], [-2, 2, 0]]
    assert sb3.reset().tolist() == [[-3, 7, 2], [0, 0, 0]]
    assert not sb3.reset().any()
    with pytest.raises(CasinoError, match="unknown option 'welth'"):
        single.reset(options={"welth": 1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wealth": 1, "time": 2}, "no run of"),
        ({"wealth": 2, "peak": 1}, "no run of"),
        ({"wealth": -1, "time": 3, "peak": 2}, "no run of"),
        ({"wealth": 1, "time": 5}, "ends play there"),
        ({"wealth": 9}, "ends play before"),
        ({"wealth": 0.5}, "whole number"),
        ({"time": "2"}, "whole number"),
        ({"wealth": [0, 1]}, "2 starting states for 1 envs"),
    ],
)
def test_an_impossible_start_is_refused(options, message):
    with pytest.raises(CasinoError, match=message):
        gym.make(ENV, scenario="barberis").reset(options=options)


@pytest.mark.parametrize("name", [ENV, ENV, PRACTICE])
def test_chosen_starts_never_move_the_reward(name):
    single, vector = gym.make(name, reward="cpt"), gym.make_vec(name, 64, reward="cpt")
    for _ in range(200):
        single.reset(options={"wealth": 7}), vector.reset(options={"wealth": 7})
        assert single.step(0)[1] == vector.step(np.zeros(64, int))[1][0] == approx(7**0.6)


def test_max_episode_steps_counts_from_the_start():
    env = gym.make_vec(ENV, 2, scenario="long-night", max_episode_steps=2)
    env.reset(options={"wealth": [0, 5]})
    assert [env.step([1, 1])[3].tolist() for _ in range(2)] == [[False] * 2, [True] * 2]
