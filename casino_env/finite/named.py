"""Betting games, and the built-in games by their names."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from pkgutil import resolve_name
from typing import Any

import gymnasium as gym

from casino_env.common.checks import CasinoError, choice, shown, whole
from casino_env.cpt.preferences import Preferences
from casino_env.cpt.published import PREFERENCE_KEYS, chosen_preferences
from casino_env.finite.dynamics import LARGEST_DENOMINATOR, MAX_HORIZON
from casino_env.finite.game import Game, changed
from casino_env.finite.toy_text import map_of
from casino_env.problem import Problem, tagged
from casino_env.walk.scenarios import SCENARIOS, get_scenario

SHORT_CUT = (".......", ".#####.", "S~~~~~G")
MOVES = {"left": (0, -1), "down": (1, 0), "right": (0, 1), "up": (-1, 0)}


def river_swim() -> dict[Any, Any]:
    """After Strehl and Littman (2008), with the numbers of Hau, Petrik and Ghavamzadeh (2023)."""
    back, stay, on, prize = 0.137028976772708, 0.284628388822161, 0.578342634405131, 86.2971023227292
    table = {}
    for place in range(1, 21):
        behind = max(place - 1, 1)
        pay = prize * (place == 20)
        swim = [(back, behind, 0, False), (stay, place, pay, False), (on, min(place + 1, 20), pay, False)]
        table[place] = {"drift": [(1, behind, 5, False)], "swim": swim}
    return table


def machine_replacement() -> dict[Any, Any]:
    """After Delage and Mannor (2010), with numbers of our own. A worn machine may break down."""
    table = {}
    for wear in range(10):
        breaks = 0.002 * wear**2
        worse = min(wear + 1, 9)
        run = [(breaks, 0, -60, False), (0.6 * (1 - breaks), worse, 10, False)]
        run.append((0.4 * (1 - breaks), wear, 10, False))
        table[wear] = {"run": run, "replace": [(1, 0, -6, False)]}
    return table


def inventory() -> dict[Any, Any]:
    """After Puterman (1994, section 3.2), with numbers of our own. An action is an order."""
    price, cost, delivery, holding, room = 8, 2, 2, 0.9, 10
    demands = {1: 0.6, 8: 0.4}

    def day(stock: int, order: int) -> list[Any]:
        spent = cost * order + delivery * (order > 0) + holding * (stock + order)
        sales = [(p, min(units, stock + order)) for units, p in demands.items()]
        return [(p, stock + order - sold, round(price * sold - spent, 1), False) for p, sold in sales]

    return {
        stock: {order: day(stock, order) for order in range(room + 1 - stock)} for stock in range(room + 1)
    }


def short_cut() -> dict[Any, Any]:
    """After the guarded maze of Greenberg and others (2022). A step onto thin ice (~) may end in a fall."""
    width = len(SHORT_CUT[0])
    cells = "".join(SHORT_CUT)

    def step(cell: int, down: int, right: int) -> list[Any]:
        row = cell // width + down
        column = cell % width + right
        is_inside = 0 <= row < len(SHORT_CUT) and 0 <= column < width
        if is_inside and SHORT_CUT[row][column] != "#":
            following = row * width + column
        else:
            following = cell
        fall = 0.01 * (cells[following] == "~")
        is_goal = cells[following] == "G"
        return [(fall, following, -30, True), (1 - fall, following, 20 if is_goal else -1, is_goal)]

    playable = {cell: MOVES if mark not in "#G" else {} for cell, mark in enumerate(cells)}
    return {
        cell: {name: step(cell, *move) for name, move in moves.items()} for cell, moves in playable.items()
    }


MAX_BETTING_TRANSITIONS = 400_000


def betting_game(
    *,
    stakes: Iterable[float],
    payoffs: Mapping[float, float],
    bankroll: float,
    bets: int,
    max_money: float | None = None,
    preferences: Preferences | str | None = None,
    name: str = "betting game",
) -> Game:
    """Make a game of repeated bets. Its state is the gambler's money, and its total is her gain.

    Action 0 leaves, and action k makes the k-th stake. She cannot stake more than she has.

    Args:
        stakes: The amounts that she may stake.
        payoffs: The probability of each gain per unit staked. A gain of −1 loses the stake.
        bankroll: The money with which she starts.
        bets: The most bets allowed.
        max_money: Money above this is forfeited. By default there is no cap.
        preferences: As for `Game`.
        name: What tables and reports call the game.

    Returns:
        The game.

    Raises:
        CasinoError: If an argument is wrong, or the money can take too many values.

    Example:
        >>> game = betting_game(stakes=[1, 2], payoffs={2: 0.3, -1: 0.7}, bankroll=2, bets=1)
        >>> game.states, game.actions
        ((0, 1, 2, 4, 6), (0, 1, 2))
    """
    try:
        amounts = [*map(_exact, stakes)]
        gains = {_exact(gain): p for gain, p in payoffs.items()}
        first = _exact(bankroll)
        cap = None
        if max_money is not None:
            cap = _exact(max_money)
    except (TypeError, ValueError, AttributeError, OverflowError):
        raise CasinoError(
            "a betting game takes numbers, as in stakes=[1, 2], payoffs={1: 0.5, -1: 0.5}, bankroll=10"
        ) from None
    if not amounts or not 0 <= min(amounts) <= first or (cap is not None and cap < first):
        raise CasinoError(
            "a betting game needs stakes of 0 or more, and a bankroll from the least one to max_money"
        )
    table: dict[Any, dict[int, list[Any]]] = {}
    newest, size = {first}, 0
    for _ in range(whole("bets", bets, 1, MAX_HORIZON)):
        reached = set()
        for money in newest:
            choices = table[_label(money)] = {0: [(1, _label(money), 0, True)]}
            for action, stake in enumerate(amounts, 1):
                if stake <= money:
                    after = [
                        money + stake * gain if cap is None else min(money + stake * gain, cap)
                        for gain in gains
                    ]
                    choices[action] = [
                        (p, _label(m), m - money, False) for p, m in zip(gains.values(), after, strict=True)
                    ]
                    reached.update(after)
                    size += len(after)
            if size > MAX_BETTING_TRANSITIONS:
                raise CasinoError(
                    f"this betting game has more than {MAX_BETTING_TRANSITIONS:,} transitions; "
                    "use fewer bets or stakes, rounder payoffs, or a max_money"
                )
        newest = {money for money in reached if _label(money) not in table}
    table |= {_label(money): {} for money in newest}  # Only the last bet leads there.
    game = Game(table, start=_label(first), horizon=bets, preferences=preferences, name=name)
    return tagged(game, stakes=tuple(float([0, *amounts][action]) for action in game.actions))


def _exact(amount: float) -> Any:
    if amount == int(amount):
        return int(amount)
    return Fraction(amount).limit_denominator(LARGEST_DENOMINATOR)


def _label(money: Any) -> float:
    if money.denominator == 1:
        return int(money)
    return float(money)


def _betting(bets: int, bankroll: int, **settings: Any) -> Callable[[Any, Any], Game]:
    def make(horizon: int | None, start: Any) -> Game:
        money = bankroll if start is None else start
        return betting_game(bets=bets if horizon is None else horizon, bankroll=money, **settings)

    return make


def _toy_text(kind: str, steps: int, **settings: Any) -> Callable[[Any, Any], Game]:
    def make(horizon: int | None, start: Any) -> Game:
        from gymnasium.envs import toy_text

        env = getattr(toy_text, kind)(**settings)
        if start is None:
            first = env.initial_state_distrib
        else:
            first = start
        game = Game(env.P, start=first, horizon=steps if horizon is None else horizon)
        return tagged(game, _map=map_of(env, game.dynamics))

    return make


def _classic(
    table: Callable[[], Any], first: int, discount: float, level: float, steps: Any = None, **labels: Any
) -> Any:
    def make(horizon: int | None, start: Any) -> Game:
        game = Game(table(), start=first, horizon=steps, discount=discount)
        return tagged(changed(game, Preferences.cvar(level), horizon, start), **labels)

    return make


GAMES = {
    "slot-machine": _betting(10, 10, stakes=(1, 2, 3), payoffs={2: 0.3, -1: 0.7}),
    "roulette-number": _betting(20, 20, stakes=(1,), payoffs={35: 1 / 37, -1: 36 / 37}),
    # Rigter, Duckworth, Lacerda and Hawes (2022). Their stake of 0 is as good as leaving.
    "jackpot": _betting(10, 5, stakes=range(1, 6), payoffs={1: 0.7, 10: 0.05, -1: 0.25}, max_money=100),
    "slippery-cliff": _toy_text("CliffWalkingEnv", 60, is_slippery=True),
    "frozen-lake": _toy_text("FrozenLakeEnv", 200, map_name="8x8"),
    "river-swim": _classic(river_swim, first=1, discount=0.98, level=0.01, steps=100),
    "machine-replacement": _classic(machine_replacement, first=0, discount=0.9, level=0.1),
    "inventory": _classic(inventory, first=0, discount=0.9, level=0.1),
    "short-cut": _classic(short_cut, first=14, discount=0.95, level=0.1, _map=SHORT_CUT),
}


def get_game(
    game: str | Game,
    *,
    horizon: int | None = None,
    start: Any = None,
    discount: float | None = None,
    **overrides: Any,
) -> Game:
    """Get a game by its name, with any settings changed.

    Args:
        game: The name of a built-in game, such as "jackpot", that of a task of the suite, or a `Game`.
        horizon: Another number of steps.
        start: Another start. In a built-in betting game it is the bankroll.
        discount: Another discount.
        **overrides: Any arguments of `Preferences`. `preferences` first replaces them all, by a `Preferences`
            or by a name. A built-in game has CVaR if it has a discount, and otherwise those of
            Tversky and Kahneman (1992).

    Returns:
        The game.

    Raises:
        CasinoError: If a name or a setting is unknown, or a value is out of range.

    Example:
        >>> round(solve(get_game("jackpot", preferences="cvar(0.2)")).value, 4)
        3.6624
    """
    for key in overrides:
        choice("setting of a game", key, ("preferences", *PREFERENCE_KEYS))
    game = _task_named(game) or game
    if not isinstance(game, Game):
        choice("game", game, GAMES)
        if not isinstance(start, (int, float, type(None))):
            raise CasinoError(f"the start is {shown(start)}; in a built-in game, use a number")
        game, horizon, start = _built_in(game, horizon, start), None, None
    preferences = chosen_preferences(overrides.pop("preferences", game.preferences))
    if overrides:
        preferences = replace(preferences, **overrides)
    return changed(game, preferences, horizon, start, discount)


@lru_cache(maxsize=8)
def _built_in(name: str, horizon: int | None, start: float | None) -> Game:
    return tagged(GAMES[name](horizon, start), name=name)


def _task_named(name: Any) -> Any:
    """Return the problem of a task of the suite, such as short-cut-0.3.

    The suite is loaded only for such a name.
    """
    if isinstance(name, str) and re.fullmatch(r".+-\d+\.\d", name):
        return getattr(resolve_name("experiments.suites.tracks:task_named")(name), "scenario", None)
    return None


def get_problem(problem: str | Problem) -> Problem:
    """Return a casino or a game."""
    problem = _task_named(problem) or problem
    if isinstance(problem, Problem):
        return problem
    if hasattr(problem, "step") or (isinstance(problem, str) and problem in gym.registry):
        raise CasinoError(
            "got an env in place of the scenario; give a name such as 'barberis', pass a casino's env as "
            "env=, or make another a game with Game.from_env(env)"
        )
    name = choice("scenario", problem, [*SCENARIOS, *GAMES])
    if name in GAMES:
        return get_game(name)
    return get_scenario(name)
