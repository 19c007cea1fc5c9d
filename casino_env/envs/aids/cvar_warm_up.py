"""Under CVaR, φ begins as the unweighted value function and turns into its own.

CVaR's φ is flat above a threshold, and every threshold is a local optimum. An agent would otherwise
stop at its first small gain; this way its threshold starts high.
"""

from casino_env.common.arrays import Array
from casino_env.cpt.preferences import ignores_rare_gains
from casino_env.envs.aids.base import Aid

WARM_UP_STEPS = 60_000


class CvarWarmUp(Aid):
    def payoff(self, payoff: Array, steps: int) -> Array:
        preferences = self.config.scenario.preferences
        if steps >= WARM_UP_STEPS or not ignores_rare_gains(preferences):
            return payoff
        unweighted = self.config.objective.unweighted_payoff()
        return payoff + (1 - steps / WARM_UP_STEPS) * (unweighted - payoff)
