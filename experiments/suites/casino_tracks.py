"""The tracks "returns" and "shaped", which share their casinos."""

from collections.abc import Sequence

from experiments.results import Comparison, Score
from experiments.suites.casino_draws import RULES_OF_THUMB, draw_settings, task_of
from experiments.suites.casino_families import FAMILIES
from experiments.suites.drawn import Track
from experiments.suites.scores import agent_scores
from experiments.suites.track import AgentScores, Edition
from policies import evaluate


class Returns(Track):
    name, default_agent = "returns", "cpt-pg"
    budgets = (2**14, 2**17, 2**20)
    tasks_per_family = 10
    families, kind = FAMILIES, "casinos"
    draw_settings, task_of = staticmethod(draw_settings), staticmethod(task_of)

    def simple_rules(self, edition: Edition, comparisons: Sequence[Comparison]) -> list[AgentScores]:
        usage = {"env_steps": 0, "model_based": False}
        rows: list[AgentScores] = []
        for name, rule in RULES_OF_THUMB.items():
            scores = {
                one.scenario.name: Score(
                    name, one.scenario, evaluate(rule, one.scenario, optimum=one.optimum), settings=usage
                )
                for one in comparisons
            }
            results = {key: scores[key.task] for key, _ in edition.runs(name)}
            rows.append(agent_scores(name, results, edition, self.spread))
        return rows


class Shaped(Returns):
    name, default_agent, reward = "shaped", "ppo", "shaped"
    controls = ("no-lookahead",)
