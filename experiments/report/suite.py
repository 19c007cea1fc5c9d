"""The suite's scores as tables. An agent is the plain data of `Suite.agents`."""

from collections.abc import Mapping, Sequence
from typing import Any

from casino_env.common.checks import assumptions_line
from experiments.terminal import text_table

AgentScores = Mapping[str, Any]
Table = tuple[list[str], list[list[str]]]  # A header, and rows.


def title(data: Mapping[str, Any]) -> str:
    seeds = ", ".join(map(str, data["seeds"]))
    quick = " This is the quick form, with no intervals." * (len(data["seeds"]) == 1)
    return f"Suite version {data['suite_version']}: {data['steps']:,} steps a run, seeds {seeds}.{quick}"


def by_group(agents: Sequence[AgentScores], baselines: Sequence[AgentScores]) -> Table:
    labelled = [(agent["name"], agent) for agent in agents]
    labelled += [
        (f"{agent['name']} (stored)", agent) for agent in sorted(baselines, key=lambda a: -a["score"])
    ]
    rows = []
    for name, agent in labelled:
        marks = ", model-based" * agent["model_based"] + ", OVER BUDGET" * agent["overrun"]
        marks += ", STEPS MAY BE UNCOUNTED" * agent.get("uncounted", False)
        groups = [f"{group['score']:.0f}" for group in agent["groups"].values()]
        rows.append([name + marks, f"{agent['score']:.1f}", _interval(agent), *groups])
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


def suite_text(data: Mapping[str, Any], baselines: Sequence[AgentScores]) -> str:
    agents = data["agents"]
    tables = [text_table(*by_task(agent), left=2) for agent in agents]
    runs = ((a["name"], task["name"], run) for a in agents for task in a["tasks"] for run in task["runs"])
    errors = [
        f"{name} failed on {task}, seed {run['seed']}: {run['error']}"
        for name, task, run in runs
        if "error" in run
    ]
    if any(agent["uncounted"] for agent in agents):
        errors.append(
            "A learner started processes that counted no step. "
            "If they hold envs, make those with scenario=job.scenario."
        )
    return "\n\n".join(
        [
            title(data),
            *tables,
            text_table(*by_group(agents, baselines)),
            *errors,
            assumptions_line(data["assumptions"]),
        ]
    )


def _interval(scored: Mapping[str, Any]) -> str:
    return "{:.1f} to {:.1f}".format(*scored["interval"]) if scored["interval"] else "–"
