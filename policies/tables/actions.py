"""A policy for a finite game, as a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from casino_env import CasinoError, Game
from casino_env.common.arrays import Array, draw_from_rows, first_true
from casino_env.common.checks import shown
from casino_env.finite.game import nodes_of
from casino_env.finite.nodes import Nodes
from casino_env.finite.world import Finite
from casino_env.problem import world_of
from casino_env.risk import positions_shown
from policies.tables.base import OwnPolicy, State, described

ANY = ...


class Lookup(dict[tuple[Any, Any, Any], Any]):
    """A policy function's answers by the three parts of a position. It has no memory.

    A part that is `ANY` in its keys is not read. A game's state is given by its number.
    """

    follows_the_env = False  # Whether a state that lacks the action takes its first one, as in Game-v0.
    defaulted: tuple[int, ...] = ()  # The states whose answer is only a default.

    @classmethod
    def always(cls, answer: Any) -> "Lookup":
        return cls({(ANY, ANY, ANY): answer})

    @property
    def reads(self) -> list[bool]:
        return [part is not ANY for part in next(iter(self), (ANY, ANY, ANY))]

    def __call__(self, *position: Any) -> Any:
        key: Any = (part if is_read else ANY for part, is_read in zip(position, self.reads, strict=True))
        return self.get(tuple(key))


class GameTable(OwnPolicy):
    """The probability of each action, by state, time and total so far. `solve` and `tabulate` make one.

    Call it as `policy(state, time, total)` for those probabilities, in the order of `game.actions`.

    Args:
        game: The game.
        probabilities: A row for each node of the game, in the library's own order.
        seed: Seeds the policy's random choices.

    Example:
        >>> policy = solve("slot-machine").policy
        >>> policy(10, 0, 0).shape
        (4,)
    """

    _own_nodes: Nodes | None = None  # Only those that it reaches, in place of all the game's.
    _known: Array | None = None  # The nodes at which it has a choice, unless it has one at all of them.

    def __init__(self, game: Game, probabilities: Array, seed: int | None = None) -> None:
        super().__init__(seed)
        self.game, self.probabilities = game, probabilities

    @property
    def _nodes(self) -> Nodes:
        return self._own_nodes or nodes_of(self.game)

    def __call__(self, state: Any, time: int, total: float) -> Array:
        dynamics = self.game.dynamics
        if state not in dynamics.state_number:
            raise CasinoError(f"{self.game.name} has no state {shown(state)}; use one of game.states")
        *others, own = dynamics.lookalikes.get(state) or [dynamics.state_number[state]]
        # Of the states that look alike, play starts in one, and later gets to the others.
        number = next((other for other in others if (self.game.start[other] > 0) == (time == 0)), own)
        return self._sure_probabilities(np.array([[number], [time], [total]]))[0]

    def act(self, observation: Any, info: Mapping[str, Any]) -> Any:
        """Choose an action in an env.

        Args:
            observation: The state's number, or an array of them from a vector env.
            info: The info of `Game-v0`, or any dict with the `time` and the `total` so far.

        Returns:
            The number of an action, or an array of them.

        Raises:
            CasinoError: If a single env is in a position that the game does not have.
        """
        positions = np.reshape(np.broadcast_arrays(observation, info["time"], info["total"]), (3, -1))
        if np.ndim(observation):  # A vector env also asks where its episodes have just ended.
            return draw_from_rows(np.nan_to_num(self._probabilities_at(positions), nan=1), self._rng)
        return int(draw_from_rows(self._sure_probabilities(positions), self._rng)[0])

    def predict(
        self,
        observation: Any,
        state: State | None = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, State]:
        """Choose actions, in the way of stable-baselines3's `predict`.

        Behind a risk reward, it reads the time and the total from the observation. Given only the state's
        number, it keeps them in `state`, and infers each reward from the next state.

        Args:
            observation: One observation of `Game-v0` or of a risk reward around it, or a batch of them.
            state: The state that the last call returned.
            episode_start: For each observation, whether a new episode begins.
            deterministic: It is ignored, since the random choices are part of the strategy.

        Returns:
            The actions, and the state for the next call.

        Raises:
            CasinoError: If the observations do not show all that the policy reads.
        """
        batch = np.asarray(observation)
        count = len(self.game.states)
        if batch.dtype.kind == "f" and batch.shape[-1:] == (count + 3,):
            shape = batch.shape[:-1]
            positions = positions_shown(batch.reshape(-1, count + 3))
        else:
            shape, positions = batch.shape, np.zeros((3, batch.size))
            positions[0] = batch.ravel()
            is_fresh = state is None or (False if episode_start is None else episode_start)
            for at in np.flatnonzero(~np.broadcast_to(np.asarray(is_fresh, dtype=bool), batch.size)):
                positions[:, at] = self._inferred([part[at] for part in state or ()], int(positions[0, at]))
        actions = draw_from_rows(self._sure_probabilities(positions), self._rng)
        return actions.reshape(shape), (*positions, actions)

    def _inferred(self, last: Sequence[float], following: int) -> tuple[int, float, float]:
        """Return the position after the `last` position and action, if that led to the state `following`."""
        state, time, total, action = last
        dynamics = self.game.dynamics
        outcomes = dynamics.listed(int(state), int(action))[2]
        scale = self.game.discount**time / dynamics.per_unit
        totals = {total + units * scale for to, units, ends in outcomes if to == following and not ends}
        if len(totals) != 1:
            raise CasinoError(
                "the states do not show this game's rewards; use policy.act(observation, info), or put "
                "RiskReward around the env. Pass episode_start when an episode begins"
            )
        return following, time + 1, totals.pop()

    def _probabilities_at(self, positions: Array) -> Array:
        """A row is nan where the table has no choice."""
        nodes = self._nodes.find(positions)
        if self._known is None:
            is_known = nodes >= 0
        else:
            is_known = (nodes >= 0) & self._known[nodes]
        return np.where(is_known[:, None], self.probabilities[nodes], np.nan)

    def _actions_taken(self) -> Array:
        """Mark the actions that it ever takes in each state."""
        nodes = self._nodes
        at, actions = np.nonzero(self.probabilities * (nodes.reach(self.probabilities)[0] > 0)[:, None])
        is_taken = np.zeros(self.game.dynamics.allowed.shape, dtype=bool)
        is_taken[nodes.state[at], actions] = True
        return is_taken

    def _played_part(self) -> Finite:
        """Return the game without the states and the actions that this policy stays away from."""
        return self.game._world.played_with(self._actions_taken())

    def _sure_probabilities(self, positions: Array) -> Array:
        probabilities = self._probabilities_at(positions)
        at = first_true(np.isnan(probabilities[:, 0]))
        if at is not None:
            raise CasinoError(
                f"this table has no choice at {world_of(self.game).named(positions[:, at])}; "
                "play it in the game for which it was made"
            )
        return probabilities

    def to_columns(self) -> dict[str, list[Any]]:
        """Convert the table to plain data.

        Returns:
            The lists state, time, total, action and probability, for the choices that play can reach.
        """
        nodes = self._nodes
        at, actions = np.nonzero(self.probabilities * (nodes.reach(self.probabilities)[0] > 0)[:, None])
        return {
            "state": [self.game.states[state] for state in nodes.state[at]],
            "time": nodes.time[at].tolist(),
            "total": nodes.total[at].tolist(),
            "action": [self.game.actions[action] for action in actions],
            "probability": self.probabilities[at, actions].tolist(),
        }

    def __str__(self) -> str:
        return "\n".join([repr(self), *described(world_of(self.game), self._sure_probabilities)])

    def __repr__(self) -> str:
        return f"GameTable({len(self.probabilities):,} nodes of {self.game.name})"
