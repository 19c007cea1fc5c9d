"""The figures hold the right data. The expected values come from plain enumeration."""

import re
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image
from plain import ENV, SMALL_LAW, blackwell_dubins, fits, play_out, weight
from pytest import approx

from casino_env import CasinoError, Distribution, Game, HouseRules, Preferences, get_scenario
from experiments import compare, compare_policies, plot_preferences, plot_tree
from experiments.figures.animation import EPISODES, Frame, Scene
from experiments.figures.tree import draw_gamblers
from experiments.report.page import plots_of
from policies import solve

BARBERIS = get_scenario("barberis")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def behind(wealth, time=0, peak=0):
    return float(wealth < 0)


def points(axes, name):
    [line] = [line for line in axes.lines if line.get_label() == name]
    return {x: y for x, y in line.get_xydata().tolist() if not np.isnan(y)}


def bars(axes):
    return {round(bar.get_center()[0]): bar.get_height() for bar in axes.patches if bar.get_height() > 1e-7}


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_all_policies_are_in_one_frame_over_the_optimum():
    result = compare_policies({"_mine $x$": lambda wealth: wealth < 0}, "barberis")
    law, peaks, _ = play_out(behind, BARBERIS.rules)
    exits = result.plot("exits", own := Figure().subplots())
    assert exits is own and points(exits, "_mine $x$") == approx({x: p for x, p in law.items() if p})
    assert bars(exits) == approx(result.optimum.exit_law.to_dict())
    assert legend(exits) == ["optimum", r"_mine \$x\$", "coin (cut off)", "azema-yor (cut off)", "root"]
    assert len({line.get_marker() for line in exits.lines}) == 4

    tails = result.plot("peaks")
    assert points(tails, "_mine $x$") == approx({n: sum(peaks[k] for k in range(n, 6)) for n in range(6)})
    optimal = result.optimum.exit_law.to_dict()
    assert bars(tails) == approx(
        {n: float(blackwell_dubins(optimal, n)) if n else 1 for n in range(6)}, abs=1e-6
    )
    assert "Azéma–Yor" not in legend(tails)


def test_the_stop_probabilities_between_table_limits():
    result = compare_policies({"mine": lambda wealth: {-1: 1, 0: 0}.get(wealth, 0.01)}, "table-limit")
    stops = result.plot("stops")
    assert points(stops, "mine") == approx({-1: 1, 0: 1e-4, **dict.fromkeys(range(1, 20), 0.01), 20: 1})
    assert bars(stops) == approx(points(stops, "coin"))


def test_several_seeds_become_a_band():
    def learner(job):
        yield 10, lambda wealth: 1
        yield 100, lambda wealth: (0.1, 0.2, 0.6)[job.seed] if wealth >= 0 else 1

    result = compare(learner, "barberis", seeds=3, progress=False)
    laws = [play_out(lambda x, t, peak, q=q: q if x >= 0 else 1, BARBERIS.rules)[0] for q in (0.1, 0.2, 0.6)]
    exits = result.plot("exits")
    assert points(exits, "learner")[5] == approx(laws[1][5])
    [band] = exits.collections
    at_five = band.get_paths()[-1].vertices
    assert (at_five[:, 0].mean().round(), *np.unique(at_five[:, 1])) == approx((5, laws[2][5], laws[0][5]))
    values = sorted(score.evaluation.value for score in result.policies if score.name == "learner")
    curves = result.plot("curves")
    assert points(curves, "learner") == approx({10: 0, 100: values[1]})
    assert np.unique(curves.collections[0].get_paths()[0].vertices[:, 1]) == approx(
        sorted([0, values[0], values[2]])
    )


def test_a_game_gets_the_distribution_function_and_what_cannot_be_drawn_is_refused():
    game = Game(
        {0: [[(0.25, 0, -1, False), (0.75, 0, 1, False)]]}, start=0, horizon=2, preferences="cvar(0.3)"
    )
    result = compare_policies({"mine": [0]}, game)
    drawn = points(result.plot(), "mine")
    assert [drawn[total] for total in (-2, 0, 2)] == approx([1 / 16, 7 / 16, 1], abs=2e-4)
    assert legend(result.plot()) == ["optimum", "level 0.3", "mine", "the risk-neutral optimum"]
    for kind, cause in (("peaks", "only a casino"), ("curves", "learning curve"), ("exit", "did you mean")):
        with pytest.raises(CasinoError, match=cause):
            result.plot(kind)


def test_a_map_has_one_cell_for_each_state_and_marks_the_deadline():
    figure = plots_of(compare_policies({"mine": lambda wealth: 0.25}, "barberis"))["regions"].figure
    [panel] = [axes for axes in figure.axes if axes.get_title() == "mine"]
    free, forced = (picture.get_array() for picture in panel.images)
    wealth, time = np.arange(-5, 6)[:, None], np.arange(6)
    is_state = (abs(wealth) <= time) & ((wealth + time) % 2 == 0)
    assert (~free.mask == is_state & (time < 5)).all() and free.compressed() == approx(0.25)
    assert (~forced.mask == is_state & (time == 5)).all()


def test_the_far_tail_of_an_open_side_is_drawn():
    result = compare_policies({}, "open-ended")
    far = points(plots_of(replace(result, policies=result.policies[:1]))["far_exits"], "coin")
    assert far[10**6] == approx(result.optimum.exit_law.at_least(10**6), rel=1e-3)


@pytest.mark.pictures
def test_the_files_for_a_paper(here):
    scenario = get_scenario("table-limit", max_win=6, loss_aversion=1.02)
    compare_policies({"bold": lambda wealth: wealth > 0}, scenario, out="out")
    assert {path.name for path in Path("out/figures").iterdir()} == {"exits.pdf", "stops.pdf", "peaks.pdf"}
    assert b"/MediaBox [ 0 0 244.8 " in Path("out/figures/exits.pdf").read_bytes()
    table = Path("out/table.tex").read_text()
    [caption] = re.findall(r"caption\{(.*)\}", table)
    assert r"\lambda = 1.02" in caption and "at a gain of 6" in caption and r"\_" not in caption
    [row] = re.findall(r"^bold & (.*) \\\\", table, re.M)
    assert not re.search("[a-z]", row)
    report = Path("out/report.html").read_text("utf-8")
    assert report.index("<img") < report.index("<table")


def test_the_utility_and_both_weightings():
    utility, weights = plot_preferences(Preferences(reference=2)).axes
    assert points(utility, "utility")[-8] == approx(-2.25 * 10**0.88)
    for name, delta in (("gains", 0.61), ("losses", 0.69)):
        drawn = points(weights, name)
        assert [*drawn.values()] == approx([weight("tk", delta, p) for p in drawn], abs=1e-6)
    for text in ("cvar(0.2)", "var(0.2)", "entropic(0.5)", "evar(0.2)", "risk-neutral"):
        assert len(plot_preferences(text).axes) == 2
    assert points(plot_preferences("entropic(0.5)").axes[0], "utility")[4] == approx(2 * (1 - np.exp(-2)))


def nodes(axes, choice):
    return {tuple(line.get_xydata()[0]) for line in axes.lines if line.get_label().startswith(choice)}


def test_the_tree_of_any_policy():
    tree = plot_tree(lambda wealth: {-1: 1, 2: 0.25}.get(wealth, 0), "barberis", depth=3)
    assert nodes(tree, "stop") == {(1, -1), (3, -1)} and nodes(tree, "random") == {(2, 2)}
    assert nodes(tree, "bet") == {(0, 0), (1, 1), (2, 0), (3, 1), (3, 3)}
    assert "0.25" in [text.get_text() for text in tree.texts]
    with pytest.raises(CasinoError, match="casino's bets"):
        plot_tree(lambda state: 0, "jackpot")


def test_the_three_gamblers_side_by_side(casino):
    names = ("precommitted", "naive", "sophisticated")
    solutions = {name: solve("barberis", gambler=name, coins=False) for name in names}
    planned, naive, wise = draw_gamblers(solutions, BARBERIS.rules, 5).axes
    assert (
        "0.3369" in planned.get_title() and "−0.7101" in naive.get_title() and nodes(wise, "stop") == {(0, 0)}
    )
    differing = (nodes(planned, "stop") & nodes(naive, "bet")) | (
        nodes(planned, "bet") & nodes(naive, "stop")
    )
    [rings] = [line for line in naive.lines if line.get_label() == "rings"]
    assert {*map(tuple, rings.get_xydata())} == differing and (1, -1) in differing
    printed = casino("solve --scenario barberis --gambler all --no-coins --tree three.png --json").json
    assert [printed["gamblers"][name]["value"] for name in names] == [solutions[name].value for name in names]
    assert Path("three.png").exists() and "one policy" in casino("solve --gambler all --save a.csv", 2).err


def test_the_animation_plays_both_rules_on_the_same_bets():
    law = Distribution(SMALL_LAW)
    scene = Scene(law, HouseRules())
    for play in scene.plays:
        wealth, counts = np.unique(play.exits, return_counts=True)
        assert fits(Distribution.from_arrays(wealth, counts / EPISODES), law, EPISODES)
        is_short = play.lengths <= 30
        assert (scene.paths[is_short, play.lengths[is_short]] == play.exits[is_short]).all()
    episode = int(np.argmax(scene.plays[1].exits == 1))
    scene.render(Frame(episode, 30, EPISODES, 1))
    path, floor = scene.rows[1].path.get_ydata(), scene.floor.get_ydata()
    assert (path[:-1] > floor[:-1]).all() and (np.diff(floor) >= 0).all() and floor[-1] > floor[0]
    assert [bar.get_width() for bar in scene.rows[0].bars] == approx(
        law.probability(np.arange(-3, 4)), abs=0.02
    )


def test_the_animation_is_a_small_gif(casino):
    Path("law.csv").write_text("wealth,probability\n-1,2/3\n2,1/3\n")
    assert ".gif" in casino("embed law.csv --animate a.png", 2).err
    casino("embed law.csv --animate a.gif")
    with Image.open("a.gif") as film:
        assert film.n_frames > 30 and Path("a.gif").stat().st_size < 10**6


def test_the_envs_picture_shows_the_rules_and_the_peak():
    def rows_with(colour, **options):
        env = gym.make(ENV, scenario="barberis", max_loss=4, render_mode="rgb_array")
        env.reset(options=options)
        return np.flatnonzero((env.render()[:, 400] == colour).all(axis=1)).mean()

    def row_of(wealth):
        return 160 - wealth / 5 * 116

    assert rows_with((0xD5, 0x5E, 0)) == approx(row_of(-4), abs=1.5)
    assert rows_with((0, 0x9E, 0x73), wealth=1, peak=2) == approx(row_of(2), abs=1.5)
