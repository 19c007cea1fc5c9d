"""Finite games, against published values, exact fractions and an independent dynamic program."""

import random
from collections import defaultdict
from fractions import Fraction
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv
from gymnasium.utils.env_checker import check_env
from lakes import lake
from plain import random_tastes, weight
from stable_baselines3 import DQN, PPO
from stable_baselines3.common import env_checker

from casino_env import CasinoError, Game, Preferences, RiskReward, betting_game, get_game, get_scenario
from casino_env.finite.game import nodes_of
from policies import ActionProbabilities, GameTable, Greedy, diagnose, evaluate, solve, tabulate
from policies.progress import ignore
from policies.solvers.solve import find_optimum

GAME = "casino_env/Game-v0"
BARBERIS = get_scenario("barberis").preferences
BET = {"a": {"leave": [(1, "a", 0, True)], "bet": [(0.5, "a", 2, False), (0.5, "a", -1, False)]}}


def cvar(level):
    return Preferences(1, 1, 1, 1, 1, f"cvar({level})")


def random_mdp(seed):
    """Its states differ in their actions, and its rewards are quarters."""
    rng, table = random.Random(seed), {}
    states = rng.randint(1, 4)
    for state in range(states):
        table[state] = {}
        for action in range(3 if state == 0 else rng.randint(1, 3)):
            counts = [rng.randint(1, 9) for _ in range(rng.randint(1, 3))]
            table[state][action] = [
                (
                    Fraction(n, sum(counts)),
                    rng.randrange(states),
                    Fraction(rng.randint(-8, 8), 4),
                    rng.random() < 0.2,
                )
                for n in counts
            ]
    return table, rng.randint(1, 3)


def enumerated(table, horizon, chances):
    law = defaultdict(Fraction)

    def walk(state, time, total, mass):
        for action, chance in chances(state, time, total).items():
            for p, onward, reward, ends in table[state][action] if chance else ():
                if ends or time + 1 == horizon:
                    law[total + reward] += mass * chance * p
                else:
                    walk(onward, time + 1, total + reward, mass * chance * p)

    walk(0, 0, Fraction(0), Fraction(1))
    return law


def value_of(tastes, law):
    value = 0.0
    for sign, alpha, delta, scale in (
        (1, tastes.alpha_gain, tastes.delta_gain, 1),
        (-1, tastes.alpha_loss, tastes.delta_loss, -tastes.loss_aversion),
    ):
        sizes = sorted(sign * total for total in law if sign * total > 0)
        for smaller, size in zip([0, *sizes], sizes, strict=False):
            tail = sum(mass for total, mass in law.items() if sign * total >= size)
            value += (
                scale
                * (float(size) ** alpha - float(smaller) ** alpha)
                * weight(tastes.weighting, delta, tail)
            )
    return value


def best_cvar(table, horizon, level):
    @cache
    def shortfall(state, time, needed):
        def after(onward, left, ends):
            return max(left, 0) if ends or time + 1 == horizon else shortfall(onward, time + 1, left)

        return min(
            sum(p * after(to, needed - r, ends) for p, to, r, ends in row) for row in table[state].values()
        )

    totals = enumerated(table, horizon, lambda state, *_: dict.fromkeys(table[state], 1))
    return max(b - shortfall(0, 0, b) / level for b in totals)


@pytest.mark.parametrize("batch", range(10))
@pytest.mark.slow(but=["2"])
def test_random_mdps(batch):
    for seed in range(20 * batch, 20 * batch + 20):
        table, horizon = random_mdp(seed)
        game = Game(table, start=0, horizon=horizon, preferences=Preferences(**random_tastes(seed)))

        @cache
        def chances(state, time, total, table=table, seed=seed):
            rng = random.Random(f"{seed} {state} {time} {float(total)}")
            counts = {action: rng.choice([1, 1, 30]) for action in table[state]}
            return {action: Fraction(count, sum(counts.values())) for action, count in counts.items()}

        def optimal(state, time, total, table=table):
            row = [*map(Fraction, best.policy(state, time, float(total)))]  # noqa: B023
            return {action: row[action] / sum(row) for action in table[state]}

        best = solve(game, gap=1e-3)
        value = value_of(game.preferences, enumerated(table, horizon, chances))
        nodes = nodes_of(game)
        rows = map(chances, nodes.state.tolist(), nodes.time.tolist(), nodes.total.tolist())
        policy = GameTable(
            game, np.array([[float(row.get(action, 0)) for action in range(3)] for row in rows])
        )
        scored = evaluate(policy, game, optimum=best)
        assert scored.method == "exact" and scored.value == pytest.approx(value, abs=1e-12)
        assert value_of(game.preferences, enumerated(table, horizon, optimal)) == pytest.approx(
            best.value, abs=1e-7
        )
        assert max(value, best.risk_neutral_value, best.value) <= best.upper_bound + 1e-12
        averse = solve(get_game(game, preferences=cvar(0.25)), gap=1e-7)
        expected = float(best_cvar(table, horizon, Fraction(1, 4)))
        assert averse.value == pytest.approx(expected, abs=1e-7) and expected <= averse.upper_bound + 1e-12


@pytest.mark.parametrize(
    ("name", "preferences", "value"),
    [
        ("jackpot", cvar(0.2), 3.6624163),
        ("jackpot", cvar(0.02), 0),
        ("slot-machine", "tversky-kahneman-1992", 0.147529),
        ("slot-machine", BARBERIS, 2.182066),
        ("roulette-number", BARBERIS, 7.250367),
        ("frozen-lake", cvar(0.2), 0.5661008),
        ("frozen-lake", "tversky-kahneman-1992", 0.7301358),
        ("slippery-cliff", "tversky-kahneman-1992", -69.643088),
    ],
)
def test_known_optima(name, preferences, value):
    best = find_optimum(get_game(name, preferences=preferences), ignore, 2)
    assert best.value == pytest.approx(value, abs=1e-6) and best.upper_bound >= value - 1e-6


def test_the_jackpot_under_other_preferences():
    assert solve(get_game("jackpot", preferences="risk-neutral")).value == pytest.approx(36.6186, abs=1e-4)
    for preferences, least in (("tversky-kahneman-1992", 19.231431), (BARBERIS, 23.152498)):
        assert find_optimum(get_game("jackpot", preferences=preferences), ignore, 0.5).value >= least


def test_the_tokens_of_return_capping():
    table, reached = {}, {Fraction(16)}
    for _ in range(6):
        for money in reached - table.keys():
            stakes = {a: min(a * money / 8, 256 - money) for a in range(9)}
            table[money] = {
                a: [(0.8, money + s, s, False), (0.2, money - s, -s, False)] for a, s in stakes.items()
            }
        reached = {onward for money in reached for row in table[money].values() for _, onward, *_ in row}
    game = Game(
        {money: {} for money in reached} | table, start=Fraction(16), horizon=6, preferences=cvar(0.2)
    )
    assert solve(game).value == pytest.approx(6.9, abs=0.05)


@pytest.mark.parametrize("name", ["barberis", "house-edge"])
def test_a_casino_as_a_game_has_the_same_optimum_and_scores(name):
    casino = get_scenario(name, deadline=6)
    win = casino.rules.win_probability
    bet = {0: [(1, 0, 0, True)], 1: [(win, 0, 1, False), (1 - win, 0, -1, False)]}
    game = Game([bet], start=0, horizon=6, preferences=casino.preferences)
    assert solve(game).value == pytest.approx(solve(casino).value, abs=2e-6)

    def stop(wealth, time):
        return 0.9 if wealth < 0 else time / 10

    scored = evaluate(lambda state, time, total: [stop(total, time), 1 - stop(total, time)], game)
    assert scored.value == pytest.approx(evaluate(stop, casino).value, abs=1e-12)


def test_every_form_of_one_policy_gets_one_score():
    game = lake("risk-neutral")
    actions = np.array([0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0])
    table, reach = np.eye(4)[actions], np.zeros(16)
    for _ in range(100):
        reach = np.array(
            [
                sum(p * (r if end else reach[to]) for p, to, r, end in row[actions[s]])
                for s, row in LAKE.items()
            ]
        )
    forms = (
        actions,
        dict(enumerate(actions)),
        lambda state: actions[state],
        Greedy(table),
        ActionProbabilities(table),
    )
    assert [evaluate(form, game).value for form in forms] == pytest.approx([reach[0]] * 5, abs=1e-12)


LAKE = FrozenLakeEnv().P


@pytest.mark.parametrize("in_own_env", [False, True])
@pytest.mark.slow(but=["True"])
def test_a_model_is_scored_exactly(in_own_env):
    game = lake()
    env = gym.make(GAME, game=game) if in_own_env else gym.make("FrozenLake-v1")
    model = PPO("MlpPolicy", env, seed=0)
    chances = model.policy.get_distribution(model.policy.obs_to_tensor(np.arange(16))[0]).distribution.probs
    expected = evaluate(ActionProbabilities(chances.detach().numpy()), game)
    assert (result := evaluate(model, game)).method == "exact"
    assert result.value == pytest.approx(expected.value, abs=1e-6)
    greedy = DQN("MlpPolicy", env, buffer_size=1, seed=1)
    assert (
        evaluate(greedy, game).value
        == evaluate(greedy.predict(np.arange(16), deterministic=True)[0], game).value
    )


def test_a_policy_with_a_memory_is_simulated():
    calls = []

    def policy(state, time):
        calls[:] = [*calls[:time], state]
        return int(len({*calls}) < 3)

    assert evaluate(policy, "slot-machine", seed=0, episodes=2000).method == "simulated"


def test_the_result_says_where_the_env_differs_from_the_game():
    game = lake(cvar(0.9))

    def notes(policy, env):
        return " ".join(evaluate(policy, game, env=env).notes)

    table = Greedy(np.zeros((16, 4)))
    assert "horizon" not in notes(table, gym.make("FrozenLake-v1"))
    assert "horizon=20" in notes(table, gym.make("FrozenLake-v1", max_episode_steps=20))
    flipped = gym.wrappers.TransformAction(gym.make("FrozenLake-v1"), lambda action: 3 - action, None)
    assert "no wrapper was applied" in notes(lambda state: 0, flipped)
    for level, differs in ((0.9, False), (0.5, True)):
        risky = RiskReward(gym.make("FrozenLake-v1"), cvar(level))
        assert ("other preferences" in notes(lambda state: 0, risky)) == differs


@pytest.mark.parametrize("change", [{"horizon": 2}, {"preferences": cvar(0.5)}])
def test_the_optimum_of_another_game_is_refused(change):
    settings = {"start": "a", "horizon": 3, "preferences": BARBERIS}
    best = solve(Game(BET, **settings))
    assert evaluate(best.policy, Game(BET, **settings), optimum=best).share == pytest.approx(1)
    with pytest.raises(CasinoError, match="another problem"):
        evaluate(lambda state: "bet", Game(BET, **settings | change), optimum=best)


def test_a_casinos_stop_rule_is_not_played_as_a_stake():
    with pytest.raises(CasinoError, match="whether to stop"):
        evaluate(lambda money: money > 12, "slot-machine")


@pytest.mark.parametrize("env", ["FrozenLake-v1", FrozenLakeEnv()])
def test_an_env_in_place_of_a_game_gets_advice(env):
    for call in (lambda: solve(env), lambda: evaluate(lambda state: 0, env)):
        with pytest.raises(CasinoError, match=r"Game\.from_env"):
            call()


def test_there_is_no_share_of_an_optimum_below_0():
    result = evaluate(lambda state: 0, get_game("slippery-cliff", horizon=5))
    assert result.share is None and result.regret >= 0


def test_the_envs_pass_the_checkers_and_play_the_optimum():
    env = gym.make(GAME, game="slot-machine").unwrapped
    check_env(env, skip_render_check=True)
    env_checker.check_env(env)
    best, count = solve(get_game("slot-machine", preferences=BARBERIS), gap=1e-2), 20_000
    best.policy.seed(0)
    envs, totals, playing = (
        gym.make_vec(GAME, count, game="slot-machine"),
        np.zeros(count),
        np.ones(count, bool),
    )
    states, info = envs.reset(seed=0)
    while playing.any():
        states, rewards, ended, _, info = envs.step(best.policy.act(states, info))
        totals += rewards * playing
        playing &= ~ended
    for total, chance in best.exit_law.to_dict().items():
        assert np.mean(totals == total) == pytest.approx(chance, abs=4 * np.sqrt(chance / count) + 1e-4)


def test_an_action_that_a_state_lacks_is_its_first_one():
    env = gym.make(GAME, game=get_game("slot-machine", start=1))
    env.reset(seed=0)
    assert env.unwrapped.action_masks().tolist() == [True, True, False, False]
    assert env.step(3)[1:3] == (0, True)


class Cheating(FrozenLakeEnv):
    def step(self, action):
        return super().step(0)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Game({"a": {"x": [(0.5, "a", 0, False)]}}, start="a", horizon=1), "'a'.*sum to 0.5"),
        (lambda: Game({"a": {"x": [(1, "b", 0, False)]}}, start="a", horizon=1), "'b'"),
        (lambda: Game(BET, horizon=1), "no start"),
        (lambda: Game(BET, start="a"), "no horizon"),
        (lambda: Game(BET, start="a", horizon=1, discount=1.1), "discount"),
        (lambda: Game(BET, start="a", horizon=1, preferences=get_scenario("peak-end").preferences), "peak"),
        (lambda: Game.from_env(Cheating(), horizon=5), "its table|P"),
        (lambda: Game.from_env("CartPole-v1"), "P"),
        (lambda: betting_game(stakes=[5], payoffs={1: 1}, bankroll=1, bets=1), "bankroll"),
    ],
)
def test_bad_input(make, cause):
    with pytest.raises(CasinoError, match=cause):
        make()


def test_a_game_past_the_limit_is_refused_with_advice_that_works():
    rewards = np.random.default_rng(0).random(12)
    table = [[[(1 / 12, 0, reward, False) for reward in rewards]]]
    with pytest.raises(CasinoError, match="round"):
        nodes_of(Game(table, start=0, horizon=40))
    rounded = Game([[[(1 / 12, 0, reward, False) for reward in rewards.round(1)]]], start=0, horizon=40)
    assert evaluate([0], rounded).exit_law.mean == pytest.approx(40 * rewards.round(1).mean())


def test_the_diagnosis_finds_a_planted_error():
    game = get_game("jackpot", preferences=cvar(0.4), horizon=4)
    best = solve(game)
    won = 5 + int(best.policy(5, 0, 0).argmax())

    def planted(state, time, total):
        return 0 if (state, time) == (won, 1) else best.policy(state, time, total)

    [found] = (result := diagnose(planted, game)).states
    assert f"state {won}" in found["state"] and found["visits"] == pytest.approx(0.7)
    assert (
        found["cost"] == pytest.approx(evaluate(planted, game).regret, abs=1e-6)
        and not result.is_local_optimum
    )
    optimal = tabulate(solve("barberis").policy, "barberis")
    wrong = diagnose(
        lambda wealth, time: 1 if (wealth, time) == (2, 2) else optimal.stop_probability(wealth, time),
        "barberis",
    )
    assert [row["state"] for row in wrong.states] == ["wealth 2, time 2"]


def test_the_diagnosis_names_a_local_optimum():
    both = {0: [[(1, 0, 0, True)], [(1, 1, -1, False)]], 1: [[(1, 1, 0, True)], [(1, 1, 5, True)]]}
    assert diagnose([0, 0], Game(both, start=0, horizon=2, preferences="risk-neutral")).is_local_optimum


def test_a_missing_action_is_counted_at_every_step_however_late_it_begins():
    table = {state: {"walk": [(1, state + 1, 1, False)], "fly": [(1, 5, 0, False)]} for state in range(5)}
    table[5] = {"walk": [(1, 5, 2, False)]}
    game = Game(table, start=0, horizon=12, preferences="risk-neutral")
    result = evaluate(
        dict.fromkeys(range(5), "walk") | {5: "fly"}, env=gym.make("casino_env/Game-v0", game=game)
    )
    assert (result.method, result.value) == ("exact", 5 + 7 * 2)
    assert result.assumptions["missing_actions"].startswith("7 times an episode")
