"""What is called proved is true: enumeration never beats a bound, and every figure lies within its own."""

import random
import re
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from plain import MEASURES, by_definition, cpt, laws_of_all_policies
from pytest import approx

from casino_env import CasinoError, Game, Preferences, get_game, get_scenario
from experiments import compare_policies, read_policy, write_policy
from policies import NoOptimum, diagnose, evaluate, solve

TK, NONE = "tversky-kahneman-1992", NoOptimum("")
OBJECTIVES = (*MEASURES, "wang(0.3)", "entropic(-0.5)", "risk-neutral", TK)
DISCOUNTED = ("river-swim", "machine-replacement", "inventory", "short-cut")


def truth(text, law):
    return cpt(Preferences(), law) if text == TK else by_definition(text, law)


def machine(scale=1, **settings):
    """The README's game, with the row that only one state has listed first."""
    worn = {"replace": [(1, "new", -scale, False)]}
    worn["run"] = [(0.9, "worn", 2 * scale, False), (0.1, "new", -10 * scale, False)]
    new = {"run": [(0.7, "new", 2 * scale, False), (0.3, "worn", 2 * scale, False)]}
    return Game({"worn": worn, "new": new}, start="new", **settings)


def careful(state):
    return "run" if state == "new" else "replace"


def check_figures(result):
    for name, (low, high) in result.intervals.items():
        assert low <= getattr(result, name) <= high, name
    assert result.regret >= 0 and result.intervals.get("regret", [0])[0] >= 0
    assert result.share is None or result.share <= 1


def uneven_mdp(seed):
    """Each state has its own one or two of three actions. Rewards are all gains, all losses, or both."""
    rng = random.Random(seed)
    states, lowest = rng.randint(2, 3), rng.choice([-20, -45, 5])

    def outcomes():
        p = Fraction(rng.randint(1, 7), 8)
        rewards = [Fraction(lowest + rng.randint(0, 40), 10) for _ in range(2)]
        return [
            (q, rng.randrange(states), r, rng.random() < 0.1)
            for q, r in zip((p, 1 - p), rewards, strict=True)
        ]

    return {s: {a: outcomes() for a in rng.sample("abc", rng.choice([1, 2, 2]))} for s in range(states)}


def variants(table, seed):
    """Tables with the same optimum, and the factor on their rewards."""
    rng = random.Random(seed)

    def shuffled(items):
        return rng.sample([*items], len(items))

    yield (
        {s: {a: shuffled(rows) for a, rows in shuffled(own.items())} for s, own in shuffled(table.items())},
        1,
    )
    loss = rng.choice([Fraction(1, 10), 10**6, 10**9 - 10])
    first = {s: next(iter(own.values())) for s, own in table.items()}
    yield {s: {"z": [(p, to, r - loss, end) for p, to, r, end in first[s]]} | table[s] for s in table}, 1
    scale = rng.choice([Fraction(1, 10**7), 10**5])
    yield (
        {s: {a: [(p, to, r * scale, e) for p, to, r, e in table[s][a]] for a in table[s]} for s in table},
        scale,
    )


def check_uneven_mdp(seed):
    table, text = uneven_mdp(seed), OBJECTIVES[seed % len(OBJECTIVES)]
    discount = Fraction(50 + seed % 47, 100)
    optimum = max(truth(text, law) for law in laws_of_all_policies(table, 3, discount))
    noise = 1e-9 * (text == "evar(0.25)")  # Our check searches for its aversion.
    brackets = []
    for own, scale in [(table, 1), *variants(table, seed)]:
        name, _, aversion = text.rstrip(")").partition("(")
        preferences = Preferences.entropic(float(float(aversion) / scale)) if name == "entropic" else text
        unit = float(scale) ** (0.88 if text == TK else 1)
        game = Game(own, start=0, horizon=3, discount=float(discount), preferences=preferences)
        best = solve(game, work=0.5)
        brackets.append((best.value / unit, best.upper_bound / unit))
        assert optimum <= best.upper_bound / unit + noise, seed
        assert best.risk_neutral_value <= best.value <= best.upper_bound, seed
        assert name in ("wang", TK) or best.gap / unit < 0.01, seed

        def choose(state, time, total=None):
            return sorted(table[state])[(time + seed) % len(table[state])]

        [law] = laws_of_all_policies(table, 3, discount, choose=choose)
        result = evaluate(lambda state, time: choose(state, time), game, optimum=best)
        low, high = np.divide(result.intervals["value"], unit)
        assert low - noise <= truth(text, law) <= high + noise and high - low < 0.01, seed
        check_figures(result)
    lows, highs = zip(*brackets, strict=True)
    assert max(lows) <= min(highs) + 1e-12, seed


@pytest.mark.parametrize("batch", range(10))
@pytest.mark.slow(but=["0"])
def test_random_games_with_uneven_actions_on_rounded_rewards(batch, no_nodes):
    for seed in range(10 * batch, 10 * batch + 10):
        check_uneven_mdp(seed)


@pytest.mark.parametrize("batch", range(10))
@pytest.mark.slow(*range(1, 10))
def test_random_games_with_uneven_actions_on_their_nodes(batch):
    for seed in range(10 * batch, 10 * batch + 10):
        check_uneven_mdp(seed)


def test_a_missing_first_action_is_not_worth_0():
    game = machine(discount=0.9, horizon=18, preferences="wang(0.3)")

    def better(state, time, total):
        is_far_ahead = total >= 0.99 * 20 * (1 - 0.9**time)
        return "run" if state == "new" or time >= 15 or is_far_ahead else "replace"

    result = evaluate(better, game)
    assert result.value == approx(12.633426, abs=1e-6) and result.value < solve(game).upper_bound
    check_figures(result)


def test_a_value_above_its_bound_is_our_fault():
    best = solve("barberis")
    wrong = replace(best, value=0.2, upper_bound=0.2)
    with pytest.raises(RuntimeError, match="exceeds its upper bound"):
        evaluate(best.policy, "barberis", optimum=wrong)


def test_the_solver_does_not_mend_a_bound(monkeypatch):
    from policies.solvers.search.branch_and_bound import Search

    monkeypatch.setattr(Search, "upper_bound", 0.2)
    with pytest.raises(RuntimeError, match="exceeds its upper bound"):
        solve("barberis")


@pytest.mark.parametrize("text", ["risk-neutral", "cvar(0.5)", "entropic(0.1)", "evar(0.5)", TK])
@pytest.mark.parametrize("reward", [1, -1])
def test_bounds_allow_for_the_rest_of_endless_play(text, reward, no_nodes):
    """At this discount, the rest after the last step that is followed outweighs all errors of rounding."""
    game = Game([[[(1, 0, reward, False)]]], start=0, discount=0.9, preferences=text)
    value = truth(text, {Fraction(10 * reward): 1})
    best = solve(game)
    low, high = evaluate([0], game, optimum=best).intervals["value"]
    assert low <= value <= high and best.value <= value <= best.upper_bound


@pytest.mark.parametrize("gap", [0.5, 3])
def test_bounds_allow_for_the_steps_whose_rewards_are_below_a_unit(gap, no_nodes, monkeypatch):
    monkeypatch.setattr("casino_env.finite.rounded.FIRST_POINTS", 4)
    for reward in (1, -1):
        late = Game([[[(0.5, 0, reward, False), (0.5, 0, 1.01 * reward, False)]]], start=0, discount=0.99)
        best = solve(get_game(late, preferences="cvar(0.999999)"), gap=100 * gap)
        assert best.value <= 100.5 * reward <= best.upper_bound + 1e-3


def test_rules_on_the_true_total_allow_for_the_drift_of_rounding(no_nodes):
    """Only a rule that knows how much was rounded away takes the sure amount that just reaches the target."""
    for seed in range(40):
        rng = random.Random(seed)
        table = {}
        for state in range(4):
            rewards = [Fraction(rng.randint(1, 999), 100) for _ in range(2)]
            table[state] = {0: [(Fraction(1, 2), state + 1, reward, False) for reward in rewards]}
        half = Fraction(1, 2)
        table[4] = {0: [(1, 4, 1, True)], 1: [(half, 4, 40, True), (half, 4, -40, True)]}
        best = solve(Game(table, start=0, horizon=5, discount=0.9, preferences="var(0.3)"), gap=20)

        def choose(state, time, total, best=best):
            return int(best.policy(state, time, float(total)).argmax())

        [law] = laws_of_all_policies(table, 5, Fraction(9, 10), choose=choose)
        assert best.value <= by_definition("var(0.3)", law), seed


@pytest.mark.parametrize(
    "arguments", [{"gambler": "sophisticated", "coins": False}, {"gambler": "naive"}, {"coins": False}]
)
def test_only_the_optimum_is_taken_for_the_optimum(arguments):
    casino = get_scenario("barberis", win_probability=0.6)
    other = solve(casino, **arguments)
    for score in (evaluate, diagnose, lambda *_, optimum: compare_policies({}, casino, optimum=optimum)):
        with pytest.raises(CasinoError, match="others can beat it"):
            score(other.policy, casino, optimum=other)
    if arguments.get("gambler") == "sophisticated":
        assert evaluate(other.policy, casino).regret == approx(0.626, abs=1e-3)


def test_figures_lie_within_their_bounds_where_a_policy_is_as_good_as_the_optimum():
    game = machine(discount=0.9, preferences="cvar(0.3)")
    best = solve(game)
    assert best.risk_neutral_value <= best.value
    for episodes in (None, *range(200, 210)):
        check_figures(evaluate(careful, game, episodes=episodes, seed=episodes))
    optimum, neutral = compare_policies({}, game).policies
    assert optimum.name == "the optimum" and optimum.evaluation.value >= neutral.evaluation.value


@pytest.mark.parametrize("text", [TK, "cvar(0.3)", "evar(0.3)", "wang(-0.5)"])
@pytest.mark.parametrize("scale", [1e-7, 1e5])
def test_a_share_does_not_depend_on_the_unit(text, scale):
    plain, scaled = (machine(factor, horizon=10, preferences=text) for factor in (1, scale))
    result = evaluate(lambda state: "run", scaled)
    assert result.share == approx(evaluate(lambda state: "run", plain).share, abs=1e-5)
    assert solve(scaled).note is None and not result.intervals


PENALTIES = {
    "a cost": {"forbidden": [(1, 0, -1e6, False)]},
    "an end": {"forbidden": [(1, 0, -1e9, True)]},
    "a trap": {"forbidden": [(1, "trap", 0, False)]},
    "two sizes": {"forbidden": [(1, 0, -1e9, False)], "frowned on": [(1, 0, -1e3, False)]},
    "a risk": {"forbidden": [(0.5, 0, -1e6, False), (0.5, 0, 1.5, False)]},
}


@pytest.mark.parametrize("text", OBJECTIVES)
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.slow(but=["a risk-wang(-0.5)", "a trap-tversky-kahneman-1992", "an end-wang(0.3)"])
def test_a_large_penalty_costs_no_accuracy(text, penalty):
    table = {
        0: PENALTIES[penalty] | {"work": [(1, 0, 1, False)]},
        "trap": {"work": [(1, "trap", -1e6, False)]},
    }
    game, value = Game(table, start=0, discount=0.9, preferences=text), truth(text, {10: 1})
    best = solve(game)
    assert best.value == approx(value, rel=2e-6) and best.upper_bound >= value
    # A gambler who loves rare gains may like a risk, so nothing rules that one out.
    assert best.gap < 1e-3 or (penalty == "a risk" and text in ("wang(0.3)", TK))
    for policy in (lambda state: "work", lambda time: "work", best.policy):
        result = evaluate(policy, game, optimum=best)
        low, high = result.intervals["value"]
        assert low <= value <= high < low + 1e-4 and result.share == approx(1, abs=2e-6)
    # This one is shown the env's totals, whose unit must leave room for the largest penalty.
    low, high = evaluate(lambda state, total: "work", game, optimum=best).intervals["value"]
    assert low <= value <= high < low + (1e-2 if game.dynamics.reward.min() == -1e9 else 1e-4)


@pytest.mark.parametrize("text", ["cvar(0.3)", "var(0.3)", "mean-cvar(0.3, 0.5)"])
def test_a_bait_that_is_worth_taking_only_at_the_last_step(text):
    work = [(0.5, 0, 1, False), (0.5, 0, 2, False)]
    table = {0: {"work": work, "bait": [(1, 1, 3, False)]}, 1: {"work": [(1, 1, -1e6, False)]}}
    best = solve(Game(table, start=0, horizon=40, discount=0.9, preferences=text))
    plain = solve(Game({0: {"work": work}}, start=0, horizon=39, discount=0.9, preferences=text))
    assert best.gap < 0.01 and best.value == approx(plain.value + 3 * 0.9**39, abs=0.01)


def test_an_infinite_penalty_says_how_to_forbid_an_action():
    with pytest.raises(CasinoError, match="leave it out"):
        Game([[[(1, 0, 1, False)], [(1, 0, -np.inf, False)]]], start=0, discount=0.9)


@pytest.mark.parametrize("text", ["cvar(0.3)", TK])
@pytest.mark.slow(but=["cvar(0.3)"])
def test_a_sure_total_among_many_states(text, no_nodes):
    ring = [[[(1, (s + 1) % 200, 1, False)], [(0.5, 0, 1, False), (0.5, s, 0, True)]] for s in range(200)]
    best = solve(Game(ring, start=0, discount=0.99, preferences=text), work=2)
    assert best.value == approx(truth(text, {100: 1}), rel=1e-3) == best.upper_bound


@pytest.mark.slow
def test_a_taxi_that_only_drives_about():
    taxi = Game.from_env(
        max(name for name in gym.registry if name.startswith("Taxi")), "cvar(0.3)", discount=0.99
    )
    result = evaluate(np.full((500, 6), [0.25, 0.25, 0.25, 0.25, 0, 0]), taxi, optimum=NONE)
    assert result.value == approx(-100 * (1 - 0.99**200))


def test_the_mean_of_a_long_game_is_exact():
    fair, good = ([(p, 0, 1, False), (1 - p, 0, -1, False)] for p in (0.5, 0.6))
    best = solve(Game([[fair, good]], start=0, horizon=10_000, preferences="risk-neutral"))
    assert (best.method, best.value, best.note) == ("exact", approx(2000, rel=1e-11), None)


def uniform(game):
    return {state: dict.fromkeys(own, 1 / len(own)) for state, own in actions_of(game).items() if own}


def actions_of(game):
    return {
        state: [*np.array(game.actions)[row].tolist()]
        for state, row in zip(game.states, game.dynamics.allowed, strict=True)
    }


@pytest.mark.parametrize("name", DISCOUNTED)
@pytest.mark.slow(but=["short-cut"])
def test_a_diagnosis_of_each_discounted_game(name, monkeypatch):
    monkeypatch.setattr("policies.evaluation.finite.sampling.COMPILED_DECISIONS", 200_000)
    game = get_game(name)
    best = solve(game, gap=1)
    found = diagnose(uniform(game), game, optimum=best)
    assert found.regret == approx(evaluate(uniform(game), game, optimum=best).regret, rel=1e-3)
    assert 0 < found.states[0]["cost"] < 1.1 * found.regret and not found.is_local_optimum


def test_the_diagnosis_of_a_discounted_game_finds_a_planted_error():
    game = get_game("machine-replacement", preferences="risk-neutral")
    best = solve(game)

    def planted(state, total):
        return "replace" if state == 1 else game.actions[best.policy(state, 0, 0).argmax()]

    found = diagnose(lambda state: planted(state, 0), game)
    assert found.states[0]["state"] == "state 1" and found.states[0]["cost"] == approx(found.regret, rel=0.02)


@pytest.mark.slow
def test_a_table_that_reads_the_total_is_played_to_half_a_percent(here):
    best = solve("machine-replacement")
    write_policy(best.policy, "best.csv")
    result = evaluate(read_policy("best.csv", "machine-replacement"), "machine-replacement", optimum=best)
    low, high = result.intervals["value"]
    assert low < best.upper_bound and best.value < high < 1.005 * low
    check_figures(result)


@pytest.mark.parametrize("columns", ["state,from_time,from_total,action", "state,from_total,action"])
def test_thresholds_need_no_column_of_probabilities(columns, here):
    rows = ["new,0,0,run", "worn,0,0,replace", "worn,0,5,run"]
    if "from_time" not in columns:
        rows = [re.sub(",0", "", row, count=1) for row in rows]
    Path("rule.csv").write_text("\n".join([columns, *rows]))
    game = machine(discount=0.9, horizon=8, preferences="cvar(0.3)")
    same = evaluate(lambda state, total: "run" if state == "new" or total >= 5 else "replace", game)
    assert evaluate(read_policy("rule.csv", game), game).value == approx(same.value, abs=1e-12)


@pytest.mark.slow
def test_a_quick_function_that_reads_the_total_gets_all_its_episodes():
    game = get_game("machine-replacement", horizon=40)
    result = evaluate(lambda state, total: "replace" if state > 3 else "run", game, optimum=NONE)
    bounded = evaluate(lambda state: "replace" if state > 3 else "run", game, optimum=NONE)
    low, high = result.intervals["value"]
    assert result.episodes == 100_000 and low < bounded.value < high


def test_a_function_with_a_memory_is_not_played_side_by_side():
    steps = []

    def every_fourth(state, time, total):
        steps.append(steps[-1] + 1 if time else 0)
        return "replace" if steps[-1] % 4 == 3 else "run"

    game = get_game("machine-replacement", horizon=40, preferences="risk-neutral")
    played = evaluate(every_fourth, game, optimum=NONE, episodes=500)
    same = evaluate(lambda time: "replace" if time % 4 == 3 else "run", game, optimum=NONE)
    assert played.value == approx(same.value, abs=4 * played.standard_error)
