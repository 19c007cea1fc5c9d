import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from plain import ENV
from pytest import approx
from stable_baselines3.common.vec_env import DummyVecEnv

from casino_env import SCENARIOS, CasinoError
from casino_env.sb3 import CasinoVecEnv


class Draws:
    """Stands in for a generator, so that two envs face the same coins."""

    def random(self, size=None):
        return self.values


@pytest.mark.parametrize("reward", ["cpt", "cpt-dense", "utility"])
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_one_lane_equals_the_single_env_step_by_step(scenario, reward):
    arguments = {"scenario": scenario, "reward": reward, "observation": "drawdown", "safety_cap": 9}
    single, vector, rng = (
        gym.make(ENV, **arguments),
        gym.make_vec(ENV, 1, **arguments),
        np.random.default_rng(0),
    )
    single.reset(seed=0), vector.reset(seed=0)
    single.np_random, vector.np_random, over = Draws(), Draws(), False
    for draw, action in zip(rng.random(3000), (rng.random(3000) < 0.85).astype(int), strict=True):
        single.np_random.values, vector.np_random.values = draw, np.array([draw])
        expected = (single.reset()[0], 0, False, False, {}) if over else single.step(action)
        observations, rewards, terminated, truncated, info = vector.step([action])
        assert observations[0].tolist() == expected[0].tolist()
        assert (rewards[0], terminated[0], truncated[0]) == expected[1:4]
        given = [key for key in info if not key.startswith("_") and info[f"_{key}"][0]]
        assert {key: info[key][0] for key in given} == expected[4]
        over = expected[2] or expected[3]


@pytest.mark.parametrize("rules", [{"scenario": "house-edge", "max_win": 2}, {"scenario": "open-ended"}])
def test_our_vec_env_equals_a_dummy_vec_env_step_by_step(rules):
    arguments = rules | {"reward": "utility", "observation": "drawdown", "safety_cap": 6}
    ours, dummy = CasinoVecEnv(16, **arguments), DummyVecEnv([lambda: gym.make(ENV, **arguments)] * 16)
    assert (ours.reset() == dummy.reset()).all()
    draws, rng = Draws(), np.random.default_rng(0)
    ours.draw_from(draws)
    for _ in range(200):
        draws.values, actions = rng.random(16), (rng.random(16) < 0.85).astype(int)
        for env, draw in zip(dummy.envs, draws.values, strict=True):
            env.np_random = Draws()
            env.np_random.values = draw
        (*got, infos), (*expected, dummy_infos) = ours.step(actions), dummy.step(actions)
        np.testing.assert_equal(got, expected)
        np.testing.assert_equal([{"TimeLimit.truncated": False} | info for info in infos], dummy_infos)


def test_make_vec_is_native_and_enforces_max_episode_steps():
    env = gym.make_vec(ENV, 8, max_episode_steps=3)
    assert type(env).__name__ == "CasinoVectorEnv"
    assert env.metadata["autoreset_mode"] == gym.vector.AutoresetMode.NEXT_STEP
    env.reset(seed=0)
    assert [env.step(np.ones(8, int))[3].all() for _ in range(4)] == [False, False, True, False]


def test_episode_statistics_see_each_exit_once():
    env = gym.wrappers.vector.RecordEpisodeStatistics(
        gym.make_vec(ENV, 4, scenario="barberis", reward="utility")
    )
    env.reset(seed=0)
    ends = [info for _ in range(12) if (info := env.step(np.ones(4, int))[4])["_exit_wealth"].any()]
    assert len(ends) == 2
    for info in ends:
        assert info["episode"]["l"].tolist() == [5] * 4
        assert info["episode"]["r"] == approx(
            SCENARIOS["barberis"].preferences.sure_value(info["exit_wealth"])
        )


def test_runs_with_neighbouring_seeds_share_no_lane():
    def paths(seed):
        env = CasinoVecEnv(8, seed=seed, scenario="open-ended")
        env.reset()
        return {tuple(path) for path in np.hstack([env.step(np.ones(8, int))[0] for _ in range(40)])}

    assert paths(0) == paths(0)
    assert len(paths(0) | paths(1)) == 16


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_identically(clone):
    env, actions = gym.make_vec(ENV, 64), np.random.default_rng(0).integers(2, size=(20, 64))
    env.reset(seed=0)
    for row in actions:
        env.step(row)
    twin = clone(env)
    np.testing.assert_equal([env.step(row) for row in actions], [twin.step(row) for row in actions])


@pytest.mark.parametrize("actions", [[0, 2], [-1, 1], [0.5, 1], [1], [[0, 1]]])
def test_bad_actions_are_refused(actions):
    env = gym.make_vec(ENV, 2)
    env.reset()
    with pytest.raises(CasinoError, match="action"):
        env.step(actions)


def test_a_step_cut_by_max_episode_steps_pays_the_same_in_every_interface():
    arguments = {"scenario": "barberis", "reward": "cpt-dense", "max_episode_steps": 1}
    single, vector, sb3 = (
        gym.make(ENV, **arguments),
        gym.make_vec(ENV, 1, **arguments),
        CasinoVecEnv(**arguments),
    )
    single.reset(), vector.reset(), sb3.reset()
    assert single.step(1)[1] == vector.step([1])[1][0] == sb3.step([1])[1][0] == (1 - 1.5) / 2
