"""The raw, scaled and discrete observations."""

import gymnasium as gym
import numpy as np
import pytest
from plain import ENV, fits
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from casino_env import CasinoError, Distribution
from casino_env.sb3 import CasinoVecEnv
from policies import AzemaYor, MarkovianCoin, evaluate, root_rule

ENCODINGS = ["raw", "scaled", "discrete"]


encodings = pytest.mark.parametrize("encoding", ENCODINGS)


@encodings
@pytest.mark.parametrize(
    "rules", [{"scenario": "house-edge", "max_win": 3}, {"max_loss": 4}, {"deadline": 1}]
)
@pytest.mark.slow(but=["rules0-discrete", "rules0-raw", "rules2-scaled"])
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
    env = gym.make_vec(ENV, 4000, scenario="barberis", encoding=encoding, observation="drawdown")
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
@pytest.mark.slow(but=["discrete"])
def test_a_loaded_model_is_read_in_its_own_encoding(encoding, here):
    env = CasinoVecEnv(4, scenario="barberis", encoding=encoding, practice=True)
    model = PPO("MlpPolicy", env, n_steps=16, seed=0).learn(64)
    model.save("model.zip")
    known = {"env": env} if encoding == "discrete" else {}  # State numbers could have been shuffled.
    assert evaluate(PPO.load("model.zip"), "barberis", **known).value == evaluate(model).value
    with pytest.raises(CasinoError, match="scenario that it was trained on"):
        evaluate(PPO.load("model.zip"), "table-limit")
    with pytest.raises(CasinoError, match="the env gives"):
        evaluate(PPO.load("model.zip"), env=CasinoVecEnv(scenario="barberis"))
    if encoding == "scaled":
        assert evaluate(PPO.load("model.zip"), "long-night").value == evaluate(model, "long-night").value
        PPO("MlpPolicy", VecNormalize(env), n_steps=16).learn(64).save("normalized.zip")
        with pytest.raises(CasinoError, match="statistics are missing"):
            evaluate(PPO.load("normalized.zip"), "barberis")
