"""A user's policy, ready to be asked for its actions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from inspect import signature
from typing import Any

from casino_env.common.arrays import Array
from casino_env.common.checks import blame
from casino_env.problem import Position, World
from policies.tables.base import OwnPolicy

PROBLEM_ATTRIBUTE = "casino_problem"  # Of a model or a function that we trained.
FOLLOWS_THE_ENV = "follows_the_env"  # Of a learner's function or table, which was learned in Game-v0.


class Reading(ABC):
    """`source` is what the user wrote or trained. `columns` names the parts of a position that it reads."""

    world: World
    source: Any
    columns: tuple[str, ...]
    assumptions: dict[str, str]
    rounding = (1e-9, 0.0)  # By how much two of its answers may differ, relatively and absolutely.
    reach: int | None = None  # The size of wealth from which it is undefined on an open side, if any.

    @property
    def keeps_no_memory(self) -> bool:
        """Whether it is known to remember nothing but what `predict` hands back."""
        return False

    @property
    def is_wrapped(self) -> bool:
        """Whether it plays through copies of wrappers."""
        return False

    @abstractmethod
    def probabilities_at(self, positions: Array) -> Array:
        """Return the probability of each action, read out of order.

        A row is nan where the policy has no answer.
        """

    @abstractmethod
    def ask(self, position: Position) -> Sequence[float]:
        """Return the same for one position that play has reached.

        It raises an error if there is no answer.
        """

    def lacks(self, positions: Array) -> Array | None:
        """True where a table falls back on a default. None if it has no default."""
        return None

    def assumptions_in_play(self) -> dict[str, str]:
        """Return what was assumed if it was played, and not read."""
        return dict(self.assumptions)


def reset_of(source: Any) -> Callable[[], None] | None:
    """Return what clears the memory of a user's policy before an episode, if it has a `reset` with no
    arguments.
    """
    owner: Any = getattr(source, "__self__", source)
    try:
        reset = owner.reset
        signature(reset).bind()
    except (AttributeError, TypeError, ValueError):
        return None

    def begin() -> None:
        with blame("the policy's reset()", "it is called with no arguments before each episode"):
            reset()

    return begin


@dataclass(frozen=True)
class Recognised:
    """A policy that is ready to be scored, and what the user should know of how it was read."""

    policy: OwnPolicy | Reading
    notes: tuple[str, ...] = ()


def unmatched_assumption(probability: float) -> dict[str, str]:
    return {
        "unmatched": "the Q-table's default holds in the states that it lacks, which play reaches with "
        f"probability {probability:.3g} (if that is a surprise, check how its keys were made)"
    }
