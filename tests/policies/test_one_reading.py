"""Names are names, places are places, and raw returns are raw."""

import csv
import json
import math
import random
from collections import defaultdict
from contextlib import nullcontext
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium.envs.registration import EnvSpec
from gymnasium.wrappers import Autoreset, ClipReward, NormalizeObservation, NormalizeReward
from lakes import lake
from plain import agrees_with_play, random_table, returns_of_play
from pytest import approx
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from casino_env import CasinoError, Game, Preferences, RiskReward, get_game
from experiments import read_game, read_policy, write_policy
from policies import (
    ActionProbabilities,
    Greedy,
    NoOptimum,
    estimate,
    estimate_agent,
    evaluate,
    solve,
    tabulate,
)

MEAN, NONE, GAME = "risk-neutral", NoOptimum(""), "casino_env/Game-v0"
HEADER = ("state", "action", "next_state", "probability", "reward")


def value(policy, game):
    return evaluate(policy, game, optimum=NONE).value


def written(name, header, rows):
    with Path(name).open("w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return name


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        (lambda time, state, total: int(time < 5), -1.903),
        (lambda time: int(time < 5), -1.903),
        (lambda total, state, time, bets=5: int(time < bets), -1.903),
        (lambda state, total: int(total >= 0), -0.586),
        (lambda time, total: int(total >= 0), -0.586),
    ],
)
def test_parameters_are_bound_by_name(policy, expected):
    assert value(policy, "slot-machine") == approx(expected, abs=5e-4)


def test_those_values_are_the_ones_of_play():
    env = gym.make(GAME)
    for rule in (lambda state, time, total: int(time < 5), lambda state, time, total: int(total >= 0)):
        assert agrees_with_play(evaluate(rule, "slot-machine", optimum=NONE), env, rule)


def mean_of(table, actions, horizon):
    values = dict.fromkeys(table, 0)
    for _ in range(horizon):
        values = {
            state: sum(p * (r + values[to] * (not ends)) for p, to, r, ends in table[state][actions[state]])
            for state in table
        }
    return values[0]


NAMES = [
    ([0, 1, 2, 3], [0, 1, 2]),
    (["a", "01", "1", "None"], ["total", "Sum", "None"]),
    ([(0, 1), (1, 1), (1, 10), (2, 0)], ["left", "up", "down"]),
    ([7, 12, 30, 31], [10, 20, 30]),
    (["1,1", "1,10", "2,1", "x"], ["a", "b", "c"]),
]


@pytest.mark.parametrize("seed", range(10))
def test_the_score_is_the_same_under_all_names_orders_and_forms(seed, here):
    rng, table = random.Random(seed), random_table(seed)
    states, actions = (rng.sample(names, len(names)) for names in NAMES[seed % len(NAMES)])
    values = np.random.default_rng(seed).normal(size=(4, 3))
    expected = mean_of(table, values.argmax(axis=1), 5)
    renamed = {
        states[s]: {
            actions[a]: [(p, states[to], *rest) for p, to, *rest in table[s][a]]
            for a in rng.sample(range(3), 3)
        }
        for s in rng.sample(range(4), 4)
    }
    game = Game(renamed, start=states[0], horizon=5, preferences=MEAN)
    nested = {states[s]: {actions[a]: values[s, a] for a in rng.sample(range(3), 3)} for s in range(4)}
    pairs = {(state, action): q for state, row in nested.items() for action, q in row.items()}
    chosen = {state: max(row, key=row.get) for state, row in nested.items()}
    array = np.array([[nested[state][action] for action in game.actions] for state in game.states])
    np.save("q.npy", array)
    np.savetxt("q.csv", array, delimiter=",")
    write_policy(tabulate(chosen, game), "own.csv")
    write_policy(tabulate(chosen, game), "own.json")
    frame = pd.DataFrame(array, pd.Index(game.states, tupleize_cols=False), game.actions)
    frame.to_csv("frame.csv")
    files = [
        *("q.npy", "q.csv", "own.csv", "own.json", "frame.csv"),
        written("pairs.csv", ("state", "action", "q"), [(*pair, q) for pair, q in pairs.items()]),
        written("chosen.csv", ("state", "action"), chosen.items()),
    ]
    forms = [
        chosen,
        array.argmax(axis=1),
        np.eye(3)[array.argmax(axis=1)],
        np.eye(3)[np.tile(array.argmax(axis=1), (5, 1))],
        lambda state: chosen[state],
        lambda total, time, state: {chosen[state]: 1},
        ActionProbabilities(np.eye(3)[array.argmax(axis=1)]),
        *map(Greedy, (nested, pairs, defaultdict(float, pairs), array, torch.tensor(array), frame)),
        Greedy(np.tile(array, (5, 1, 1))),
        Greedy(defaultdict(lambda: np.zeros(3), zip(game.states, array, strict=True))),
        *(read_policy(file, game) for file in files),
    ]
    assert [value(form, game) for form in forms] == approx([expected] * len(forms), abs=1e-12)
    rows = [(s, a, to, p, r, ends) for s in renamed for a in renamed[s] for p, to, r, ends in renamed[s][a]]
    file = written("game.csv", (*HEADER, "is_done"), rng.sample(rows, len(rows)))
    filed = read_game(file, start=str(states[0]), horizon=5, preferences=MEAN)
    assert value(read_policy("chosen.csv", filed), filed) == approx(expected, abs=1e-12)


def test_numbers_that_could_be_names_or_places():
    table = {state: {a + 1: row for a, row in choices.items()} for state, choices in random_table(0).items()}
    game = Game(table, start=0, horizon=5, preferences=MEAN)
    assert value(np.array([0, 1, 2, 0]), game) == approx(mean_of(table, [1, 2, 3, 1], 5))
    assert value(np.array([1, 2, 3, 1]), game) == approx(mean_of(table, [1, 2, 3, 1], 5))
    with pytest.raises(CasinoError, match=r"may be their names .*, or their places"):
        value(np.array([1, 2, 2, 1]), game)


def test_an_error_inside_a_policy_is_named():
    for policy, error in ((lambda state: [0][state], "IndexError"), (lambda state: {}[state], "KeyError")):
        with pytest.raises(CasinoError, match=error):
            value(policy, "slot-machine")


def test_a_table_holds_the_policy_where_its_own_game_never_goes():
    plain, slippery = lake(MEAN, is_slippery=False), lake(MEAN)
    actions = [1, 2, 1, 0, 1, 0, 1, 0, 2, 1, 1, 0, 0, 2, 2, 0]
    table = tabulate(lambda state: actions[state], plain)
    result = evaluate(table, slippery)
    assert result.value == approx(value(actions, slippery), abs=1e-12)
    assert agrees_with_play(result, gym.make("FrozenLake-v1"), lambda state, *_: actions[state])


@pytest.mark.parametrize("name", ["total", "Sum", "None"])
def test_an_action_is_not_dropped_for_its_name(name, here):
    file = written("game.csv", HEADER, [("a", "small", "a", 1, 1), ("a", name, "a", 1, 3)])
    assert solve(read_game(file, start="a", horizon=5, preferences=MEAN)).upper_bound == approx(15)


def test_a_file_of_several_models_is_refused_for_that(here):
    header = ("idstatefrom", "idaction", "idstateto", "idoutcome", "probability", "reward")
    with pytest.raises(CasinoError, match="2 models"):
        read_game(written("game.csv", header, [(1, 1, 1, 1, 1, 2), (1, 1, 1, 2, 1, 3)]), start=1, horizon=2)


def one_draw(*outcomes, preferences=MEAN, horizon=1):
    return Game(
        [[[(p, 0, r, False) for p, r in outcomes]]], start=0, horizon=horizon, preferences=preferences
    )


def test_rare_outcomes_tell_games_apart():
    prizing = Preferences(1, 1, 0.1, 0.1, 1, "power")
    for p in (1e-14, 1e-16, 1e-20):
        assert value([0], one_draw((p, 1), (1 - p, 0), preferences=prizing)) == approx(p**0.1, rel=1e-9)


def test_a_huge_penalty_does_not_round_the_other_rewards():
    table = [[[(1, 0, 0.000123456, False)], [(1, 0, -1e9, False)]]]
    result = evaluate([0], Game(table, start=0, horizon=3, preferences=MEAN), optimum=NONE)
    assert (result.method, result.value) == ("exact", approx(0.000370368, rel=1e-12))
    table[0][0] = [(1, 0, math.pi / 1e4, False)]
    low, high = (result := evaluate([0], Game(table, start=0, horizon=99, preferences=MEAN))).intervals[
        "value"
    ]
    assert result.method == "bounded" and low <= 99 * math.pi / 1e4 <= high


def test_underflow_has_a_note_in_a_game():
    table = [[[(1e-20, 0, 1, False), (1, 0, 0, True)]]]
    game = Game(table, start=0, horizon=30, preferences=Preferences(1, 1, 0.01, 1, 1, "power"))
    low, high = (result := evaluate([0], game, optimum=NONE)).intervals["value"]
    assert (
        "too rare for a float" in str(result) and low <= sum(0.1 ** (0.2 * n) for n in range(1, 31)) <= high
    )


def test_a_game_whose_totals_are_all_0(casino):
    assert casino("solve --game FrozenLake-v1 --horizon 5 --json").json["value"] == 0


def test_our_shaped_reward_is_not_valued_a_second_time():
    result = estimate_agent(lambda o: 1, gym.make("casino_env/Barberis-v0"), "barberis-2012", episodes=3000)
    assert result.interval[0] < value(lambda wealth: 0, "barberis") < result.interval[1] < -0.3


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: ClipReward(env, 0, 0.1),
        NormalizeReward,
        lambda env: RiskReward(env, MEAN, memory=2),
        lambda env: VecNormalize(DummyVecEnv([lambda: env])),
    ],
)
def test_the_returns_are_raw(wrap):
    env = wrap(gym.make("CartPole-v1", max_episode_steps=5))
    assert estimate_agent(lambda observation: 0, env, MEAN, episodes=5).value == approx(5)


def test_nothing_learns_or_drops_out_while_an_agent_is_estimated():
    env = RiskReward(normalizing := NormalizeObservation(gym.make("CartPole-v1")), MEAN)
    network, modes = torch.nn.Sequential(torch.nn.Linear(7, 2), torch.nn.Dropout()), set()
    network[1].register_forward_hook(lambda layer, *_: modes.add(layer.training))
    count = normalizing.obs_rms.count
    estimate_agent(Greedy(network), env, MEAN, episodes=3)
    assert (normalizing.obs_rms.count, env.estimate.steps, modes) == (count, 0, {False})
    assert network.training and normalizing.update_running_mean and not env.estimate.frozen


def test_a_functions_memory_follows_one_episode():
    class Alternating:
        def reset(self):
            self.steps = 0

        def __call__(self, state):
            self.steps += 1
            return self.steps % 2

    table = [[[(1, 1, 0, False)], [(1, 1, 1, False)]], [[(1, 0, 10, False)], [(1, 0, 0, False)]]]
    envs = DummyVecEnv([lambda: gym.make(GAME, game=Game(table, start=0, horizon=4))] * 2)
    assert estimate_agent(Alternating(), envs, MEAN, episodes=4).value == 22


def test_estimate_agent_takes_what_evaluate_takes():
    actions = np.array([0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0])
    game, table = lake(MEAN), np.eye(4)[actions]
    forms = actions, dict(enumerate(actions)), table, Greedy(table), ActionProbabilities(table)
    for form in (*forms, lambda state, time, total: actions[state], tabulate(actions, game)):
        low, high = estimate_agent(form, gym.make("FrozenLake-v1"), MEAN, (0, 1), episodes=60).interval
        assert 0.4 < low < 0.74 < high


def test_true_bounds_hold_for_sums_in_single_precision():
    assert estimate([np.cumsum(np.full(100, 0.1, "f"))[-1], 0], MEAN, (0, 10)).value == approx(5)


def test_a_step_that_restarts_counts_for_nothing():
    def make():
        return gym.make("CartPole-v1", max_episode_steps=3)

    env = RiskReward(gym.wrappers.TransformReward(Autoreset(make()), lambda reward: reward + 1), MEAN)
    env.reset(seed=0)
    assert [env.step(0)[4]["raw_return"] for _ in range(7)] == [2, 4, 6, 0, 2, 4, 6]
    envs = RiskReward(
        gym.wrappers.vector.TransformReward(gym.vector.SyncVectorEnv([make]), lambda r: r + 1), MEAN
    )
    envs.reset(seed=0)
    assert [envs.step(np.zeros(1, int))[4]["raw_return"][0] for _ in range(7)] == [2, 4, 6, 0, 2, 4, 6]


def test_the_horizon_is_known_in_another_process():
    envs = RiskReward(gym.make_vec(GAME, 1, "async"), MEAN)
    assert envs.single_observation_space == RiskReward(gym.make(GAME), MEAN).observation_space
    envs.close()


def test_the_spec_of_a_risk_reward_survives_json():
    env = RiskReward(gym.make("FrozenLake-v1"), chosen := Preferences(1, 1, 1, 1, 1, "cvar(0.3)"), memory=50)
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).estimate.preferences == chosen


def sampled(casino, file, heading):
    return casino(f"value {file} --samples {heading} --preferences risk-neutral --json").json


def test_files_of_samples(casino):
    Path("cut.csv").write_text("r,l,t\n200,200,1.5\n199,199,2.5\n2")
    assert sampled(casino, "cut.csv", "r")["value"] == approx(199.5)
    np.savez("evaluations.npz", timesteps=[1, 2], results=[[0, 1, 2], [3, 4, 8]], ep_lengths=[[1] * 3] * 2)
    assert sampled(casino, "evaluations.npz", "results")["value"] == approx(5)
    Path("columns.json").write_text(json.dumps({"r": [1, 2, 6], "l": [1, 1, 1]}))
    assert sampled(casino, "columns.json", "r")["value"] == approx(3)


def test_a_training_log_is_no_sample():
    returns = returns_of_play(gym.make(GAME, game=get_game("slot-machine")), lambda *_: 1, 300)
    assert "drift" not in str(estimate(returns, MEAN))
    with pytest.raises(CasinoError, match="training log"):
        estimate(returns + np.linspace(0, 20, 300), MEAN)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("go,state,stay,remarks\n2.5,here,1,fine\n", None),
        ("state,stay,go,\nhere,1,2.5,\n", None),
        ("state,stay,go\nhere,1,NaN\n", "q.csv, line 2: it holds NaN"),
        ("state,stay,go\nthere,1,2\n", "the game has no state 'there'"),
        ("state,stay,go\nhere,1,2\nhere,2,1\n", "line 3: this state is listed twice"),
    ],
)
def test_a_matrix_of_q_values_is_read_by_its_headings(text, cause, here):
    game = Game(
        {"here": {"stay": [(1, "here", 0, True)], "go": [(1, "here", 1, True)]}}, start="here", horizon=1
    )
    (here / "q.csv").write_text(text)
    with pytest.raises(CasinoError, match=cause) if cause else nullcontext():
        assert evaluate(read_policy("q.csv", game), game).value == 1
