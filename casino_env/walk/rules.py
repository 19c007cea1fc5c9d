"""The house rules: the odds of a bet, and when the casino ends play."""

from dataclasses import dataclass
from typing import Any

from casino_env.common.checks import number, whole

MAX_RULE = 10**6
SAFETY_CAP = 10_000


@dataclass(frozen=True)
class HouseRules:
    """The odds of a bet, and the rules by which the casino ends play.

    Args:
        deadline: The most bets allowed, or None for no limit.
        max_win: The gain at which play ends, or None.
        max_loss: The size of the loss at which play ends, or None.
        win_probability: The probability of winning a bet, strictly between 0 and 1.

    Raises:
        CasinoError: If an argument is out of range.

    Example:
        >>> HouseRules(deadline=5, max_loss=2).wealth_range()
        (-2, 5)
    """

    deadline: int | None = None
    max_win: int | None = None
    max_loss: int | None = None
    win_probability: float = 0.5

    def __post_init__(self) -> None:
        for name in ("deadline", "max_win", "max_loss"):
            value = getattr(self, name)
            if value is not None:
                object.__setattr__(self, name, whole(name, value, 1, MAX_RULE))
        probability = number("win_probability", self.win_probability, 0, 1, closed=False)
        object.__setattr__(self, "win_probability", probability)

    @property
    def is_bounded(self) -> bool:
        """Whether the gambler can be in only finitely many states."""
        return bool(self.deadline or (self.max_win and self.max_loss))

    def wealth_range(self, reach: int = SAFETY_CAP) -> tuple[int, int]:
        """Find the wealths that play can reach.

        Args:
            reach: The size of wealth to report for a side that no rule limits.

        Returns:
            The lowest and the highest wealth.
        """

        def farthest(limit: int | None) -> int:
            rules = [rule for rule in (limit, self.deadline) if rule]
            return min(rules, default=reach)

        return -farthest(self.max_loss), farthest(self.max_win)

    def ends(self, wealth: Any, time: Any) -> Any:
        """Tell whether the casino ends play in a state.

        Args:
            wealth: The gambler's wealth, as a number or an array.
            time: The number of bets made, likewise.

        Returns:
            True or False, or an array of them.
        """
        never = 2**62
        return (
            (wealth >= (self.max_win or never))
            | (wealth <= -(self.max_loss or never))
            | (time >= (self.deadline or never))
        )
