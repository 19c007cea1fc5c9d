"""The compiled loops over lanes. They have no branches, since random ones would be mispredicted.

`state` has shape (3, lanes): wealth, time and peak. Other arrays have an entry for each lane.
"""

import numpy as np

from casino_env.arrays import Array
from casino_env.compiled import compiled


@compiled
def read_bets(actions: Array, bets: Array) -> bool:
    """Fill `bets` from the actions. Returns whether all were 0 or 1."""
    seen = np.int64(0)
    for lane in range(len(bets)):
        bets[lane] = actions[lane] != 0
        seen |= np.int64(actions[lane])
    return bool(0 <= seen <= 1)


@compiled
def observe(state: Array, rows: Array) -> Array:
    """The raw encoding, shape (lanes, len(rows))."""
    observation = np.empty((state.shape[1], len(rows)), np.float32)
    if len(rows) == 1:  # With a known stride the compiler can use SIMD.
        flat, wealths = observation.reshape(-1), state[0]
        for lane in range(len(flat)):
            flat[lane] = wealths[lane]
        return observation
    for column, row in enumerate(rows):
        for lane in range(state.shape[1]):
            observation[lane, column] = state[row, lane]
    return observation


@compiled
def numbers(state: Array, strides: tuple[int, int, int], low: int) -> Array:
    """The discrete encoding, shape (lanes,)."""
    result = np.empty(state.shape[1], np.int64)
    wealths, times, peaks = state[0], state[1], state[2]
    for lane in range(len(result)):
        result[lane] = wealths[lane] - low + times[lane] * strides[1] + peaks[lane] * strides[2]
    return result


@compiled
def look_up(features: Array, numbers: Array, columns: tuple[int, ...]) -> Array:
    """`features[numbers]`, shape (lanes, len(columns)). A tuple's length is known, so that loop unrolls."""
    width = len(columns)
    observation = np.empty((len(numbers), width), np.float32)
    source, target = features.reshape(-1), observation.reshape(-1)
    for lane in range(len(numbers)):
        for column in range(width):
            target[lane * width + column] = source[np.uint64(numbers[lane] * width + column)]
    return observation


@compiled
def count(
    state: Array,
    strides: tuple[int, int, int],
    low: int,
    bets: Array,
    over: Array,
    placed: Array,
    fresh: Array,
) -> int:
    """Add this step's choices to a tally, of shape (states, 2). Returns how many there were."""
    lanes, states = len(bets), numbers(state, strides, low)
    cells = np.empty(lanes, np.uint32)
    counted = np.empty(lanes, np.uint8)
    total = 0
    for lane in range(lanes):  # All that SIMD can do is kept out of the second loop.
        cells[lane] = 2 * states[lane] + bets[lane]
        counted[lane] = not (over[lane] | placed[lane])
        total += counted[lane]
    counts = fresh.reshape(-1)
    for lane in range(lanes):
        counts[cells[lane]] += counted[lane]
    return total


@compiled
def restart(
    mask: Array, pool: Array, first: int, state: Array, began: Array, placed: Array, over: Array
) -> None:
    """Lane i starts in column `first` + i of `pool`, going round."""
    lanes, size = len(mask), pool.shape[1]
    for row in range(3):
        values, done, column = state[row], 0, first
        while done < lanes:
            run = min(lanes - done, size - column) if size > 1 else lanes
            starts = pool[row, column : column + run] if size > 1 else np.zeros(run, np.int32)
            part, chosen = values[done : done + run], mask[done : done + run]
            for lane in range(run):
                part[lane] += (starts[lane] - part[lane]) * chosen[lane]
            done, column = done + run, 0
    times = state[1]
    for lane in range(lanes):
        began[lane] += (times[lane] - began[lane]) * mask[lane]
    for lane in range(lanes):
        restarted = mask[lane]
        placed[lane] &= not restarted
        over[lane] &= not restarted


@compiled
def advance(
    bets: Array,
    draws: Array,
    p: float,
    state: Array,
    began: Array,
    placed: Array,
    over: Array,
    limits: tuple[int, int, int, int, int],
    per_bet: Array,
    per_exit: Array,
    stake: float,
    fresh: Array | None,
    low: int,
) -> tuple[Array, Array, Array, Array, int]:
    """`CasinoEnv.step` for every lane. Returns a `Step`, and the number of exits counted into `fresh`.

    Short loops over few arrays let the compiler use SIMD.
    """
    max_loss, max_win, deadline, cap, time_limit = limits
    count = len(bets)
    wealths, times, peaks = state[0], state[1], state[2]
    moves = np.empty(count, np.int32)
    for lane in range(count):
        moves[lane] = (bets[lane] & (not over[lane])) * (2 * (draws[lane] < p) - 1)
    for lane in range(count):
        live = not over[lane]
        wealths[lane] = wealths[lane] * live + moves[lane]
        times[lane] = times[lane] * live + abs(moves[lane])
    for lane in range(count):
        live = not over[lane]
        peaks[lane] = max(peaks[lane] * live, wealths[lane])
        began[lane] *= live
        placed[lane] &= live
    terminated = np.empty(count, np.bool_)
    truncated = np.empty(count, np.bool_)
    exit_wealth = np.empty(count, np.int64)
    paid = np.empty(count, np.uint32)
    for lane in range(count):
        wealth, time, move, live = wealths[lane], times[lane], moves[lane], not over[lane]
        ended = live & ((move == 0) | (wealth >= max_win) | (wealth <= -max_loss) | (time >= deadline))
        capped = (not ended) & (time >= cap)
        terminated[lane] = ended
        truncated[lane] = live & (capped | ((not ended) & (time - began[lane] >= time_limit)))
        paid[lane] = (wealth - move - low) * ((move != 0) & (not capped))  # Entry 0 of `per_bet` is 0.
        exit_wealth[lane] = wealth * ended
    for lane in range(count):
        over[lane] = terminated[lane] | truncated[lane]
    exits = 0
    reward = np.empty(count)
    for lane in range(count):
        at = np.uint64(wealths[lane] - low)
        reward[lane] = per_bet[paid[lane]] + per_exit[at] * terminated[lane]
        if fresh is not None:  # Decided when it is compiled.
            counted = terminated[lane] & (not placed[lane])
            fresh[at] += counted
            exits += counted
    if stake:
        for lane in range(count):
            reward[lane] += stake * moves[lane]
    return reward, terminated, truncated, exit_wealth, exits
