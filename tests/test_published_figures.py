"""The figures in the README and the manual are those of the stored baselines, or can be computed."""

import csv
import statistics
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from casino_env import get_scenario
from experiments.suites.track import read_packaged
from experiments.suites.tracks import TRACKS
from policies import AzemaYor, MarkovianCoin, evaluate, solve
from policies.learners.training import make_job, run_job

ROOT = Path(__file__).parent.parent
README, BASELINES = ((ROOT / name).read_text("utf-8") for name in ("README.md", "docs/baselines.md"))


@pytest.mark.parametrize("track", TRACKS)
def test_the_tracks(track):
    agents = read_packaged(track)["agents"]
    unstored = {"no-lookahead"} if track == "shaped" else set()
    assert {agent["name"] for agent in agents} == {*TRACKS[track].agents} - unstored
    for agent in agents:
        shares = [
            share or 0 for task in agent["tasks"] if task["score"] is not None for share in task["shares"]
        ]
        assert agent["score"] == approx(100 * statistics.mean(min(max(s, 0), 1) for s in shares), abs=0.01)
        by_budget = [group["by_budget"] for group in agent["groups"].values() if group["score"] is not None]
        assert np.diff(by_budget).min() > -15
        low, high = agent["interval"]
        assert f"| `{agent['name']}` | {agent['score']:.1f} | {low:.1f}–{high:.1f} |" in BASELINES
    row = next(line for line in README.splitlines() if line.startswith(f"| `{track}` |"))
    complete = [agent for agent in agents if all(task["score"] is not None for task in agent["tasks"])]
    for kind in {agent["model_based"] for agent in complete}:
        best = max(
            (agent for agent in complete if agent["model_based"] == kind), key=lambda agent: agent["score"]
        )
        assert f"| `{best['name']}`, {best['score']:.1f} |" in row


@pytest.mark.parametrize("track", TRACKS)
def test_stored_scores_are_shown_only_for_their_own_tasks(track):
    whole, quick = (TRACKS[track].edition(0, quick, jobs=1, progress=False) for quick in (False, True))
    assert f"{TRACKS[track].default_agent} (stored)" in [
        agent["name"] for agent in TRACKS[track].stored(whole)
    ]
    assert TRACKS[track].stored(quick) == []


def test_the_risk_reward():
    runs = defaultdict(list)
    for row in csv.DictReader((ROOT / "docs/baselines/risk_reward.csv").read_text("utf-8").splitlines()):
        figure = f"{100 * float(row['share']):.1f}" if row["share"] else f"{float(row['value']):.1f}"
        runs[row["task"], row["agent"], row["steps"]].append(figure.replace("-", "−"))
    assert runs and all(", ".join(figures) in BASELINES for figures in runs.values())


def test_the_embeddings_on_peak_end():
    best = solve("peak-end")
    rule, coin = (evaluate(kind(best.exit_law), "peak-end").share for kind in (AzemaYor, MarkovianCoin))
    assert f"Azéma–Yor has a share of {rule:.1%}, and the Markovian coin has {coin:.1%}." in README


def test_the_example_with_three_bets():
    page = (ROOT / "docs/problem.md").read_text("utf-8")
    scenario = get_scenario("barberis", deadline=3, alpha_gain=1, alpha_loss=1)
    assert f"= {solve(scenario, coins=False).value:.3f}." in page
    best = solve(scenario)
    assert f"only with probability {1 - best.policy.stop_probability(wealth=0, time=0):.3f}." in page
    assert f"to {best.value:.3f}." in page


@pytest.mark.parametrize(
    ("track", "name"), [("games", "count-and-plan"), ("returns", "cpt-pg"), ("shaped", "ppo")]
)
def test_a_stored_score_is_what_its_agent_gets(track, name):
    rules = TRACKS[track]
    [stored] = [agent for agent in read_packaged(track)["agents"] if agent["name"] == name]
    # A share of 0 or 1 would come about in too many ways.
    at, [share, *_] = next(
        (at, task["shares"])
        for at, task in enumerate(stored["tasks"])
        if 0.1 < abs(task["shares"][0] or 0) < 0.95
    )
    task = rules.task(0, [*rules.families][at // 10], at % 10)
    job = make_job(
        None,
        task.scenario,
        rules.checked_reward(name, "cpt-dense"),
        task.observation,
        rules.budgets[0],
        task.seeds[0],
    )
    result = evaluate(run_job(name, job, track).policy, task.scenario)
    assert (result.value - task.zero) / (result.value + result.regret - task.zero) == approx(share, abs=2e-3)
