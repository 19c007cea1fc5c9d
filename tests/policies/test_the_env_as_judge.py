"""A game's score agrees with play in the user's own env. That play shares no code with the product."""

import random
import time
from copy import deepcopy
from functools import cache
from inspect import signature

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.envs.toy_text import FrozenLakeEnv, TaxiEnv
from gymnasium.envs.toy_text.frozen_lake import generate_random_map
from gymnasium.wrappers import FlattenObservation, TimeLimit, TransformReward
from lakes import lake
from plain import TableEnv, agrees_with_play, random_table
from pytest import approx
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from casino_env import CasinoError, Game, RiskReward, get_game
from policies import Greedy, NoOptimum, evaluate, solve

MEAN, NONE = "risk-neutral", NoOptimum("")
TAXI = max(name for name in gym.registry if name.startswith("Taxi"))


class Impatient(FrozenLakeEnv):
    def reset(self, **options):
        self.steps = 0
        return super().reset(**options)

    def step(self, action):
        state, reward, ended, _, info = super().step(action)
        self.steps += 1
        return state, reward, ended, self.steps >= 20, info


class Generous(FrozenLakeEnv):
    def step(self, action):
        state, reward, *rest = super().step(action)
        return state, 10 * reward, *rest


class FixedStart(TaxiEnv):
    def reset(self, **options):
        _, info = super().reset(**options)
        self.s = 123
        return self.s, info


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: TimeLimit(Impatient(), 100), "ended after step 20"),
        (lambda: TimeLimit(Generous(desc=generate_random_map(8, seed=1)), 200), "reward 10"),
        pytest.param(
            lambda: gym.make(TAXI, fickle_passenger=True, fickle_probability=0.05),
            "does not list",
            marks=pytest.mark.skipif(
                "fickle_probability" not in signature(TaxiEnv).parameters,
                reason="This Gymnasium has no such Taxi.",
            ),
        ),
    ],
)
def test_an_env_that_departs_from_its_table_is_refused(make, cause):
    with pytest.raises(CasinoError, match=cause):
        Game.from_env(make())


def test_the_mend_for_an_env_that_ends_early_gives_the_value_of_play():
    game = Game.from_env(TimeLimit(Impatient(), 100), MEAN, horizon=20)
    actions = [0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0]
    assert agrees_with_play(evaluate(actions, game), Impatient(), lambda state, *_: actions[state])


def test_a_fixed_start_is_the_games_start():
    game = Game.from_env(TimeLimit(FixedStart(), 20), MEAN)
    best = solve(game)
    assert game.start[123] == 1
    assert agrees_with_play(best, FixedStart(), lambda *at: int(best.policy(*at).argmax()), 5)


def sharp(model):
    """An untrained network whose action depends strongly on all that it sees."""
    torch.manual_seed(1)
    for parameter in model.policy.parameters():
        parameter.data.normal_()
    return model


def acting(model, see=lambda observation: observation):
    return lambda observation, *_: int(model.predict(see(observation), deterministic=True)[0])


def small(kind, env):
    options = {"buffer_size": 9} if kind is DQN else {"n_steps": 4, "batch_size": 4, "n_epochs": 1}
    return kind("MlpPolicy", env, policy_kwargs={"net_arch": [8]}, seed=0, **options)


def test_a_model_is_not_scored_in_silence_in_a_table_with_other_actions():
    table = random_table(3)
    model = sharp(small(DQN, TimeLimit(TableEnv(table), 6)))
    true = evaluate(model, Game(table, start=0, horizon=6, preferences=MEAN))
    assert "met 100% of its transitions" in true.assumptions["env"]
    assert agrees_with_play(true, TimeLimit(TableEnv(table), 6), cache(acting(model)))
    swapped = {state: dict(enumerate([*choices.values()][::-1])) for state, choices in table.items()}
    with pytest.raises(CasinoError, match="env is not this game"):
        evaluate(model, Game(swapped, start=0, horizon=6, preferences=MEAN))


def test_a_result_says_that_there_was_no_env_to_check():
    assert "no env" in evaluate(lambda state: 0, "slot-machine", optimum=NONE).assumptions["env"]


def machine():
    return Game(random_table(5), start=0, horizon=4, preferences=MEAN)


def test_a_risk_reward_above_scaled_rewards_shows_the_scaled_total():
    def make():
        return RiskReward(
            TransformReward(gym.make("casino_env/Game-v0", game=machine()), lambda r: 9 * r), MEAN
        )

    model = sharp(small(DQN, make()))
    result = evaluate(model, machine())
    assert result.method == "exact"
    assert agrees_with_play(result, make(), acting(model), 600, lambda info: info["total"])


@pytest.mark.parametrize("kind", [PPO, DQN])
def test_a_risk_reward_below_vec_normalize(kind, tmp_path):
    def make():
        return RiskReward(gym.make("casino_env/Game-v0", game=machine()), MEAN)

    env = VecNormalize(DummyVecEnv([make]))
    model = sharp(small(kind, env).learn(20))
    result = evaluate(model, machine(), deterministic=True)
    assert agrees_with_play(result, make(), acting(model, env.normalize_obs), 400, lambda info: info["total"])
    model.save(tmp_path / "model")
    with pytest.raises(CasinoError, match="VecNormalize"):
        evaluate(kind.load(tmp_path / "model"), machine())
    loaded = evaluate(kind.load(tmp_path / "model"), machine(), normalizer=env, deterministic=True)
    assert loaded.value == approx(result.value)


@pytest.mark.full_confirmation
def test_the_confirmation_does_not_end_by_the_clock(monkeypatch):
    game, clock = get_game("frozen-lake", preferences=MEAN), [0.0]
    policy = solve(game).policy
    best = cache(lambda state: int(policy(state, 60, 0).argmax()))
    for name in ("monotonic", "perf_counter", "time"):
        monkeypatch.setattr(time, name, lambda: clock[0])

    class Tiring:
        def reset(self):
            self.steps = 0

        def __call__(self, state):
            clock[0] += 1
            self.steps += 1
            return best(state) if self.steps <= 100 else 3

    result = evaluate(Tiring(), game, optimum=NONE)
    assert result.method == "simulated"
    env = gym.make("FrozenLake8x8-v1")
    assert agrees_with_play(result, env, lambda state, time, _: best(state) if time < 100 else 3, 500)


@pytest.mark.parametrize("rules", [{}, {"sab": False, "natural": True}, {"sab": False}])
@pytest.mark.slow
def test_blackjack(rules):
    env = gym.make("Blackjack-v1", **rules)
    game = Game.from_env(env, MEAN)
    result = evaluate(lambda state: int(state[0] < 17), game, env=env)
    assert result.method == "exact" and agrees_with_play(
        result, env, lambda hand, *_: int(hand[0] < 17), 5000
    )
    if not rules:  # The optimum under the rules of Sutton and Barto loses about four cents a hand.
        assert -0.047 < solve(game).value < -0.04
        model = sharp(small(DQN, flat := FlattenObservation(env)))
        rule = cache(acting(model, flat.observation))
        assert agrees_with_play(evaluate(model, game), env, lambda hand, *_: rule(hand), 3000)
        values = np.random.default_rng(0).random((32, 11, 2, 2))
        by_axes = evaluate(lambda state: int(values[state].argmax()), game).value
        assert evaluate(Greedy(values), game).value == by_axes


def test_a_table_that_a_wrapper_holds():
    class Doubled(gym.RewardWrapper):
        def __init__(self, env):
            super().__init__(env)
            self.P = {
                state: {a: [(p, to, 2 * r, end) for p, to, r, end in row] for a, row in choices.items()}
                for state, choices in env.unwrapped.P.items()
            }

        def reward(self, reward):
            return 2 * reward

    doubled = Game.from_env(Doubled(gym.make("FrozenLake-v1")), MEAN)
    assert solve(doubled).value == approx(2 * solve(lake(MEAN)).value)


def planted(seed, kind, size):
    """An env that differs from its table in one place, or not at all."""
    table, rng = random_table(seed, states=random.Random(seed).randint(2, 30)), random.Random(seed)
    played = deepcopy(table)
    row = played[rng.randrange(len(table))][rng.randrange(3)]
    (p, onward, reward, ends), (q, *second) = row[:2]
    if kind == "probability":
        row[:2] = [
            (p + size * (1 - 2 * (p > q)), onward, reward, ends),
            (q - size * (1 - 2 * (p > q)), *second),
        ]
    elif kind == "reward":
        row[0] = p, onward, reward + size, ends
    elif kind == "state":
        row[0] = p, (onward + 1) % len(table), reward, False
    elif kind == "end":
        row[0] = p, onward, reward, not ends
    env = TableEnv(played)
    env.P = table
    return TimeLimit(env, 20)


def is_refused(env):
    try:
        Game.from_env(env)
    except CasinoError:
        return True
    return False


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow(but=["1"])
def test_one_planted_difference_is_caught_and_a_true_env_is_not_refused(seed):
    assert not is_refused(planted(seed, None, 0))
    for kind, size in (("reward", 0.001), ("state", 0), ("end", 0)):
        assert is_refused(planted(seed, kind, size)), kind


@pytest.mark.parametrize("envs", [2, 20])
@pytest.mark.slow(20)
def test_a_large_difference_in_one_probability_is_caught_nine_times_in_ten(envs):
    assert sum(is_refused(planted(seed, "probability", 0.4)) for seed in range(envs)) >= 0.9 * envs
