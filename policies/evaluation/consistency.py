"""Whether a gambler would keep to a policy: its value from every position, and what deviating would gain."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from casino_env import CasinoError, Game
from casino_env.common.arrays import Array, first_true
from casino_env.cpt.objective import Objective
from casino_env.problem import Problem, World, problem_lines, world_of
from policies.evaluation.evaluate import tabulate
from policies.progress import progress_bar
from policies.reading.recognition import find_problem
from policies.solvers.uncommitted import look_back

Position = tuple[Any, ...]
SHOWN = 3  # The positions that a printout lists.


@dataclass(frozen=True)
class Consistency:
    """How well a policy holds up later in play, as `consistency` gives it. Print it for a summary.

    A position is (wealth, time) in a casino, and (state, time, total) in a game. If the policy reads the peak
    or the gambler values it, a casino's position is (wealth, time, peak). The mappings hold every position
    that some policy can reach, and in which there is still a choice.

    Attributes:
        values: The policy's value from each position. Gains and losses still count from the reference point.
        gains: The most that another action, in that position alone, would add to that value.
        actions: The action that would add it, for each position that has a gain.
        visits: The probability that the policy gets to each position.
        coordinates: The names of the parts of a position.
        heading: Two sentences that name the problem: its rules, and its objective.
    """

    values: Mapping[Position, float] = field(repr=False)
    gains: Mapping[Position, float] = field(repr=False)
    actions: Mapping[Position, Any] = field(repr=False)
    visits: Mapping[Position, float] = field(repr=False)
    coordinates: tuple[str, ...]
    heading: tuple[str, ...]

    @property
    def gap(self) -> float:
        """The largest gain. It is 0 for an equilibrium, from which no later self wants to deviate."""
        return max(self.gains.values())

    def to_dict(self) -> dict[str, Any]:
        """Convert the result to plain data.

        Returns:
            The `gap`, and a list of the `positions` with the figures of each.
        """
        positions = []
        for position, value in self.values.items():
            row = dict(zip(self.coordinates, position, strict=True))
            row |= {"value": value, "gain": self.gains[position], "visits": self.visits[position]}
            positions.append(row | {"action": self.actions.get(position)})
        return {"gap": self.gap, "positions": positions}

    def __str__(self) -> str:
        lines = [*self.heading, f"gap  {self.gap:.7g}"]
        if not self.actions:
            return "\n".join([*lines, "It is an equilibrium: no other action gains in any position."])
        tempting = sorted(self.actions, key=lambda position: -self.gains[position])
        reached = [position for position in tempting if self.visits[position] > 0]
        lines.append(
            f"Another action gains in {len(tempting):,} of {len(self.gains):,} positions, most of all:"
        )
        for position in dict.fromkeys([tempting[0], *reached[:SHOWN]]):
            lines.append(f"  {self._describe(position)}")
        if not reached:
            lines.append("The policy reaches none of those positions.")
        return "\n".join(lines)

    def _describe(self, position: Position) -> str:
        parts = []
        for name, part in zip(self.coordinates, position, strict=True):
            parts.append(f"{name} {part:g}" if isinstance(part, float) else f"{name} {part}")
        return (
            f"At {', '.join(parts)}, the action {self.actions[position]} adds {self.gains[position]:.4g} to "
            f"{self.values[position]:.4g}. She gets there with probability {self.visits[position]:.3g}."
        )


def consistency(policy: Any, problem: str | Problem | None = None, **reading: Any) -> Consistency:
    """Find a policy's value from every position, and where the gambler is tempted to deviate from it.

    Args:
        policy: Any policy that `tabulate` takes. In a game, it must have a choice in every position.
        problem: A casino with a deadline, a game with a horizon whose nodes can be listed, or the name of a
            built-in one. By default it is found as in `evaluate`.
        **reading: Further arguments of `tabulate`, such as `env`.

    Returns:
        The value from each position, what one other action would gain there, and the largest such gain.

    Raises:
        CasinoError: If the policy has no table, or the problem has no last step or is too large.

    Example:
        >>> result = consistency(lambda wealth: wealth < 0, "barberis")  # Stop when behind.
        >>> result.values[-1, 1], round(result.gains[-1, 1], 4), round(result.gap, 4)
        (-1.5, 0.7995, 0.7995)
    """
    problem = find_problem([policy], problem, reading.get("env"))
    world = world_of(problem)
    if not (problem.horizon if isinstance(problem, Game) else world.horizon):
        raise CasinoError("consistency works back from the last step; set a deadline, or a game's horizon")
    world.states()  # A problem that is too large is best refused before its policy is read.
    table = tabulate(policy, problem, **reading)
    by_peak = bool(problem.preferences.peak_weight) or getattr(table, "by_peak", False)
    states = world.states(by_peak)
    own = table._probabilities_at(states.positions)
    missing = first_true(np.isnan(own).any(axis=1))
    if missing is not None:
        raise CasinoError(
            f"the policy has no choice at {states.named(missing)}, to which another action can lead; "
            "give it a choice in every position"
        )

    objective = Objective(problem.preferences, states.outcomes)
    with progress_bar("looking back") as progress:
        _, values, gains, best = look_back(states, objective, lambda options: own[options.here], progress)
    count = 3 if by_peak or isinstance(problem, Game) else 2
    positions = _list_positions(world, states.positions, count)
    return Consistency(
        values=dict(zip(positions, values.tolist(), strict=True)),
        gains=dict(zip(positions, gains.tolist(), strict=True)),
        actions={positions[at]: world.actions[best[at]] for at in np.flatnonzero(gains)},
        visits=dict(zip(positions, states.reach(own)[0].tolist(), strict=True)),
        coordinates=world.coordinates[:count],
        heading=problem_lines(problem),
    )


def _list_positions(world: World, positions: Array, count: int) -> list[Position]:
    return list(zip(*world.argument_lists(positions)[:count], strict=True))
