"""The compiled loops over sub-environments. They have no branches, since random ones would be mispredicted.

`state` has shape (3, num_envs): wealth, time and peak. Other arrays have an entry for each sub-environment.
"""

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.compiled import compiled


@compiled
def read_bets(actions: Array, bets: Array) -> bool:
    """Fill `bets` from the actions. Returns whether all were 0 or 1."""
    seen = np.int64(0)
    for env in range(len(bets)):
        bets[env] = actions[env] != 0
        seen |= np.int64(actions[env])
    return bool(0 <= seen <= 1)


@compiled
def observe(state: Array, rows: Array) -> Array:
    """Return the raw encoding, shape (num_envs, len(rows))."""
    observation = np.empty((state.shape[1], len(rows)), np.float32)
    if len(rows) == 1:  # With a known stride the compiler can use SIMD.
        flat, wealths = observation.reshape(-1), state[0]
        for env in range(len(flat)):
            flat[env] = wealths[env]
        return observation
    for column, row in enumerate(rows):
        for env in range(state.shape[1]):
            observation[env, column] = state[row, env]
    return observation


@compiled
def numbers(state: Array, strides: tuple[int, int, int], low: int) -> Array:
    """Return the discrete encoding, shape (num_envs,)."""
    result = np.empty(state.shape[1], np.int64)
    wealths, times, peaks = state[0], state[1], state[2]
    for env in range(len(result)):
        result[env] = wealths[env] - low + times[env] * strides[1] + peaks[env] * strides[2]
    return result


@compiled
def look_up(features: Array, numbers: Array, columns: tuple[int, ...]) -> Array:
    """`features[numbers]`, shape (num_envs, len(columns)).

    A tuple's length is known, so that loop unrolls.
    """
    width = len(columns)
    observation = np.empty((len(numbers), width), np.float32)
    source, target = features.reshape(-1), observation.reshape(-1)
    for env in range(len(numbers)):
        for column in range(width):
            target[env * width + column] = source[np.uint64(numbers[env] * width + column)]
    return observation


@compiled
def count_choices(
    state: Array,
    strides: tuple[int, int, int],
    low: int,
    bets: Array,
    over: Array,
    is_chosen: Array,
    fresh: Array,
) -> int:
    """Add this step's choices to a tally, of shape (states, 2). Returns how many there were."""
    num_envs, states = len(bets), numbers(state, strides, low)
    cells = np.empty(num_envs, np.uint32)
    counted = np.empty(num_envs, np.uint8)
    total = 0
    for env in range(num_envs):  # All that SIMD can do is kept out of the second loop.
        cells[env] = 2 * states[env] + bets[env]
        counted[env] = not (over[env] | is_chosen[env])
        total += counted[env]
    counts = fresh.reshape(-1)
    for env in range(num_envs):
        counts[cells[env]] += counted[env]
    return total


@compiled
def count_exits(values: Array, low: int, terminated: Array, is_chosen: Array, fresh: Array) -> int:
    """Add this step's exits to `fresh`, which is indexed by value − `low`. Returns how many there were."""
    total = 0
    for env in range(len(values)):
        counted = terminated[env] & (not is_chosen[env])
        fresh[np.uint64(values[env] - low)] += counted
        total += counted
    return total


@compiled
def restart(
    mask: Array, pool: Array, first: int, state: Array, began: Array, is_chosen: Array, over: Array
) -> None:
    """Env i starts in column `first` + i of `pool`, going round."""
    num_envs, size = len(mask), pool.shape[1]
    for row in range(3):
        values, done, column = state[row], 0, first
        while done < num_envs:
            run = min(num_envs - done, size - column) if size > 1 else num_envs
            starts = pool[row, column : column + run] if size > 1 else np.zeros(run, np.int32)
            part, chosen = values[done : done + run], mask[done : done + run]
            for env in range(run):
                part[env] += (starts[env] - part[env]) * chosen[env]
            done, column = done + run, 0
    times = state[1]
    for env in range(num_envs):
        began[env] += (times[env] - began[env]) * mask[env]
    for env in range(num_envs):
        restarted = mask[env]
        is_chosen[env] &= not restarted
        over[env] &= not restarted


@compiled
def advance(
    bets: Array,
    draws: Array,
    p: float,
    state: Array,
    began: Array,
    is_chosen: Array,
    over: Array,
    limits: tuple[int, int, int, int, int],
    per_bet: Array,
    per_exit: Array,
    stake: float,
    low: int,
) -> tuple[Array, Array, Array, Array]:
    """`CasinoEnv.step` for every env. Returns the fields of a `Step`.

    Short loops over few arrays let the compiler use SIMD.
    """
    max_loss, max_win, deadline, cap, time_limit = limits
    count = len(bets)
    wealths, times, peaks = state[0], state[1], state[2]
    moves = np.empty(count, np.int32)
    for env in range(count):
        moves[env] = (bets[env] & (not over[env])) * (2 * (draws[env] < p) - 1)
    for env in range(count):
        live = not over[env]
        wealths[env] = wealths[env] * live + moves[env]
        times[env] = times[env] * live + abs(moves[env])
    for env in range(count):
        live = not over[env]
        peaks[env] = max(peaks[env] * live, wealths[env])
        began[env] *= live
        is_chosen[env] &= live
    terminated = np.empty(count, np.bool_)
    truncated = np.empty(count, np.bool_)
    exit_wealth = np.empty(count, np.int64)
    paid = np.empty(count, np.uint32)
    for env in range(count):
        wealth, time, move, live = wealths[env], times[env], moves[env], not over[env]
        ended = live & ((move == 0) | (wealth >= max_win) | (wealth <= -max_loss) | (time >= deadline))
        capped = (not ended) & (time >= cap)
        terminated[env] = ended
        truncated[env] = live & (capped | ((not ended) & (time - began[env] >= time_limit)))
        paid[env] = (wealth - move - low) * ((move != 0) & (not capped))  # Entry 0 of `per_bet` is 0.
        exit_wealth[env] = wealth * ended
    for env in range(count):
        over[env] = terminated[env] | truncated[env]
    reward = np.empty(count)
    as_float = np.array([0.0, 1.0])  # Looking a flag up is quicker than converting it.
    for env in range(count):
        at = np.uint64(wealths[env] - low)
        reward[env] = per_bet[paid[env]] + per_exit[at] * as_float[np.uint8(terminated[env])]
    if stake:
        for env in range(count):
            reward[env] += stake * moves[env]
    return reward, terminated, truncated, exit_wealth
