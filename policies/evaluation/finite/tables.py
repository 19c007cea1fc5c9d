"""Reading a user's policy for a game into a table."""

import numpy as np

from casino_env import CasinoError, Game
from casino_env.common.arrays import Array, first_true
from casino_env.finite import kernels
from casino_env.finite.game import nodes_of
from policies.reading.base import Reading, unmatched_assumption
from policies.tables.actions import GameTable

MOST_UNREACHED = 100_000  # A policy is asked at no more of the positions that its own play never reaches.


def read_table(policy: Reading, game: Game, everywhere: bool) -> GameTable:
    """Step by step, the policy is asked where play can get. Then it may be asked `everywhere` else."""
    nodes, world = nodes_of(game), policy.world
    positions = nodes.positions
    # Nodes that the policy cannot tell apart share an answer.
    keys = np.arange(len(nodes.state)) if len(policy.columns) > 1 else nodes.state
    answers = np.full((keys.max() + 1, nodes.shape[1]), np.nan)

    def ask_at(places: Array) -> None:
        places = places[np.isnan(answers[keys[places], 0])]
        fresh, first = np.unique(keys[places], return_index=True)
        if 0 < fresh.size <= MOST_UNREACHED or mass[places].any():
            answers[fresh] = policy.chances_at(positions[:, places[first]])

    mass = np.zeros(nodes.shape[0] + len(nodes.outcomes))
    mass[: len(nodes.start)] = nodes.start
    for begin, end in zip(nodes.layers[:-1], nodes.layers[1:], strict=True):
        if not (reached := begin + np.flatnonzero(mass[begin:end])).size:
            break
        ask_at(reached)
        if (at := first_true(np.isnan(answers[keys[reached], 0]))) is not None:
            policy.ask(tuple(positions[:, reached[at]]))  # It says why there is no answer.
            raise CasinoError(f"the policy had no answer at {nodes.named(reached[at])}")
        kernels.spread(
            nodes.graph, world.as_taken(answers[keys[begin:end]], positions[:, begin:end]), mass, begin, end
        )
    if everywhere:
        ask_at(np.arange(nodes.shape[0]))
    known = ~np.isnan(answers[keys, 0])
    chosen = np.where(known[:, None], answers[keys], np.arange(nodes.shape[1]) == 0)
    table = GameTable(game, world.as_taken(chosen, positions))
    table._known, table.assumptions = known, dict(policy.assumptions)
    if lacking := float(mass[: len(known)] @ (chosen * ~nodes.allowed).sum(axis=1)):
        table.assumptions |= {
            "missing_actions": f"{lacking:.3g} times an episode it chooses an action that the state lacks, "
            "and the first one that the state has is taken"
        }
    if (lacks := policy.lacks(positions)) is not None and lacks.any():
        table.unmatched = float(nodes.reach(table.probabilities * ~lacks[:, None])[0] @ lacks)
        table.assumptions |= unmatched_assumption(table.unmatched) if table.unmatched else {}
    return table
