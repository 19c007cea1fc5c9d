"""`average_policy`: all that was played in an env, as one table.

The play after n steps has the weight n⁸, so early mistakes fade. The policy stops in a state that was never
seen. A bet is ignored as a slip if it was made fewer than 5 times, and less than once in 1,000 stops.
"""

from collections.abc import Sequence
from typing import Any

from casino_env import CasinoError
from casino_env.envs.rewards import Tally, without_slips
from policies.reading.wrappers import casinos_in
from policies.tables.stops import PolicyTable


def average_policy(env: Any, seed: int | None = None) -> PolicyTable:
    """Turn all that was played in an env into one policy.

    The env keeps a tally, which counts the stops and the bets in each state. This policy stops with
    probability stops / (stops + bets), where later play weighs more. It has the same exit distribution as the
    mixture of policies that was played. So the average of a Q-learner's deterministic policies can be the
    randomized optimum. In a state that was never seen, it stops.

    Args:
        env: An env that keeps a tally, a vector env, or a list of those, with any wrappers.
        seed: Seeds the policy's random choices.

    Returns:
        The average policy.

    Raises:
        CasinoError: If the env keeps no tally, or nothing was played in it.
    """
    envs = env if isinstance(env, Sequence) else [env]
    casinos = [casino for one in envs for casino in casinos_in(one)]
    if not casinos or any(casino.reward_model.tally is None for casino in casinos):
        raise CasinoError(
            "this env keeps no tally of stops and bets; leave estimate='exits' out, "
            "and use a casino that it fits"
        )
    if (
        len(
            {
                (casino.config.scenario.rules, casino.config.tracked.columns, casino.config.cap)
                for casino in casinos
            }
        )
        > 1
    ):
        raise CasinoError("the envs differ in house rules or observation; average each kind by itself")
    tallies = [casino.reward_model.tally for casino in casinos]
    if not any(tally.long_counts().any() for tally in tallies):
        raise CasinoError("nothing has been played in this env since it was last seeded anew; train first")
    average = average_of(tallies, seed)
    average.problem = casinos[0].config.scenario
    return average


def average_of(tallies: Sequence[Tally], seed: int | None = None) -> PolicyTable:
    first = tallies[0]
    counts = sum((tally.long_counts() for tally in tallies[1:]), first.long_counts())
    return PolicyTable(first.grid, first.table(without_slips(counts), unseen=1.0), seed)
