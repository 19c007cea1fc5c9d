"""The compiled loops over a game's nodes.

A `graph` is (state, first_edge, child, first, probability). The last two are those of `Dynamics`. Node n has
an edge for each transition of its state, from `first_edge[n]` on. `child` gives the later node to which an
edge leads, or the number of nodes plus the place of the outcome with which it ends play.
"""

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.compiled import compiled, compiled_above

Graph = tuple[Array, Array, Array, Array, Array]
BLOCK = 16  # Payoffs that go through SIMD together.


@compiled_above(2_000)
def expand(
    states: Array,
    totals: Array,
    table: tuple[Array, Array, Array, Array, Array],
    is_taken: Array,
    is_last: bool,
    edges: int,
    room: int,
) -> tuple[Array, Array, Array]:
    """Return the distinct pairs of a state and a total after one more step, and which one each edge leads to.

    Only the actions that `is_taken` marks for each node are followed. The state is −1 where play ends. It
    gives up as soon as there are more than `room` pairs.
    """
    first, pair, target, units, ends = table
    actions = is_taken.shape[1]
    most = min(edges, room + 1)
    bits = int(np.log2(most)) + 2
    slots = np.full(1 << bits, -1, np.int32)
    child = np.zeros(edges, np.int32)
    found_states = np.empty(most, np.int64)
    found_totals = np.empty(most, np.int64)
    edge = found = 0
    for node in range(len(states)):
        for entry in range(first[states[node] * actions], first[(states[node] + 1) * actions]):
            edge += 1
            if not is_taken[node, pair[entry] - states[node] * actions]:
                continue
            state = -1 if is_last or ends[entry] else target[entry]
            total = totals[node] + units[entry]
            mixed = np.uint64(total * 1_000_003 + state) * np.uint64(0x9E3779B97F4A7C15)
            slot = np.int64(mixed >> np.uint64(64 - bits))
            while slots[slot] >= 0 and (
                found_states[slots[slot]] != state or found_totals[slots[slot]] != total
            ):
                slot = (slot + 1) & (len(slots) - 1)
            if slots[slot] < 0:
                slots[slot] = found
                found_states[found] = state
                found_totals[found] = total
                found += 1
                if found > room:
                    return child, found_states, found_totals
            child[edge - 1] = slots[slot]
    return child, found_states[:found], found_totals[:found]


@compiled_above(10_000)
def spread(graph: Graph, policy: Array, mass: Array, begin: int, end: int) -> None:
    """Pass on the `mass` of these nodes. Row 0 of `policy` holds the action probabilities of node `begin`."""
    state, first_edge, child, first, probability = graph
    actions = policy.shape[1]
    for node in range(begin, end):
        pair = state[node] * actions
        shift = first_edge[node] - first[pair]
        for action in range(actions if mass[node] > 0 else 0):
            flow = mass[node] * policy[node - begin, action]
            for entry in range(first[pair + action], first[pair + action + 1]):
                mass[child[shift + entry]] += flow * probability[entry]


@compiled_above(10_000)
def follow(graph: Graph, actions: int, chosen: Array, mass: Array) -> None:
    """`spread` over all nodes, for one action in each."""
    state, first_edge, child, first, probability = graph
    for node in range(len(state)):
        if mass[node] > 0:
            pair = state[node] * actions
            shift = first_edge[node] - first[pair]
            for entry in range(first[pair + chosen[node]], first[pair + chosen[node] + 1]):
                mass[child[shift + entry]] += mass[node] * probability[entry]


@compiled_above(10_000)
def best_reply(graph: Graph, actions: int, payoff: Array) -> tuple[Array, Array]:
    """Backward induction: the value of each node, and the first action that gets it."""
    state, first_edge, child, first, probability = graph
    values = np.concatenate((np.full(len(state), -np.inf), payoff))
    chosen = np.zeros(len(state), np.int32)
    for node in range(len(state) - 1, -1, -1):
        pair = state[node] * actions
        shift = first_edge[node] - first[pair]
        for action in range(actions):
            expected = 0.0
            for entry in range(first[pair + action], first[pair + action + 1]):
                expected += probability[entry] * values[child[shift + entry]]
            if expected > values[node] and first[pair + action] < first[pair + action + 1]:
                values[node], chosen[node] = expected, action
    return values, chosen


@compiled_above(10_000)
def best_values(graph: Graph, actions: int, payoffs: Array, start: Array, window: int) -> Array:
    """Return the same for each row of `payoffs`, from the start only.

    A ring of `window` rows holds two layers.
    """
    state, first_edge, child, first, probability = graph
    nodes, best = len(state), np.zeros(len(payoffs))
    values, expected = np.zeros((window + payoffs.shape[1], BLOCK)), np.zeros(BLOCK)
    for block in range(0, len(payoffs), BLOCK):
        width = min(BLOCK, len(payoffs) - block)
        for k in range(width):
            for outcome in range(payoffs.shape[1]):
                values[window + outcome, k] = payoffs[block + k, outcome]
        for node in range(nodes - 1, -1, -1):
            pair, here = state[node] * actions, node & (window - 1)
            shift = first_edge[node] - first[pair]
            for k in range(BLOCK):
                values[here, k] = -np.inf
            for action in range(actions):
                if first[pair + action] == first[pair + action + 1]:
                    continue
                for k in range(BLOCK):
                    expected[k] = 0.0
                for entry in range(first[pair + action], first[pair + action + 1]):
                    following, chance = child[shift + entry], probability[entry]
                    row = np.uint64(
                        following & (window - 1) if following < nodes else window + following - nodes
                    )
                    for k in range(BLOCK):
                        expected[k] += chance * values[row, k]
                for k in range(BLOCK):
                    values[here, k] = max(values[here, k], expected[k])
        for node in range(len(start)):
            for k in range(width):
                best[block + k] += start[node] * values[node, k]
    return best


@compiled_above(10_000)
def action_values(graph: Graph, policy: Array, payoff: Array) -> Array:
    """Policy evaluation. An action that a state lacks has the value 0."""
    state, first_edge, child, first, probability = graph
    values = np.concatenate((np.zeros(len(state)), payoff))
    by_action = np.zeros(policy.shape)
    for node in range(len(state) - 1, -1, -1):
        pair = state[node] * policy.shape[1]
        shift = first_edge[node] - first[pair]
        for action in range(policy.shape[1]):
            for entry in range(first[pair + action], first[pair + action + 1]):
                by_action[node, action] += probability[entry] * values[child[shift + entry]]
            values[node] += policy[node, action] * by_action[node, action]
    return by_action


@compiled
def live_positions(position: Array, over: Array, per_unit: float) -> Array:
    """Return the state, the time and the total of each episode that is not `over`."""
    found = np.empty((3, len(over) - over.sum()))
    live = 0
    for episode in range(len(over)):
        if not over[episode]:
            found[0, live] = position[0, episode]
            found[1, live] = position[1, episode]
            found[2, live] = position[2, episode] / per_unit
            live += 1
    return found


@compiled
def draw_actions(probabilities: Array, draws: Array, over: Array) -> Array:
    """Return an action for each episode. `probabilities` has a row for each one that is not `over`."""
    actions = np.zeros(len(over), np.int64)
    live = 0
    for episode in range(len(over)):
        if not over[episode]:
            passed = 0.0
            for action in range(probabilities.shape[1] - 1):
                passed += probabilities[live, action]
                actions[episode] += draws[episode] >= passed
            live += 1
    return actions


@compiled
def advance(
    table: tuple[Array, ...], horizon: int, actions: Array, draws: Array, position: Array, over: Array
) -> Array:
    """`GameEnv.step` for every env that is not `over`. Returns the rewards in the table's units.

    `position` has shape (3, num_envs): the state, the time, and the total in the units of the process.
    `scales` is empty with no discount, and otherwise turns a reward at each time into those units.
    """
    first, probability, target, units, ends, taken, reward, scales = table
    rewards = np.zeros(len(actions), np.int64)
    for env in range(len(actions)):
        if not over[env]:
            state, time = position[0, env], position[1, env]
            pair = state * taken.shape[1] + taken[state, actions[env]]
            entry, passed = first[pair], 0.0
            for earlier in range(first[pair], first[pair + 1] - 1):
                passed += probability[earlier]
                entry += draws[env] >= passed
            rewards[env] = units[entry]
            position[0, env] = target[entry]
            position[1, env] += 1
            position[2, env] += (
                np.int64(np.rint(reward[entry] * scales[time])) if len(scales) else units[entry]
            )
            over[env] = ends[entry] | (time + 1 == horizon)
    return rewards
