"""A game's nodes as a model for the casino's search."""

import numpy as np

from casino_env.common.arrays import Array
from casino_env.finite.nodes import Nodes
from policies.solvers.search.mixtures import Mixtures
from policies.solvers.search.relaxation import DeterministicPolicy, Mixture, Moves, Reach
from policies.solvers.search.terms import Terms

WORK_PER_EDGE, WORK_PER_BATCHED_EDGE = 4e-9, 5e-10
REACH_WORK = 1e9  # Edges times terms. In a larger game, only some terms get their own floor and ceiling.
BATCH = 16
COARSE_FROM_TERMS = 400


class GameMixtures(Mixtures):
    """`DeterministicPolicy.choices` holds an action for each node."""

    def __init__(self, nodes: Nodes, terms: Terms, gap: float, work: float) -> None:
        self.nodes, self._edges = nodes, nodes.edges
        self.can_shrink = self._edges < 20_000
        self._kind = np.min_scalar_type(nodes.shape[1])
        if len(terms.step) < COARSE_FROM_TERMS:
            steps = 1
        else:
            steps = 10 * len(terms.step)
        super().__init__(self._reach(terms, work), terms, gap, steps, terms.objective.unweighted_payoff())

    def _reach(self, terms: Terms, work: float) -> Reach:
        """The least and the most that each tail can be are best replies too. Between those, tails fall."""
        count = len(terms.step)
        affordable = REACH_WORK * min(work / 5, 1) / max(self._edges, 30 * count)
        known = np.unique(np.linspace(0, count - 1, int(min(max(affordable, 2), count, 2000))).astype(int))
        floor = np.zeros(count)
        ceiling = np.ones(count)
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
        flows = np.zeros(self.nodes.shape)
        every = np.arange(self.nodes.shape[0])
        for weight, policy in zip(mixture.weights, mixture.policies, strict=True):
            flows[every, policy.choices] += (
                max(weight, 0) * self.nodes.reach(policy.choices.astype(np.int32))[0]
            )
        unreached = ~flows.any(axis=1)
        flows[unreached, mixture.policies[int(np.argmax(mixture.weights))].choices[unreached]] = 1
        return flows / flows.sum(axis=1, keepdims=True)
