"""The suite's files for a paper."""

from collections.abc import Sequence
from pathlib import Path

from experiments.files.output import write_records
from experiments.report.paper import latex, write_table
from experiments.suites.track import AgentScores, Edition, is_partial, score_text

RUN_KEYS = (
    "seed",
    "budget",
    "score",
    "share",
    "env_steps",
    "model_based",
    "error",
    "method",
    "share_of_optimum",
)


def write_scores(path: Path, agents: Sequence[AgentScores]) -> None:
    records = [
        {"agent": agent["name"], "task": task["name"], "family": task["group"]}
        | {key: run.get(key) for key in RUN_KEYS}
        for agent in agents
        for task in agent["tasks"]
        for run in task["runs"]
    ]
    write_records(path, records, replace=True)


def write_main_table(path: Path, title: str, agents: Sequence[AgentScores], edition: Edition) -> None:
    def row(agent: AgentScores) -> list[str]:
        interval = "{:.1f}--{:.1f}".format(*agent["interval"]) if agent["interval"] else "--"
        score, *others = map(score_text, (agent["score"], *agent.get("by_budget", [agent["score"]])))
        return [latex(agent["name"]) + r"$^\dagger$" * is_partial(agent), score, interval, *others]

    rows = []
    for heading, is_model_based in (("Model-free", False), ("Model-based", True)):
        if own := [row(agent) for agent in agents if agent["model_based"] == is_model_based]:
            rows += [[heading], *own]
    budgets = [f"$2^{{{n.bit_length() - 1}}}$" if n.bit_count() == 1 else f"{n:,}" for n in edition.budgets]
    footnote = r" $^\dagger$Only on the tasks to which the agent applies." * any(map(is_partial, agents))
    caption = f"{latex(title)} The last columns give the score at each budget.{footnote}"
    write_table(path, caption, ["Agent", "Score", r"95\% interval", *budgets], rows)
