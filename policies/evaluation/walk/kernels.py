"""Simulations of our own stopping rules in compiled loops."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.compiled import compiled
from casino_env.common.seeding import stream
from casino_env.walk.grid import Grid
from casino_env.walk.rules import MAX_RULE, SAFETY_CAP
from policies.embeddings.azema_yor import AzemaYor, build_floors, last_peak, sums_before
from policies.evaluation.outcome import Outcome
from policies.evaluation.simulation import Counts
from policies.evaluation.walk.exact import stages
from policies.progress import Progress, ignore
from policies.tables.stops import PolicyTable

CHUNK = 2**16  # Episodes per random stream: results then do not depend on the number of threads.
COHORT = 2048


def play_table(
    table: PolicyTable, episodes: int, seed: int | None, threads: int = 1, progress: Progress = ignore
) -> Outcome:
    """Play a table in a compiled loop."""
    grid, rules = table.grid, table.grid.rules
    cap = MAX_RULE if rules.is_bounded else SAFETY_CAP

    def work(thread: int) -> list[Array]:
        totals = [np.zeros(len(grid.wealth), np.int64), np.zeros(len(grid.wealth), np.int64), np.zeros(4)]
        rng = np.random.default_rng()  # Reused, since numba leaves garbage behind for each new generator.
        for start in range(thread * CHUNK, episodes, threads * CHUNK):
            rng.bit_generator.state = stream(seed, "simulation", start // CHUNK).bit_generator.state
            counts = run_table(grid, table.stop, min(CHUNK, episodes - start), cap, rng)
            totals = [total + count for total, count in zip(totals, counts, strict=True)]
            if thread == 0:
                progress(start / episodes, "")
        return totals

    with ThreadPoolExecutor(threads) as pool:
        exits, peaks, sums = (
            np.sum(part, axis=0) for part in zip(*pool.map(work, range(threads)), strict=True)
        )
    sample = Counts()
    sample.add(grid.wealth, exits, grid.wealth, peaks)
    at_open_edge = exits[[0, -1]] @ grid.open_ends
    return sample.outcome(sums[3] + at_open_edge, sums[:2], sums[2])


def run_table(
    grid: Grid, stop: Array, episodes: int, cap: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Counts of exits and peaks by wealth, and the totals of bets, their squares, random choices and cuts."""
    by_peak = stop.ndim > grid.free.ndim
    if by_peak:
        stop = np.concatenate([stop, np.ones_like(stop[:1])])
    strides = (grid.free.size * by_peak, len(grid.wealth) * bool(grid.rules.deadline))
    return _run(
        stop.ravel(), strides, len(grid.wealth), grid.origin, grid.rules.win_probability, episodes, cap, rng
    )


@compiled
def _run(
    stop: Array,
    strides: tuple[int, int],
    width: int,
    origin: int,
    p: float,
    episodes: int,
    cap: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """Plays a cohort of episodes side by side and without branches, since random ones are mispredicted."""
    exits = np.zeros(width, np.int64)
    peaks = np.zeros(width, np.int64)
    bets = squares = tosses = cut = 0
    for first in range(0, episodes, COHORT):
        playing, time = min(episodes - first, COHORT), 0
        wealths, highs = np.full((2, playing), origin, np.int32)
        while playing:
            left, offset = 0, time * strides[1] - origin * strides[0]
            for env_number in range(playing):
                x, peak = wealths[env_number], highs[env_number]
                probability = stop[np.uint64(offset + peak * strides[0] + x)]
                draw = rng.random()  # One draw settles both the choice and the bet.
                over = (draw < probability) | (time == cap)
                tosses += (probability > 0) & (probability < 1)
                cut += over & (draw >= probability)
                exits[np.uint64(x)] += over
                peaks[np.uint64(peak)] += over
                x += 2 * (draw < probability + (1 - probability) * p) - 1
                wealths[np.uint64(left)] = x
                highs[np.uint64(left)] = max(x, peak)
                left += 1 - over
            bets, squares = bets + left, squares + (playing - left) * time * time
            playing, time = left, time + 1
    return exits, peaks, np.array([bets, squares, tosses, cut], dtype=np.float64)


def jump_between_peaks(rule: AzemaYor, episodes: int, seed: int | None) -> Outcome:
    """Sample Azéma–Yor with no house rules and no cut-off: one draw settles all the bets under a peak.

    Whoever outlasts a block of peaks stands at the same next peak, so only their number is carried on.
    """
    target = rule.target
    rng = stream(seed, "simulation")
    sample = Counts()
    first, last = 0, last_peak(target)
    while episodes:
        end = min(first + min(first + 2048, 2**16), 2**62 if last is None else last)
        floors = build_floors(target, first, end, min(target.window[0], target.low), rule.redraw)
        exits = stages(floors, target.p, rule.redraw).exits
        starts = np.searchsorted(floors.peak, np.arange(first, end + 2))
        thresholds = sums_before(floors.peak, exits) + exits
        counts = _jump(starts, thresholds, episodes, rng)
        sample.add(floors.level, counts, floors.peak, counts)
        episodes = episodes - int(counts.sum())
        first = end + 1
    return sample.outcome(0)


@compiled
def _jump(starts: Array, thresholds: Array, episodes: int, rng: np.random.Generator) -> Array:
    """Exits for each row of floors. Peak k owns the rows from `starts[k]`, whose thresholds rise."""
    counts = np.zeros(len(thresholds), np.int64)
    for _ in range(episodes):
        for peak in range(len(starts) - 1):
            draw, row = rng.random(), starts[peak + 1] - 1
            if draw < thresholds[row]:
                while row > starts[peak] and draw < thresholds[row - 1]:
                    row -= 1
                counts[row] += 1
                break
    return counts
