"""FrozenLake as a game. Checking an env against its table takes seconds, so the tests share the result."""

from functools import cache

import gymnasium as gym

from casino_env import Game, get_game


@cache
def _checked(is_slippery):
    return Game.from_env(gym.make("FrozenLake-v1", is_slippery=is_slippery))


def lake(preferences="tversky-kahneman-1992", is_slippery=True):
    return get_game(_checked(is_slippery), preferences=preferences)
