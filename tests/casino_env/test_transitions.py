"""The table of transitions `P`."""

import gymnasium as gym
import numpy as np
import pytest
from plain import ENV, PRACTICE, backward_induction, cpt
from pytest import approx

from casino_env import get_scenario
from policies import Greedy, evaluate


@pytest.mark.parametrize("observation", ["wealth", "drawdown"])
@pytest.mark.parametrize(
    "rules", [{"deadline": 7, "max_win": 3}, {"deadline": None, "max_win": 3, "max_loss": 4}]
)
@pytest.mark.slow(but=["rules0-drawdown", "rules0-wealth"])
def test_value_iteration_on_p_equals_backward_induction(rules, observation):
    scenario = get_scenario(
        "house-edge", **rules, alpha_loss=0.4, loss_aversion=1, delta_gain=1, delta_loss=1
    )
    env = gym.make(
        ENV, scenario=scenario, reward="utility", encoding="discrete", observation=observation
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
    assert not hasattr(gym.make(ENV, encoding="discrete").unwrapped, "P")
