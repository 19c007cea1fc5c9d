"""A gambler who also values her peak: the optimum, its bound, and the scores."""

import random
from collections import defaultdict
from itertools import product

import numpy as np
import pytest
from plain import cpt, ended, play_out, random_tastes
from pytest import approx
from scipy.optimize import minimize

from casino_env import CasinoError, Distribution, Preferences, get_scenario
from policies import AzemaYor, MarkovianCoin, evaluate, solve
from policies.learners import train


def worth(scenario, law, peaks):
    tastes = scenario.preferences
    return cpt(tastes, law) + tastes.peak_weight * cpt(tastes, peaks)


def played(scenario, stop):
    return worth(scenario, *play_out(stop, scenario.rules)[:2])


def test_azema_yor_wins_on_peak_end():
    best = solve("peak-end")
    drawdown, coin = (evaluate(rule(best.exit_law), "peak-end") for rule in (AzemaYor, MarkovianCoin))
    assert 0.153910 <= best.value < 0.1541 and best.gap <= 1e-6
    assert drawdown.value == approx(best.value, abs=1e-12) and coin.share == approx(0.351, abs=5e-4)
    assert coin.exit_value == approx(drawdown.exit_value, abs=1e-12)
    assert coin.value == coin.exit_value + coin.peak_value and "peak_value" in str(coin)
    assert played(get_scenario("peak-end"), best.policy.stop_probability) == approx(best.value, abs=1e-9)


def random_casino(seed):
    rng = random.Random(seed)
    timed = {
        "deadline": rng.randint(2, 4),
        "max_win": rng.choice([None, 2, 3]),
        "max_loss": rng.choice([None, 1, 2]),
    }
    rules = timed if seed % 2 else {"max_win": rng.randint(1, 3), "max_loss": rng.randint(1, 2)}
    rules["win_probability"] = rng.choice([0.5, rng.uniform(0.35, 0.65)])
    tastes = random_tastes(seed) | {
        "loss_aversion": rng.uniform(1.5, 3),
        "peak_weight": rng.uniform(0.1, 1.5),
    }
    return get_scenario(**tastes, **rules)


def mixed_floors(scenario, chances):
    """Without a deadline: under each peak, a stop probability at each wealth, solved as a linear system."""
    rules, law, peaks, reached = scenario.rules, defaultdict(float), {}, 1.0
    p, chances = rules.win_probability, iter(chances)
    for peak in range(rules.max_win):
        wealths = range(-rules.max_loss, peak + 1)
        stop = np.array([1.0] + [next(chances) for _ in wealths[1:]])
        moves = (1 - stop[:, None]) * (p * np.eye(len(stop), k=1) + (1 - p) * np.eye(len(stop), k=-1))
        visits = reached * np.linalg.inv(np.eye(len(stop)) - moves)[-1]
        for wealth, mass in zip(wealths, visits * stop, strict=True):
            law[wealth] += max(mass, 0)
        peaks[peak], reached = max(visits @ stop, 0), visits[-1] * (1 - stop[-1]) * p
    return law | {rules.max_win: reached}, peaks | {rules.max_win: reached}


def path_by_path(scenario, chances):
    """Under a deadline: a stop probability for each whole path so far."""
    rules, law, peaks = scenario.rules, defaultdict(float), defaultdict(float)
    waiting = [(1, 0, 0, 0, 1.0)]
    while waiting:
        path, wealth, time, peak, mass = waiting.pop()
        stop = 1 if ended(rules, wealth, time) else chances[path - 1]
        law[wealth] += mass * stop
        peaks[peak] += mass * stop
        for won, p in enumerate((1 - rules.win_probability, rules.win_probability) * int(stop < 1)):
            onward = wealth + 2 * won - 1
            waiting.append((2 * path + won, onward, time + 1, max(peak, onward), mass * (1 - stop) * p))
    return law, peaks


@pytest.mark.parametrize("batch", range(10))
@pytest.mark.slow(*range(1, 10))
def test_no_search_beats_the_bound_and_simulation_agrees(batch):
    for seed in range(10 * batch, 10 * batch + 10):
        scenario, rng = random_casino(seed), np.random.default_rng(seed)
        rules, best = scenario.rules, solve(scenario)
        play = path_by_path if rules.deadline else mixed_floors
        size = (
            2**rules.deadline - 1 if rules.deadline else sum(rules.max_loss + n for n in range(rules.max_win))
        )

        def loss(chances, play=play, scenario=scenario):
            return -worth(scenario, *play(scenario, chances))

        pure = product((0.0, 1.0), repeat=size) if size <= 7 else (rng.random((60, size)) < 0.3) * 1.0
        start = np.clip(min(pure, key=loss), 0, 1)
        found = minimize(loss, 0.1 + 0.8 * start, bounds=[(0, 1)] * size, options={"maxfun": 80}).fun
        assert -min(found, loss(start)) <= best.upper_bound + 1e-12 and best.gap <= 1.001e-6, seed
        exact = evaluate(best.policy, scenario, optimum=best)
        assert exact.value == approx(best.value, abs=1e-12)
        table = rng.uniform(0.2, 0.6, (9, 5, 5))

        def policy(wealth, time=0, peak=0, table=table, timed=bool(rules.deadline)):
            return table[wealth, time * timed, peak]

        exact, sample = (evaluate(policy, scenario, episodes=n, optimum=best) for n in (None, 50_000))
        low, high = sample.intervals["value"]
        assert exact.value == approx(played(scenario, policy), abs=1e-9), seed
        assert abs(sample.value - exact.value) < high - low, seed  # About four standard errors.


@pytest.mark.parametrize("rules", [{"win_probability": 0.47, "loss_aversion": 1}, {"deadline": 6}])
@pytest.mark.parametrize("options", [{}, {"mirror": True}, {"redraw": True}])
def test_the_embeddings_peaks_are_valued_as_they_are_played(rules, options):
    scenario = get_scenario("peak-end", **rules)
    best = solve(scenario)
    rule = AzemaYor(best.exit_law, win_probability=scenario.rules.win_probability, **options)
    exact, sample = (evaluate(rule, scenario, episodes=n, optimum=best) for n in (None, 40_000))
    low, high = sample.intervals["value"]
    assert abs(sample.value - exact.value) < high - low and exact.value <= best.upper_bound


def test_a_long_deadline_with_unfair_odds():
    settings = {"deadline": 50, "win_probability": 0.47, "peak_weight": 0.5}
    best = solve(get_scenario("barberis", **settings), gap=1e-4)
    assert best.gap <= 1e-4 and best.value == approx(2.209314, abs=1e-4)


def test_the_value_of_two_distributions():
    tastes, law = Preferences(peak_weight=0.5), Distribution({-1: 0.5, 1: 0.5})
    expected = cpt(tastes, {-1: 0.5, 1: 0.5}) + 0.5 * cpt(tastes, {0: 0.5, 1: 0.5})
    assert tastes.value(law, Distribution({0: 0.5, 1: 0.5})) == approx(expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: get_scenario("open-ended", peak_weight=1), "set a deadline, or both"),
        (lambda: get_scenario("peak-end", max_loss=None), "set a deadline, or both"),
        (lambda: get_scenario(peak_weight=-1), "peak_weight is -1"),
        (lambda: Preferences(peak_weight=1).value(Distribution({0: 1})), "how high the peak was"),
        (lambda: solve(get_scenario("barberis", peak_weight=1), gambler="naive"), "cannot value the peak"),
        (lambda: solve(get_scenario("barberis", peak_weight=1), coins=False), "cannot value the peak"),
        (lambda: solve(get_scenario("peak-end", max_win=101)), "up to 100"),
        (lambda: train("qr-dqn", "peak-end"), "cannot value the peak"),
    ],
)
def test_what_cannot_handle_the_peak_says_so(call, message):
    with pytest.raises(CasinoError, match=message):
        call()


@pytest.mark.parametrize(
    ("agent", "observation", "steps", "least", "most"),
    [
        ("natural-gradient", "drawdown", 5 * 10**6, 0.99, 1),
        ("natural-gradient", "wealth", 5 * 10**6, 0.37, 0.39),
        ("cpt-pg", "drawdown", 8 * 10**6, 0.8, 1),
    ],
)
@pytest.mark.slow
def test_learners(agent, observation, steps, least, most):
    policy = train(agent, "peak-end", observation=observation, steps=steps).policy
    assert least < evaluate(policy, "peak-end").share <= most


def test_exits_that_underflow_at_once_are_not_called_exact():
    scenario = get_scenario("peak-end", max_win=400, win_probability=0.1, weighting="prelec(0.2)")
    assert evaluate(lambda wealth: 0, scenario).method == "cut off"
    without = evaluate(lambda wealth: 0, get_scenario(scenario, peak_weight=0, loss_aversion=1e-9))
    log_chance = np.log(9.0**4 - 1) - 404 * np.log(9)  # Gambler's ruin.
    assert without.value == approx(400**0.6 * np.exp(-((-log_chance) ** 0.2)), abs=1e-8)
