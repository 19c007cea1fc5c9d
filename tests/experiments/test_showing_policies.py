"""What a policy does, in words and in pictures, and the parts of a track."""

import csv
from pathlib import Path

import gymnasium as gym
import pytest

from casino_env import CasinoError, Game, get_game
from experiments import compare_policies, suite
from experiments.figures import game_maps
from experiments.suites.games import Games
from experiments.suites.tracks import TRACKS
from policies import diagnose, evaluate, solve, tabulate
from policies.learners.training import make_job, run_job

pytestmark = pytest.mark.usefixtures("here")
WEAR = [(0.7, "new", 2, False), (0.3, "worn", 2, False)]
WORN = {"run": [(0.9, "worn", 2, False), (0.1, "new", -10, False)], "replace": [(1, "new", -1, False)]}
MACHINE = Game({"new": {"run": WEAR}, "worn": WORN}, start="new", horizon=10, preferences="cvar(0.3)")


def test_solve_says_what_the_optimum_does():
    table = {"a": {"safe": [(1, "a", 1, False)], "bold": [(0.5, "a", 3, False), (0.5, "a", 0, False)]}}
    best = solve(Game(table, start="a", horizon=3, preferences="cvar(0.1)"))
    assert "state a (visits: 3): safe. It departs from the risk-neutral optimum on 100%" in str(best)
    assert "state a (visits: 3): safe." in str(best.policy)
    rule = tabulate(lambda state, time, total: "safe" if total >= time + 1 else "bold", best.problem)
    assert "changes from total 3 at time 1 and from total 3 at time 2" in str(rule)
    assert "wealth -1 (visits: 0.5): stop." in str(solve("barberis"))
    assert "bet with probability 0.59" in str(solve("open-ended"))


def test_a_game_inherits_no_words_of_the_casino():
    result = compare_policies({"mine": lambda state: "run"}, MACHINE, out="out")
    texts = str(result), str(result.policies[0].evaluation), Path("out/report.html").read_text()
    for words in (
        "game game",
        "expected_bets",
        "tosses",
        "{'new'",
        "&#39;new",
        MACHINE.dynamics.digest,
        "seconds",
    ):
        assert not any(words in text for text in texts), words
    assert "root (optimal)" in str(compare_policies({}, "barberis"))


@pytest.mark.parametrize(
    ("name", "moves"),
    [
        ("frozen-lake", [[0, -1], [1, 0], [0, 1], [-1, 0]]),
        ("slippery-cliff", [[-1, 0], [0, 1], [1, 0], [0, -1]]),
    ],
)
def test_the_arrows_point_where_the_actions_lead(name, moves):
    assert game_maps._grid_of(get_game(name))[1].tolist() == moves
    assert game_maps._grid_of(MACHINE) is None


@pytest.mark.pictures
def test_a_problem_of_ones_own_gets_the_files_for_a_paper():
    compare_policies({"a_b": lambda state: "run"}, MACHINE, out="out")
    assert r"a\_b & " in Path("out/table.tex").read_text()
    assert {path.stem for path in Path("out/figures").glob("*.pdf")} == {"exits", "actions"}


def test_a_learner_on_a_track_gets_the_states_number():
    game, seen = get_game("long-shots-0.8"), set()
    assert max(game.states) >= len(game.states)

    def learner(job):
        return lambda state, time, total: seen.add(state) or 1

    policy = run_job(learner, make_job(None, game, "wealth", "wealth", 10, 0), "games").policy
    in_env = evaluate(lambda state: 1, game, env=gym.make("casino_env/Game-v0", game=game))
    assert max(seen) < len(game.states) and evaluate(policy, game).value == in_env.value
    run = run_job("qr-srm", make_job("qr-srm", MACHINE, "wealth", "wealth", 4096, 0))
    assert evaluate(run.policy, MACHINE).share > 0.8


@pytest.fixture
def few(monkeypatch):
    monkeypatch.setattr(Games, "tasks_per_family", 1)


def test_declining_some_budgets_scores_0_there_and_the_files_are_written(few):
    def picky(job):
        return NotImplemented if job.steps == 2**10 else solve(get_game("short-cut-0.0")).policy

    done = suite([picky], "out", track="games", families="short cut")
    assert done.agents[0]["by_budget"] == pytest.approx([0, 100, 100]) and Path("out/report.html").exists()
    rows = [*csv.DictReader(Path("out/scores.csv").read_text().splitlines())]
    assert [row["method"] for row in rows] == ["", "exact", "exact"] and rows[1]["share_of_optimum"]


def test_why_it_fails_takes_the_worst_run_and_lists_no_rounding_error(few):
    def learner(job):
        return solve("short-cut-0.0").policy if job.steps == 2**18 else lambda state: 0

    suite([learner], "out", track="games", families=["short-cut"], budgets=[2**14, 2**18])
    assert "This is learner (16384 steps)" in Path("out/report.html").read_text()
    assert all(abs(row["cost"]) > 1e-10 for row in diagnose(lambda state: 1, "short-cut-0.0").states)


@pytest.mark.slow
def test_a_part_of_a_track_has_a_name_and_the_stored_scores_of_that_part(casino):
    Path("mine.py").write_text("def learner(job):\n    return lambda state: 0\n")
    flags = "--track games --family short-cut --budget 1024 --agent Stay=mine.py --json"
    data = casino(f"suite {flags}").json
    assert (data["name"], data["budgets"], [*data["groups"]]) == ("Stay", [1024], ["short cut"])
    whole = TRACKS["games"].stored(edition := TRACKS["games"].edition(0, False, 1, False))
    for part, agent in zip(data["baselines"], whole, strict=True):
        assert part["score"] == pytest.approx(agent["groups"]["short cut"]["by_budget"][0], abs=0.01)
    plots = TRACKS["games"].plots(
        {"agents": [], "groups": whole[0]["groups"], "budgets": edition.budgets}, whole
    )
    assert any("qr-srm" in text.get_text() for text in plots["profile"].figure.legends[0].texts)
    with pytest.raises(CasinoError, match="16384"):
        suite(track="games", budgets=5)
