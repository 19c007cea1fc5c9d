"""The suite's scores as tables. An agent is the plain data of `Suite.agents`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from casino_env.common.checks import assumptions_line
from experiments.terminal import text_table

AgentScores = Mapping[str, Any]
Table = tuple[list[str], list[list[str]]]  # A header, and rows.


def title(data: Mapping[str, Any]) -> str:
    quick = " This is the quick form, with no intervals." * (data["interval"] is None)
    if "track" in data:
        budgets = ", ".join(f"{budget:,}" for budget in data["budgets"])
        return (
            f"Suite version 2, track {data['track']}, draw {data['draw']}: {len(data['tasks'])} tasks, "
            f"each with budgets of {budgets} steps.{quick}"
        )
    seeds = ", ".join(map(str, data["seeds"]))
    return f"Suite version {data['suite_version']}: {data['steps']:,} steps a run, seeds {seeds}.{quick}"


def tables(data: Mapping[str, Any], baselines: Sequence[AgentScores]) -> tuple[Table, list[Table]]:
    """The table of all agents, and the details of each."""
    agents = data["agents"]
    if "track" in data:
        return on_track([*agents, *baselines]), [by_family(agent, data["budgets"]) for agent in agents]
    return by_group(agents, baselines), [*map(by_task, agents)]


def on_track(agents: Sequence[AgentScores]) -> Table:
    rows = [
        [
            agent["name"] + _marks(agent),
            f"{agent['score']:.1f}",
            _interval(agent),
            f"{agent['interquartile_mean']:.1f}",
            str(agent["runs_below_zero"]),
            "–" if agent["worst_share"] is None else f"{agent['worst_share']:,.0%}",
            str(agent["failed_runs"]),
        ]
        for agent in agents
    ]
    return [
        "agent",
        "score",
        "95% interval",
        "interquartile mean",
        "runs below 0",
        "worst share",
        "failed runs",
    ], rows


def by_family(agent: AgentScores, budgets: Sequence[int]) -> Table:
    rows = [
        [family, _interval(scored), *(f"{score:.1f}" for score in (scored["score"], *scored["by_budget"]))]
        for family, scored in (agent["groups"] | {"all": agent}).items()
    ]
    return [agent["name"], "95% interval", "score", *(f"{budget:,} steps" for budget in budgets)], rows


def by_group(agents: Sequence[AgentScores], baselines: Sequence[AgentScores]) -> Table:
    labelled = [(agent["name"], agent) for agent in agents]
    labelled += [
        (f"{agent['name']} (stored)", agent) for agent in sorted(baselines, key=lambda a: -a["score"])
    ]
    rows = []
    for name, agent in labelled:
        groups = [f"{group['score']:.0f}" for group in agent["groups"].values()]
        rows.append([name + _marks(agent), f"{agent['score']:.1f}", _interval(agent), *groups])
    return ["agent", "score", "95% interval", *agents[0]["groups"]], rows


def by_task(agent: AgentScores) -> Table:
    rows = []
    for task in agent["tasks"]:
        group = agent["groups"][task["group"]]
        seeds = ", ".join("failed" if "error" in run else f"{run['score']:.1f}" for run in task["runs"])
        steps = max(run.get("env_steps", 0) for run in task["runs"])
        rows.append(
            [task["name"], task["group"], _interval(group), f"{task['score']:.1f}", seeds, f"{steps:,}"]
        )
    return [agent["name"], "group", "its 95% interval", "score", "by seed", "most env steps"], rows


def remarks(data: Mapping[str, Any], baselines: Sequence[AgentScores]) -> list[str]:
    """Each cause of failure once, and what else a reader of the scores must know."""
    lines = []
    for agent in data["agents"]:
        places = defaultdict(list)
        for task in agent["tasks"]:
            for run in task["runs"]:
                if "error" in run:
                    places[run["error"]].append(f"{task['name']}, seed {run['seed']}")
        for error, (first, *more) in places.items():
            others = f", and in {len(more)} more runs" * bool(more)
            lines.append(f"{agent['name']} failed on {first}{others}: {error}")
    if any(agent["uncounted"] for agent in data["agents"]):
        means = "job.make_env" if "track" in data else "scenario=job.scenario"
        lines.append(
            f"A learner started processes that counted no step. If they hold envs, make those with {means}."
        )
    for release in dict.fromkeys(agent["release"] for agent in baselines if "release" in agent):
        lines.append(f"The stored scores were measured with release {release} of casino-env.")
    if "track" not in data:
        lines.append(
            "Version 2 of the suite draws its tasks at random, and does not rank shaped rewards beside raw "
            "returns. Run it with --track returns or --track shaped."
        )
    return lines


def suite_text(data: Mapping[str, Any], baselines: Sequence[AgentScores]) -> str:
    overall, details = tables(data, baselines)
    texts = [*(text_table(*table, left=2) for table in details), text_table(*overall)]
    return "\n\n".join(
        [title(data), *texts, *remarks(data, baselines), assumptions_line(data["assumptions"])]
    )


def _marks(agent: AgentScores) -> str:
    marks = ", model-based" * agent["model_based"] + ", OVER BUDGET" * agent["overrun"]
    return str(marks + ", STEPS MAY BE UNCOUNTED" * agent.get("uncounted", False))


def _interval(scored: Mapping[str, Any]) -> str:
    return "{:.1f} to {:.1f}".format(*scored["interval"]) if scored["interval"] else "–"
