"""A score is that of real play: one episode after another, with one call for each decision."""

import csv
import random
from collections import Counter
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium import wrappers
from plain import cpt, ended, fits, play_out
from pytest import approx
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker

from casino_env import CasinoError, Distribution, get_scenario
from policies import ActionProbabilities, Greedy, evaluate, tabulate
from policies.evaluation import simulation

pytestmark = [pytest.mark.usefixtures("here"), pytest.mark.full_confirmation]
FIVE, LONG = get_scenario("barberis"), get_scenario("long-night")
MEMORY = {}


@pytest.fixture(autouse=True)
def short_simulations(monkeypatch):
    monkeypatch.setattr(simulation, "DEFAULT_EPISODES", 1500)
    monkeypatch.setattr("policies.evaluation.confirmation.AGENT_DECISIONS", 600)


def casino(scenario="barberis", **options):
    return gym.make("casino_env/Casino-v1", scenario=scenario, reward="wealth", **options)


def by_paths(stops, rules, path=(0,)):
    """The exit distribution of a rule that is given the whole path, by enumeration."""
    if ended(rules, path[-1], len(path) - 1) or stops(path):
        return Counter({path[-1]: 0.5 ** (len(path) - 1)})
    return by_paths(stops, rules, (*path, path[-1] + 1)) + by_paths(stops, rules, (*path, path[-1] - 1))


def check(result, law, scenario=FIVE):
    value = cpt(scenario.preferences, law)
    if result.method == "exact":
        assert result.value == approx(value, abs=1e-9)
    else:
        assert fits(result.exit_law, Distribution(law), result.episodes)
        assert result.intervals["value"][0] <= value <= result.intervals["value"][1]
        assert "It was simulated, since" in result.notes[-2]
    return value


def choosing(bets):
    return ActionProbabilities(lambda seen: np.eye(2)[bets(seen).astype(int)])


def trailing(wealth, time):
    MEMORY["best"] = max(MEMORY["best"], wealth) if time else 0
    return wealth <= MEMORY["best"] - 2


def two_losses(wealth, time):
    MEMORY["path"] = [*MEMORY["path"], wealth] if time else [0]
    return np.diff(MEMORY["path"][-3:]).tolist() == [-1, -1]


def counting(wealth):
    MEMORY["steps"] = MEMORY.get("steps", 0) + 1
    stops = MEMORY["steps"] > 3 or wealth < 0
    MEMORY["steps"] *= not stops
    return stops


class Trailing:
    def reset(self):
        self.best = 0

    def __call__(self, wealth):
        self.best = max(self.best, wealth)
        return wealth <= self.best - 2

    def chances(self, seen):
        return np.eye(2)[[int(not self(seen[0, 0]))]]


class Predicting(Trailing):
    def predict(self, seen, **_):
        return self.chances(seen).argmax(axis=1), None


def test_a_peak_that_is_kept_in_a_global():
    law = play_out(lambda wealth, time, peak: wealth <= peak - 2, LONG.rules)[0]
    assert check(evaluate(trailing, LONG), law, LONG) == approx(0.7516, abs=1e-4)
    with pytest.raises(CasinoError, match="in real play"):
        tabulate(trailing, LONG)


@pytest.mark.parametrize(
    ("policy", "rule"),
    [
        (two_losses, lambda path: np.diff(path[-3:]).tolist() == [-1, -1]),
        (counting, lambda path: len(path) > 3 or path[-1] < 0),
        *(
            (policy, lambda path: path[-1] <= max(path) - 2)
            for policy in (Trailing(), Predicting(), ActionProbabilities(Trailing().chances))
        ),
    ],
)
@pytest.mark.slow(but=["policy2-<lambda>", "two_losses-<lambda>"])
def test_policies_with_a_memory_are_scored(policy, rule):
    law = by_paths(rule, FIVE.rules)
    for _ in range(2):  # The first score leaves something in the memory.
        check(evaluate(policy, FIVE), law)
    assert fits(evaluate(policy, FIVE, episodes=1000).exit_law, Distribution(law), 1000)


def test_a_time_under_another_name_is_refused_and_the_advice_works():
    with pytest.raises(CasinoError, match=r"t is never passed; write \(wealth, time, peak\)"):
        evaluate(lambda wealth, t: t >= 3 or wealth < 0, FIVE)
    law = by_paths(lambda path: len(path) > 3 or path[-1] < 0, FIVE.rules)
    result = evaluate(lambda wealth, time=0: time >= 3 or wealth < 0, FIVE)
    assert result.method == "exact" and check(result, law) == approx(0.1001, abs=1e-4)
    assert evaluate(lambda wealth, t=0: wealth < 0, FIVE) == evaluate(lambda wealth, t=1: wealth <= -t, FIVE)
    assert "the defaults of limit hold" in str(evaluate(lambda wealth, limit=0: wealth < limit, FIVE))


def test_the_time_runs_without_a_deadline():
    limits = get_scenario("table-limit")
    law = by_paths(lambda path: len(path) > 3 or path[-1] < 0, limits.rules)
    check(evaluate(lambda wealth, time=0: time >= 3 or wealth < 0, limits), law, limits)
    assert evaluate(lambda wealth, time: time > 5000 or wealth < 0, "open-ended", episodes=10).episodes == 10
    with pytest.raises(CasinoError, match="in real play"):
        tabulate(lambda wealth, time: time > 5000 or wealth < 0, "open-ended")
    assert evaluate(lambda wealth, time=0: wealth < 0, limits).method == "exact"


def q_frames():
    wealth, time = np.arange(66) % 11 - 5, np.arange(66) // 11
    frame = pd.DataFrame({"stop": 0.0, "bet": wealth + 0.5})
    yield frame[["bet", "stop"]]
    yield frame[::-1]
    yield frame.set_axis([0, 1], axis=1).iloc[::-1, ::-1]
    yield frame.set_axis(["Q(stop)", "Q(bet)"], axis=1).rename(str).sort_index().iloc[:, ::-1]
    yield frame.set_index([wealth, time]).sort_index()
    yield frame[::-1].stack()
    yield frame.apply(list, axis=1)[::-1]
    yield dict(frame[["bet", "stop"]].iterrows())
    yield lambda states: frame.loc[states, ["bet", "stop"]]


@pytest.mark.parametrize("q", list(q_frames()))
def test_greedy_reads_labels(q):
    result = evaluate(Greedy(q), env=casino(encoding="discrete"))
    assert result.method == "exact"
    check(result, by_paths(lambda path: path[-1] < 0, FIVE.rules))


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_a_wrapper_that_overwrites_the_actions(mode):
    envs = gym.vector.SyncVectorEnv([casino] * 2, autoreset_mode=mode)
    env = wrappers.vector.VectorizeTransformAction(
        envs, wrappers.TransformAction, func=lambda a: 1 - a, action_space=gym.spaces.Discrete(2)
    )
    agent, law = choosing(lambda seen: seen[:, 0] > 9), by_paths(lambda path: False, FIVE.rules)
    result = evaluate(agent, env=env)
    assert result.method == "exact" and check(result, law) == approx(-0.5168, abs=1e-4)
    assert fits(evaluate(agent, env=env, episodes=400).exit_law, Distribution(law), 400)


class OwnPeak(gym.ObservationWrapper):
    def observation(self, seen):
        return seen - np.float32([self.unwrapped._peak, 0])


class GlobalPeak(gym.ObservationWrapper):
    def observation(self, seen):
        return below_global_peak(seen)


def below_global_peak(seen):
    MEMORY["peak"] = max(MEMORY["peak"], seen[0]) if seen[1] else 0
    return seen - np.float32([MEMORY["peak"], 0])


def transformed(env, function):
    return wrappers.TransformObservation(env, function, env.observation_space)


@pytest.mark.parametrize("wrap", [OwnPeak, GlobalPeak, lambda env: transformed(env, below_global_peak)])
@pytest.mark.slow(but=["<lambda>"])
def test_wrappers_with_a_memory_outside_themselves(wrap):
    result = evaluate(choosing(lambda seen: seen[:, 0] > -2), env=wrap(casino()))
    check(result, by_paths(lambda path: path[-1] <= max(path) - 2, FIVE.rules))


def test_a_wrapper_that_reads_the_time_limit_and_its_own_additions():
    class Clock(gym.ObservationWrapper):
        def observation(self, seen):
            used = self.env._elapsed_steps / self.env._max_episode_steps
            return np.float32([seen[0], used * self.unwrapped.scale])

    env = Clock(casino(max_episode_steps=4))
    env.unwrapped.scale = 4
    result = evaluate(choosing(lambda seen: (seen[:, 0] >= 0) & (seen[:, 1] < 3)), env=env)
    check(result, by_paths(lambda path: len(path) > 3 or path[-1] < 0, FIVE.rules))


def test_an_answer_that_depends_on_the_batch_is_scored_as_it_is_played_alone():
    agent = Greedy(lambda seen: np.column_stack([seen[:, 0] * 0, seen[:, 0] - seen[:, 0].mean() + 0.5]))
    check(evaluate(agent, env=casino()), by_paths(lambda path: False, FIVE.rules))


class Dropping(torch.nn.Module):
    def __init__(self, always=False):
        super().__init__()
        self.inner, self.always = torch.nn.Identity(), always

    def forward(self, x):
        return torch.nn.functional.dropout(self.inner(x), 0.5, self.training or self.always)


def test_dropout_inside_a_plain_function_is_switched_off_or_named():
    network, noisy = Dropping(), Dropping(always=True)
    for call in (network, network.forward):
        result = evaluate(lambda wealth, call=call: bool(call(torch.tensor(float(wealth))) < 0), FIVE)
        assert result == evaluate(lambda wealth: wealth < 0, FIVE) and network.training
    result = evaluate(lambda wealth: bool(noisy(torch.tensor(float(wealth))) < 0), FIVE)
    assert result.method == "simulated" and "dropout" in result.notes[0]


def test_masks_and_ignored_rewards_are_named():
    class Doubled(gym.RewardWrapper):
        def reward(self, reward):
            return reward + (reward > 0)

    model = MaskablePPO("MlpPolicy", ActionMasker(casino(), lambda env: np.array([True, True])))
    assert "action masks" in str(evaluate(model))
    agent = choosing(lambda seen: seen[:, 0] >= 0)
    for policy in (agent, lambda wealth: wealth < 0):
        assert "the score ignores the wrapper's rewards" in str(evaluate(policy, env=Doubled(casino())))
    assert "rewards" not in str(evaluate(agent, env=transformed(casino(), np.copy)))


def test_scoring_writes_into_no_records():
    class Recorder(gym.Wrapper):
        def step(self, action):
            self.actions.append(action)
            return super().step(action)

    class DataCollector(gym.Wrapper):
        __module__ = "minari.data_collector"

        def step(self, action):
            Path("episodes").mkdir()  # Its storage is beyond Python's `open`.

    recorder, agent = Recorder(casino()), choosing(lambda seen: seen[:, 0] > 9)
    recorder.actions = []
    for episodes in (None, 20):
        assert evaluate(agent, env=DataCollector(recorder), episodes=episodes).value == 0
    with Path("rows.csv").open("w") as rows:
        for recorder.log in (rows, csv.writer(rows)):
            with pytest.raises(CasinoError, match="behind Recorder cannot be copied"):
                evaluate(agent, env=recorder)
    assert [path.read_text() for path in Path().iterdir()] == [""] and not recorder.actions


class Remembering(gym.Wrapper):
    """A random machine with three states, which the wealth's moves drive. It changes what passes through."""

    def __init__(self, env, rng):
        super().__init__(env)
        self.machine, self.key = rng.integers(3, size=(3, 2)), rng.integers(10**9)
        self.swaps, self.is_global = rng.random(2) < 0.5

    @property
    def store(self):
        return MEMORY if self.is_global else vars(self)

    def reset(self, **options):
        seen, info = self.env.reset(**options)
        self.store[self.key] = 0, seen[0]
        return seen, info

    def step(self, action):
        state, last = self.store[self.key]
        seen, *rest = self.env.step(action ^ (self.swaps and state == 2))
        state = self.machine[state, int(seen[0] > last)]
        self.store[self.key] = state, seen[0]
        return seen + np.float32([state * (not self.swaps), 0]), *rest


def random_stack(rng):
    env = casino()
    layers = [
        lambda env: Remembering(env, rng),
        lambda env: wrappers.TransformAction(env, lambda a: 1 - a, env.action_space),
        lambda env: transformed(env, lambda seen: seen * np.float32([-1, 1])),
        lambda env: wrappers.DelayObservation(env, 1),
        wrappers.RecordEpisodeStatistics,
        OwnPeak,
    ]
    for at in rng.choice(len(layers), rng.integers(4), replace=False):
        env = layers[at](env)
    return env


class RandomAgent:
    def __init__(self, rng):
        self.machine = rng.integers(rng.choice([1, 3]), size=(3, 2))
        self.bets = rng.random((3, 4)) < 0.5
        self.reset()

    def reset(self):
        self.state = 0

    def act(self, seen):
        self.state = self.machine[self.state, int(seen[0] > 0)]
        return int(self.bets[self.state, int(seen[0]) % 4])

    def __call__(self, batch):
        return np.eye(2)[[*map(self.act, batch)]]


def plain_play(agent, env):
    """The exact exit distribution, from real episodes with all 32 runs of five bets."""
    law = Counter()
    for run in range(32):
        agent.reset()
        (seen, _), done = env.reset(), False
        draws = [0.75 if run >> bet & 1 else 0.25 for bet in range(5)]
        env.unwrapped._draw = draws.pop
        while not done:
            seen, _, done, _, info = env.step(agent.act(seen))
        law[info["exit_wealth"]] += 1 / 32
    return law


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.slow(but=["1"])
def test_random_memories_and_wrappers(seed):
    for attempt in range(100):  # Most random agents stay out, which would test little.
        rng = np.random.default_rng([seed, attempt])
        env, agent = random_stack(rng), RandomAgent(rng)
        if len(law := plain_play(agent, env)) > 2:
            break
    check(evaluate(ActionProbabilities(agent), env=env), law)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow(but=["11", "19", "9"])
def test_random_functions_with_a_memory(seed):
    rng = random.Random(seed)
    machine = [[rng.randrange(4) for _ in range(2)] for _ in range(4)]
    stops = {
        (state, wealth) for state in range(4) for wealth in range(-5, 6) if wealth and rng.random() < 0.3
    }

    def rule(path):
        state = 0
        for move in np.diff(path):
            state = machine[state][int(move > 0)]
        return (state, path[-1]) in stops

    def policy(wealth, time):
        MEMORY["path"] = (*MEMORY["path"], wealth) if time else (0,)
        return rule(MEMORY["path"][-6:])

    check(evaluate(policy, FIVE), by_paths(rule, FIVE.rules))
