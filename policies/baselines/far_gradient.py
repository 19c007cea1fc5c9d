"""The natural gradient on an open side, where the table goes on at ever wider spaced wealths.

That far out, a small error in the win probability would decide everything. So the agent takes the bets to be
fair, unless its count of wins is four standard errors away from that.
"""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from casino_env.common.arrays import Array
from casino_env.cpt.objective import Objective
from casino_env.walk.grid import chain_advantages, chain_arrivals
from policies.baselines.natural_gradient import NaturalGradient
from policies.evaluation.walk.far_states import far_nodes, moves
from policies.evaluation.walk.tables import table_of
from policies.learners.jobs import Job
from policies.learners.resumable import TABLE_REACH
from policies.tables.base import MemorylessPolicy
from policies.tables.stops import PolicyTable

SPACING = 1.2
SURPRISE = 4  # Standard errors by which the counted wins must differ from fair odds to be believed.


class FarNaturalGradient(NaturalGradient):
    """Each node has its own logit, of stopping before the next node. Nothing ties them to any shape."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        far = far_nodes(TABLE_REACH["wealth"], SPACING)
        sides = [side for side, is_open in zip((-far, far), self.grid.open_ends, strict=True) if is_open]
        self._nodes = np.union1d(self.grid.wealth, np.concatenate(sides))
        self._far_objective = Objective(job.scenario.preferences, self._nodes)
        self._near = np.isin(self._nodes[1:-1], self.grid.wealth[self.free])
        self.theta, self.squares = np.zeros((2, len(self._nodes) - 2))

    def logits(self) -> Array:
        return self.theta[self._near]

    @property
    def believed_odds(self) -> float:
        """Far out, the error of a count would decide everything, so odds that look fair count as fair."""
        looks_fair = abs(self.wins - self.bets / 2) <= SURPRISE * math.sqrt(self.bets) / 2
        if looks_fair:
            return 0.5
        return super().believed_odds

    def wealth_of_logits(self) -> Array:
        return self._nodes[1:-1]

    def advantages(self, stop: Array) -> Array:
        probabilities, up, masses = self._chain(stop)
        return chain_advantages(probabilities, up, self.payoff(self._far_objective, masses))[1:-1]

    def believed_value(self, stop: Array) -> float:
        return float(self._far_objective.value(self._chain(stop)[2]))

    def _chain(self, stop: Array) -> tuple[Array, Array, Array]:
        """For each node, the probability of stopping there, of moving up from it, and of leaving there."""
        probabilities = np.pad(expit(self.theta), 1, constant_values=1)
        probabilities[1:-1][self._near] = stop[self.free]
        up = moves(self._nodes, self.believed_odds)[0]
        start = int(np.searchsorted(self._nodes, 0))
        return probabilities, up, probabilities * chain_arrivals(probabilities, up, start, (1.0, 1.0))

    def policy(self) -> PolicyTable:
        bets_per_move = moves(self._nodes, self.believed_odds)[1][1:-1]
        spread = _Spread(self._nodes[1:-1], self.theta - np.log(bets_per_move))
        return table_of(spread, self.grid.rules)

    def restore(self, state: Mapping[str, Array]) -> None:
        whole = {"theta": self.theta, "squares": self.squares}
        super().restore(state)
        for name, values in whole.items():
            if len(state[name]) < len(values):  # Saved by 1.0, with no far nodes.
                values[self._near] = state[name]
                setattr(self, name, values)


class _Spread(MemorylessPolicy):
    """Log-odds of stopping on each visit that are linear in log wealth between the nodes."""

    def __init__(self, nodes: Array, logits: Array) -> None:
        super().__init__(None)
        self._places, self._logits = np.arcsinh(nodes), logits

    def stop_probability(self, wealth: ArrayLike, time: ArrayLike = 0, peak: ArrayLike = 0) -> Array:
        return expit(np.interp(np.arcsinh(wealth), self._places, self._logits))


def natural_gradient(job: Job) -> NaturalGradient:
    is_open = job.observation == "wealth" and not job.scenario.rules.is_bounded
    if is_open:
        return FarNaturalGradient(job)
    return NaturalGradient(job)
