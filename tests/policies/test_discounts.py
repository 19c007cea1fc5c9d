"""Discounted games, and games with too many totals: the bounds hold, and they are tight."""

import tracemalloc
from fractions import Fraction
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from plain import MEASURES, by_definition, cpt, laws_of_all_policies, returns_of_play, tiny_mdp
from pytest import approx
from stable_baselines3 import PPO

from casino_env import CasinoError, Game, Lottery, Preferences, RiskReward, get_game
from experiments import load_run, read_game, read_policy, write_policy
from policies import Greedy, NoOptimum, estimate, estimate_agent, evaluate, solve

GAME, NONE, TK = "casino_env/Game-v0", NoOptimum(""), "tversky-kahneman-1992"
OBJECTIVES = (*MEASURES, "risk-neutral", TK)
LOOSE = ("wang(-0.5)", TK)


def truth(text, law):
    return cpt(Preferences(), law) if text == TK else by_definition(text, law)


def check_both_pairs_of_bounds(seed, gap):
    (table, horizon), text = tiny_mdp(seed), OBJECTIVES[seed % 8]
    discount = Fraction(50 + seed % 47, 100)
    game = Game(table, start=0, horizon=horizon, discount=float(discount), preferences=text)

    def value(choose=None):
        return max(truth(text, law) for law in laws_of_all_policies(table, horizon, discount, choose=choose))

    def own(state, time, total=None):
        return (state + time + seed) % 2

    best, noise = solve(game, gap=gap), 1e-9 * (text == "evar(0.25)")  # Our check searches for its aversion.
    earned = value(lambda state, time, total: int(best.policy(state, time, float(total)).argmax()))
    assert best.method == "bounded" and value() <= best.upper_bound + noise
    assert text == TK or best.value <= earned + noise  # Under CPT, the optimum on nodes may be randomized.
    assert text in LOOSE or best.gap <= gap
    result = evaluate(lambda state, time: own(state, time), game, optimum=best)
    low, high = result.intervals["value"]
    assert result.method == "bounded" and low - noise <= value(own) <= high + noise and high - low < 0.01


@pytest.mark.parametrize("batch", range(10))
@pytest.mark.slow
def test_random_mdps_on_rounded_rewards(batch, no_nodes):
    for seed in range(20 * batch, 20 * batch + 20):
        check_both_pairs_of_bounds(seed, 0.5 if seed % 3 else 0.003)


@pytest.mark.parametrize("text", ["cvar(0.25)", "var(0.25)", "mean-cvar(0.25, 0.5)"])
@pytest.mark.parametrize("gap", [0.3, 0.003])
def test_thresholds_in_the_total_earn_the_lower_bound(text, gap, no_nodes):
    """The best stake depends on the total at nearly every step, which is rare in the tiny MDPs."""
    odds = Fraction(2, 3), Fraction(1, 3)
    table = [[[(odds[0], 0, stake, False), (odds[1], 0, -stake, False)] for stake in (0, 1, 3)]]
    best = solve(Game(table, start=0, horizon=8, discount=0.9, preferences=text), gap=gap)

    def choose(state, time, total):
        return int(best.policy(state, time, float(total)).argmax())

    [law] = laws_of_all_policies(table, 8, Fraction(9, 10), choose=choose)
    assert best.value <= by_definition(text, law) <= best.upper_bound


@pytest.mark.parametrize("first_seed", [0, 12])
@pytest.mark.slow(12)
def test_random_mdps_on_their_nodes(first_seed):
    for seed in range(first_seed, first_seed + 12):
        check_both_pairs_of_bounds(seed, 1e-5)


@pytest.mark.parametrize("text", ["cvar(0.25)", "var(0.25)", "mean-cvar(0.25, 0.5)", TK])
def test_whole_rewards_stay_exact_without_nodes(text, no_nodes):
    for seed in range(8):
        table, horizon = tiny_mdp(seed)
        game = Game(table, start=0, horizon=horizon, preferences=text)
        [law] = laws_of_all_policies(table, horizon, choose=lambda *_: 1)
        result = evaluate(lambda state: 1, game)
        assert (result.method, result.value) == ("exact", approx(truth(text, law), abs=1e-12))
        optimum = max(truth(text, law) for law in laws_of_all_policies(table, horizon))
        assert optimum <= solve(game).upper_bound <= (np.inf if text == TK else optimum + 1e-8)


@pytest.mark.parametrize(
    ("text", "low", "high", "published"),
    [
        ("risk-neutral", 872.89836, 872.89838, 873),
        ("evar(0.1)", 302.7729, 302.7731, 303),
        ("cvar(0.1)", 380.767, 380.815, 382),
        ("var(0.1)", 501.493, 501.555, None),
        ("entropic(0.1)", 216.84510, 216.84512, None),
    ],
)
@pytest.mark.slow(but=["entropic(0.1)-216.8451-216.84512-None", "evar(0.1)-302.7729-302.7731-303"])
def test_the_river_swim(text, low, high, published):
    """Hau, Petrik and Ghavamzadeh (2023) simulate their figures. The ranges were computed independently."""
    best = solve(get_game("river-swim", preferences=text), gap=1.0 if text[:3] in ("cva", "var") else 1e-6)
    assert best.value <= high and low <= best.upper_bound and best.gap <= 1
    assert published is None or best.value == approx(published, rel=0.006)


@pytest.mark.parametrize("name", ["river-swim", "machine-replacement", "inventory", "short-cut"])
def test_risk_matters_in_the_built_in_games(name):
    best = solve(name, gap=2)
    assert best.risk_neutral_value < 0.95 * best.value


@pytest.mark.parametrize("suffix", ["csv", "json"])
@pytest.mark.slow(but=["csv"])
def test_the_saved_policy_earns_its_lower_bound_in_the_env(suffix, here):
    game = get_game("machine-replacement")
    best = solve(game, gap=0.5)
    write_policy(best.policy, f"best.{suffix}")
    policy, envs = read_policy(f"best.{suffix}", game), gym.make_vec(GAME, 4000, game=game)
    (states, info), totals = envs.reset(seed=0), 0
    for time in range(132):
        actions = policy.act(states, info)
        assert (actions == best.policy.act(states, info)).all()
        states, rewards, terminated, truncated, info = envs.step(actions)
        totals = totals + 0.9**time * rewards
    assert truncated.all() and not terminated.any() and info["total"] == approx(totals)
    played = estimate(totals, game.preferences)
    assert played.value >= best.value - 3 * played.standard_error > best.risk_neutral_value
    assert evaluate(best.policy, game, optimum=best).intervals["value"] == (best.value, best.upper_bound)
    assert evaluate(policy, game, optimum=best, episodes=500).method == "simulated"


def test_no_horizon_is_bounded_with_all_of_its_rest():
    game = Game([[[(1, 0, 1, False)]]], start=0, discount=0.5, preferences="cvar(0.5)")
    low, high = evaluate([0], game).intervals["value"]
    assert game.horizon is None and low <= 2 <= high < low + 1e-5 and solve(game).upper_bound >= 2
    env = gym.make(GAME, game=game)
    assert returns_of_play(env, lambda *_: 0, 1) == [20] and env.unwrapped._time == 20


def test_a_policy_that_reads_the_total_is_simulated_and_agrees_with_one_that_does_not():
    game = get_game("machine-replacement", horizon=30)
    bounded = evaluate(lambda wear: "replace" if wear > 3 else "run", game, optimum=NONE)
    for episodes in (None, 300):
        played = evaluate(
            lambda state, total: "replace" if state > 3 else "run", game, optimum=NONE, episodes=episodes
        )
        assert played.method == "simulated"
        assert played.intervals["value"][0] < bounded.value < played.intervals["value"][1]
    assert bounded.exit_law.mean == approx(played.exit_law.mean, rel=0.05)


@pytest.mark.slow
def test_a_q_table_on_taxi():
    env = gym.make(max(name for name in gym.registry if name.startswith("Taxi")))
    game, table, values = Game.from_env(env, "risk-neutral"), env.unwrapped.P, np.zeros((500, 6))
    for _ in range(25):
        best = values.max(axis=1)
        values = np.array(
            [[r + 0.9 * best[to] * (not end) for [(_, to, r, end)] in table[s].values()] for s in table]
        )
    values[:100] = 0  # In the top row it drives south, and from there it may come back for ever.
    totals = []
    for state in np.flatnonzero(game.start):
        total, time, ends = 0, 0, False
        while time < 200 and not ends:
            [(_, state, reward, ends)] = table[state][values[state].argmax()]
            total, time = total + reward, time + 1
        totals.append(total)
    result = evaluate(Greedy(values), game)
    assert (result.method, result.value) == ("exact", approx(np.mean(totals)))
    assert result.regret == approx(7.93 - np.mean(totals))
    result = evaluate(
        lambda state, total: int(values[state].argmax()), get_game(game, preferences="cvar(0.6)")
    )
    assert (result.method, result.value) == ("exact", approx(np.mean(sorted(totals)[:180])))
    assert result.regret > 0 and "regret" not in result.intervals


def test_a_policy_gets_its_value_where_the_optimum_is_out_of_reach(monkeypatch, no_nodes):
    monkeypatch.setattr("casino_env.finite.induction.MAX_SIZE", 10)
    game = Game([[[(0.5, 0, 1, False), (0.5, 0, 0, False)]]], start=0, horizon=9, preferences="risk-neutral")
    with pytest.raises(CasinoError, match="limit is 10"):
        solve(game)
    result = evaluate([0], game)
    assert (result.method, result.regret, result.value) == ("simulated", None, approx(4.5, abs=0.05))


@pytest.mark.slow
def test_many_actions():
    game = Game(
        [[[(1, 0, action, True)] for action in range(30_000)]], start=0, horizon=1, preferences="cvar(0.5)"
    )
    assert evaluate(lambda state: 7, game).regret == 29_992
    peaked = Greedy(lambda states: -np.abs(np.arange(30_000) - 7) + np.zeros((len(states), 1)))
    tracemalloc.start()
    regret, (_, most_bytes) = evaluate(peaked, game).regret, tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert regret == 29_992 and most_bytes < 1e9  # A matrix of actions by actions would take 7 GB.


def test_the_risk_reward_takes_the_discount():
    env = RiskReward(gym.make("CartPole-v1", max_episode_steps=3), "cvar(0.5)", discount=0.5)
    env.reset(seed=0)
    assert [env.step(0)[4]["raw_return"] for _ in range(3)] == [1, 1.5, 1.75]
    assert estimate_agent(lambda observation: 0, env, "cvar(0.5)", episodes=3).value == approx(1.75)
    game = Game(tiny_mdp(5)[0], start=0, horizon=3, discount=0.5, preferences="risk-neutral")
    for discount, method in ((None, "bounded"), (1, "simulated")):
        env = RiskReward(gym.make(GAME, game=game), "risk-neutral", discount=discount)
        model = PPO("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [4]})
        model.policy.action_net.weight.data *= 1000
        result = evaluate(model, game, episodes=None if discount is None else 400)
        played = estimate_agent(model, env, "risk-neutral", episodes=400, discount=0.5)
        assert result.method == method and result.value == approx(played.value, abs=6 * played.standard_error)


def test_the_commands_take_a_discount(casino):
    Path("game.csv").write_text(
        "state,action,next_state,probability,reward\na,go,a,0.5,1\na,go,a,0.5,0\na,stop,a,1,0.4\n"
    )
    flags = "--game game.csv --start a --discount 0.5 --preferences risk-neutral"
    assert casino(f"solve {flags} --save best.csv --json").json["value"] == approx(1, abs=1e-5)
    assert "need a --game" in casino("solve --discount 0.5", 2).err
    casino(f"evaluate best.csv {flags} --out scored")
    casino(f"train {flags} --steps 256 --out run")
    run = load_run(next(Path("run").rglob("run.json")).parent)
    assert run.scenario._world == read_game("game.csv", start="a", discount=0.5)._world
    assert isinstance(run.evaluation.exit_law, Lottery)


@pytest.mark.parametrize("discount", [0, 1.5, float("nan"), "0.9", 1, 0.999999])
def test_a_bad_discount(discount):
    with pytest.raises(CasinoError, match="discount"):
        Game([[[(1, 0, 1, False)]]], start=0, discount=discount)
