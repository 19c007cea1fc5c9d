"""Simulating many episodes of a game side by side, for a policy that has no memory."""

import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from casino_env import Game
from casino_env.common.arrays import Array
from casino_env.common.compiled import THREADS
from casino_env.common.seeding import stream
from casino_env.finite.induction import bounds_of_any_play
from casino_env.finite.nodes import Ask, play
from casino_env.finite.process import Process
from casino_env.problem import TooManyStates
from policies.evaluation.outcome import Blur, Outcome
from policies.evaluation.scoring import standard_error
from policies.evaluation.simulation import FEWEST_EPISODES, Counts, Request
from policies.progress import progress_bar
from policies.tables.actions import GameTable
from policies.tables.thresholds import ThresholdTable

BATCH = 2**14  # The arrays of so many episodes stay in the cache.
MOST_TOTALS = 10_000  # A sample with more distinct totals keeps only their leading `BITS`.
BITS = 13
WANTED_ERROR = (
    6e-4  # The standard error of a table's score, as a share of it. The interval is then about 0.4%.
)
TABLE_DECISIONS = 300_000_000


class Budget(NamedTuple):
    """By default, a simulation begins no further episode beyond either of these."""

    decisions: float = math.inf
    seconds: float = math.inf


def sample_table(table: GameTable, game: Game, request: Request) -> Outcome:
    """Play one of our tables in compiled code.

    By default a first sample shows how many episodes the score needs. It is then thrown away, so that the
    number of episodes does not depend on the sample that is scored.
    """
    world = game._world
    part = table._played_part()
    budget = Budget(TABLE_DECISIONS * request.effort**2)
    if request.episodes is None and request.effort == 1:
        first = sample(table._sure_probabilities, world, Request(seed=request.seed), budget, THREADS, "trial")
        error = standard_error(first, game.preferences, request.seed) or 0.0
        size = WANTED_ERROR * abs(first.value_to(game.preferences))
        needed = 0.0
        if error:
            needed = (first.episodes or 0) * (error / max(size, 1e-150)) ** 2
        affordable = budget.decisions / max(first.expected_bets or 0, 20)
        request = replace(
            request, episodes=int(min(max(needed, request.wanted), max(affordable, FEWEST_EPISODES)))
        )

    outcome = sample(table._sure_probabilities, world, request, budget, THREADS)
    outcome = replace(outcome, blur=_blur(world, part, outcome.blur.share))
    try:
        return replace(outcome, bounds=bounds_of_any_play(part))
    except TooManyStates:
        return outcome


def sample(
    ask: Ask, world: Process, request: Request, budget: Budget, threads: int = 1, purpose: str = "simulation"
) -> Outcome:
    """Play a policy that is asked for a batch of positions at a time."""
    if request.episodes:
        budget = Budget()
    counts = Counts()
    bets = np.zeros(2)
    is_rounded = False
    for totals, lengths in _batches(ask, world, request, budget, threads, purpose):
        if is_rounded:
            totals = _leading_bits(totals)
        counts.add_exits(*np.unique(totals, return_counts=True))
        bets += lengths.sum(), lengths @ lengths
        if not is_rounded and len(counts.exits) > MOST_TOTALS:
            is_rounded = True
            exact, counts = counts.exits, Counts()
            counts.add_exits(_leading_bits(np.array([*exact])), np.array([*exact.values()]))
    return replace(counts.outcome(0, bets), blur=_blur(world, world, 2.0 ** (1 - BITS) / 2 * is_rounded))


def _blur(world: Process, played: Process, share: float) -> Blur:
    below, above = world.slack(world.steps, played).tolist()
    return Blur(-below, above, share)


def _leading_bits(totals: Array) -> Array:
    fractions, exponents = np.frexp(totals)
    return np.ldexp(np.rint(fractions * 2**BITS), exponents - BITS)


def _batches(
    ask: Ask, world: Process, request: Request, budget: Budget, threads: int, purpose: str
) -> Iterator[tuple[Array, Array]]:
    """Yield totals and lengths. Batches begin small and grow, so that a slow policy keeps to its budget."""
    started = time.monotonic()
    episodes = 0
    decisions = 0
    batches = 0

    def play_batch(number: int, size: int) -> tuple[Array, Array]:
        return play(world, ask, size, stream(request.seed, purpose, number))

    with ThreadPoolExecutor(threads) as pool:
        while episodes < request.wanted:
            spent = max(decisions / budget.decisions, (time.monotonic() - started) / budget.seconds)
            if spent > 0.95 and episodes >= FEWEST_EPISODES:
                return
            request.progress(max(episodes / request.wanted, spent), "")
            sizes = _next_sizes(episodes, request.wanted, spent, is_timed=budget.seconds < math.inf)
            numbers = range(batches, batches + len(sizes))
            batches += len(sizes)
            # A user's function stays in the thread that called us.
            run = pool.map if threads > 1 else map
            for totals, lengths in run(play_batch, numbers, sizes):
                episodes += len(totals)
                decisions += int(lengths.sum())
                yield totals, lengths


def _next_sizes(done: int, wanted: int, spent: float, is_timed: bool) -> list[int]:
    """Return the sizes of the next batches. They do not depend on the number of threads."""
    count = min(wanted - done, max(8 * done, FEWEST_EPISODES), 8 * BATCH)
    if is_timed:
        count = min(count, BATCH)
    if done and spent:
        count = min(count, math.ceil(done * max(1 - spent, 0.01) / spent))
    return [min(BATCH, count - begin) for begin in range(0, count, BATCH)]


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
    positions, visits, probabilities = world.visits(own._sure_probabilities)
    best = _or_else(optimal._probabilities_at(positions), probabilities)
    states = positions[0].astype(int)
    weights = visits * world.factors[positions[1].astype(int)]
    departures = np.bincount(states, weights * np.abs(probabilities - best).max(axis=1))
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
            answers = own._probabilities_at(at)
            # A change may also lead where the policy has no choice.
            changed = np.flatnonzero((at[0] == state) | np.isnan(answers[:, 0]))
            answers[changed] = _or_else(optimal._probabilities_at(at[:, changed]), answers[changed])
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
                    "policy": mean_choice(probabilities, state),
                    "optimum": mean_choice(best, state),
                    "cost": value_with(state) - unchanged,
                }
            )
    return sorted(rows, key=lambda row: -row["cost"]), request.wanted


def _or_else(probabilities: Array, others: Array) -> Array:
    return np.where(np.isnan(probabilities), others, probabilities)
