"""The rewards of a gambler who also values her peak."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from plain import ENV, PRACTICE, cpt, ended, play, play_out, random_tastes, some_policy
from pytest import approx

from casino_env import CasinoError, get_scenario
from casino_env.envs.config import EnvConfig
from casino_env.envs.rewards import Estimate, expanded_tables
from casino_env.sb3 import CasinoVecEnv
from casino_env.walk.grid import Grid


def worth(scenario, stop):
    law, peaks, _ = play_out(stop, scenario.rules)
    return cpt(scenario.preferences, law) + scenario.preferences.peak_weight * cpt(
        scenario.preferences, peaks
    )


@pytest.mark.parametrize("reward", ["cpt", "cpt-dense"])
@pytest.mark.parametrize("seed", range(6))
def test_the_expected_reward_has_the_value_and_its_gradient(seed, reward):
    scenario = get_scenario("house-edge", deadline=6, max_loss=4, peak_weight=0.7, **random_tastes(seed))
    rules, config, rng = scenario.rules, EnvConfig(scenario, reward), np.random.default_rng(seed)
    table, direction = rng.uniform(0.1, 0.6, (7, 13, 7)), rng.normal(size=(7, 13, 7))

    def policy(nudge):
        return lambda x, t, peak: table[t, x, peak] + nudge * direction[t, x, peak]

    law, peaks, _ = play_out(policy(0), rules)
    masses = np.array([law[k] for k in range(-4, 7)] + [peaks[n] for n in range(7)])
    pay, p = (
        expanded_tables(config, Estimate(masses, masses, 1e-12), lambda payoff: payoff),
        rules.win_probability,
    )

    def expected_return(stop, x=0, t=0, peak=0):
        leaving = pay.per_exit[x + 4] + pay.per_exit_by_peak[peak]
        if ended(rules, x, t):
            return leaving
        won, lost = (
            expected_return(stop, x + 1, t + 1, max(peak, x + 1)),
            expected_return(stop, x - 1, t + 1, peak),
        )
        betting = pay.per_bet[x + 4] + (x == peak) * pay.per_bet_at_peak[peak] + p * won + (1 - p) * lost
        return stop(x, t, peak) * leaving + (1 - stop(x, t, peak)) * betting

    assert expected_return(policy(0)) == approx(worth(scenario, policy(0)), abs=1e-12)
    difference = worth(scenario, policy(1e-6)) - worth(scenario, policy(-1e-6))
    assert expected_return(policy(1e-6)) - expected_return(policy(-1e-6)) == approx(difference, rel=1e-6)


@pytest.mark.parametrize("deadline", [None, 5])
def test_advantages_are_the_gradient_of_the_value(deadline):
    scenario = get_scenario("peak-end", deadline=deadline, max_win=3, max_loss=2, win_probability=0.45)
    grid, objective = Grid(scenario.rules), EnvConfig(scenario).objective
    rng, free = np.random.default_rng(0), grid.free_by_peak()
    stop, direction = np.where(free, rng.uniform(0.2, 0.6, free.shape), 1), free * rng.normal(size=free.shape)
    payoff = objective.expansion(grid.masses(stop, objective), 1e-30)[1]
    slope = -(grid.arrivals(stop) * grid.advantages(stop, payoff) * direction).sum()
    values = [objective.value(grid.masses(stop + nudge * direction, objective)) for nudge in (1e-6, -1e-6)]
    assert (values[0] - values[1]) / 2e-6 == approx(slope, rel=1e-6)


@pytest.mark.parametrize(("name", "observation"), [(ENV, "drawdown"), (ENV, "drawdown"), (ENV, "wealth")])
@pytest.mark.parametrize("reward", ["cpt", "cpt-dense"])
@pytest.mark.slow(but=["cpt-casino_env/Casino-v1-drawdown1", "cpt-casino_env/Casino-v1-wealth"])
def test_the_mean_return_is_the_value(name, observation, reward):
    scenario = get_scenario("peak-end", max_win=4, max_loss=3)
    env = gym.make_vec(name, 4096, scenario=scenario, reward=reward, observation=observation)
    total, exits = np.subtract(
        play(env, 1100, seed=1), play(env, 100, seed=1)
    )  # The estimate must settle first.
    stop = some_policy if observation == "drawdown" else lambda wealth, time, peak: some_policy(wealth)
    assert total / exits == approx(worth(scenario, stop), abs=0.004)


@pytest.mark.parametrize("name", [ENV, ENV, PRACTICE])
@pytest.mark.parametrize("reward", ["cpt", "cpt-dense", "utility", "wealth"])
def test_all_interfaces_pay_alike_and_give_the_peak(name, reward):
    options = gym.spec(name).kwargs | {"scenario": "peak-end", "reward": reward, "encoding": "raw"}
    single, vector, sb3 = (
        gym.make(name, **options),
        gym.make_vec(name, 1, **options),
        CasinoVecEnv(1, **options),
    )
    tastes = get_scenario("peak-end").preferences
    for seed in range(8):
        start = {"wealth": 0}
        sb3.seed(seed), sb3.set_options([start])
        single.reset(seed=seed, options=start), vector.reset(seed=seed, options=start), sb3.reset()
        for env in (vector.unwrapped, single.unwrapped):
            env.np_random = np.random.default_rng(seed)
        path, over = [0], False
        while not over:
            action = int(len(path) < 8)
            twin = copy.deepcopy(single.np_random)  # In practice mode, sb3's restarts draw numbers too.
            [wealth], paid, over, _, info = single.step(action)
            _, [also], _, _, infos = vector.step([action])
            sb3.draw_from(twin)
            _, [too], _, [more] = sb3.step(np.array([action]))
            assert paid == approx(also, abs=1e-12) and paid == approx(too, abs=1e-6)
            path.append(wealth)
        assert info["peak"] == infos["peak"][0] == more["peak"] == max(path)
        if reward == "utility":
            assert paid == approx(cpt(tastes, {int(wealth): 1}) + 0.5 * int(max(path)) ** 0.6)


def test_without_a_peak_weight_the_info_is_as_it_was():
    env = gym.make(ENV, reward="wealth")
    env.reset()
    assert env.step(0)[-1] == {"exit_wealth": 0}


def test_the_transitions_include_the_peak():
    options = {"scenario": "peak-end", "reward": "utility", "encoding": "discrete"}
    with pytest.raises(CasinoError, match="needs observation='drawdown'"):
        gym.make(ENV, **options).unwrapped.P  # noqa: B018
    env = gym.make(PRACTICE, observation="drawdown", **options)
    state, rng = env.reset(seed=0)[0], np.random.default_rng(0)
    for action in (rng.random(2000) < 0.8).tolist():
        step = env.step(action)
        assert step[:3] in [outcome[1:] for outcome in env.unwrapped.P[state][action]]
        state = env.reset()[0] if step[2] else step[0]
