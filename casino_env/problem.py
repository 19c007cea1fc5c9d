"""What a casino and a finite game have in common. Code that serves both asks these, and not for the kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from casino_env.common.arrays import Array
from casino_env.common.checks import CasinoError
from casino_env.cpt.preferences import Preferences, alike
from casino_env.cpt.published import plain_settings

# A casino's wealth, time and peak, or a game's state number, time and total. An array has a row for each.
Position = tuple[Any, Any, Any]
Draw = Callable[[], float]
PREFERENCE = 30  # In a check by play, a preferred action is taken this many times as often as another.
Kind = TypeVar("Kind", bound="Problem")


class TooManyStates(CasinoError):
    """The problem is too large to hold as a table."""


class Edges(NamedTuple):
    """All transitions between some `States`, in the order of their positions and actions.

    A `target` is a position or, counting on after the last of those, one of the masses that an `Objective`
    values. Where the peak is valued, an end of play has two edges: one to its exit, and one to its peak.
    """

    source: Array
    action: Array
    target: Array
    probability: Array


class States(Protocol):
    """The positions in which there is a choice. A `policy` on them has shape (positions, actions)."""

    outcomes: Array

    @property
    def positions(self) -> Array: ...

    @property
    def allowed(self) -> Array:
        """The actions that each position has."""

    def named(self, place: int) -> str: ...

    def list_edges(self) -> Edges:
        """Return all transitions. A casino needs a deadline for that."""

    def reach(self, policy: Array) -> tuple[Array, Array]:
        """Return the expected visits to each position, and the masses that an `Objective` values."""

    def action_values(self, policy: Array, payoff: Array) -> Array:
        """Return the expected `payoff` of each action, up to a constant for each position."""


class World(ABC):
    """All of a problem but its preferences and its name. Equal worlds have the same play."""

    kind: ClassVar[str]  # The words for the problem, an outcome, a step and a policy's answer.
    outcome_name: ClassVar[str]
    steps_name: ClassVar[str]
    answer_name: ClassVar[str]
    answer_meaning: ClassVar[str]
    misleading_names: ClassVar[tuple[str, ...]] = ()  # No policy function's parameter has one of these.
    coordinates: ClassVar[tuple[str, str, str]]  # The parts of a position, as a policy function names them.

    @property
    @abstractmethod
    def actions(self) -> tuple[Any, ...]: ...

    @property
    def plain_answers(self) -> tuple[Any, ...]:
        """The answers of a policy function that leave nothing to chance."""
        return self.actions

    @property
    @abstractmethod
    def horizon(self) -> int | None: ...

    @property
    def is_bounded(self) -> bool:
        """Whether there are only finitely many positions."""
        return True

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """Return all that decides its values, as plain data."""

    @abstractmethod
    def in_words(self) -> str:
        """Return its rules, as a result names them."""

    def labels(self) -> tuple[Any, ...]:
        """Return the names that a user has given to its parts, which `settings` leaves out."""
        return ()

    @abstractmethod
    def states(self, by_peak: bool = False) -> States: ...

    @abstractmethod
    def visits(self, ask: Callable[[Array], Array], by_peak: bool = False) -> tuple[Array, Array, Array]:
        """Return the positions that a policy reaches, its expected visits to each, and its answers there."""

    @abstractmethod
    def bounds(self) -> tuple[float, float]:
        """No outcome lies outside these."""

    @abstractmethod
    def tail_limits(self) -> tuple[Array, Array] | None:
        """Return each outcome x, and the most that any policy makes P(S ≥ x) for a gain, or P(S ≤ x) for a
        loss.

        It is None where that would take long to compute.
        """

    @abstractmethod
    def first(self, draw: Draw) -> Position: ...

    @abstractmethod
    def after(self, position: Position, action: int, draw: Draw, odds: Any = None) -> tuple[Position, bool]:
        """Return the next position, and whether play has ended.

        `odds` is from `rigged`, or None for the true ones.
        """

    @abstractmethod
    def rigged(self, draw: Draw) -> Any:
        """Odds for one episode of a check. Half of them are false, so that rare paths occur."""

    @abstractmethod
    def explored(self, probabilities: Sequence[float], draw: Draw) -> int:
        """Return an action for a check: one that the policy can take, with more weight on rare or bold
        ones.
        """

    @abstractmethod
    def ending(self, position: Position) -> tuple[Any, Any, Any]:
        """Return the outcome, the length and the peak of an episode that ends there.

        A game's peak is None.
        """

    @abstractmethod
    def probabilities_of(self, answer: Any) -> Sequence[float]:
        """Return the probability of each action, from the answer of a policy function."""

    def as_taken(self, probabilities: Array, positions: Array) -> Array:
        """Return the probabilities of the actions that take effect, where some positions lack some
        actions.
        """
        return probabilities

    def lacked(self, probabilities: Array, positions: Array) -> Array:
        """Mark the actions that have a probability, though their positions lack them."""
        return np.zeros((len(probabilities), 0), dtype=bool)

    def check_actions(self, probabilities: Sequence[float], position: Position) -> None:
        """Refuse a probability for an action that the position lacks."""
        return

    def arguments(self, position: Position) -> Position:
        """Return what a policy function is given."""
        return position

    def argument_lists(self, positions: Array) -> list[list[Any]]:
        """Return the same for many positions, as a list for each of their parts."""
        return positions.tolist()

    def named(self, position: Any, columns: Sequence[str] = ()) -> str:
        """Return the position in words, or only its `columns`."""
        parts = dict(zip(self.coordinates, self.arguments(position), strict=True))
        shown = {name: f"{part:g}" if isinstance(part, float) else part for name, part in parts.items()}
        return ", ".join(f"{name} {shown[name]}" for name in columns or shown)


class Problem:
    """A `Scenario` or a `Game`."""

    preferences: Preferences
    name: str
    origin: ClassVar[str] = "was given"  # It travels with a problem, but is no part of what it is.

    @property
    def _world(self) -> World:
        raise NotImplementedError


def world_of(problem: Problem) -> World:
    return problem._world


def is_same_problem(one: Problem, other: Problem) -> bool:
    """Tell whether every policy has the same value in both."""
    return world_of(one) == world_of(other) and alike(one.preferences, other.preferences)


def settings_of(problem: Problem) -> dict[str, Any]:
    """Return all that decides a problem's values, as plain data. A user's function appears by its name."""
    return plain_settings(problem.preferences) | world_of(problem).settings()


def tagged(problem: Kind, **labels: Any) -> Kind:
    """Return a copy with other attributes, such as `name` or `origin`."""
    result = copy(problem)
    vars(result).update(labels)
    return result


def problem_lines(problem: Problem) -> tuple[str, str]:
    """Name the whole problem, as the first lines of every result do."""
    world = world_of(problem)
    title = world.kind.capitalize()
    if problem.name != world.kind:  # A game's name is "game" by default.
        title += f" {problem.name}"
    return f"{title}: {world.in_words()}.", objective_line(problem.preferences)


def objective_line(preferences: Preferences) -> str:
    """Name the objective with all its settings."""
    return f"Objective: {preferences}."


def scenario_assumption(problem: Problem) -> dict[str, str]:
    """Return where the problem came from, as an entry of a result's `assumptions`."""
    words = dict.fromkeys((world_of(problem).kind, problem.name))  # A game's name is "game" by default.
    return {"scenario": f"the {' '.join(words)} {problem.origin}"}
