"""The same question gets the same answer in a casino and in a game."""

import pickle
import random
from dataclasses import FrozenInstanceError, replace
from itertools import product
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from plain import cpt, fits, play_out, random_tastes
from pytest import approx
from stable_baselines3 import PPO

from casino_env import CasinoError, Game, Preferences, RiskReward, get_game, get_scenario
from casino_env.finite.game import nodes_of
from policies import ActionProbabilities, Greedy, NoOptimum, diagnose, evaluate, solve, tabulate
from policies.evaluation.evaluate import backend_of
from policies.evaluation.scoring import score
from policies.evaluation.simulation import Request
from policies.learners.sb3 import RegretCallback

GAME, NONE = "casino_env/Game-v0", NoOptimum("")


def as_a_game(casino):
    """Its state is the wealth."""
    rules = casino.rules
    low, high = rules.wealth_range()

    def choices(x):
        bet = [
            (p, x + move, move, False)
            for p, move in ((rules.win_probability, 1), (1 - rules.win_probability, -1))
        ]
        return {"stop": [(1, x, 0, True)], "bet": bet} if low < x < high else {}

    table = {x: choices(x) for x in range(low, high + 1)}
    return Game(table, start=0, horizon=rules.deadline, preferences=casino.preferences)


def in_a_game(stop):
    return lambda state, time: [chance := stop(state, time), 1 - chance]


def random_twins(seed):
    rng = random.Random(seed)
    limits = {name: rng.choice([None, 2, 3]) for name in ("max_win", "max_loss")}
    rules = {"deadline": rng.randint(2, 5), "win_probability": rng.uniform(0.55, 0.8), **limits}
    casino = get_scenario("barberis", **rules, **random_tastes(seed) | {"loss_aversion": 1})
    stops = {(x, t): rng.choice([0, 1, rng.random()]) for x, t in product(range(-6, 7), range(6))} | {
        (0, 0): 0.2
    }
    return casino, as_a_game(casino), lambda wealth, time: stops[wealth, time]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow(but=["3", "5", "7"])
def test_a_casino_and_its_game_get_the_same_answers(seed):
    casino, game, stop = random_twins(seed)
    optima = {problem: solve(problem, gap=1e-6) for problem in (casino, game)}
    assert optima[game].value == approx(optima[casino].value, abs=2e-6)
    # Where several policies are optimal, the two searches may differ. So the game gets the casino's.
    best = optima[casino]
    optima[game] = replace(best, problem=game, policy=tabulate(in_a_game(best.policy.stop_probability), game))
    policies = {casino: stop, game: in_a_game(stop)}

    def both(call, **options):
        return [call(policies[one], one, optimum=optima[one], **options) for one in (casino, game)]

    one, other = both(evaluate)
    assert one.value == approx(cpt(casino.preferences, play_out(lambda x, t, _: stop(x, t), casino.rules)[0]))
    for name in (
        "method",
        "value",
        "regret",
        "share",
        "total_variation",
        "wasserstein",
        "expected_tosses",
        "notes",
    ):
        assert getattr(other, name) == approx(getattr(one, name), abs=1e-12), name
    one, other = both(evaluate, episodes=500)
    assert [*one.intervals] == [*other.intervals] and "expected_bets" in other.intervals
    sample = backend_of(casino).sample(tabulate(stop, casino), Request(300))
    one, other = (score(sample, problem, optima[problem], 0) for problem in (casino, game))
    assert np.array([*other.intervals.values()]) == approx(np.array([*one.intervals.values()]), abs=1e-7)
    assert other.standard_error == one.standard_error
    one, other = both(diagnose, most=50)
    assert (one.verdict, one.is_local_optimum) == (other.verdict, other.is_local_optimum)
    for key in ("cost", "visits"):
        assert sorted(row[key] for row in other.states) == approx(
            sorted(row[key] for row in one.states), abs=1e-12
        )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda problem, best: evaluate(lambda x: None, problem), "can reach .* but has no"),
        (lambda problem, best: evaluate(lambda x: [][x], problem), "IndexError"),
        (lambda problem, best: evaluate(lambda x: 1 / x, problem), "ZeroDivisionError"),
        (lambda problem, best: evaluate(lambda x: 7, problem), "failed at"),
        (lambda problem, best: evaluate(lambda x, y: 0, problem), "policy function takes"),
        (lambda problem, best: evaluate(lambda x, t=0: [][t], problem, episodes=0), "episodes"),
        (lambda problem, best: evaluate(lambda t: 0, problem), "may be the .* or the time"),
        (lambda problem, best: evaluate("stop", problem), "is not a policy"),
        (
            lambda problem, best: evaluate(best.policy, problem, optimum=solve("long-night")),
            "another problem",
        ),
        (
            lambda problem, best: diagnose(best.policy, problem, optimum=solve("house-edge")),
            "another problem",
        ),
        (lambda problem, best: evaluate(best.policy, problem, optimum=0.3), "another problem"),
    ],
)
def test_a_casino_and_its_game_get_the_same_refusals(call, cause):
    for problem in (get_scenario("barberis"), as_a_game(get_scenario("barberis"))):
        with pytest.raises(CasinoError, match=cause):
            call(problem, solve(problem))


def test_a_solution_serves_its_problem_however_that_is_written():
    best = solve("barberis")
    same = get_scenario("barberis", max_win=9, weighting="tk(0.5)", delta_gain=0.9)
    assert evaluate(lambda wealth: wealth < 0, same, optimum=best).share == approx(0.886, abs=1e-3)
    for solution in (best, replace(best, problem=None)):  # Earlier releases pickled none.
        assert evaluate(
            best.policy, "barberis", optimum=pickle.loads(pickle.dumps(solution))
        ).share == approx(1)
        for change in ({"loss_aversion": 1.51}, {"win_probability": 0.51}, {"deadline": 6}):
            with pytest.raises(CasinoError, match="another problem"):
                evaluate(lambda wealth: 1, get_scenario("barberis", **change), optimum=solution)


def rare_game(chance):
    step = [(1 - chance, "usual", 1, False), (chance, "rare", -50, False)]
    choices = {"go": step, "leave": [(1, "usual", 0, True)]}
    return Game({"usual": choices, "rare": choices}, start="usual", horizon=3, preferences="barberis-2012")


@pytest.mark.parametrize("chance", [0.3, 1e-9])
def test_a_memory_in_a_game_is_found_on_any_path(chance):
    path = []

    def policy(state, time):
        path[:] = [*path, state] if time else [state]
        is_in_play = len(path) == time + 1  # So that only play, and no reading, can show the memory.
        return "leave" if is_in_play and "rare" in path[:-1] else "go"

    with pytest.raises(CasinoError, match="in real play"):
        tabulate(policy, rare_game(chance))


def test_a_function_in_a_game_is_played_at_the_true_odds():
    calls, game = [], rare_game(0.2)
    exact = evaluate(lambda state: "go", game)
    played = evaluate(lambda state: calls.append(state) or "go", game, episodes=4000)
    assert calls and played.method == "simulated" and played.expected_bets == 3
    for result in (played, evaluate(["go", "go"], game, episodes=4000)):
        assert fits(result.exit_law, exact.exit_law, 4000)


def test_the_interval_in_a_game_allows_for_outcomes_that_were_not_seen():
    game = rare_game(1e-4)
    result = evaluate(["go", "go"], game, episodes=50)
    assert result.exit_law.to_dict() == {3: 1}
    assert result.intervals["value"][0] <= evaluate(["go", "go"], game).value < result.value - 0.5


@pytest.mark.parametrize("prize", [4, 4.5])
def test_the_distances_in_a_game(prize):
    choices = {
        "best": [(0.75, 0, prize, True), (0.25, 0, 0, True)],
        "poor": [(0.5, 0, 1, True), (0.5, 0, 0, True)],
    }
    result = evaluate(["poor"], Game([choices], start=0, horizon=1, preferences="risk-neutral"))
    assert (result.total_variation, result.wasserstein) == approx((0.75, 0.75 * prize - 0.5))


def test_a_search_for_cvar_that_is_cut_short_still_bounds_the_optimum():
    rewards = np.random.default_rng(0).integers(-300, 400, (3, 4))
    table = [[[(1 / 4, 0, reward, False) for reward in row] for row in rewards.tolist()]]
    game = Game(table, start=0, horizon=4, preferences=Preferences(1, 1, 1, 1, 1, "cvar(0.3)"))
    short, best = solve(game, work=1e-12), solve(game)
    assert short.value < best.value - 1e-3 and short.upper_bound >= best.value


@pytest.mark.parametrize("seed", range(4))
def test_no_policy_on_a_fine_grid_beats_the_bound_under_prospect_theory(seed):
    rng = np.random.default_rng(seed)
    (win, lose), tastes = rng.integers(1, 5, 2), Preferences(**random_tastes(seed))
    game = Game(
        [[[(1, 0, 0, True)], [(0.5, 0, win, False), (0.5, 0, -lose, False)]]],
        start=0,
        horizon=2,
        preferences=tastes,
    )

    def value(first, ahead, behind):
        law = {0: 1 - first}
        for total, chance in ((win, ahead), (-lose, behind)):
            for move, share in ((0, 1 - chance), (win, chance / 2), (-lose, chance / 2)):
                law[total + move] = law.get(total + move, 0) + first / 2 * share
        return cpt(tastes, law)

    highest = max(value(*chances) for chances in product(np.linspace(0, 1, 11), repeat=3))
    for best in (solve(game, work=1e-12), solve(game)):
        assert highest <= best.upper_bound + 1e-12
    assert best.value >= highest - 1e-6 and len(nodes_of(game).state) == 3


def test_wrappers_are_scored_in_a_game():
    game = get_game("slot-machine", horizon=4)
    q = np.tile([0, 0, 1, 0], (len(game.states), 1))
    flipped = gym.wrappers.TransformAction(gym.make(GAME, game=game), lambda action: 3 - action, None)
    result = evaluate(Greedy(q), env=flipped)
    assert result.method == "exact" and result.value == evaluate(lambda money: 1, game).value
    assert fits(evaluate(Greedy(q), env=flipped, episodes=300).exit_law, result.exit_law, 300)


@pytest.mark.parametrize("behind_a_risk_reward", [False, True])
def test_a_games_table_predicts(behind_a_risk_reward):
    game = get_game("slot-machine", horizon=4, preferences="barberis-2012")
    best, envs = solve(game, seed=0), gym.make_vec(GAME, 2000, game=game, autoreset_mode="SameStep")
    envs = RiskReward(envs, game.preferences) if behind_a_risk_reward else envs
    (seen, _), memory, ended = envs.reset(seed=0), None, None
    totals = np.full(2000, np.nan)
    while np.isnan(totals).any():
        actions, memory = best.policy.predict(seen, memory, ended)
        seen, _, ended, _, info = envs.step(actions)
        totals = np.where(ended & np.isnan(totals), info["final_info"]["total"], totals)
    for total, chance in best.exit_law.to_dict().items():
        assert np.mean(totals == total) == approx(chance, abs=4 * np.sqrt(chance / 2000))


@pytest.mark.parametrize("named", [None, "slot-machine", get_game("slot-machine")])
def test_the_regret_is_logged_in_a_game(named):
    model = PPO("MlpPolicy", gym.make(GAME), n_steps=8, batch_size=8, n_epochs=1)
    model.learn(8, callback := RegretCallback(named))
    assert callback.history[-1][1].regret == evaluate(model).regret > 0


def test_a_game_cannot_be_changed():
    with pytest.raises(FrozenInstanceError):
        get_game("jackpot").name = "mine"
    with pytest.raises(ValueError, match="read-only"):
        get_game("jackpot").start[0] = 1


LOGS = {}


class Logging(gym.Wrapper):
    def step(self, action):
        if "steps" not in LOGS:
            LOGS["steps"] = open("steps.log", "w")  # noqa: PTH123, SIM115
            LOGS["steps"].write("header\n")
        LOGS["steps"].write("step\n")
        return super().step(action)


@pytest.mark.parametrize("name", ["casino_env/Barberis-v0", GAME])
def test_a_log_that_is_opened_on_first_use_survives_scoring(here, name):
    env = Logging(gym.make(name))
    agent = ActionProbabilities(lambda seen: np.eye(env.action_space.n)[[0] * len(seen)])
    Path("steps.log").write_text("an earlier run")
    with pytest.raises(CasinoError, match=r"writes to steps\.log"):
        evaluate(agent, env=env, optimum=NONE)
    assert Path("steps.log").read_text() == "an earlier run"
    env.reset(), env.step(0)
    LOGS.pop("steps").close()
    assert Path("steps.log").read_text() == "header\nstep\n"


def test_a_network_that_a_function_names_is_found_without_a_call_of_it():
    class Dropping(torch.nn.Module):
        def forward(self, x):
            return torch.nn.functional.dropout(x, 0.5, self.training)

    network = Dropping()
    result = evaluate(lambda wealth: bool(network.forward(torch.tensor(wealth * 1.0)) < 0), "barberis")
    assert result.method == "exact" and network.training


@pytest.mark.full_confirmation
def test_seeded_scores_are_those_of_release_1_3():
    assert seeded_scores() == approx(
        [
            -0.3744390533785896,
            -0.3302551329935528,
            -0.09910079170267494,
            -1.3711481375581338,
            -0.9896228041780843,
        ],
        rel=1e-12,
    )


def seeded_scores():
    def shaky(wealth):
        return random.random() < 0.3

    def staking(money):
        return random.randrange(3)

    shifted = gym.wrappers.DelayObservation(gym.make("casino_env/Barberis-v0"), 1)
    agent = ActionProbabilities(lambda seen: np.where(seen[:, :1] < 0, [0.9, 0.1], [0.2, 0.8]))
    game = get_game("slot-machine", horizon=3)
    cases = [
        (lambda wealth: 0.3, "barberis", None),
        (shaky, "barberis", None),
        (agent, None, shifted),
        (staking, game, None),
        ([1] * len(game.states), game, None),
    ]
    return [
        evaluate(policy, problem, env=env, episodes=300, seed=7, optimum=NONE).value
        for policy, problem, env in cases
    ]
