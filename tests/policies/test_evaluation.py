import random
import tracemalloc

import numpy as np
import pytest
from plain import SMALL_LAW, cpt, distance, fits, play_out
from pytest import approx
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.vec_env import VecNormalize

from casino_env import CasinoError, Distribution, get_scenario
from casino_env.problem import world_of
from casino_env.sb3 import CasinoVecEnv
from policies import AzemaYor, MarkovianCoin, NoOptimum, PolicyTable, evaluate, solve, tabulate
from policies.evaluation.scoring import score
from policies.evaluation.simulation import Request, play_in_envs
from policies.evaluation.walk.backend import BareEnvs, play_in_env

CASINOS = [
    get_scenario("house-edge"),
    get_scenario("barberis", deadline=9, max_win=3, max_loss=2),
    get_scenario("barberis", deadline=1),
    get_scenario(max_win=5, max_loss=3),
    get_scenario(max_win=1, max_loss=4, win_probability=0.6),
]
casinos = pytest.mark.parametrize("scenario", CASINOS, ids=lambda scenario: scenario.name)
with_and_without_peak = pytest.mark.parametrize("by_peak", [False, True])


def random_policy(by_peak, scenario):
    """As `f(wealth, time, peak)`, and as a user would write it."""
    table = np.random.default_rng(0).uniform(-0.2, 0.6, (11, 21, 11)).clip(0)
    table[0, 0, 0] = 0.1
    is_timed = bool(scenario.rules.deadline)

    def blind(wealth, time=0):
        return table[time * is_timed, wealth, 0]

    def watchful(wealth, peak, time=0):
        return table[time * is_timed, wealth, peak]

    return lambda x, t, peak: table[t, x, peak * by_peak], watchful if by_peak else blind


class Opaque:
    def __init__(self, policy):
        self.predict = policy.predict


@casinos
@with_and_without_peak
def test_exact_figures_equal_a_plain_forward_pass(scenario, by_peak):
    stop, function = random_policy(by_peak, scenario)
    law, peaks, bets = play_out(lambda x, t, m: stop(x, t * bool(scenario.rules.deadline), m), scenario.rules)
    result, best = evaluate(function, scenario), solve(scenario)
    assert result.episodes is None
    assert distance(result.exit_law, law) < 1e-13
    assert result.value == approx(cpt(scenario.preferences, law), abs=1e-10)
    assert result.regret == approx(best.value - result.value)
    assert result.share == (approx(result.value / best.value) if best.value else None)
    assert result.total_variation == approx(result.exit_law.total_variation(best.exit_law))
    assert result.expected_bets == approx(bets)
    tail = [sum(mass for peak, mass in peaks.items() if peak >= n) for n in range(len(result.peak_tail))]
    assert result.peak_tail == approx(tail, abs=1e-13)


@casinos
@with_and_without_peak
def test_the_kernel_and_the_env_agree_with_the_exact_figures(scenario, by_peak):
    table = tabulate(random_policy(by_peak, scenario)[1], scenario, seed=0)
    exact, kernel = evaluate(table, scenario), evaluate(table, scenario, episodes=200_000)
    env = score(play_in_env(table, scenario, "drawdown", Request(50_000)), scenario, NoOptimum(""), 0)
    for result in (kernel, env):
        assert fits(result.exit_law, exact.exit_law, result.episodes)
        assert result.expected_bets == approx(exact.expected_bets, rel=3 / result.episodes**0.5)
        assert result.peak_tail[:2] == approx(exact.peak_tail[:2], abs=1.5 / result.episodes**0.5)
    assert kernel.expected_tosses == approx(exact.expected_tosses, rel=0.007)


@casinos
@with_and_without_peak
def test_advantages_are_the_derivatives_of_the_expected_payoff(scenario, by_peak):
    table = tabulate(random_policy(by_peak, scenario)[1], scenario)
    grid, rng = table.grid, np.random.default_rng(0)
    payoff = rng.normal(size=len(grid.wealth))
    nudge = 1e-6 * rng.normal(size=table.stop.shape) * (table.stop < 1)
    difference = (grid.exits(table.stop + nudge) - grid.exits(table.stop - nudge)) @ payoff / 2
    assert -(grid.arrivals(table.stop) * grid.advantages(table.stop, payoff) * nudge).sum() == approx(
        difference, rel=1e-6
    )


def test_intervals_cover_the_exact_figures():
    policy = tabulate(random_policy(False, get_scenario("barberis"))[1], "barberis")
    exact = evaluate(policy, "barberis")
    results = [evaluate(policy, "barberis", episodes=5000, seed=seed) for seed in range(100)]
    assert set(results[0].intervals) == {
        "value",
        "regret",
        "share",
        "total_variation",
        "wasserstein",
        "expected_bets",
    }
    for name in results[0].intervals:
        covered = sum(
            low <= getattr(exact, name) <= high for low, high in (r.intervals[name] for r in results)
        )
        assert 87 <= covered <= (99 if name == "value" else 100), name


def test_a_simulation_depends_on_its_seed_alone():
    coin, rule = MarkovianCoin(Distribution(SMALL_LAW)), AzemaYor(Distribution(SMALL_LAW))
    assert evaluate(coin, episodes=300_000, threads=1) == evaluate(coin, episodes=300_000, threads=3)
    assert evaluate(rule, episodes=2000, seed=1) == evaluate(rule, episodes=2000, seed=np.int64(1))
    assert evaluate(rule, episodes=2000, seed=1) != evaluate(rule, episodes=2000, seed=2)


@pytest.mark.parametrize("lanes", [1, 1000])
def test_the_number_of_lanes_does_not_favour_short_episodes(lanes):
    law = Distribution({-1: 5 / 6, 5: 1 / 6})
    assert fits(
        play_in_env(MarkovianCoin(law, 0), get_scenario(), "wealth", Request(1500), lanes).exit_law, law, 1500
    )


def test_simulation_memory_does_not_grow():
    def peak_memory(episodes):
        tracemalloc.start()
        evaluate(table, episodes=episodes)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    evaluate(table := solve().policy, episodes=10)
    assert peak_memory(5 * 10**6) < 1.2 * peak_memory(10**5)


def test_a_policy_that_never_stops_returns_with_its_unfinished_share():
    never = MarkovianCoin(Distribution({-(10**5): 0.5, 10**5: 0.5}))
    for result in (
        evaluate(lambda wealth: 0, "open-ended"),
        evaluate(Opaque(never), "open-ended", episodes=1),
    ):
        assert result.unfinished == approx(1)
        assert "cut off" in str(result)
        assert "The optimum earns" in str(result)


def test_a_function_that_tosses_its_own_coins_is_simulated():
    rng = random.Random(0)
    result = evaluate(lambda wealth: rng.random() < 0.5, "barberis")
    assert fits(result.exit_law, evaluate(lambda wealth: 0.5, "barberis").exit_law, result.episodes)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda wealth: 2, "is 2.0; use one from 0 to 1"),
        (lambda wealth: {0: 0, 1: 1}[wealth], "can reach wealth -1"),
        (lambda wealth: 1 / wealth**2, "failed at wealth 0: ZeroDivisionError"),
        (lambda obs: 1, "call the parameter wealth"),
        ("ppo", "is not a policy"),
    ],
)
def test_bad_policies(policy, message):
    with pytest.raises(CasinoError, match=message):
        evaluate(policy)


def test_a_table_need_define_only_the_states_that_it_reaches():
    columns = {"wealth": [-1, 0, 1, 2], "stop_probability": [1, 0, 0, 1]}
    for scenario in ("table-limit", "open-ended"):
        law = evaluate(PolicyTable.from_columns(columns, scenario), scenario).exit_law
        assert law.to_dict() == approx({-1: 2 / 3, 2: 1 / 3})
    with pytest.raises(CasinoError, match="can reach wealth 3, time 3 but"):
        PolicyTable.from_columns(columns | {"stop_probability": [1, 0, 0, 0.5]}, "barberis")


@pytest.mark.parametrize("algorithm", [PPO, A2C])
def test_a_model_is_read_by_its_probabilities_through_vec_normalize(algorithm):
    env = VecNormalize(CasinoVecEnv(8, scenario="barberis", observation="drawdown"), norm_reward=False)
    model = algorithm("MlpPolicy", env, n_steps=16, seed=0).learn(256)
    model.policy.action_net.weight.data *= 300  # So that the observation matters.
    model.policy.action_net.bias.data[1] += 1

    def played(prepare):
        def act(observations, *_):
            return model.predict(prepare(observations))

        return play_in_envs(
            act, BareEnvs(env.config, 1024, 0), world_of(env.scenario), Request(30_000)
        ).exit_law

    exact = evaluate(model, "barberis")
    assert exact.episodes is None
    assert fits(played(env.normalize_obs), exact.exit_law, 30_000)
    assert not fits(played(np.copy), exact.exit_law, 30_000)
    assert evaluate(model, "barberis", normalizer=env) == exact


def test_a_dqn_is_read_by_its_greedy_action():
    model = DQN("MlpPolicy", CasinoVecEnv(2, scenario="barberis"), buffer_size=10, seed=0)
    model.exploration_rate = 1.0
    model.q_net.q_net[-1].bias.data[1] += 100
    assert evaluate(model, "barberis").expected_bets == 5
    with pytest.raises(CasinoError, match="use the scenario that it was trained on"):
        evaluate(DQN("MlpPolicy", CasinoVecEnv(2), buffer_size=10), "barberis")
