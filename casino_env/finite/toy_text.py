"""Reading the table and the start of a Gymnasium env."""

from collections import Counter
from functools import cache
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np

from casino_env.common.checks import CasinoError, blame, shown
from casino_env.common.libraries import BYSTANDERS, name_of
from casino_env.finite.dynamics import Dynamics
from casino_env.finite.judge import RESETS, copy_of, key_of

CARDS = {card: (4 if card == 10 else 1) / 13 for card in range(1, 11)}
LONGEST_HAND = 21
NATURAL = "natural"
Hand = tuple[int, int]  # Its sum, and whether an ace in it counts as 11.


def _with(hand: Hand, *cards: int) -> Hand:
    hard = hand[0] - 10 * hand[1] + sum(cards)
    if (hand[1] or 1 in cards) and hard <= 11:
        return (hard + 10, 1)
    return (hard, 0)


@cache
def _dealers_sums(hand: Hand) -> dict[int, float]:
    """Return the probability of each last sum. A bust counts as 0."""
    if hand[0] >= 17:
        return {hand[0] * (hand[0] <= 21): 1.0}
    sums: Counter[int] = Counter()
    for card, probability in CARDS.items():
        sums.update({last: probability * p for last, p in _dealers_sums(_with(hand, card)).items()})
    return dict(sums)


@cache
def blackjack(sab: bool, natural: bool) -> tuple[Dynamics, dict[Any, float]]:
    """Return the table and the start.

    An ace and a ten, when dealt, are a state of their own that looks like a soft 21.
    """
    table = dict[Any, Any]()
    start = dict[Any, float]()
    hands = [*product(range(4, 22), [0]), *product(range(12, 22), [1])]
    for face_up, hand in product(CARDS, hands):
        state = (hand[0], face_up, hand[1])
        sums = _dealers_sums(_with((0, 0), face_up))
        sticks = [(p, state, (hand[0] > last) - (hand[0] < last), True) for last, p in sums.items()]
        drawn = [(p, *_with(hand, card)) for card, p in CARDS.items()]
        table[state] = [sticks, [(p, (own, face_up, ace), -(own > 21), own > 21) for p, own, ace in drawn]]
        if hand == (21, 1):
            if sab:
                ties = {1: CARDS[10], 10: CARDS[1]}.get(face_up, 0)
            else:
                ties = sums[21]
            prize = 1.5 if natural and not sab else 1
            table[*state, NATURAL] = [
                [(ties, state, 0, True), (1 - ties, state, prize, True)],
                table[state][1],
            ]
    for face_up, first, second in product(CARDS, repeat=3):
        own, ace = _with((0, 0), first, second)
        if own == 21:
            dealt: tuple[Any, ...] = (own, face_up, ace, NATURAL)
        else:
            dealt = (own, face_up, ace)
        start[dealt] = start.get(dealt, 0) + CARDS[face_up] * CARDS[first] * CARDS[second]
    return Dynamics(table, {state: state[:3] for state in table}), start


def holds_a_table(env: Any) -> bool:
    return "P" in vars(env) or hasattr(type(env), "P")


def read_env(env: Any) -> tuple[Any, str, int | None]:
    """Return the outermost layer that has a table, or else the innermost, with the env's name and time
    limit.
    """
    if isinstance(env, str):
        with blame(f"making the env {shown(env)}", "give the id of a Gymnasium env, such as FrozenLake-v1"):
            env = gym.make(env)
    if not isinstance(env, gym.Env):
        raise CasinoError(f"env is {shown(env)}; give a single Gymnasium env, or its id")
    layers = [env]
    while isinstance(layers[-1], gym.Wrapper):
        layers.append(layers[-1].env)
    core = next(filter(holds_a_table, layers), layers[-1])
    for layer in layers[: layers.index(core)]:
        if name_of(layer) not in BYSTANDERS:
            raise CasinoError(
                f"the wrapper {type(layer).__name__} may change the game, and P does not show that; "
                "pass the env without it here, and with it to evaluate, or write the changed table as a Game"
            )
    limits = [layer._max_episode_steps for layer in layers if isinstance(layer, gym.wrappers.TimeLimit)]
    spec = env.unwrapped.spec
    return core, spec.id if spec else type(env.unwrapped).__name__, min(limits, default=None)


def _is_blackjack(env: Any) -> bool:
    return not holds_a_table(env) and "BlackjackEnv" in [kind.__name__ for kind in type(env).__mro__]


def table_of(env: Any, name: str) -> tuple[Dynamics, int | None]:
    """Also the most steps that an episode can have, if that is known."""
    if _is_blackjack(env):
        return blackjack(env.sab, env.natural)[0], LONGEST_HAND
    if not holds_a_table(env):
        raise CasinoError(
            f"{name} has no table P of its transitions; write one as a Game, "
            "or sample it with policies.estimate_agent"
        )
    return Dynamics(env.P), None


def start_of(env: Any, dynamics: Dynamics, name: str) -> Any:
    """Return the one state in which a copy always starts, or else the distribution that the env lists, if
    any.
    """
    if _is_blackjack(env):
        return blackjack(env.sab, env.natural)[1]
    with blame(f"playing a copy of {name}", "pass its table to Game, if you trust that"):
        twin = copy_of(env)
        first, *others = {key_of(twin.reset()[0]) for _ in range(RESETS)}
    listed = getattr(env, "initial_state_distrib", None)
    # A listed start that is nearly sure may have others that the resets have missed.
    if others or (listed is not None and listed[dynamics.state_number.get(first, 0)] > 0.9):
        return listed
    return first


def map_of(env: Any, dynamics: Dynamics) -> tuple[str, ...]:
    """Return the rows of a grid world, if it shows them as FrozenLake does, or its shape as CliffWalking
    does.
    """
    cells = np.asarray(getattr(env.unwrapped, "desc", None))
    shape = getattr(env.unwrapped, "shape", None)
    if isinstance(shape, tuple) and cells.ndim != 2:
        cells = np.where(getattr(env.unwrapped, "_cliff", np.zeros(shape)), "C", ".")
    is_a_grid = cells.ndim == 2 and dynamics.states == tuple(range(cells.size))
    if is_a_grid:
        return tuple("".join(row) for row in cells.astype("U1"))
    return ()
