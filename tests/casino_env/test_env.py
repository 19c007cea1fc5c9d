import copy
import multiprocessing
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from plain import ENV
from pytest import approx
from stable_baselines3.common import env_checker
from stable_baselines3.common.env_util import make_vec_env

from casino_env import SCENARIOS, CasinoError


def episode(env, policy, seed=None):
    steps, observation = [], env.reset(seed=seed)[0]
    while not steps or not (steps[-1][2] or steps[-1][3]):
        steps.append(env.step(policy(observation)))
        observation = steps[-1][0]
    return steps


@pytest.mark.parametrize("observation", ["wealth", "drawdown"])
@pytest.mark.parametrize("reward", ["cpt", "cpt-dense", "utility"])
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_both_checkers_pass_without_warnings(scenario, reward, observation):
    env = gym.make(ENV, scenario=scenario, reward=reward, observation=observation)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env)
        env_checker.check_env(env)
    env.reset(options={})
    assert [type(part) for part in env.step(1)[1:]] == [float, bool, bool, dict]


def test_the_observation_is_wealth_then_time_then_peak():
    steps = episode(gym.make(ENV, scenario="long-night", observation="drawdown"), lambda _: 1, seed=3)
    wealth, time, peak = np.array([step[0] for step in steps]).T
    assert set(np.diff(wealth, prepend=0)) == {-1, 1}
    assert time.tolist() == list(range(1, 27))
    assert peak.tolist() == np.maximum.accumulate(np.maximum(wealth, 0)).tolist()
    assert steps[-1][2:] == (True, False, {"exit_wealth": wealth[-1]})


def test_table_limits_end_play_and_pay():
    env = gym.make(ENV, reward="utility", max_win=3, max_loss=2)
    ends = {episode(env, lambda _: 1, seed)[-1][1] for seed in range(20)}
    assert sorted(ends) == approx([-1.05 * 2**0.8, 3**0.6])


def test_the_win_probability_is_the_share_of_wins():
    env = gym.make(ENV, scenario="open-ended", deadline=20_000, win_probability=0.3)
    assert episode(env, lambda _: 1, seed=0)[-1][4]["exit_wealth"] / 20_000 == approx(-0.4, abs=0.02)


@pytest.mark.parametrize("reward", ["cpt", "cpt-dense", "utility"])
def test_the_safety_cap_truncates_and_pays_nothing(reward):
    steps = episode(gym.make(ENV, scenario="open-ended", reward=reward, safety_cap=7), lambda _: 1, seed=0)
    assert len(steps) == 7
    assert steps[-1][1:] == (0.0, False, True, {})


def test_a_stop_on_the_last_allowed_step_pays_once():
    env = gym.make(ENV, scenario="open-ended", reward="utility", safety_cap=2)
    env.reset(seed=0)
    wealth = env.step(1)[0][0]
    assert env.step(0)[1:4] == (1.0 if wealth > 0 else -1.05, True, False)


@pytest.mark.parametrize("action", [1, np.int64(1), np.array(1), True])
def test_actions_of_any_integer_type(action):
    env = gym.make(ENV)
    env.reset(seed=np.int64(0))
    assert abs(env.step(action)[0][0]) == 1


@pytest.mark.parametrize("action", [2, -1, 0.5, 1.0, "1", None, np.array([0, 1])])
def test_other_actions_are_refused(action):
    env = gym.make(ENV)
    env.reset()
    with pytest.raises(CasinoError, match="0 to stop or 1 to bet"):
        env.step(action)


def test_steps_outside_an_episode_are_refused():
    env = gym.make(ENV)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(1)
    episode(env, lambda _: 0)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenario": "barberi"}, "did you mean 'barberis'"),
        ({"reward": "dense"}, "unknown reward"),
        ({"dedline": 3}, "did you mean 'deadline'"),
        ({"deadline": 0}, "deadline is 0"),
        ({"max_loss": -5}, "max_loss is -5"),
        ({"win_probability": 1}, "win_probability is 1"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(CasinoError, match=message):
        gym.make(ENV, **arguments)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_made_mid_episode_goes_on_identically(clone):
    def go_on(env):
        first = [env.step(1)[1] for _ in range(3)]
        return first + [episode(env, lambda o: int(o[1] < 4))[-1][1] for _ in range(100)]

    env = gym.make(ENV, scenario="barberis", reward="cpt-dense")
    for seed in [0, *[None] * 50]:
        episode(env, lambda _: 1, seed)
    env.reset()
    env.step(1)
    twin = clone(env)
    assert go_on(env) == go_on(twin)


def test_the_id_with_its_module_works_in_a_spawned_process():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(gym.make, f"casino_env:{ENV}").result().spec.id == ENV


def test_rendering():
    text, picture = (gym.make(ENV, scenario="barberis", render_mode=mode) for mode in ("ansi", "rgb_array"))
    wealth = episode(text, lambda _: 1, seed=0)[-1][4]["exit_wealth"]
    assert f"bets 5 of 5, wealth {wealth:+d}" in text.render()
    picture.reset(seed=0)
    before = picture.render()
    picture.step(1)
    assert (before.shape, before.dtype) == ((320, 480, 3), np.uint8)
    assert (before != picture.render()).any()
    assert make_vec_env(ENV, 2).reset().shape == (2, 1)


def test_record_video(tmp_path):
    from moviepy import VideoFileClip

    env = gym.make(ENV, scenario="barberis", render_mode="rgb_array")
    with gym.wrappers.RecordVideo(env, str(tmp_path / "videos")) as env:
        episode(env, lambda _: 1, seed=0)
    with VideoFileClip(next(tmp_path.rglob("*.mp4"))) as clip:
        assert clip.duration == approx(6 / 4)


def test_a_wrapper_that_draws_from_the_envs_generator_shares_one_stream():
    env = gym.make(ENV, scenario="open-ended", reward="wealth")
    env.reset(seed=3)
    stream = copy.deepcopy(env.np_random)
    env.reset(seed=3)
    for step in range(200):
        assert (env.step(1)[1] > 0) == (stream.random() < 0.5)
        if step % 70 == 69:
            assert env.np_random.random() == stream.random()
