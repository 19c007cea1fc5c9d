"""The risk reward and the callbacks, with stable-baselines3 as it really works."""

import gymnasium as gym
import numpy as np
import pytest
from plain import ENV
from pytest import approx
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from casino_env import CasinoError, Game, RiskReward
from casino_env.sb3 import RiskReplayBuffer, VecRiskReward
from policies import ActionProbabilities, Greedy, evaluate
from policies.learners.sb3 import RegretCallback

CVAR = "cvar(0.2)"
TINY = {"n_steps": 64, "n_epochs": 1, "seed": 0, "policy_kwargs": {"net_arch": [4]}}


def poles():
    return make_vec_env("CartPole-v1", 2, seed=0)


def filled(env, estimate, replay=None, **settings):
    replay = {"estimate": estimate, **(replay or {})}
    options = {"replay_buffer_class": RiskReplayBuffer, "replay_buffer_kwargs": replay, **settings}
    policy = "MultiInputPolicy" if isinstance(env.observation_space, gym.spaces.Dict) else "MlpPolicy"
    return DQN(policy, env, buffer_size=2000, learning_starts=10**6, seed=0, **options).learn(1500)


@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize("normalizes", [False, True])
def test_a_sampled_reward_is_the_rise_in_phi(normalizes, steps):
    risk = VecRiskReward(poles(), CVAR)
    env = VecNormalize(risk, norm_reward=False, clip_obs=1e6) if normalizes else risk
    model = filled(env, risk.estimate, {"n_steps": steps})
    batch = model.replay_buffer.sample(500, model.get_vec_normalize_env())
    seen = [part.numpy() for part in (batch.observations, batch.next_observations)]
    if normalizes:
        seen = [env.unnormalize_obs(part) for part in seen]
    before, after = (np.expm1(2 * part[:, -3]).round() for part in seen)  # Each step pays 1.
    assert np.median(after - before) == steps
    paid = risk.estimate.payoff(after) - risk.estimate.payoff(before)
    assert batch.rewards.ravel().numpy() == approx(paid, abs=1e-5) and paid.any()


def test_a_single_env_works_with_the_buffer():
    env = RiskReward(gym.make("CartPole-v1"), CVAR)
    assert filled(env, env.estimate).replay_buffer.sample(200).rewards.max() > 0


@pytest.mark.filterwarnings("ignore:`n_steps=3` is ignored")
def test_what_the_buffer_cannot_do_is_refused_at_once():
    def refusal(env, **settings):
        with pytest.raises(CasinoError) as error:
            filled(env, env.estimate, **settings)
        return str(error.value)

    above = VecRiskReward(VecNormalize(poles(), norm_reward=False), CVAR)
    assert "VecNormalize(VecRiskReward(env, ...), norm_reward=False)" in refusal(above)
    assert '"n_steps": 3' in refusal(VecRiskReward(poles(), CVAR), n_steps=3)
    assert "leave optimize_memory_usage out" in refusal(
        VecRiskReward(poles(), CVAR), optimize_memory_usage=True
    )
    lake = gym.make("FrozenLake-v1")
    keyed = gym.spaces.Dict({"cell": lake.observation_space})
    lake = gym.wrappers.TransformObservation(lake, lambda cell: {"cell": cell}, keyed)
    assert "FlattenObservation" in refusal(RiskReward(lake, CVAR))
    with pytest.raises(CasinoError, match="norm_reward=False"):
        VecRiskReward(VecNormalize(poles()), CVAR)


def test_by_default_a_short_training_learns_the_objective_and_not_the_mean():
    choices = {"sure": [(1, 0, 1, True)], "risky": [(0.85, 0, 10, True), (0.15, 0, -10, True)]}
    game = Game({0: choices}, start=0, horizon=1, preferences=CVAR)
    env = VecRiskReward(make_vec_env(lambda: gym.make("casino_env/Game-v0", game=game), 16, seed=0), CVAR)
    settings = {"n_steps": 32, "batch_size": 512, "learning_rate": 3e-3, "gamma": 1, "seed": 0}
    assert evaluate(PPO("MlpPolicy", env, **settings).learn(16_384), game).value > 0.97


def test_a_short_memory_still_pays_for_progress():
    """Totals rise steadily, by less than the noise of a few episodes."""
    totals = np.random.default_rng(0).normal(size=4000) + np.linspace(0, 3, 4000)
    slopes = []
    for played in (totals, np.random.default_rng(1).permutation(totals)):
        estimate = RiskReward(gym.make("CartPole-v1"), CVAR, memory=200).estimate
        for batch in played.reshape(-1, 50):
            estimate.pay(np.zeros(50), batch, np.ones(50, dtype=bool), 50)
        slopes.append(np.diff(estimate.payoff([5, 6])).item())
    assert slopes[0] > 0.1 and slopes[1] == approx(0, abs=1e-9)


@pytest.mark.parametrize(
    "make",
    [
        lambda: RiskReward(gym.make("CartPole-v1"), CVAR),
        lambda: VecRiskReward(DummyVecEnv([lambda: gym.make("CartPole-v1")]), CVAR),
    ],
)
def test_an_eval_callback_sees_raw_returns(make, here):
    callback = EvalCallback(make(), eval_freq=64, log_path="log", verbose=0)
    PPO("MlpPolicy", make(), **TINY).learn(128, callback)
    assert callback.evaluations_results == callback.evaluations_length and callback.best_mean_reward > 5


def test_a_regret_callback_goes_on_in_a_second_training():
    model, callback = PPO("MlpPolicy", gym.make(ENV, scenario="barberis"), **TINY), RegretCallback(every=32)
    model.learn(64, callback).learn(64, callback)
    assert [steps for steps, _ in callback.history] == [1, 33, 64] * 2


class FromOne(gym.ActionWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.action_space = gym.spaces.Discrete(env.action_space.n, start=1)

    def action(self, action):
        return action - 1


@pytest.mark.parametrize("name", ["casino_env/Barberis-v0", "casino_env/Game-v0"])
@pytest.mark.parametrize("kind", [ActionProbabilities, Greedy])
@pytest.mark.slow(but=["ActionProbabilities-casino_env/Barberis-v0"])
def test_actions_that_start_at_1_are_scored_exactly(kind, name):
    count = gym.make(name).action_space.n
    agent = kind(lambda batch: np.tile(np.eye(count)[1] * 0.7 + np.eye(count)[0] * 0.3, (len(batch), 1)))
    shifted, plain = evaluate(agent, env=FromOne(gym.make(name))), evaluate(agent, env=gym.make(name))
    assert (shifted.method, shifted.value) == ("exact", approx(plain.value)) and plain.value
