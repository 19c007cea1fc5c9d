"""`Game`: a finite MDP with a start, a horizon and preferences."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import FrozenInstanceError
from typing import TYPE_CHECKING, Any, Self

import gymnasium as gym
import numpy as np

from casino_env.common.arrays import Array, mend_rounding
from casino_env.common.checks import CasinoError, blame, number, shown, whole
from casino_env.cpt.preferences import Preferences
from casino_env.cpt.published import chosen_preferences
from casino_env.distributions.distribution import real_numbers
from casino_env.finite.dynamics import MAX_HORIZON, SUM_TOLERANCE, Dynamics
from casino_env.finite.judge import Disagreement, Judge
from casino_env.finite.toy_text import map_of, read_env, start_of, table_of
from casino_env.finite.world import Finite
from casino_env.problem import Problem, tagged

if TYPE_CHECKING:
    from casino_env.finite.nodes import Nodes

CHECKED_STEPS = 20_000
NEGLIGIBLE_REST = 1e-6  # With no horizon, play is cut off where the discount has fallen to this.


class Game(Problem):
    """A finite MDP whose total reward is judged by the preferences. It cannot be changed.

    Args:
        P: `P[state][action]` lists `(probability, next state, reward, terminated)`, as in Gymnasium. States
            and actions may be numbers or names, and states may differ in their actions. Play ends in a state
            that has none.
        start: The first state, or a dict or list with the probability of each state.
        horizon: The most steps in an episode. With a discount below 1 it may be None.
        preferences: A `Preferences`, the name of published ones, or a risk measure such as "cvar(0.2)".
            By default they are those of Tversky and
            Kahneman (1992).
        name: What tables and reports call the game.
        discount: The total is the sum of discountᵗ · reward, from t = 0.

    Attributes:
        states: The states. An env shows a state as its place in this tuple.
        actions: The actions. An env takes an action as its place in this tuple.

    Raises:
        CasinoError: If the table is invalid, the start or the horizon is missing, or the peak is valued.

    Example:
        >>> bet = [(0.75, "table", 1, False), (0.25, "table", -1, False)]
        >>> P = {"table": {"leave": [(1, "table", 0, True)], "bet": bet}}
        >>> solve(Game(P, start="table", horizon=2, preferences="risk-neutral")).value
        1.0
    """

    dynamics: Dynamics
    states: tuple[Any, ...]
    actions: tuple[Any, ...]
    start: Array
    horizon: int | None
    discount = 1.0
    stakes: tuple[float, ...] | None = None  # Of a betting game, for each action.
    _map: tuple[str, ...] = ()  # Of a grid, with a letter for each state.

    def __init__(
        self,
        P: Any,
        *,
        start: Any = None,
        horizon: int | None = None,
        preferences: Preferences | str | None = None,
        name: str = "game",
        discount: float = 1,
    ) -> None:
        discount = number("discount", discount, 0, 1)
        steps = _steps(horizon, discount)
        dynamics = (P if isinstance(P, Dynamics) else Dynamics(P)).for_horizon(steps)
        vars(self).update(
            dynamics=dynamics,
            states=dynamics.states,
            actions=dynamics.actions,
            start=_start_probabilities(start, dynamics),
            horizon=None if horizon is None else steps,
            discount=discount,
            name=str(name),
            preferences=_checked_preferences(preferences),
        )

    @classmethod
    def from_env(
        cls,
        env: gym.Env | str,
        preferences: Preferences | str | None = None,
        horizon: int | None = None,
        *,
        start: Any = None,
        discount: float | None = None,
    ) -> "Game":
        """Read the game of a Gymnasium env that has the table `P`, or that has a wrapper with one.

        A copy of the env is played for 20,000 steps, which are steered towards the transitions that they have
        not yet shown. They must agree with the table. For Gymnasium's Blackjack, the table is our own.

        Args:
            env: The env, or its id.
            preferences: As for `Game`.
            horizon: The most steps in an episode. By default it is the env's time limit.
            start: As for `Game`. By default it is where the env starts.
            discount: As for `Game`. By default there is none.

        Returns:
            The game.

        Raises:
            CasinoError: If the env has no table or disagrees with it, has a wrapper that may change the game,
                or has no time limit where `horizon` is not given.
        """
        base, name, time_limit = read_env(env)
        own = getattr(base, "game", None)
        if isinstance(own, Game):
            horizon = horizon or min(filter(None, (own.horizon, time_limit)), default=None)
            return changed(own, preferences or own.preferences, horizon, start, discount)
        dynamics, longest = table_of(base, name)
        if start is None:
            own_start = start_of(base, dynamics, name)
        else:
            own_start = start
        game = cls(
            dynamics,
            start=own_start,
            horizon=horizon or time_limit or longest,
            preferences=preferences,
            name=name,
            discount=1 if discount is None else discount,
        )
        try:
            with blame(f"playing a copy of {name}", "pass its table to Game, if you trust that"):
                judge = Judge(game._world, base, time_limit, checks_starts=start is None)
                judge.explore(CHECKED_STEPS)
        except Disagreement as error:
            raise CasinoError(
                f"{name} disagrees with its table P: {error}; correct P, start= or horizon=, "
                "or switch off what changes the game outside P"
            ) from None
        return tagged(game, origin=f"is the env's table, and {judge.coverage}", _map=map_of(base, dynamics))

    @property
    def _world(self) -> Finite:
        steps = _steps(self.horizon, self.discount)
        return Finite(self.dynamics, self.start.tobytes(), steps, self.discount, self.horizon is None)

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(
            f"a game cannot be changed; make one with another {name} by Game or get_game"
        )

    def _key(self) -> tuple[Any, ...]:
        return self._world, self.preferences, self.name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Game) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __deepcopy__(self, memo: object) -> Self:
        return self  # It never changes, and Gymnasium copies an env's arguments.

    def __repr__(self) -> str:
        length = [f"{self.horizon} steps"] * bool(self.horizon) + [f"discount {self.discount:g}"] * (
            self.discount < 1
        )
        return f"Game({self.name}: {len(self.states):,} states, {', '.join(length)})"


def nodes_of(game: Game) -> "Nodes":
    return game._world.states()


def _steps(horizon: int | None, discount: float) -> int:
    if horizon is not None:
        return whole("horizon", horizon, 1, MAX_HORIZON)
    if discount == 1:
        raise CasinoError(
            "the game has no horizon; give the most steps as horizon= (--horizon), or a discount"
        )
    steps = math.ceil(math.log(NEGLIGIBLE_REST, discount))
    if steps > MAX_HORIZON:
        raise CasinoError(
            f"the discount {discount} needs over {MAX_HORIZON:,} steps; lower it, or give a horizon"
        )
    return steps


def changed(
    game: Game, preferences: Any, horizon: int | None = None, start: Any = None, discount: float | None = None
) -> Game:
    if horizon is None:
        horizon = game.horizon
    else:
        horizon = whole("horizon", horizon, 1, MAX_HORIZON)
    if discount is None:
        discount = game.discount
    else:
        discount = number("discount", discount, 0, 1)
    steps, old_steps = _steps(horizon, discount), game._world.steps
    if game.stakes and (steps > old_steps or start is not None):
        raise CasinoError(
            "a betting game lists only the money that it can reach; make it again with betting_game"
        )
    if start is None:
        start = game.start
    else:
        start = _start_probabilities(start, game.dynamics)
    if steps == old_steps:
        dynamics = game.dynamics
    else:
        dynamics = game.dynamics.for_horizon(steps)
    game = tagged(game, dynamics=dynamics, horizon=horizon, start=start, discount=discount)
    return tagged(game, preferences=_checked_preferences(preferences))


def _checked_preferences(given: Preferences | str | None) -> Preferences:
    if given is None:
        preferences = Preferences()
    else:
        preferences = chosen_preferences(given)
    if preferences.peak_weight:
        raise CasinoError("a game is judged by its total alone; set peak_weight to 0")
    return preferences


def _start_probabilities(start: Any, dynamics: Dynamics) -> Array:
    if start is None:
        raise CasinoError("the game has no start; give the first state as start= (--start)")
    if isinstance(start, Hashable) and (start in dynamics.state_number or not isinstance(start, tuple)):
        start = {start: 1}
    elif not isinstance(start, Mapping):
        if np.shape(start) != (len(dynamics.states),):
            raise CasinoError(
                f"start is {shown(start)}; give a state, or a probability for each of the states"
            )
        start = dict(zip(dynamics.states, start, strict=True))
    probabilities = np.zeros(len(dynamics.states))
    for state, probability in start.items():
        at = dynamics.state_number.get(state)
        if at is None or (probability and not dynamics.allowed[at].any()):
            raise CasinoError(
                f"the start {shown(state)} is no state with an action; choose one such as "
                f"{shown(dynamics.states[0])}"
            )
        probabilities[at] = mend_rounding(real_numbers("start probability", [probability])[0])
    if not (probabilities.min() >= 0 and abs(probabilities.sum() - 1) <= SUM_TOLERANCE):
        raise CasinoError(
            f"the start probabilities sum to {probabilities.sum():.9g}; use ones from 0 to 1 that sum to 1"
        )
    probabilities /= probabilities.sum()
    probabilities.flags.writeable = False
    return probabilities
