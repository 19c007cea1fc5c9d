"""Each training aid does its job, and does not when it is switched off."""

import copy
import dataclasses
import inspect
import pickle

import gymnasium as gym
import numpy as np
import pytest
from plain import (
    ENV,
    PRACTICE,
    play,
    weight,
)
from pytest import approx
from stable_baselines3 import PPO

from casino_env import CasinoError, PracticeOptions
from casino_env.sb3 import CasinoVecEnv
from policies import average_policy, evaluate

on_and_off = pytest.mark.parametrize("on", [True, False])
SWITCHES = [field.name for field in dataclasses.fields(PracticeOptions)]


def practice(switches, num_envs=1024, **arguments):
    return gym.make_vec(PRACTICE, num_envs, encoding="raw", practice=PracticeOptions(**switches), **arguments)


def bet_rewards(env, wealth):
    """What a bet pays at each wealth. Such chosen starts do not change the reward."""
    env.reset(options={"wealth": np.resize(wealth, env.num_envs)})
    return env.step(np.ones(env.num_envs, int))[1][: len(wealth)]


def payoffs(env, wealth):
    """φ at each wealth, from the reward `cpt`."""
    env.reset(options={"wealth": np.resize([0, *wealth], env.num_envs)})
    rewards = env.step(np.zeros(env.num_envs, int))[1]
    return rewards[1 : len(wealth) + 1] - rewards[0]


@on_and_off
def test_exploring_starts(on):
    away = practice({"exploring_starts": on}).reset(seed=0)[0].any(axis=1).mean()
    assert away == (approx(0.5, abs=0.047) if on else 0)


@pytest.mark.parametrize("exploring", [True, False])
@on_and_off
def test_the_delayed_first_bet(on, exploring):
    env = practice({"delayed_first_bet": on, "exploring_starts": exploring}, scenario="barberis")
    time = env.reset(seed=0)[0][:, 1]
    assert (time == 0).any() != on
    assert (time > 1).any() == exploring


@on_and_off
def test_the_assumed_entry_is_rare_while_the_first_bet_is_delayed(on):
    env = practice(
        {"assumed_entry": on, "clipping": False}, scenario="barberis", loss_aversion=9, reward="cpt"
    )
    play(env, 100, lambda wealth, time: wealth != 0)
    # Whoever is at 1 stops there, so only exits after the first bet count: P(S ≥ 1) is half of the entry.
    tail = (0.02 if on else 1) / 2
    slope = (weight("tk", 0.5, tail + 1e-7) - weight("tk", 0.5, tail - 1e-7)) / 2e-7
    assert payoffs(env, [1])[0] == approx(slope, rel=1e-3)


@on_and_off
def test_the_assumed_entry_lifts_an_agent_that_hardly_enters(on):
    def slope_at(entry):
        env = practice({"assumed_entry": on, "delayed_first_bet": False}, 4096, reward="cpt", **rules)
        play(env, 150, lambda wealth, time: np.where(time == 0, 1 - entry, (wealth < 0) | (wealth > 2)))
        return payoffs(env, [1])[0]

    # Under this S-shaped weighting, a rare gain counts for nothing, so entering pays only if it is frequent.
    rules = {"scenario": "barberis", "weighting": "power(2); power(1)", "win_probability": 0.8}
    assert (slope_at(0.1) == approx(slope_at(0.2), rel=0.05)) == on


@on_and_off
def test_clipping(on):
    env = practice({"clipping": on}, reward="cpt", delta_gain=0.3)
    play(env, 200, lambda wealth: np.where(wealth < 0, 1, 0.6 * (wealth > 0)))
    payoff = payoffs(env, range(-1, 20))
    bends = np.diff(payoff[1:], 2) / (payoff[2] - payoff[0])
    assert np.abs(bends).max() == approx(30) if on else np.abs(bends).max() > 100


@on_and_off
def test_the_cvar_warm_up(on):
    settings = {"preferences": "risk-neutral", "weighting": "cvar(0.3)", "reward": "cpt"}
    play(env := practice({"cvar_warm_up": on}, 64, **settings), 100, lambda wealth: wealth != 0)
    # CVaR itself gives a gain no weight here. After 5% of the warm-up, most of its plain value is left.
    assert payoffs(env, [10])[0] == (approx(9.5, abs=0.3) if on else 0)


@on_and_off
def test_pooled_tails(on):
    env = practice({"pooled_tails": on}, scenario="open-ended", safety_cap=400)
    play(env, 300, lambda wealth: np.where(wealth < 0, 1, 0.25 / (1 + wealth**2)))
    rewards = bet_rewards(env, range(100, 150))
    is_smooth = np.abs(np.diff(rewards)).max() < 0.1 * np.abs(rewards).max()
    assert is_smooth == on


def test_all_aids_are_on_by_default_and_without_them_it_is_v1():
    assert PracticeOptions() == gym.make(PRACTICE).unwrapped.config.practice
    bare = PracticeOptions(**dict.fromkeys(SWITCHES, False) | {"pooled_tails": True})
    for scenario in ("barberis", "open-ended"):
        real = {"scenario": scenario, "reward": "cpt", "encoding": "raw"}
        envs = [gym.make_vec(ENV, 64, practice=options, **real) for options in (bare, False)]
        assert play(envs[0], 200) == play(envs[1], 200)
    assert all(f"{name}:" in inspect.getdoc(PracticeOptions) for name in SWITCHES)
    with pytest.raises(CasinoError, match="clipping is 'no'; use True or False"):
        PracticeOptions(clipping="no")


@pytest.mark.parametrize(("loss_aversion", "soon"), [(1.5, True), (9, False)])
def test_the_door_waits_until_entering_is_worthwhile_or_hopeless(loss_aversion, soon):
    def door_share(steps):
        play(env, steps, lambda wealth, time: wealth < 0)
        return (~env.reset()[0].any(axis=1)).mean()

    env = gym.make_vec(PRACTICE, 1024, scenario="barberis", loss_aversion=loss_aversion, encoding="raw")
    assert door_share(0) == 0
    assert door_share(40) == approx(0.5 * soon, abs=0.047)  # Three standard errors.
    assert door_share(600) == approx(0.5, abs=0.047)


@on_and_off
def test_a_short_memory_soon_turns_the_reward_against_never_leaving_ahead(on):
    def pay_for_a_bet_after(steps, chance_when_ahead):
        wealth = env.reset()[0][0]
        for draw in rng.random(steps):
            chance = chance_when_ahead if wealth > 0 else wealth < 0
            [wealth], _, over, *_ = env.step(int(draw >= chance))
            if over:
                wealth = env.reset()[0][0]
        env.reset(options={"wealth": 4})
        return env.step(1)[1]

    env, rng = (
        gym.make(PRACTICE, encoding="raw", practice=PracticeOptions(short_memory=on)),
        np.random.default_rng(0),
    )
    env.reset(seed=0)
    assert pay_for_a_bet_after(30_000, 0.3) > 0
    assert (pay_for_a_bet_after(3000, 0) < 0) == on


def test_practice_never_calls_the_solver_and_its_copy_goes_on_identically():
    play(env := gym.make_vec(PRACTICE, 64, scenario="barberis"), 50)
    assert b"policies" not in pickle.dumps(env)
    twin, actions = copy.deepcopy(env), np.random.default_rng(0).integers(2, size=(40, 64))
    np.testing.assert_equal([env.step(row) for row in actions], [twin.step(row) for row in actions])


@pytest.mark.slow
def test_stock_ppo_learns_in_practice():
    env = CasinoVecEnv(256, scenario="barberis", practice=True, encoding="scaled", reward="cpt-dense")
    model = PPO(
        "MlpPolicy", env, gamma=1, n_steps=16, batch_size=1024, n_epochs=2, learning_rate=1e-3, seed=0
    )
    assert evaluate(model.learn(250_000)).share > 0.9
    assert evaluate(average_policy(env), env=env).share > 0.9
