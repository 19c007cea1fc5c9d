"""The table of Gymnasium's Blackjack, which has none of its own. Its deck never runs out."""

from collections import Counter
from functools import cache
from itertools import product
from typing import Any

from casino_env.finite.dynamics import Dynamics

CARDS = {card: (4 if card == 10 else 1) / 13 for card in range(1, 11)}
LONGEST_HAND = 21
NATURAL = "natural"
Hand = tuple[int, int]  # Its sum, and whether an ace in it counts as 11.


def _with(hand: Hand, *cards: int) -> Hand:
    hard = hand[0] - 10 * hand[1] + sum(cards)
    return (hard + 10, 1) if (hand[1] or 1 in cards) and hard <= 11 else (hard, 0)


@cache
def _dealers_sums(hand: Hand) -> dict[int, float]:
    """The probability of each last sum. A bust counts as 0."""
    if hand[0] >= 17:
        return {hand[0] * (hand[0] <= 21): 1.0}
    sums: Counter[int] = Counter()
    for card, chance in CARDS.items():
        sums.update({last: chance * p for last, p in _dealers_sums(_with(hand, card)).items()})
    return dict(sums)


@cache
def blackjack(sab: bool, natural: bool) -> tuple[Dynamics, dict[Any, float]]:
    """The table and the start.

    An ace and a ten, when dealt, are a state of their own that looks like a soft 21.
    """
    table, start = dict[Any, Any](), dict[Any, float]()
    hands = [*product(range(4, 22), [0]), *product(range(12, 22), [1])]
    for shown, hand in product(CARDS, hands):
        state, sums = (hand[0], shown, hand[1]), _dealers_sums(_with((0, 0), shown))
        sticks = [(p, state, (hand[0] > last) - (hand[0] < last), True) for last, p in sums.items()]
        drawn = [(p, *_with(hand, card)) for card, p in CARDS.items()]
        table[state] = [sticks, [(p, (own, shown, ace), -(own > 21), own > 21) for p, own, ace in drawn]]
        if hand == (21, 1):
            ties = {1: CARDS[10], 10: CARDS[1]}.get(shown, 0) if sab else sums[21]
            prize = 1.5 if natural and not sab else 1
            table[*state, NATURAL] = [
                [(ties, state, 0, True), (1 - ties, state, prize, True)],
                table[state][1],
            ]
    for shown, first, second in product(CARDS, repeat=3):
        own, ace = _with((0, 0), first, second)
        dealt = (own, shown, ace, NATURAL) if own == 21 else (own, shown, ace)
        start[dealt] = start.get(dealt, 0) + CARDS[shown] * CARDS[first] * CARDS[second]
    return Dynamics(table, {state: state[:3] for state in table}), start
