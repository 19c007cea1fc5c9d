"""The house rules: when the casino sends the gambler home."""

from dataclasses import dataclass
from typing import Any

from casino_env.common.checks import number, whole

MAX_RULE = 10**6
SAFETY_CAP = 10_000


@dataclass(frozen=True)
class HouseRules:
    """Play ends after `deadline` bets, at wealth `max_win` or at −`max_loss`. None lifts a rule."""

    deadline: int | None = None
    max_win: int | None = None
    max_loss: int | None = None
    win_probability: float = 0.5

    def __post_init__(self) -> None:
        for name in ("deadline", "max_win", "max_loss"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole(name, value, 1, MAX_RULE))
        chance = number("win_probability", self.win_probability, 0, 1, closed=False)
        object.__setattr__(self, "win_probability", chance)

    @property
    def is_bounded(self) -> bool:
        """Whether the gambler can be in only finitely many states."""
        return bool(self.deadline or (self.max_win and self.max_loss))

    def wealth_range(self, reach: int = SAFETY_CAP) -> tuple[int, int]:
        """The lowest and highest wealth possible; ±`reach` on a side that no rule closes."""

        def farthest(limit: int | None) -> int:
            rules = [rule for rule in (limit, self.deadline) if rule]
            return min(rules, default=reach)

        return -farthest(self.max_loss), farthest(self.max_win)

    def ends(self, wealth: Any, time: Any) -> Any:
        """Whether the house ends play at `wealth` after `time` bets. Takes numbers or arrays."""
        never = 2**62
        return (
            (wealth >= (self.max_win or never))
            | (wealth <= -(self.max_loss or never))
            | (time >= (self.deadline or never))
        )
