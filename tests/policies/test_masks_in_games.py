"""Agents that honour `action_masks`, and the parts of a game's env that other libraries call."""

from collections import defaultdict

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx
from sb3_contrib import MaskablePPO
from stable_baselines3.common.env_util import make_vec_env

from casino_env import Game
from casino_env.sb3 import GameVecEnv
from policies import Greedy, estimate_agent, evaluate

TABLE = {
    "new": {"run": [(0.7, "new", 2, False), (0.3, "worn", 2, False)]},
    "worn": {"run": [(0.9, "worn", 2, False), (0.1, "new", -10, False)], "replace": [(1, "new", -1, False)]},
}
GAME = Game(TABLE, start="new", horizon=2, preferences="risk-neutral")


def single(**options):
    return gym.make("casino_env/Game-v0", game=GAME, **options)


ENVS = {
    "single": single,
    "wrapped": lambda: gym.wrappers.FlattenObservation(single()),
    "dummy": lambda: make_vec_env(single, 8),
    "native": lambda: GameVecEnv(gym.make_vec("casino_env/Game-v0", 8, game=GAME)),
}


@pytest.mark.parametrize("kind", ENVS)
def test_a_masked_agent_never_takes_a_missing_action(kind):
    env = ENVS[kind]()
    model = MaskablePPO("MlpPolicy", env, gamma=1, seed=0)
    model.policy.action_net.weight.data[:] = 0  # Each action that it has is equally likely.
    mean = 2 + 0.7 * 2 + 0.3 * (0.8 - 1) / 2
    exact = evaluate(model, GAME, env=env)
    assert (exact.method, exact.value) == ("exact", approx(mean))
    assert "missing_actions" not in exact.assumptions
    played = estimate_agent(model, env, "risk-neutral", episodes=200)
    assert played.value == approx(mean, abs=4 * played.standard_error)


def test_the_chance_of_reaching_a_state_that_a_q_table_lacks():
    q = defaultdict(lambda: np.zeros(2), {0: np.array([1.0, 0.0])})
    assert evaluate(Greedy(q), GAME).unmatched == approx(0.3)


def test_the_env_shows_its_table_and_its_state():
    env = single(render_mode="ansi")
    env.reset(seed=0)
    assert "new" in env.render()
    assert env.unwrapped.P[1][1] == [(1, 0, -1, False)]
    assert [*env.unwrapped.P[0]] == [0]
