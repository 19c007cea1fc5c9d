"""The naive and the sophisticated gambler of a game."""

from dataclasses import replace

import numpy as np

from casino_env import CasinoError, Game
from casino_env.common.arrays import Array
from casino_env.cpt.measures import EntropicRisk, Mean, Tilt
from casino_env.cpt.objective import Objective
from casino_env.cpt.preferences import form_of
from casino_env.finite.nodes import Nodes
from casino_env.finite.rounded import Precision
from casino_env.problem import TooManyStates
from policies.progress import Progress
from policies.solvers.finite.solve import best_by_induction, best_on_nodes, least_value
from policies.solvers.limit import Limit
from policies.solvers.solution import Solution
from policies.solvers.uncommitted import naive_policy, sophisticated_policy
from policies.tables.actions import GameTable
from policies.tables.totals import totals_of

MOST_NAIVE_NODES = 20_000


def solve_uncommitted(
    game: Game, gambler: str, gap: float | None, limit: Limit, progress: Progress
) -> tuple[Solution, float]:
    """Return her solution, and the widest gap that one of her choices left beyond the one that was sought."""
    if game.horizon is None:
        raise CasinoError(f"the {gambler} gambler needs a horizon; set one")
    try:
        nodes = game._world.states()
    except TooManyStates as error:
        raise TooManyStates(f"the {gambler} gambler chooses in every node, and {error}") from None

    widest = 0.0
    # Under these two measures, the best policy from the start is still the best later.
    if gambler == "sophisticated" or isinstance(form_of(game.preferences), (Mean, EntropicRisk)):
        policy = sophisticated_policy(nodes, Objective(game.preferences, nodes.outcomes), False, progress)
    elif len(nodes.state) > MOST_NAIVE_NODES:
        raise TooManyStates(
            f"this game has {len(nodes.state):,} nodes, and the naive gambler solves it anew in up to "
            f"{MOST_NAIVE_NODES:,}; use a shorter horizon, or rounder rewards"
        )
    else:
        planner = _Planner(game, nodes, gap, limit)
        policy = naive_policy(nodes, planner.choose, progress)
        widest = planner.widest

    table = GameTable(game, policy)
    totals = totals_of(table, game.preferences, Precision(1e-4, 2.0))
    method = "bounded" if totals.bracket else "exact"
    return Solution(least_value(totals), None, totals.law, table, totals.note, method=method), widest


class _Planner:
    """It solves the rest of a game from any node."""

    def __init__(self, game: Game, nodes: Nodes, gap: float | None, limit: Limit) -> None:
        self._game = game
        self._nodes = nodes
        self._gap = gap
        self._limit = limit
        self._measure = form_of(game.preferences)
        self._known: dict[tuple[int, ...], Array] = {}
        self.widest = 0.0

    def choose(self, node: int) -> Array:
        """Return the probabilities of the first action of the best policy from this node."""
        state = int(self._nodes.state[node])
        time = int(self._nodes.time[node])
        # A risk measure moves with the total so far, so that does not change the choice.
        units = 0 if self._measure else int(self._nodes.units[node])
        if (state, time, units) not in self._known:
            self._known[state, time, units] = self._plan(state, time, units)
        return self._known[state, time, units]

    def _plan(self, state: int, time: int, units: int) -> Array:
        world = self._game._world
        start = (np.arange(len(world.start)) == state).astype(float)
        world = replace(world, packed_start=start.tobytes())
        if isinstance(
            self._measure, Tilt
        ):  # EVaR also scales with the total, so past discounts do not count.
            rest = replace(world, steps=world.steps - time)
            found = best_by_induction(self._game, rest, self._measure, self._gap, self._limit, _tell_nobody)
            return found.table._sure_probabilities(np.array([[state], [0], [0.0]]))[0]

        nodes = Nodes(world, first=(time, units))
        found_on_nodes = best_on_nodes(nodes, self._game.preferences, self._gap, self._limit, _tell_nobody)
        policy, bound, gap, _ = found_on_nodes
        value = float(Objective(self._game.preferences, nodes.outcomes).value(nodes.reach(policy)[1]))
        if bound - value > 2 * gap:
            self.widest = max(self.widest, bound - value)
        return policy[0]


def _tell_nobody(value: float, bound: float, spent: float) -> None:
    """Her progress is counted in nodes, and not within one search."""
