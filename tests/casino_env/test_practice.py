"""Encodings, starting states, the tally and practice play."""

import copy
import itertools
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from plain import ENV, backward_induction, cpt, distance, fits, play_out
from pytest import approx
from stable_baselines3 import PPO
from stable_baselines3.common import env_checker
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

from casino_env import SCENARIOS, CasinoError, Distribution, get_scenario
from casino_env.sb3 import CasinoVecEnv
from policies import AzemaYor, Greedy, MarkovianCoin, average_policy, evaluate, root_rule, solve

V1, PRACTICE = "casino_env/Casino-v1", "casino_env/Practice-v0"
ENCODINGS = ["raw", "scaled", "discrete"]
encodings = pytest.mark.parametrize("encoding", ENCODINGS)


def checked(env):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env, skip_render_check=True)
        env_checker.check_env(env)


@encodings
@pytest.mark.parametrize("name", [ENV, V1, PRACTICE])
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
        assert (env.unwrapped.scenario.name, env.unwrapped.game.practice) == (scenario, practice)


@encodings
@pytest.mark.parametrize(
    "rules", [{"scenario": "house-edge", "max_win": 3}, {"max_loss": 4}, {"deadline": 1}]
)
def test_all_interfaces_show_the_same_states_and_decode_them(rules, encoding):
    options = rules | {"observation": "drawdown", "reward": "wealth"}
    raw, env = gym.make(ENV, **options), gym.make(ENV, **options, encoding=encoding).unwrapped
    vector, sb3 = (
        gym.make_vec(ENV, 1, **options, encoding=encoding),
        CasinoVecEnv(1, **options, encoding=encoding),
    )
    for seed in range(20):
        sb3.seed(seed)
        raw.reset(seed=seed), env.reset(seed=seed), vector.reset(seed=seed), sb3.reset()
        over, total = False, 0
        while not over:
            plain, (shown, reward, over, _, info) = raw.step(1)[0], env.step(1)
            lanes, rewards = vector.step([1])[:2]
            restarted, paid, _, [more] = sb3.step(np.array([1]))
            assert shown in env.observation_space and reward == rewards[0] == paid[0]
            np.testing.assert_equal([lanes[0], more.get("terminal_observation", restarted[0])], [shown] * 2)
            assert list(env.decode(shown).values()) == plain.tolist()
            np.testing.assert_equal(env.encode(**env.decode(shown)), shown)
            total += reward
        assert total == info["exit_wealth"]


@encodings
@pytest.mark.parametrize(
    "rule", [MarkovianCoin, AzemaYor, lambda law, seed: root_rule(law, "barberis", seed)]
)
def test_the_reference_policies_play_in_every_encoding(rule, encoding):
    env = gym.make_vec(V1, 4000, scenario="barberis", encoding=encoding, observation="drawdown")
    policy = rule(Distribution({-1: 0.5, 0: 0.25, 2: 0.25}), 0)
    exact = evaluate(policy, env=env).exit_law
    player = policy.for_env(env) if encoding == "discrete" and rule in (MarkovianCoin, AzemaYor) else policy
    observations, state, exits = env.reset(seed=0)[0], None, np.full(4000, 99)
    for _ in range(6):
        actions, state = player.predict(observations, state)
        observations, _, terminated, _, info = env.step(actions)
        exits = np.where(terminated & (exits == 99), info["exit_wealth"], exits)
    wealth, counts = np.unique(exits, return_counts=True)
    assert fits(Distribution.from_arrays(wealth, counts / 4000), exact, 4000)


@pytest.mark.parametrize("encoding", ["scaled", "discrete"])
def test_a_loaded_model_is_read_in_its_own_encoding(encoding, here):
    env = CasinoVecEnv(4, scenario="barberis", encoding=encoding, practice=True)
    model = PPO("MlpPolicy", env, n_steps=16, seed=0).learn(64)
    model.save("model.zip")
    assert evaluate(PPO.load("model.zip"), "barberis").value == evaluate(model).value
    with pytest.raises(CasinoError, match="scenario that it was trained on"):
        evaluate(PPO.load("model.zip"), "table-limit")
    with pytest.raises(CasinoError, match="the env gives"):
        evaluate(PPO.load("model.zip"), env=CasinoVecEnv(scenario="barberis"))
    if encoding == "scaled":
        assert evaluate(PPO.load("model.zip"), "long-night").value == evaluate(model, "long-night").value
        PPO("MlpPolicy", VecNormalize(env), n_steps=16).learn(64).save("normalized.zip")
        with pytest.raises(CasinoError, match="statistics are missing"):
            evaluate(PPO.load("normalized.zip"), "barberis")


@pytest.mark.parametrize("observation", ["wealth", "drawdown"])
@pytest.mark.parametrize(
    "rules", [{"deadline": 7, "max_win": 3}, {"deadline": None, "max_win": 3, "max_loss": 4}]
)
def test_value_iteration_on_p_equals_backward_induction(rules, observation):
    scenario = get_scenario(
        "house-edge", **rules, alpha_loss=0.4, loss_aversion=1, delta_gain=1, delta_loss=1
    )
    env = gym.make(
        V1, scenario=scenario, reward="utility", encoding="discrete", observation=observation
    ).unwrapped
    q = np.zeros((env.observation_space.n, 2))
    for _ in range(200):
        best = q.max(axis=1)
        for state, action in np.ndindex(q.shape):
            q[state, action] = sum(p * (r + best[to] * (not over)) for p, to, r, over in env.P[state][action])
    value = backward_induction(lambda k: cpt(scenario.preferences, {k: 1}), scenario.rules)
    assert q[env.encode(0)].max() == approx(value) == evaluate(Greedy(q), env=env).value
    assert value > 0


def test_p_lists_every_step_that_the_env_takes():
    env = gym.make(
        PRACTICE, scenario="house-edge", reward="wealth", encoding="discrete", observation="drawdown"
    )
    state, rng = env.reset(seed=0)[0], np.random.default_rng(0)
    for action in (rng.random(2000) < 0.8).tolist():
        step = env.step(action)
        assert step[:3] in [outcome[1:] for outcome in env.unwrapped.P[state][action]]
        state = env.reset()[0] if step[2] else step[0]
    assert not hasattr(gym.make(V1, encoding="discrete").unwrapped, "P")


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
    with pytest.warns(UserWarning, match="ignores the option 'welth'"):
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
        ({"wealth": [0, 1]}, "2 starting states for 1 lanes"),
    ],
)
def test_an_impossible_start_is_refused(options, message):
    with pytest.raises(CasinoError, match=message):
        gym.make(V1, scenario="barberis").reset(options=options)


@pytest.mark.parametrize("name", [ENV, V1, PRACTICE])
def test_chosen_starts_never_move_the_reward(name):
    single, vector = gym.make(name, reward="cpt"), gym.make_vec(name, 64, reward="cpt")
    for _ in range(200):
        single.reset(options={"wealth": 7}), vector.reset(options={"wealth": 7})
        assert single.step(0)[1] == vector.step(np.zeros(64, int))[1][0] == approx(7**0.6)


def test_max_episode_steps_counts_from_the_start():
    env = gym.make_vec(ENV, 2, scenario="long-night", max_episode_steps=2)
    env.reset(options={"wealth": [0, 5]})
    assert [env.step([1, 1])[3].tolist() for _ in range(2)] == [[False] * 2, [True] * 2]


@pytest.mark.parametrize("action", [np.array([1]), np.array([[1]]), torch.tensor(1), torch.tensor([1])])
def test_actions_in_arrays_and_tensors(action):
    single, vector = gym.make(ENV), gym.make_vec(ENV, 1)
    single.reset(), vector.reset()
    assert abs(single.step(action)[0][0]) == abs(vector.step(action)[0][0, 0]) == 1


@pytest.mark.parametrize("name", [V1, PRACTICE])
def test_the_coins_cannot_be_foreseen(name):
    env, rng, foreseen = gym.make(name, scenario="open-ended", reward="wealth"), np.random.default_rng(3), 0
    env.reset(seed=3, options={"wealth": 0})
    for _ in range(400):
        foreseen += (env.step(1)[1] > 0) == (rng.random() < 0.5)
    assert 150 < foreseen < 250


def stop(wealth, time=0, peak=0):
    return 0.1 + 0.5 * (wealth < 0) + 0.05 * (wealth % 3) + 0.2 * (peak - wealth == 1)


def play(env, steps, policy=stop):
    """Returns the sum of the rewards and the number of exits."""
    observations, rng, total, exits = env.reset(seed=0)[0], np.random.default_rng(0), 0, 0
    for _ in range(steps):
        chances = policy(**env.unwrapped.decode(observations))
        observations, rewards, terminated, *_ = env.step(rng.random(env.num_envs) >= chances)
        total, exits = total + rewards.sum(), exits + terminated.sum()
    return total, exits


@pytest.mark.parametrize("name", [V1, PRACTICE])
@pytest.mark.parametrize("rules", [{"scenario": "house-edge", "deadline": 6}, {"max_win": 4, "max_loss": 3}])
def test_the_tally_has_the_law_from_the_door_wherever_episodes_start(rules, name):
    play(env := gym.make_vec(name, 4096, **rules, observation="drawdown"), 800)
    law = play_out(stop, env.unwrapped.scenario.rules)[0]
    assert distance(evaluate(average_policy(env), env=env).exit_law, law) < 0.005


@pytest.mark.parametrize("reward", ["cpt", "cpt-dense"])
def test_the_mean_return_of_v1_is_the_cpt_value(reward):
    env = gym.make_vec(V1, 4096, scenario="house-edge", reward=reward, observation="drawdown")
    total, exits = play(env, 1500)
    scenario = env.unwrapped.scenario
    assert total / exits == approx(cpt(scenario.preferences, play_out(stop, scenario.rules)[0]), abs=0.005)


@pytest.mark.filterwarnings("ignore:Evaluation environment")
def test_v1_is_near_the_value_long_before_v0():
    def mean_return(estimate):
        env = CasinoVecEnv(1024, scenario="barberis", estimate=estimate, seed=0)
        return evaluate_policy(solve("barberis", seed=0).policy, env, 10_240)[0]

    assert abs(mean_return("tally") - 0.337) < 0.08 < 1 < mean_return("exits") - 0.337


def test_plans_without_coins_average_into_the_markovian_coin():
    envs, rng = [gym.make(V1, reward="utility") for _ in range(2)], np.random.default_rng(0)
    for seed, env in enumerate(envs):
        env.reset(seed=seed)
        for target in rng.choice([1, 3], 12_000):
            wealth, over = env.reset()[0][0], False
            while not over:
                [wealth], _, over, *_ = env.step(int(-1 < wealth < target))
    coin = MarkovianCoin(Distribution({-1: 5 / 8, 1: 1 / 4, 3: 1 / 8}))
    assert average_policy(envs).stop_probability(range(-1, 4)) == approx(
        coin.stop_probability(range(-1, 4)), abs=0.03
    )


def test_envs_in_other_processes_are_averaged_too():
    env = make_vec_env(V1, 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"})
    env.reset()
    env.step(np.array([0, 1]))
    assert average_policy(env).stop_probability(0) == 0.5
    env.close()


def test_what_cannot_be_tallied_or_averaged():
    with pytest.raises(CasinoError, match="a tally holds 4,194,304"):
        gym.make(PRACTICE, scenario="barberis", deadline=5000)
    for env, message in ((gym.make(ENV), "keeps no tally"), (gym.make(V1), "nothing has been played")):
        with pytest.raises(CasinoError, match=message):
            average_policy(env)
    with pytest.raises(CasinoError, match="differ"):
        average_policy([gym.make(V1), gym.make(V1, max_win=3)])


@pytest.mark.parametrize(("loss_aversion", "soon"), [(1.5, True), (9, False)])
def test_the_door_waits_until_entering_is_worthwhile_or_hopeless(loss_aversion, soon):
    def door_share(steps):
        play(env, steps, lambda wealth, time: wealth < 0)
        return (~env.reset()[0].any(axis=1)).mean()

    env = gym.make_vec(PRACTICE, 1024, scenario="barberis", loss_aversion=loss_aversion, encoding="raw")
    assert door_share(0) == 0
    assert door_share(40) == approx(0.5 * soon, abs=0.06)
    assert door_share(600) == approx(0.5, abs=0.06)


@pytest.mark.parametrize(("memory", "follows"), [(None, True), (100, False)])
def test_on_one_lane_the_reward_soon_turns_against_never_leaving_ahead(memory, follows):
    def pay_for_a_bet_after(steps, chance_when_ahead):
        wealth = env.reset()[0][0]
        for draw in rng.random(steps):
            chance = chance_when_ahead if wealth > 0 else wealth < 0
            [wealth], _, over, *_ = env.step(int(draw >= chance))
            if over:
                wealth = env.reset()[0][0]
        env.reset(options={"wealth": 4})
        return env.step(1)[1]

    env, rng = gym.make(PRACTICE, encoding="raw", reward_memory=memory), np.random.default_rng(0)
    env.reset(seed=0)
    assert pay_for_a_bet_after(30_000, 0.3) > 0
    assert (pay_for_a_bet_after(3000, 0) < 0) == follows


def test_practice_never_calls_the_solver_and_its_copy_goes_on_identically():
    play(env := gym.make_vec(PRACTICE, 64, scenario="barberis"), 50)
    assert b"policies" not in pickle.dumps(env)
    twin, actions = copy.deepcopy(env), np.random.default_rng(0).integers(2, size=(40, 64))
    np.testing.assert_equal([env.step(row) for row in actions], [twin.step(row) for row in actions])


def test_stock_ppo_learns_in_practice():
    env = CasinoVecEnv(256, scenario="barberis", practice=True, encoding="scaled", reward="cpt-dense")
    model = PPO(
        "MlpPolicy", env, gamma=1, n_steps=16, batch_size=1024, n_epochs=2, learning_rate=1e-3, seed=0
    )
    assert evaluate(model.learn(250_000)).share > 0.9
    assert evaluate(average_policy(env), env=env).share > 0.9
