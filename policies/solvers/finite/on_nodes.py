"""The optimum of a finite game. The search is the casino's, with the game's nodes as its model."""

import math
import time
from collections.abc import Callable

import numpy as np

from casino_env import Game, Preferences
from casino_env.common.arrays import Array
from casino_env.cpt.families import Cvar, Power
from casino_env.cpt.preferences import sides
from casino_env.finite.game import nodes_of
from casino_env.finite.nodes import Nodes
from policies.solvers.limit import Limit
from policies.solvers.search.mixtures import Mixtures
from policies.solvers.search.relaxation import ROUNDING, DeterministicPolicy, Mixture, Moves, Reach
from policies.solvers.search.terms import Terms

WORK_PER_EDGE, WORK_PER_BATCHED_EDGE = 4e-9, 5e-10
REACH_WORK = 1e9  # Edges times terms. In a larger game, only some terms get their own floor and ceiling.
BATCH = 16
COARSE_FROM_TERMS = 400


class GameMixtures(Mixtures):
    """`DeterministicPolicy.choices` holds an action for each node."""

    def __init__(self, nodes: Nodes, terms: Terms, gap: float) -> None:
        self.nodes, self._edges = nodes, len(nodes.graph[2])
        self.can_shrink = self._edges < 20_000
        self._kind = np.min_scalar_type(nodes.shape[1])
        steps = 1 if len(terms.step) < COARSE_FROM_TERMS else 10 * len(terms.step)
        super().__init__(self._reach(terms), terms, gap, steps, terms.objective.unweighted_payoff())

    def _reach(self, terms: Terms) -> Reach:
        """The least and the most that each tail can be are best replies too. Between those, tails fall."""
        count = len(terms.step)
        known = np.unique(
            np.linspace(0, count - 1, int(min(max(REACH_WORK / self._edges, 8), count, 2000))).astype(int)
        )
        floor, ceiling = np.zeros(count), np.ones(count)
        for some in np.array_split(known, -(-len(known) // BATCH)):
            payoffs = terms.payoff((np.arange(count) == some[:, None]).astype(float))
            floor[some] = -self.best_payoffs(-payoffs)
            ceiling[some] = self.best_payoffs(payoffs)
        floor, ceiling = terms.tightened(floor * (1 - 1e-12), np.clip(ceiling * (1 + 1e-12), 1e-300, 1))
        return Reach(floor, ceiling, np.zeros(count))

    def best_payoff(self, payoff: Array, moves: Moves) -> tuple[float, DeterministicPolicy]:
        value, actions = self.nodes.best_reply(payoff)
        self.work += self._edges * WORK_PER_EDGE
        return value, DeterministicPolicy(actions.astype(self._kind), self.nodes.reach(actions)[1].copy())

    def best_payoffs(self, payoffs: Array) -> Array:
        self.work += len(payoffs) * self._edges * WORK_PER_BATCHED_EDGE
        return self.nodes.best_values(payoffs)

    def table(self, mixture: Mixture) -> Array:
        """Dividing the occupancies gives one randomized policy, as it gives the paper's Markovian coin."""
        flows, every = np.zeros(self.nodes.shape), np.arange(self.nodes.shape[0])
        for weight, policy in zip(mixture.weights, mixture.policies, strict=True):
            flows[every, policy.choices] += (
                max(weight, 0) * self.nodes.reach(policy.choices.astype(np.int32))[0]
            )
        unreached = ~flows.any(axis=1)
        flows[unreached, mixture.policies[int(np.argmax(mixture.weights))].choices[unreached]] = 1
        return flows / flows.sum(axis=1, keepdims=True)


def cvar_level(preferences: Preferences) -> float | None:
    """The level at which V is the CVaR of the value function. It is 1 with no weighting."""
    gains, losses = (side.weight for side in sides(preferences))
    if gains == losses == Power(1.0):
        return 1.0
    return gains.level if isinstance(gains, Cvar) and losses == gains.for_losses() else None


def best_under_cvar(
    game: Game, level: float, gap: float, limit: Limit, tell: Callable[[float, float, float], object]
) -> tuple[Array, float]:
    """An action for each node, and an upper bound (Rockafellar and Uryasev, 2000; Bäuerle and Ott, 2011).

    The optimum is the maximum over c of c + g(c) / level, where g(c) = max E min(v(total) − c, 0). Since g
    falls with a slope of at most 1, its values at a few thresholds bound it between them.
    """
    nodes, started = nodes_of(game), time.monotonic()
    worth = game.preferences.sure_value(nodes.outcomes)
    shortfall = np.full(len(worth), np.nan)
    wanted = np.unique(np.linspace(len(worth) - 1, 0, 1 if level == 1 else BATCH).astype(int))
    while True:
        shortfall[wanted] = nodes.best_values(np.minimum(worth - worth[wanted, None], 0))
        known = np.flatnonzero(~np.isnan(shortfall))
        values = worth + shortfall / level
        above = known[np.searchsorted(known, np.arange(len(worth)))]
        below = known[np.maximum(np.searchsorted(known, np.arange(len(worth)), "right") - 1, 0)]
        most = np.minimum(shortfall[above] + worth[above] - worth, 0 if level == 1 else shortfall[below])
        bounds, best = worth + most / level, int(np.nanargmax(values))
        undecided = np.flatnonzero(bounds > values[best] + gap / 2)
        work = len(known) * len(nodes.graph[2]) * WORK_PER_BATCHED_EDGE
        spent = max((time.monotonic() - started) / limit.seconds, work / limit.work)
        tell(values[best], bounds.max(), spent)
        if not undecided.size or spent > 1:
            break
        wanted = np.unique(undecided[np.linspace(0, len(undecided) - 1, BATCH + 2)[1:-1].round().astype(int)])
    allowance = ROUNDING * math.fsum([abs(worth[best]), abs(shortfall[best]) / level])
    return nodes.best_reply(np.minimum(worth, worth[best]))[1], float(bounds.max()) + allowance
