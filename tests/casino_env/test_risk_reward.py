"""The risk reward, in its three forms."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from casino_env import CasinoError, Game, Preferences, RiskReward, get_game
from casino_env.sb3 import RiskReplayBuffer, VecRiskReward
from policies import estimate_agent, evaluate

CVAR = Preferences(1, 1, 1, 1, 1, "cvar(0.25)")
BOX = gym.spaces.Box(-1, 1, (2,))
SPACES = [BOX, gym.spaces.Discrete(3), gym.spaces.Dict({"place": BOX, "kind": gym.spaces.Discrete(2)})]


class Noise(gym.Env):
    """Each step pays a normal reward, and the second one is truncated."""

    action_space = BOX

    def __init__(self, space=BOX, scale=1):
        self.observation_space, self.scale = space, scale

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self.observation_space.sample(), {}

    def step(self, action):
        self.time += 1
        return (
            self.observation_space.sample(),
            self.scale * self.np_random.normal(),
            False,
            self.time == 2,
            {},
        )


def played(env, episodes, seed=0):
    """Each episode's raw return, and the sum of what it was paid."""
    env.reset(seed=seed)
    results = []
    for _ in range(episodes):
        first, last = env.step(np.zeros(2)), env.step(np.zeros(2))
        assert last[2:4] == (True, False)
        results.append((last[4]["raw_return"], first[1] + last[1]))
        env.reset()
    return np.array(results).T


def test_under_cvar_the_return_is_capped_at_the_quantile():
    env = RiskReward(Monitor(Noise()), CVAR, warm_up=0, memory=1000)
    played(env, 2000)
    size = len(pickle.dumps(env.estimate))
    played(env, 1000, 1)
    env.estimate.frozen = True
    totals, paid = played(env, 500, 2)
    assert np.corrcoef(paid, np.minimum(totals, -0.6745 * 2**0.5))[0, 1] > 0.99
    assert paid.std() == pytest.approx(1, abs=0.25)
    assert env.env.get_episode_rewards()[-500:] == pytest.approx(totals)
    assert len(pickle.dumps(env.estimate)) < size + 100


def test_the_scale_of_the_rewards_does_not_matter():
    small, large = (played(RiskReward(Noise(scale=s), CVAR, warm_up=0), 300)[1][100:] for s in (0.1, 100))
    assert small == pytest.approx(large, abs=0.2)


def test_a_restored_estimate_goes_on_as_the_first(tmp_path):
    one, other = (RiskReward(Noise(), "tversky-kahneman-1992", warm_up=500) for _ in range(2))
    played(one, 100)
    one.estimate.save(tmp_path / "estimate.npz")
    other.estimate.load(tmp_path / "estimate.npz")
    assert (played(one, 200, 1) == played(other, 200, 1)).all()
    with pytest.raises(CasinoError, match="already exists"):
        one.estimate.save(tmp_path / "estimate.npz")


@pytest.mark.parametrize("space", SPACES)
def test_each_form_keeps_to_its_space_and_trains(space):
    single = RiskReward(Noise(space), CVAR)
    assert (
        single.reset()[0] in single.observation_space
        and single.step(np.zeros(2))[0] in single.observation_space
    )
    venv = VecRiskReward(DummyVecEnv([lambda: Noise(space)] * 2), CVAR)
    venv.reset()
    venv.step(np.zeros((2, 2)))
    info = venv.step(np.zeros((2, 2)))[3][0]
    assert not info["TimeLimit.truncated"] and info["terminal_observation"] in venv.observation_space
    kind = "MultiInputPolicy" if isinstance(space, gym.spaces.Dict) else "MlpPolicy"
    PPO(kind, venv, n_steps=8, batch_size=16, n_epochs=1).learn(16)
    assert venv.estimate.steps == 20


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_a_vector_env_is_paid_as_a_single_one(mode):
    envs = RiskReward(gym.vector.SyncVectorEnv([Noise], autoreset_mode=mode), CVAR, warm_up=100)
    envs.reset(seed=0)
    results, paid = [], 0
    while len(results) < 100:
        observations, rewards, ended, truncated, info = envs.step(np.zeros((1, 2)))
        assert observations in envs.observation_space and not truncated[0]
        paid += rewards[0]
        if ended[0]:
            results.append((info["raw_return"][0], paid))
            paid = 0
    assert pytest.approx(played(RiskReward(Noise(), CVAR, warm_up=100), 100)) == np.array(results).T


@pytest.mark.parametrize("scale", [np.nan, np.inf])
def test_a_reward_must_be_finite(scale):
    with pytest.raises(CasinoError, match="must be finite"):
        played(RiskReward(Noise(scale=scale), CVAR), 1)


@pytest.mark.parametrize("name", ["FrozenLake-v1", "casino_env/Game-v0"])
@pytest.mark.slow(but=["casino_env/Game-v0"])
def test_the_exact_score_behind_the_wrapper_is_that_of_real_play(name):
    if name == "FrozenLake-v1":
        options = {"desc": ["SFG", "FHF"], "max_episode_steps": 6}
        game = Game.from_env(gym.make(name, **options), "risk-neutral")
    else:
        options = {"game": (game := get_game("jackpot", horizon=3, preferences="risk-neutral"))}
    env = VecRiskReward(make_vec_env(lambda: gym.make(name, **options), 50), CVAR)
    model = PPO("MlpPolicy", env, seed=0)
    model.policy.action_net.weight.data *= 200  # So that the time and the total matter to it.
    exact, real = evaluate(model, game), estimate_agent(model, env, "risk-neutral", episodes=5000)
    assert exact.method == "exact" and env.estimate.steps == 0
    spread = (exact.exit_law.second_moment - exact.value**2) ** 0.5
    assert real.value == pytest.approx(exact.value, abs=4 * spread / 5000**0.5) and spread > 0.1


def test_a_beginner_is_paid_for_good_totals_too():
    """Plain CVaR would pay all totals above the quantile alike."""
    env = RiskReward(Noise(), CVAR, warm_up=10**6)
    played(env, 300)
    below, above = np.diff(env.estimate.payoff([-2.5, -1.5, 0.5, 1.5]))[[0, 2]]
    assert above / below == pytest.approx(0.5 / (0.5 + 0.5 / 0.25), abs=0.02)


def test_the_mean_counts_for_as_long_as_the_worst_episodes_improve():
    env, rng = RiskReward(Noise(), CVAR, warm_up=1, memory=800), np.random.default_rng(0)

    def slope_above_the_cap(levels):
        for total in levels + rng.normal(size=len(levels)):
            env.estimate.pay(np.zeros(1), np.array([total]), np.ones(1, bool), 1)
        return np.diff(env.estimate.payoff([levels[-1], levels[-1] + 1]))[0]

    assert slope_above_the_cap(np.linspace(0, 20, 1000)) > 0.1
    assert slope_above_the_cap(np.full(4200, 20)) == 0  # Progress is judged over 4,000 episodes.


@pytest.mark.parametrize("kind", [DQN, SAC])
def test_the_replay_buffer_pays_by_the_present_phi(kind, tmp_path):
    def make():
        return gym.make("CartPole-v1", max_episode_steps=9) if kind is DQN else Noise()

    env = VecRiskReward(DummyVecEnv([make] * 2), CVAR, warm_up=200, discount=0.9)
    options = {"replay_buffer_class": RiskReplayBuffer, "replay_buffer_kwargs": {"estimate": env.estimate}}
    model = kind("MlpPolicy", env, buffer_size=400, learning_starts=390, seed=0, **options).learn(400)
    batch = model.replay_buffer.sample(200)
    before, after = (
        np.sinh(2 * part[:, -1].numpy()) for part in (batch.observations, batch.next_observations)
    )
    paid = env.estimate.payoff(after) - env.estimate.payoff(before)
    assert batch.rewards.ravel().numpy() == pytest.approx(paid, abs=1e-4) and paid.any()
    model.save(tmp_path / "model")
    loaded = kind.load(tmp_path / "model", new := VecRiskReward(DummyVecEnv([make] * 2), CVAR))
    with pytest.raises(CasinoError, match="does not follow this env"):
        loaded.learn(100)
    loaded.replay_buffer.estimate = new.estimate
    assert loaded.learn(40).replay_buffer.size() > 0
    with pytest.raises(CasinoError, match="replay_buffer_kwargs"):
        kind("MlpPolicy", env, buffer_size=9, replay_buffer_class=RiskReplayBuffer)


def test_a_beginner_keeps_the_weight_on_long_shots_but_not_that_on_rare_losses():
    preferences = Preferences(1, 1, 0.5, 0.5, 1, "power")
    totals, slopes = np.repeat([-2, -1, 1, 2], [1000, 99_000, 99_000, 1000]), {}
    np.random.default_rng(0).shuffle(totals)
    for warm_up in (0, 10**9):
        estimate = RiskReward(Noise(), preferences, warm_up=warm_up, memory=len(totals)).estimate
        estimate.pay(0 * totals, totals, np.ones(len(totals), dtype=bool), len(totals))
        slopes[warm_up] = np.diff(estimate.payoff([-2, -1, 0, 1, 2]))
    rare, common = 0.5 / 0.005**0.5, 0.5 / 0.5**0.5  # The slope of √p.
    full = np.array([rare, common, common, rare])
    eased = (full + np.array([1, 1, 1, rare])) / 2
    assert slopes[0] / slopes[0][1] == pytest.approx(full / full[1], rel=1e-3)
    assert slopes[10**9] / slopes[10**9][1] == pytest.approx(eased / eased[1], rel=1e-3)
