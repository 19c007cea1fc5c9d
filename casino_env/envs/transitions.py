"""The casino with a stationary reward, as a table of transitions."""

from typing import TYPE_CHECKING

import numpy as np

from casino_env.checks import CasinoError
from casino_env.envs.starts import is_possible

if TYPE_CHECKING:
    from casino_env.envs.game import Game

Transitions = dict[int, dict[int, list[tuple[float, int, float, bool]]]]
MAX_STATES = 2**20


class NoTransitions(CasinoError, AttributeError):
    """An AttributeError too, so that `hasattr(env, "P")` is False."""


def transitions(game: "Game") -> Transitions:
    """Where play is over, or she cannot be, both actions end the episode and pay 0."""
    rules, numbering = game.scenario.rules, game.numbering
    if (count := int(numbering.space().n)) > MAX_STATES:
        raise NoTransitions(
            f"P would have {count:,} states and the limit is {MAX_STATES:,}; use a smaller casino"
        )
    wealth, time, peak = numbering.decode(np.arange(count))
    peak = peak if "peak" in game.columns else np.maximum(wealth, 0)
    time = time if rules.deadline else 2 * peak - wealth
    payout = game.payout(1)

    def ends(wealth: np.ndarray, time: np.ndarray) -> np.ndarray:
        return rules.ends(wealth, time) | (wealth <= game.low) | (wealth >= game.high)

    def exit_pay(wealth: np.ndarray) -> np.ndarray:
        return payout.per_exit.take(wealth - game.low, mode="clip")

    bets = []
    for step, chance in ((1, rules.win_probability), (-1, 1 - rules.win_probability)):
        onward = numbering.encode(np.stack([wealth + step, time + 1, np.maximum(peak, wealth + step)]))
        over = ends(wealth + step, time + 1)
        reward = payout.stake * step + over * exit_pay(wealth + step)
        bets.append(
            [(chance, *rest) for rest in zip(onward.tolist(), reward.tolist(), over.tolist(), strict=True)]
        )
    free = is_possible(wealth, time, peak) & ~ends(wealth, time)
    table: Transitions = {}
    for state, (can_choose, pay, win, loss) in enumerate(
        zip(free, exit_pay(wealth).tolist(), *bets, strict=True)
    ):
        if can_choose:
            table[state] = {0: [(1.0, state, pay, True)], 1: [win, loss]}
        else:
            table[state] = {action: [(1.0, state, 0.0, True)] for action in (0, 1)}
    return table
