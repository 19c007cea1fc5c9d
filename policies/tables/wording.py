"""What a policy does in its most visited states, in a few lines."""

import numpy as np

from casino_env.common.arrays import Array
from casino_env.finite.nodes import Ask
from casino_env.problem import World

SHOWN_STATES, SHOWN_CHOICES = 6, 3
RARE = 0.005  # A smaller share of a state's visits is left out.


def described(world: World, ask: Ask, neutral: Ask | None = None, by_peak: bool = False) -> list[str]:
    """`neutral` is the risk-neutral optimum. A state's choices are told apart by their likeliest action."""
    positions, visits, chances = world.visits(ask, by_peak)
    states, places = np.unique(positions[0], return_inverse=True)
    by_state = np.bincount(places, visits)
    departures = np.abs(chances - neutral(positions)).sum(axis=1) / 2 if neutral else 0 * visits
    interest = np.bincount(places, visits * (1 + departures))
    likeliest = np.argsort(-interest, kind="stable")[: min(SHOWN_STATES, np.count_nonzero(by_state))]
    lines = []
    for place in sorted(likeliest):
        own = (places == place) & (visits > 1e-9 * by_state[place])
        shares = visits[own] / visits[own].sum()
        text = _choices(world, positions[:, own], shares, chances[own])
        if (departs := shares @ departures[own]) > RARE:
            text += f" It departs from the risk-neutral optimum on {departs:.0%} of them."
        name = world.named((states[place], 0, 0), world.coordinates[:1])
        lines.append(f"{name} (visits: {by_state[place]:.3g}): {text}")
    return lines


def _choices(world: World, positions: Array, shares: Array, chances: Array) -> str:
    actions = chances.argmax(axis=1)
    weights = np.bincount(actions, shares)
    usual = [action for action in np.argsort(-weights)[:SHOWN_CHOICES] if weights[action] > RARE]
    phrases = []
    for action in usual:
        own = actions == action
        chance = shares[own] @ chances[own, action] / weights[action]
        name = world.actions[action]
        phrase = name if isinstance(name, str) else f"action {name}"
        phrase += f" with probability {chance:.3g}" if chance < 0.9995 else ""
        if len(usual) > 1:
            spans = [_span(world.coordinates[at], positions[at], own) for at in (1, 2)]
            phrase += " on " + ", ".join([f"{weights[action]:.0%}", *filter(None, spans)])
        phrases.append(phrase)
    return "; ".join(phrases) + "." + (_border(world, positions, actions, usual) if len(usual) > 1 else "")


def _span(name: str, values: Array, own: Array) -> str:
    low, high = values[own].min(), values[own].max()
    if (low, high) == (values.min(), values.max()):
        return ""
    return f"at {name} {low:.4g}" + (f" to {high:.4g}" if high > low else "")


def _border(world: World, positions: Array, actions: Array, usual: list[int]) -> str:
    """The total at which the two usual actions part, at the first and the last time at which they do."""
    borders = {}
    for time in np.intersect1d(*(positions[1, actions == action] for action in usual[:2])):
        totals = [positions[2, (positions[1] == time) & (actions == action)] for action in usual[:2]]
        lower, upper = sorted(totals, key=np.min)
        if lower.max() < upper.min():
            borders[time] = f"{world.coordinates[2]} {upper.min():.4g} at time {time:g}"
    ends = dict.fromkeys([*borders.values()][:: max(len(borders) - 1, 1)])
    return f" The action changes from {' and from '.join(ends)}." if borders else ""
