"""Scores of policies that need no training: the embeddings of the optimal distribution, and a user's own."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from casino_env import CasinoError
from casino_env.problem import Problem
from experiments.results import Score
from policies import Solution, evaluate
from policies.evaluation.tabulation import backend_of, table_if_any
from policies.solvers.solution import Optimum

THE_OPTIMUM = "the optimum"


def score_of(name: str, policy: Any, scenario: Problem, **options: Any) -> Score:
    """`options` go to `evaluate`."""
    reading = {key: options.get(key) for key in ("env", "observation", "normalizer", "deterministic")}
    return Score(
        name, scenario, evaluate(policy, scenario, **options), table_if_any(policy, scenario, **reading)
    )


def references(scenario: Problem, optimum: Optimum) -> list[Score]:
    """The embeddings in a casino, and the optimum and the risk-neutral optimum in a game."""
    scores = []
    for name, policy in (
        backend_of(scenario).references(optimum).items() if isinstance(optimum, Solution) else ()
    ):
        with suppress(CasinoError):  # An embedding may be too large to follow.
            score = score_of(name, policy.policy, scenario, optimum=optimum)
            # Nothing had to be assumed about policies of our own making.
            evaluation = replace(
                score.evaluation, assumptions={}, notes=score.evaluation.notes + policy.notes
            )
            scores.append(replace(score, evaluation=evaluation))
    if scores and scores[0].name == THE_OPTIMUM:
        # A rounded search may end just below a nearly optimal policy. That is then the best one known.
        scores[0] = replace(max(scores, key=lambda score: score.evaluation.value), name=THE_OPTIMUM)
    return scores
