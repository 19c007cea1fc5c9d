"""The casino with a stationary reward, as a table of transitions."""

import numpy as np

from casino_env.common.checks import CasinoError
from casino_env.envs.config import STATIONARY, EnvConfig
from casino_env.envs.rewards import unweighted_tables
from casino_env.envs.states import is_possible

Transitions = dict[int, dict[int, list[tuple[float, int, float, bool]]]]
MAX_TRANSITION_STATES = 2**20


class NoTransitions(CasinoError, AttributeError):
    """An AttributeError too, so that `hasattr(env, "P")` is False."""


def transitions(config: EnvConfig) -> Transitions:
    """Where play is over, or cannot lead, both actions end the episode and pay 0."""
    if config.encoding != "discrete" or config.reward not in STATIONARY:
        raise NoTransitions(
            "P needs encoding='discrete' and the reward 'utility' or 'wealth'; "
            "the CPT rewards change as the agent does"
        )
    if config.values_peak and config.reward == "utility" and "peak" not in config.columns:
        raise NoTransitions("the reward depends on the peak, so P needs observation='drawdown'")
    rules, numbering = config.scenario.rules, config.numbering
    if (count := int(numbering.space().n)) > MAX_TRANSITION_STATES:
        raise NoTransitions(
            f"P would have {count:,} states and the limit is {MAX_TRANSITION_STATES:,}; use a smaller casino"
        )
    wealth, time, peak = numbering.decode(np.arange(count))
    peak = peak if "peak" in config.columns else np.maximum(wealth, 0)
    time = time if rules.deadline else 2 * peak - wealth
    tables = unweighted_tables(config)

    def ends(wealth: np.ndarray, time: np.ndarray) -> np.ndarray:
        return rules.ends(wealth, time) | (wealth <= config.low) | (wealth >= config.high)

    def exit_pay(wealth: np.ndarray) -> np.ndarray:
        pay = tables.per_exit.take(wealth - config.low, mode="clip")
        if config.values_peak:
            pay = pay + tables.per_exit_by_peak.take(np.maximum(peak, wealth), mode="clip")
        return pay

    bets = []
    for step, chance in ((1, rules.win_probability), (-1, 1 - rules.win_probability)):
        onward = numbering.encode(np.stack([wealth + step, time + 1, np.maximum(peak, wealth + step)]))
        over = ends(wealth + step, time + 1)
        reward = tables.stake * step + over * exit_pay(wealth + step)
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
