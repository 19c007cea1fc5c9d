"""What each state costs a policy, in a game that has too many positions to try them one by one."""

from dataclasses import replace
from typing import Any

import numpy as np

from casino_env import Game
from casino_env.common.arrays import Array
from casino_env.common.compiled import THREADS
from policies.evaluation.finite.sampling import Budget, sample
from policies.evaluation.simulation import Request
from policies.progress import progress_bar
from policies.tables.actions import GameTable
from policies.tables.thresholds import ThresholdTable

TRIED = 20  # The states that are tried.
DIFFERENT = 1e-3  # In an action's probability.
LEAST_FACTOR = 1e-3  # Of a discount. Later steps hardly change a cost.
COMPILED_DECISIONS, ASKED_DECISIONS = 5_000_000, 500_000  # For each state that is tried.


def costs_by_state(own: GameTable, optimal: GameTable, game: Game) -> tuple[list[dict[str, Any]], int]:
    """Return rows as in `Diagnosis.states`, and the number of episodes behind each cost.

    A row stands for all times and totals of its state. Every variant of the policy is simulated on the same
    random numbers, so that a cost is far more accurate than the two values whose difference it is.
    """
    world = game._world
    positions, visits, chances = world.visits(own._sure_chances)
    best = _or_else(optimal._chances_at(positions), chances)
    states = positions[0].astype(int)
    weights = visits * world.factors[positions[1].astype(int)]
    departures = np.bincount(states, weights * np.abs(chances - best).max(axis=1))
    differing = np.flatnonzero(departures > DIFFERENT * np.bincount(states, weights))
    tried = differing[np.argsort(-departures[differing])[:TRIED]].tolist()

    short = replace(world, steps=int((world.factors > LEAST_FACTOR).sum()))
    decisions, threads = ASKED_DECISIONS, 1
    if isinstance(own, ThresholdTable):
        decisions, threads = COMPILED_DECISIONS, THREADS
    request = Request(episodes=max(decisions // short.steps, 100))

    def value_with(state: int | None) -> float:
        """Return the value of the policy that plays as the optimum does in this state."""

        def ask(at: Array) -> Array:
            answers = own._chances_at(at)
            # A change may also lead where the policy has no choice.
            changed = np.flatnonzero((at[0] == state) | np.isnan(answers[:, 0]))
            answers[changed] = _or_else(optimal._chances_at(at[:, changed]), answers[changed])
            return np.nan_to_num(answers, copy=False)

        return sample(ask, short, request, Budget(), threads).value_to(game.preferences)

    def mean_choice(table: Array, state: int) -> dict[str, float]:
        mean = np.average(table[states == state], axis=0, weights=weights[states == state])
        return dict(zip(map(str, world.actions), mean.tolist(), strict=True))

    rows: list[dict[str, Any]] = []
    unchanged = value_with(None)
    with progress_bar("diagnosing") as progress:
        for state in tried:
            name = world.named((state, 0, 0), world.coordinates[:1])
            progress(len(rows) / len(tried), name)
            rows.append(
                {
                    "state": name,
                    "visits": float(visits[states == state].sum()),
                    "policy": mean_choice(chances, state),
                    "optimum": mean_choice(best, state),
                    "cost": value_with(state) - unchanged,
                }
            )
    return sorted(rows, key=lambda row: -row["cost"]), request.wanted


def _or_else(chances: Array, others: Array) -> Array:
    return np.where(np.isnan(chances), others, chances)
