"""An agent's score is that of its own play, and the result says how the agent was read."""

from collections import defaultdict

import gymnasium as gym
import numpy as np
import pytest
import torch
from plain import ENV, fits
from pytest import approx
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import SubprocVecEnv

from casino_env import CasinoError, Distribution
from casino_env.envs.single import CasinoEnv
from policies import ActionProbabilities, Greedy, MarkovianCoin, evaluate, tabulate

pytestmark = pytest.mark.usefixtures("here")
BEHIND = ActionProbabilities(lambda seen: np.eye(2)[(seen[:, 0] >= 0).astype(int)])


def night(**options):
    return gym.make(ENV, **{"scenario": "barberis"} | options)


def stop_when_behind():
    return evaluate(lambda wealth: wealth < 0, "barberis")


class OwnRule(ActorCriticPolicy):
    def _predict(self, observation, deterministic=False):
        return (observation[:, 0] >= 0).long()


class OneState(ActorCriticPolicy):
    def _predict(self, observation, deterministic=False):
        return torch.where(observation[:, 0] == -4, 0, super()._predict(observation, deterministic))


class Trembling(PPO):
    def predict(self, observation, *rest, **options):
        actions, memory = super().predict(observation, *rest, **options)
        return actions * (np.random.random(actions.shape) > 0.02), memory  # noqa: NPY002


def test_a_policy_that_overrides_its_network_is_scored_by_its_play(monkeypatch):
    monkeypatch.setattr("policies.evaluation.simulation.AGENT_CALLS", 3000)
    result = evaluate(PPO(OwnRule, night(), gamma=1))
    assert result.method == "simulated" and "does not follow its network" in result.notes[0]
    assert fits(result.exit_law, stop_when_behind().exit_law, result.episodes)
    assert result.assumptions["actions"] == "the actions are those of predict(deterministic=False)"
    assert evaluate(PPO(OwnRule, night(), gamma=1), deterministic=True) == stop_when_behind()


@pytest.mark.parametrize(("algorithm", "policy"), [(PPO, OneState), (Trembling, "MlpPolicy")])
def test_a_small_difference_from_the_network_is_noticed(algorithm, policy):
    with pytest.raises(CasinoError, match="does not follow its network"):
        tabulate(algorithm(policy, night()))


@pytest.mark.parametrize("algorithm", [PPO, DQN])
@pytest.mark.slow("DQN")
def test_a_subclass_that_only_calls_its_parent_is_exact(algorithm):
    class Logging(algorithm):
        def predict(self, *arguments, **options):
            return super().predict(*arguments, **options)

    plain, mine = (kind("MlpPolicy", night(), gamma=1, seed=3) for kind in (algorithm, Logging))
    mine.exploration_rate = 0.5
    assert evaluate(mine) == evaluate(plain) and evaluate(mine).method == "exact"


def test_a_dqn_with_a_network_of_another_library_does_not_explore():
    class Foreign(DQN):
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            return (observation[:, 0] >= 0) * deterministic, None

    model = Foreign("MlpPolicy", night(), gamma=1)
    del model.policy.q_net
    assert evaluate(model) == stop_when_behind()


class Mine(CasinoEnv):
    def __init__(self):
        super().__init__(loss_aversion=2.25, win_probability=0.45)


class Shaped(Mine):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, 10 * reward, *rest


class Swapped(Mine):
    def step(self, action):
        return super().step(1 - action)


@pytest.mark.parametrize("kind", [Mine, Shaped])
def test_a_subclass_of_the_env_gives_its_own_scenario(kind):
    model = PPO("MlpPolicy", kind(), seed=0)
    result = evaluate(model)
    assert result == evaluate(model, env=gym.make(ENV, loss_aversion=2.25, win_probability=0.45))
    assert result.value != evaluate(model, "table-limit").value
    assert result.assumptions["scenario"].endswith("win_probability=0.45) is the env's")


def test_a_subclass_that_plays_otherwise_is_refused():
    with pytest.raises(CasinoError, match=r"Swapped changes .* gymnasium\.Wrapper"):
        evaluate(PPO("MlpPolicy", Swapped()))


def test_a_loaded_model_says_that_its_actions_were_taken_as_they_are():
    env = gym.wrappers.TransformAction(night(), lambda action: 1 - action, gym.spaces.Discrete(2))
    model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1).learn(64)
    model.save("model.zip")
    assert "no wrapper changes its actions" in str(evaluate(PPO.load("model.zip"), "barberis"))
    with_env = evaluate(PPO.load("model.zip"), env=env)
    assert with_env.value == evaluate(model).value and "through TransformAction" in str(with_env)


def test_the_states_that_a_dict_of_q_values_lacks():
    env = night(encoding="scaled")
    observations = env.unwrapped.encode(
        *np.array([(x, t) for t in range(5) for x in range(t % 2, t + 1, 2)]).T
    )
    rounded = defaultdict(
        lambda: [0, 0], {tuple(row.astype(float).round(1).tolist()): [0, 1] for row in observations}
    )
    result = evaluate(Greedy(rounded), env=env)
    assert result.unmatched == 1 and "reaches with probability 1 " in str(result)
    exact = defaultdict(lambda: [0, 0], {tuple(row.tolist()): [0, 1] for row in observations})
    # It lacks wealth −1, which is first reached after one bet or after three.
    for options in ({}, {"episodes": 100}):
        assert evaluate(Greedy(exact), env=env, **options).unmatched == approx(1 / 2 + 1 / 8)
    assert "0.625" in tabulate(Greedy(exact), env=env).assumptions["unmatched"]
    late = gym.wrappers.DelayObservation(night(), 1)
    played = evaluate(Greedy(defaultdict(lambda: [0, 0], {(0, 0): [0, 1]})), env=late, episodes=100)
    assert played.unmatched is None and "of those played" in str(played)


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_state_numbers_are_read_rightly_or_refused(count):
    table = tabulate(lambda wealth: wealth < 0, "table-limit")
    envs = gym.make_vec(ENV, count, encoding="discrete")
    numbers = envs.reset()[0]
    assert table.for_env(envs).predict(numbers)[0].tolist() == [1] * count
    if count > 2:
        assert table.predict(numbers)[0].tolist() == [1] * count
    else:
        with pytest.raises(CasinoError, match="one raw observation, or a state number for each env"):
            table.predict(numbers)
    coin = MarkovianCoin(Distribution({-1: 0.5, 1: 0.5}))
    with pytest.raises(CasinoError, match=r"for_env\(env\)"):
        coin.predict(numbers)
    assert (table.predict([0.0])[0], table.predict([-1.0])[0]) == (1, 0)


def test_a_model_whose_processes_were_closed():
    env = make_vec_env(night, 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"})
    model = PPO("MlpPolicy", env)
    value = evaluate(model).value
    env.close()
    assert evaluate(model, env=night()).value == value
    with pytest.raises(CasinoError, match="was closed; build the same env again"):
        evaluate(model)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_networks_in_other_forms_give_one_score_and_stay_unchanged():
    torch.manual_seed(0)
    nn = torch.nn
    network = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Linear(4, 2), nn.Softmax(dim=1))
    value = evaluate(ActionProbabilities(network), "barberis").value
    scripted = torch.jit.script(network)
    for function in (scripted, lambda seen: scripted(seen), lambda seen: network.forward(seen)):
        assert evaluate(ActionProbabilities(function), "barberis").value == approx(value, abs=1e-6)
    network.double()
    assert evaluate(ActionProbabilities(lambda seen: network(seen)), "barberis").value == approx(
        value, abs=1e-6
    )
    with pytest.raises(CasinoError, match="has shape"):
        evaluate(ActionProbabilities(lambda seen: network(seen)[:, 0]), "barberis")
    assert network[1].training and network[1].num_batches_tracked == 0 and not network[1].running_mean.any()


def test_a_subclass_of_the_time_limit_is_lifted():
    class Patched(gym.wrappers.TimeLimit):
        def step(self, action):
            return super().step(action)

    result = evaluate(BEHIND, env=Patched(night(), 2))
    assert result.value == stop_when_behind().value and "limit of 2 steps" in result.notes[0]


def test_another_librarys_env_object():
    class Lanes:
        def __init__(self):
            self.envs = self.venv = self.processes = None

    with pytest.raises(
        CasinoError, match="a Lanes from test_reading_agents; pass the Gymnasium env inside it"
    ):
        evaluate(BEHIND, env=Lanes())
    with pytest.raises(CasinoError, match="pass the env itself"):
        evaluate(BEHIND, env=ENV)
