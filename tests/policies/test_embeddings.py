from fractions import Fraction
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from plain import ENV, SMALL_LAW, blackwell_dubins, distance, fits, law_of_plan, plans, play_out, random_law
from pytest import approx
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor

from casino_env import CasinoError, Distribution, HouseRules, get_scenario
from casino_env.sb3 import CasinoVecEnv
from policies import AzemaYor, MarkovianCoin, can_reach, evaluate, peak_bound, root_rule, tabulate
from policies.evaluation.simulation import Request
from policies.evaluation.walk.backend import play_in_env
from policies.evaluation.walk.exact import exact_outcome
from policies.evaluation.walk.tables import exact_form

RULES = {
    "coin": MarkovianCoin,
    "azema-yor": AzemaYor,
    "mirror": partial(AzemaYor, mirror=True),
    "redraw": partial(AzemaYor, redraw=True),
    "mirror-redraw": partial(AzemaYor, mirror=True, redraw=True),
}
TINY = Fraction(1, 10**15)
HARD_LAWS = [
    SMALL_LAW,
    {0: 1},
    {-7: Fraction(5, 12), 5: Fraction(7, 12)},
    {-2: Fraction(1, 2), 1: Fraction(1, 4), 3: Fraction(1, 4)},  # Every barycentre is an integer.
    {k: Fraction(1, 7) for k in range(-3, 4)},  # So is every other one, and sevenths round.
    {-9: TINY, -1: Fraction(1, 2) - TINY, 1: Fraction(1, 2) - TINY, 9: TINY},
    {-1: TINY, 0: 1 - 2 * TINY, 1: TINY},
    {-2: Fraction(1, 2) - TINY, -1: TINY, 1: TINY, 2: Fraction(1, 2) - TINY},
]
every_rule = pytest.mark.parametrize("name", RULES)


def padded(tail, length):
    return np.append(tail, np.zeros(length))[:length]


@every_rule
def test_exact_evaluation_gives_back_the_law(name):
    for masses in HARD_LAWS + [random_law(seed, reach=3 + seed % 40) for seed in range(150)]:
        outcome = exact_outcome(RULES[name](Distribution(masses)), HouseRules())
        assert distance(outcome.exit_law, masses) < 1e-12, masses
        assert outcome.expected_bets == approx(float(sum(k * k * m for k, m in masses.items())), rel=1e-12)


@every_rule
@pytest.mark.parametrize(("masses", "error"), [*zip(HARD_LAWS[5:], (0.06, 0.06, 1e-6), strict=True)])
def test_tiny_masses_are_not_lost(name, masses, error):
    """The first two need a coin of 1 − 2e-15, and floats near 1 are 1.1e-16 apart: 6% of that."""
    law = exact_outcome(RULES[name](Distribution(masses)), HouseRules()).exit_law
    assert law.to_dict() == approx({k: float(mass) for k, mass in masses.items()}, rel=error, abs=0)


@every_rule
@pytest.mark.parametrize("masses", HARD_LAWS + [random_law(seed) for seed in range(3)])
def test_playing_the_env_gives_back_the_law_and_the_peak(name, masses):
    law, episodes = Distribution(masses), 20_000
    played = play_in_env(RULES[name](law, seed=0), get_scenario("open-ended"), "wealth", Request(episodes))
    exact = exact_outcome(RULES[name](law), HouseRules())
    assert fits(played.exit_law, law, episodes)
    assert padded(played.peak_tail, 12) == approx(padded(exact.peak_tail, 12), abs=2.5 / episodes**0.5)


@every_rule
def test_azema_yor_attains_the_bound_and_no_rule_exceeds_it(name):
    for masses in HARD_LAWS + [random_law(seed) for seed in range(100)]:
        law, peaks = Distribution(masses), np.arange(max(masses) + 2)
        bound = np.array([1.0] + [float(blackwell_dubins(masses, n)) for n in peaks[1:].tolist()])
        tail = padded(exact_outcome(RULES[name](law), HouseRules()).peak_tail, len(peaks))
        assert peak_bound(law, peaks) == approx(bound, abs=1e-12)
        assert (tail <= bound + 1e-12).all()
        if name in ("azema-yor", "redraw"):
            assert tail == approx(bound, abs=1e-12)


def test_the_small_law_in_exact_fractions():
    law = Distribution(SMALL_LAW)
    coins = [1, 0, 3 / 7, 1 / 13, 1 / 7, 1 / 3, 1]
    assert MarkovianCoin(law).stop_probability(np.arange(-3, 4)) == approx(coins, abs=1e-15)
    expected = {0: {-1: 1 / 2, -3: 1}, 1: {0: 2 / 5, -1: 1}, 2: {2: 1 / 3, 1: 1}, 3: {3: 1}}
    assert {n: dict(pairs) for n, pairs in AzemaYor(law).levels().items()} == {
        n: approx(pairs, abs=1e-15) for n, pairs in expected.items()
    }
    result = evaluate(AzemaYor(law), "open-ended")
    assert result.peak_tail[1:4] == approx([5 / 8, 3 / 8, 1 / 8], abs=1e-15)
    assert result.expected_bets == approx(13 / 4, abs=1e-15)
    every_visit = evaluate(lambda wealth, peak: expected[peak].get(wealth, 0))
    assert every_visit.exit_law.total_variation(law) == approx(0.0735, abs=5e-5)


def test_an_integer_barycentre_does_not_flip_with_rounding():
    for reach in range(1, 40):
        law = Distribution(dict.fromkeys(range(-reach, reach + 1), 1 / (2 * reach + 1)))
        for peak, pairs in AzemaYor(law).levels().items():  # ψ(x) = (x + reach) / 2
            floor = 2 * peak - reach
            assert [level for level, _ in pairs] == [floor + 1, floor][peak == reach :]


@every_rule
@pytest.mark.parametrize(
    "rules", [{"max_win": 2, "max_loss": 5}, {"max_win": 9, "max_loss": 2, "win_probability": 0.4}]
)
def test_the_closed_form_equals_a_forward_pass_over_the_rules_memory(name, rules):
    for seed in range(2):
        rule = RULES[name](Distribution(random_law(seed + 4, reach=4)))
        both = [HouseRules(deadline, **rules) for deadline in (None, 500)]
        closed, stepped = (exact_outcome(exact_form(rule, one), one) for one in both)
        assert closed.exit_law.total_variation(stepped.exit_law) < 1e-11
        assert padded(closed.peak_tail, 10) == approx(padded(stepped.peak_tail, 10), abs=1e-11)
        assert (closed.expected_bets, closed.expected_tosses) == approx(
            (stepped.expected_bets, stepped.expected_tosses), abs=1e-9
        )


@every_rule
@pytest.mark.parametrize("p", [Fraction(46, 100), Fraction(3, 10), Fraction(3, 5)])
def test_an_unfair_coin(name, p):
    rules, drift = HouseRules(win_probability=float(p)), 1 if p > 0.5 else -1
    for seed in range(20):
        # A law that lies further along the drift is reached too, by waiting.
        masses = {k + drift * (seed % 3): mass for k, mass in random_law(seed, p).items()}
        rule = RULES[name](Distribution(masses), seed=0, win_probability=float(p))
        outcome = exact_outcome(exact_form(rule, rules), rules)
        assert distance(outcome.exit_law, masses) < 1e-12
        assert outcome.expected_bets == approx(rule.law.mean / float(2 * p - 1), rel=1e-9)
        if seed < 2:
            played = play_in_env(rule, get_scenario("open-ended", **vars(rules)), "wealth", Request(10_000))
            assert fits(played.exit_law, rule.law, 10_000)


@every_rule
def test_laws_out_of_reach_are_refused(name):
    with pytest.raises(CasinoError, match=r"mean 0\.5,"):
        RULES[name](Distribution({-1: 0.5, 2: 0.5}))
    with pytest.raises(CasinoError, match=r"win probability 0\.4 cannot reach"):
        RULES[name](Distribution({-1: 0.5, 1: 0.5}), win_probability=0.4)
    with pytest.raises(CasinoError, match="at most 4,000,000 wide"):
        RULES[name](Distribution({-(10**9): 0.5, 10**9: 0.5}))


@pytest.mark.parametrize("seed", range(5))
def test_the_memoryless_form_has_the_same_law_and_peak(seed):
    masses, scenario = random_law(seed, reach=4), get_scenario(max_win=5, max_loss=5)
    table = tabulate(AzemaYor(Distribution(masses)), scenario)
    law, peaks, _ = play_out(lambda *state: float(table.stop_probability(*state)), scenario.rules)
    assert distance(Distribution(law), masses) < 1e-12
    for n in range(1, 5):
        assert sum(m for k, m in peaks.items() if k >= n) == approx(
            float(blackwell_dubins(masses, n)), abs=1e-12
        )


@every_rule
def test_evaluate_policy_keeps_the_coins_and_equal_seeds_foresee_nothing(name):
    law, exits = Distribution(SMALL_LAW), []
    env = VecMonitor(CasinoVecEnv(100, seed=7, scenario="open-ended", reward="utility"))

    def note(variables, _):
        exits.extend([variables["info"]["exit_wealth"]] if variables["done"] else [])

    evaluate_policy(RULES[name](law, seed=7), env, 10_000, deterministic=True, callback=note)
    wealth, counts = np.unique(exits, return_counts=True)
    assert fits(Distribution.from_arrays(wealth, counts / 10_000), law, 10_000)


@every_rule
@pytest.mark.slow(but=["mirror", "redraw"])
def test_single_observations_with_equal_seeds(name):
    env, policy, exits = gym.make(ENV), RULES[name](Distribution(SMALL_LAW), seed=np.int64(0)), []
    observation, state, start = env.reset(seed=0)[0], None, True
    while len(exits) < 1500:
        action, state = policy.predict(observation, state, start)
        observation, _, start, _, info = env.step(action)
        if start:
            exits.append(info["exit_wealth"])
            observation = env.reset()[0]
    wealth, counts = np.unique(exits, return_counts=True)
    assert fits(Distribution.from_arrays(wealth, counts / 1500), policy.law, 1500)


@pytest.mark.parametrize("p", [0.5, 0.4])
def test_the_root_rule_embeds_whatever_some_strategy_reaches(p):
    scenario, rng = get_scenario("barberis", deadline=8, win_probability=p), np.random.default_rng(0)
    for _ in range(30):
        table = rng.random((9, 17, 9)) * (rng.random((9, 17, 9)) < 0.5)
        masses = play_out(lambda x, t, peak, table=table: table[t, x, peak], scenario.rules)[0]
        assert can_reach(Distribution(masses), scenario)
        assert (
            distance(
                exact_outcome(root_rule(Distribution(masses), scenario), scenario.rules).exit_law, masses
            )
            < 1e-12
        )


def test_can_reach_agrees_with_a_linear_program_over_all_plans():
    from scipy.optimize import linprog

    scenario, wealth, answers = get_scenario("barberis", deadline=4), range(-4, 5), []
    laws = [law_of_plan(plan, scenario.rules) for plan in plans(scenario.rules)]
    matrix = [[law.get(k, 0) for law in laws] for k in wealth]
    for seed in range(60):
        masses = random_law(seed, reach=2 + seed % 2)
        mixed = linprog(np.zeros(len(laws)), A_eq=matrix, b_eq=[float(masses.get(k, 0)) for k in wealth])
        answers.append(can_reach(Distribution(masses), scenario))
        assert answers[-1] == mixed.success
    assert 10 < sum(answers) < 50
    with pytest.raises(CasinoError, match="no strategy reaches this distribution within 4 bets"):
        root_rule(Distribution({-2: 0.5, 2: 0.5}), scenario)
