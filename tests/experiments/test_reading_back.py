"""Whatever we write reads back to the same score, and a probability may miss by rounding."""

from pathlib import Path

import numpy as np
import pytest
from plain import random_table, some_policy
from pytest import approx

from casino_env import CasinoError, Distribution, Game, Lottery, Preferences, get_game, get_scenario
from experiments import load_run, read_game, read_policy, train_and_save, write_policy
from policies import ActionProbabilities, NoOptimum, PolicyTable, evaluate, solve
from policies.learners import AGENTS

NONE = NoOptimum("")
BELOW_0, ABOVE_1 = 1 - 0.8 - 0.2, 1.0000000000000002
PROBLEMS = {
    "deadline": get_scenario("barberis"),
    "limits": get_scenario("table-limit", max_win=4, max_loss=3),
    "peak": get_scenario("peak-end", max_win=4),
    "betting": get_game("slot-machine", horizon=4),
    "discounted": get_game("inventory", horizon=3),
    "endless": get_game("short-cut", discount=0.5),
}
UNDER_CVAR = {  # Some agents take no other preferences, and no discount.
    "cvar casino": get_scenario("barberis", preferences="cvar(0.5)", win_probability=0.7),
    "cvar game": get_game("jackpot", preferences="cvar(0.5)", horizon=3),
}


def random_problem(seed):
    rng = np.random.default_rng(seed)
    if seed % 4 == 0:
        return [*PROBLEMS.values()][seed // 4 % len(PROBLEMS)]
    table = random_table(seed)
    if seed % 4 == 3:
        table[0] = {**table[0], 7: [(1, 0, -1e6, False)]}
    preferences = rng.choice(["cvar(0.3)", "tversky-kahneman-1992", "risk-neutral", "evar(0.5)"])
    return Game(table, start=0, horizon=4, discount=rng.choice([1, 0.9]), preferences=str(preferences))


def policies_for(problem, seed):
    yield solve(problem, gap=1e-3, time_limit=1).policy
    if not isinstance(problem, Game):
        yield some_policy
        return

    def mixed(state, time=0, total=0):
        allowed = problem.dynamics.allowed[problem.states.index(state)]
        weights = allowed * np.random.default_rng([seed, time, int(abs(total))]).random(len(allowed))
        return weights / (weights.sum() or 1)  # A terminal state has no action.

    yield lambda state: mixed(state)
    yield lambda state, time: mixed(state, time)
    if problem.horizon:
        yield mixed


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow(but=["5", "8"])
def test_a_written_policy_has_the_same_score(seed, here):
    problem = random_problem(seed)
    for number, policy in enumerate(policies_for(problem, seed)):
        write_policy(policy, path := f"{number}.{'json' if seed % 3 else 'csv'}", problem)
        before, after = (evaluate(one, problem, optimum=NONE) for one in (policy, read_policy(path, problem)))
        assert (after.method, after.value) == (before.method, approx(before.value, rel=1e-9, abs=1e-12))


@pytest.mark.parametrize("agent", AGENTS)
@pytest.mark.slow
def test_every_agents_run_reads_back_to_its_score(agent, here):
    opened = 0
    for name, problem in (PROBLEMS | UNDER_CVAR).items():
        try:
            score = train_and_save(agent, problem, name, steps=2048, progress=False)
        except CasinoError as error:
            assert str(error).startswith((agent, "the agent does not apply"))
            continue
        run = load_run(name)
        assert run.evaluation.value == score.evaluation.value
        if run.table:
            again = evaluate(run.table, run.scenario, optimum=NONE)
            assert again.value == approx(score.evaluation.value, rel=1e-5, abs=1e-7)
            opened += 1
    assert opened >= 2


def test_a_run_of_1_4_with_a_probability_above_1():
    folder = Path(__file__).parents[1] / "stored" / "5" / "rounded-run"
    assert str(ABOVE_1) in (folder / "policy.csv").read_text()
    run = load_run(folder)
    assert evaluate(run.table, run.scenario, optimum=NONE).value == approx(run.evaluation.value)


def test_a_probability_may_miss_by_rounding_wherever_it_is_given(here):
    assert BELOW_0 < 0
    rows = [(0.8, 0, 1, False), (0.2, 0, 2, False), (BELOW_0, "nowhere", 9, False)]
    game = Game([[rows, [(ABOVE_1, 0, 0, True)]]], start=[ABOVE_1], horizon=1, preferences="risk-neutral")
    for policy in (
        lambda state: [ABOVE_1, BELOW_0],
        ActionProbabilities(lambda batch: [[1, BELOW_0]] * len(batch)),
    ):
        assert evaluate(policy, game).value == approx(1.2)
    Path("game.csv").write_text(
        f"state,action,next_state,probability,reward\n0,0,0,{ABOVE_1},3\n0,0,0,{BELOW_0},9"
    )
    assert solve(read_game("game.csv", start=0, horizon=1, preferences="risk-neutral")).value == 3

    assert Distribution({0: ABOVE_1, 1: BELOW_0}).mean == Lottery({0: ABOVE_1, 1: BELOW_0}).mean == 0
    assert Preferences().weight([BELOW_0, ABOVE_1]).tolist() == [0, 1]
    table = PolicyTable.from_columns(
        {"wealth": [-1, 0, 1], "stop_probability": [ABOVE_1, BELOW_0, 1]}, "barberis"
    )
    for policy in (table, lambda wealth: ABOVE_1 if wealth else BELOW_0):
        assert evaluate(policy, "barberis").exit_law.to_dict() == {-1: 0.5, 1: 0.5}
    with pytest.raises(CasinoError, match="from 0 to 1"):
        evaluate(lambda wealth: -1e-5, "barberis")
