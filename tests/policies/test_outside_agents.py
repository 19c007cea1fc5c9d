"""Other people's agents behind other people's wrappers: each score agrees with play, or is refused."""

import pickle
import random
from collections import Counter, defaultdict
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from plain import ENV, fits
from pytest import approx
from sb3_contrib import QRDQN, MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

from casino_env import CasinoError, Distribution, get_scenario
from casino_env.sb3 import CasinoVecEnv
from experiments import compare_policies, read_policy, write_policy
from policies import ActionProbabilities, Greedy, evaluate, tabulate
from policies.evaluation.evaluate import prepare
from policies.evaluation.simulation import Request
from policies.learners.sb3 import RegretCallback
from policies.reading.agent_policy import Options

pytestmark = pytest.mark.usefixtures("here")
LANES, EPISODES = 32, 3200


def night(**options):
    return gym.make(ENV, **{"scenario": "barberis", "reward": "utility"} | options)


def each(wrap):
    return lambda: DummyVecEnv([lambda: wrap(night())] * LANES)


class OneHot(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(0, 1, (17,))

    def observation(self, observation):
        return np.eye(17, dtype=np.float32)[[int(observation[0]) + 5, int(observation[1]) + 11]].sum(axis=0)


class Swapped(gym.ActionWrapper):
    def action(self, action):
        return 1 - action


class TwoLosses(gym.Wrapper):
    """Hides a memory in a plain wrapper: it adds 1 to the time after two losses in a row."""

    def reset(self, **options):
        self.path = [0]
        return self.env.reset(**options)

    def step(self, action):
        observation, *rest = self.env.step(action)
        self.path.append(observation[0])
        return observation + np.float32([0, np.diff(self.path[-3:]).tolist() == [-1, -1]]), *rest


def shrunk(env):
    return wrappers.TransformObservation(env, lambda o: o / 3, env.observation_space)


STACKS = {
    "plain": (each(Monitor), "exact"),
    "rescaled": (each(lambda env: wrappers.RescaleObservation(env, -1, 1)), "exact"),
    "shrunk": (each(shrunk), "exact"),
    "one-hot, swapped": (each(lambda env: Swapped(OneHot(env))), "exact"),
    "VecNormalize": (lambda: VecNormalize(CasinoVecEnv(LANES, scenario="barberis")), "exact"),
    "shrunk, VecNormalize": (lambda: VecNormalize(each(shrunk)()), "exact"),
    "frames": (each(lambda env: wrappers.FrameStackObservation(env, 2)), "simulated"),
    "VecFrameStack": (lambda: VecFrameStack(CasinoVecEnv(LANES, scenario="barberis"), 2), "simulated"),
    "VecFrameStack, VecNormalize": (lambda: VecNormalize(VecFrameStack(each(Monitor)(), 2)), "simulated"),
    "hidden memory": (each(TwoLosses), "simulated"),
}


def mean_bets(model):
    found = prepare(model, None, Options())
    return found.backend.play(found.policy, Request(32)).expected_bets


def trained(algorithm, env, seed=0):
    """A briefly trained model, with weights scrambled so that its choice hangs on its input."""
    options = {"buffer_size": 500} if algorithm in (DQN, QRDQN) else {"n_steps": 8, "n_epochs": 1}
    policy = "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy"
    network = {"net_arch": [8]} | ({"n_quantiles": 3} if algorithm is QRDQN else {})
    network |= {"lstm_hidden_size": 4} if algorithm is RecurrentPPO else {}
    model = algorithm(
        policy, env, seed=seed, batch_size=8 * getattr(env, "num_envs", 1), policy_kwargs=network, **options
    )
    model.learn(96)
    for _ in range(200):
        for weights in model.policy.parameters():
            weights.data.normal_()
        if algorithm is RecurrentPPO or 1.5 < mean_bets(model) < 4.5:
            return model
    raise AssertionError("no scramble plays")


def played(act, env, episodes=EPISODES):
    """The exit law of plain play through a VecEnv."""
    layer = env
    while layer is not None:
        layer.training, layer = False, vars(layer).get("venv")
    exits, owed = Counter(), np.full(env.num_envs, episodes // env.num_envs)
    env.seed(1)
    observations, done = env.reset(), np.ones(env.num_envs, bool)
    while owed.any():
        observations, _, done, infos = env.step(act(observations, done))
        for env_number in np.flatnonzero(done & (owed > 0)):
            exits[infos[env_number]["exit_wealth"]] += 1
            owed[env_number] -= 1
    return Distribution({wealth: count / episodes for wealth, count in exits.items()})


def agrees(result, sample):
    if result.method == "exact":
        return fits(sample, result.exit_law, EPISODES)
    return sample.total_variation(result.exit_law) < 0.05


def score(policy, method, episodes=EPISODES, **options):
    result = evaluate(policy, **options, episodes=None if method == "exact" else episodes)
    if method != "exact":
        with pytest.raises(CasinoError, match="has no table"):
            tabulate(policy, **options)
    return result


@pytest.mark.parametrize("algorithm", [PPO, DQN, QRDQN])
@pytest.mark.parametrize("name", STACKS)
@pytest.mark.slow(but=["VecNormalize-DQN", "rescaled-PPO"])
def test_a_model_live_and_reloaded(name, algorithm):
    make, method = STACKS[name]
    model = trained(algorithm, env := make())
    model.save("model.zip")
    loaded = read_policy("model.zip", trusted=True)
    live = score(model, method)
    assert type(loaded) is algorithm and live.method == method
    assert score(loaded, method, 100, env=env).exit_law == score(model, method, 100).exit_law
    sample = played(lambda seen, _: model.predict(seen, deterministic=algorithm is not PPO)[0], env)
    assert agrees(live, sample)
    if name == "plain":
        assert evaluate(loaded, "barberis").exit_law == live.exit_law
    elif name != "hidden memory":
        with pytest.raises(CasinoError, match="env="):
            evaluate(loaded, "barberis")
        with pytest.raises(CasinoError, match="env="):
            evaluate(loaded, env=night())


@pytest.mark.parametrize("name", STACKS)
@pytest.mark.slow(but=["shrunk, VecNormalize"])
def test_a_plain_torch_module_live_and_reloaded(name):
    make, method = STACKS[name]
    env = trained(PPO, make()).get_env()
    torch.manual_seed(1)
    inputs, nn = gym.spaces.flatdim(env.observation_space), torch.nn
    network = nn.Sequential(nn.Flatten(), nn.Linear(inputs, 2), nn.Dropout(), nn.Softmax(dim=1))
    live = score(ActionProbabilities(network), method, env=env)
    loaded = pickle.loads(pickle.dumps(network)).eval()
    assert live.method == method and network.training
    hidden = [ActionProbabilities(lambda x, net=net: net(x)) for net in (network, loaded)]
    assert score(hidden[0], method, 100, env=env) == score(hidden[1], method, 100, env=env)
    assert method != "exact" or score(hidden[1], method, env=env).exit_law == live.exit_law
    assert agrees(live, played(lambda seen, _: loaded(torch.tensor(seen)).multinomial(1)[:, 0].numpy(), env))


def test_a_frame_stack_on_one_input_is_not_taken_for_the_peak():
    PPO("MlpPolicy", VecFrameStack(CasinoVecEnv(2), 2)).save("model.zip")
    with pytest.raises(CasinoError, match="which no casino has"):
        evaluate(PPO.load("model.zip"), "table-limit")


def test_time_and_peak_are_never_confused_and_transfer_works(casino):
    timed = trained(PPO, night())
    timed.save("timed.zip")
    assert (
        "scenario that it was trained on"
        in casino("evaluate timed.zip --trusted --scenario table-limit", 2).err
    )
    with pytest.raises(CasinoError, match="reads wealth and time"):
        evaluate(timed, "table-limit")
    assert (
        evaluate(PPO.load("timed.zip"), "long-night", env=night()).value
        == evaluate(timed, "long-night").value
    )
    small = get_scenario(max_win=5, max_loss=5)
    watchful = trained(PPO, CasinoVecEnv(LANES, scenario=small, observation="drawdown"))
    watchful.save("watchful.zip")
    transferred = evaluate(PPO.load("watchful.zip"), "table-limit", env=watchful.get_env())
    assert transferred.value == evaluate(watchful, "table-limit").value
    with pytest.raises(CasinoError, match="was the peak"):
        evaluate(PPO.load("watchful.zip"), "barberis")


def test_a_wrapper_keeps_its_scale_on_a_longer_night():
    agent = ActionProbabilities(lambda seen: np.eye(2)[(seen[:, 0] > -0.3).astype(int)])
    result = evaluate(agent, "long-night", env=wrappers.RescaleObservation(night(), -1, 1))
    assert result.exit_law == evaluate(lambda wealth: wealth <= -2, "long-night").exit_law


def test_new_statistics_are_refused_and_saved_ones_work():
    model = trained(PPO, env := VecNormalize(CasinoVecEnv(LANES, scenario="barberis")))
    model.save("model.zip"), env.save("statistics.pkl")
    loaded, bare = PPO.load("model.zip"), CasinoVecEnv(1, scenario="barberis")
    with pytest.raises(CasinoError, match="VecNormalize is new"):
        evaluate(loaded, env=VecNormalize(bare))
    with pytest.raises(CasinoError, match="statistics are missing"):
        evaluate(PPO.load("model.zip", env=bare))
    saved = VecNormalize.load("statistics.pkl", bare)
    assert evaluate(loaded, env=saved).value == evaluate(model).value
    assert evaluate(loaded, "barberis", normalizer=saved).value == evaluate(model).value


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_a_normalizer_that_is_missing_from_a_frame_stack(algorithm):
    frames = VecFrameStack(CasinoVecEnv(LANES, scenario="barberis"), 2)
    trained(algorithm, VecNormalize(frames)).save("model.zip")
    with pytest.raises(CasinoError, match="env="):
        evaluate(algorithm.load("model.zip"), env=frames)


def test_a_normalizer_below_a_frame_stack():
    model = trained(PPO, env := VecFrameStack(VecNormalize(each(Monitor)()), 2))
    assert agrees(evaluate(model, episodes=EPISODES), played(lambda seen, _: model.predict(seen)[0], env))


def test_normalized_rewards_alone_need_no_statistics():
    model = trained(PPO, VecNormalize(CasinoVecEnv(LANES, scenario="barberis"), norm_obs=False))
    model.save("model.zip")
    assert evaluate(PPO.load("model.zip"), "barberis").value == evaluate(model).value


def test_masks_are_honoured():
    def mask(env):
        return np.array([env.last[1] >= 2, True])

    class Remembering(gym.ObservationWrapper):
        def observation(self, observation):
            self.last = observation
            return observation

    model = trained(MaskablePPO, env := each(lambda env: ActionMasker(Remembering(env), mask))())
    result = evaluate(model)
    assert result.method == "exact" and tabulate(model).stop_probability([0, 1], [0, 1]).max() == 0
    assert agrees(
        result, played(lambda o, _: model.predict(o, action_masks=env.env_method("action_masks"))[0], env)
    )
    model.save("model.zip")
    with pytest.raises(CasinoError, match="action masks"):
        evaluate(read_policy("model.zip", trusted=True), "barberis")


def test_a_recurrent_model_is_simulated_with_its_normalizer():
    model, memory = trained(RecurrentPPO, env := VecNormalize(each(Monitor)())), [None]

    def act(observations, starts):
        actions, memory[0] = model.predict(observations, memory[0], starts)
        return actions

    result = evaluate(model, episodes=EPISODES)
    assert result == evaluate(model, episodes=EPISODES) != evaluate(model, episodes=EPISODES, seed=1)
    assert agrees(result, played(act, env))


def test_the_env_the_model_and_the_global_generators_come_back_unchanged():
    env = wrappers.NormalizeObservation(Monitor(night(reward="cpt"), "log"))
    model = trained(PPO, env)
    model.policy.set_training_mode(True)

    def snapshot():
        base = pickle.dumps((env.unwrapped, env.obs_rms, env.update_running_mean, model.policy.training))
        draws = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()  # noqa: NPY002
        return base, draws, Path("log.monitor.csv").read_text()

    before = snapshot()
    assert evaluate(model).method == "exact"
    evaluate(model, env=wrappers.DelayObservation(env, 1), episodes=300)
    assert snapshot() == before


def test_the_seed_fixes_a_policy_that_draws_from_the_global_generators():
    class Dicey:
        def predict(self, observations, **_):
            return (np.random.rand(len(observations)) + torch.rand(len(observations)).numpy() > 0.7), None  # noqa: NPY002

    for policy in (Dicey(), lambda wealth: random.random() < 0.3):
        first, again, other = (evaluate(policy, "barberis", episodes=500, seed=seed) for seed in (1, 1, 2))
        assert first == again != other


BEHIND = ActionProbabilities(lambda seen: np.eye(2)[(seen[:, 0] >= 0).astype(int)])


@pytest.mark.parametrize(
    "env",
    [
        lambda: gym.make_vec(ENV, 4, scenario="barberis"),
        lambda: gym.make_vec(ENV, 2, "sync", wrappers=[shrunk], scenario="barberis"),
        lambda: gym.make_vec(ENV, 2, "async", scenario="barberis"),
        lambda: wrappers.vector.RescaleObservation(gym.make_vec(ENV, 4, scenario="barberis"), -1, 1),
        lambda: make_vec_env(night, 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"}),
        lambda: wrappers.ClipReward(wrappers.RecordEpisodeStatistics(night()), -1, 1),
    ],
)
def test_every_kind_of_vector_env(env):
    result = evaluate(BEHIND, env=(env := env()))
    env.close()
    assert result == evaluate(lambda wealth: wealth < 0, "barberis")


def test_a_gymnasium_vector_wrapper_with_memory():
    class Late(gym.vector.VectorWrapper):
        def reset(self, **options):
            self.last, info = self.env.reset(**options)
            return self.last, info

        def step(self, actions):
            observations, *rest = self.env.step(actions)
            shown, self.last = np.where(observations[:, 1:] == 0, 0, self.last), observations
            return shown, *rest

    result = evaluate(BEHIND, env=Late(gym.make_vec(ENV, 64, scenario="barberis")), episodes=EPISODES)
    assert result.exit_law[-2] == approx(1 / 4 + 1 / 16, abs=0.025)  # Three standard errors.


def test_wrappers_in_other_processes_are_refused():
    env = gym.make_vec(ENV, 2, "async", wrappers=[shrunk])
    with pytest.raises(CasinoError, match="TransformObservation runs in another process"):
        evaluate(BEHIND, env=env)
    env.close()


def test_wrappers_that_are_random_or_end_episodes_are_simulated():
    class Trembling(gym.ActionWrapper):
        def action(self, action):
            return action if self.np_random.random() > 1e-9 else 0

    class StopLoss(gym.Wrapper):
        def step(self, action):
            observation, reward, terminated, *rest = self.env.step(action)
            return observation, reward, terminated or observation[0] >= 2, *rest

    with pytest.raises(CasinoError, match="draws random numbers"):
        tabulate(BEHIND, env=Trembling(night()))
    env = StopLoss(night())
    result = evaluate(BEHIND, env=env, episodes=EPISODES)
    assert fits(result.exit_law, evaluate(lambda wealth: not 0 <= wealth < 2, "barberis").exit_law, EPISODES)
    assert "by a wrapper" in str(result)


def test_a_time_limit_is_lifted_with_a_note():
    result = evaluate(BEHIND, env=night(max_episode_steps=2))
    assert result.value == evaluate(BEHIND, env=night(max_episode_steps=5)).value
    assert "limit of 2 steps" in result.notes[0]


def test_q_tables():
    space = gym.spaces.Discrete(11)
    env = wrappers.TransformObservation(night(), lambda o: int(o[0]) + 5, space)
    table = np.eye(2)[(np.arange(11) >= 5).astype(int)]
    sparse = defaultdict(lambda: np.zeros(2), {state: table[state] for state in range(5, 11)})
    for q in (table, table.tolist(), sparse, lambda states: table[states], torch.tensor(table)):
        assert evaluate(Greedy(q), env=env) == evaluate(lambda wealth: wealth < 0, "barberis")
    assert len(sparse) == 6
    with pytest.raises(CasinoError, match="has 9 rows and the env has 11"):
        evaluate(Greedy(table[:9]), env=env)


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        (ActionProbabilities(lambda seen: seen), "softmax"),
        (ActionProbabilities(lambda seen: seen[:, 0]), "has shape"),
        (ActionProbabilities(lambda seen: seen * np.nan), "nan"),
        (ActionProbabilities(lambda seen: 1 / 0), "ZeroDivisionError"),
        (Greedy(np.zeros((11, 2))), "state"),
        (torch.nn.Linear(2, 2), "ActionProbabilities"),
    ],
)
def test_bad_agents(agent, message):
    with pytest.raises(CasinoError, match=message):
        evaluate(agent, env=night())


def test_the_other_ways_in_go_through_the_wrappers_too(casino):
    env, callback = wrappers.RescaleObservation(night(), -1, 1), RegretCallback()
    model = trained(QRDQN, env).learn(1, callback)
    value = evaluate(model).value
    write_policy(model, "table.csv")
    model.save("model.zip")
    Path("mine.py").write_text(
        "import gymnasium as gym\ndef make_env():\n"
        f"    return gym.wrappers.RescaleObservation(gym.make('{ENV}', scenario='barberis'), -1, 1)\n"
    )
    assert callback.history[-1][1].value == value
    assert evaluate(read_policy("table.csv", "barberis"), "barberis").value == value
    assert compare_policies({"mine": model}).policies[0].evaluation.value == value
    assert casino("evaluate model.zip --trusted --env mine.py --json").json["value"] == value
    assert "--env" in casino("evaluate model.zip --trusted --scenario barberis", 2).err


def test_a_model_of_a_users_own_version_of_the_game_is_read_by_its_record():
    class Mine(gym.Env):
        def __init__(self):
            inner = night()
            self.step, self.reset = inner.step, inner.reset
            self.observation_space, self.action_space = inner.observation_space, inner.action_space

    model = PPO("MlpPolicy", Mine(), n_steps=64, n_epochs=1).learn(64)
    model._last_obs[:] = 0  # Most wrappers would show this too.
    with pytest.raises(CasinoError, match="its record does not show which"):
        evaluate(model, "barberis")
    model._last_obs[:] = 1
    assert evaluate(model, "barberis").value == evaluate(model, env=night()).value
    with pytest.raises(CasinoError, match="not this casino"):
        evaluate(model, env=Mine())
