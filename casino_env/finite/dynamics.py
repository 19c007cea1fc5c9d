"""A table of transitions, checked and laid out as flat arrays."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from copy import copy
from fractions import Fraction
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from casino_env.common.arrays import Array, mend_rounding
from casino_env.common.checks import CasinoError, shown

MAX_HORIZON = 100_000
MAX_PAIRS = 2**24  # Of a state and an action.
MAX_REWARD = 1e9
SUM_TOLERANCE = 1e-6  # Tables are often kept in single precision.
LARGEST_DENOMINATOR = 10**6
LARGEST_TOTAL = 2**62  # In units.
RARE = 1e-5  # A smaller probability has too few digits among 13 decimals.
HARMLESS_ROUNDING = 1e-9  # Of a reward.


class Dynamics:
    """States and actions are numbered by their places in `states` and `actions`.

    The transitions of state s and action a are the entries `first[s · len(actions) + a]` up to the next one.
    Rewards are whole `units` of 1 / `per_unit`, so that totals add exactly and 0.1 + 0.2 meets 0.3. Where
    that rounds a reward by a share that matters, `error` is the most by which any was rounded.

    A policy is shown a state as it is named, unless `shown_as` says that it looks like another.
    """

    def __init__(self, table: Any, shown_as: Mapping[Any, Any] | None = None) -> None:
        by_state = {
            state: dict(_items(choices, f"P[{shown(state)}]")) for state, choices in _items(table, "P")
        }
        self.actions = _ordered(action for choices in by_state.values() for action in choices)
        entries = {
            (state, action): _checked(listed, f"state {shown(state)}, action {shown(action)}", by_state)
            for state, choices in by_state.items()
            for action, listed in choices.items()
        }
        self.states = _ordered([*by_state, *(entry[1] for listed in entries.values() for entry in listed)])
        pairs = len(self.states) * len(self.actions)
        if not 0 < pairs <= MAX_PAIRS:
            raise CasinoError(
                f"the table has {pairs:,} pairs of a state and an action; give from 1 to {MAX_PAIRS:,}"
            )
        self.state_number = {state: at for at, state in enumerate(self.states)}
        self.action_number = {action: at for at, action in enumerate(self.actions)}
        numbered = {(self.state_number[s], self.action_number[a]): rows for (s, a), rows in entries.items()}
        counts = np.zeros((len(self.states), len(self.actions)), dtype=np.int64)
        for pair, listed in numbered.items():
            counts[pair] = len(listed)
        self.first = np.append(0, counts.cumsum())
        self.allowed = counts > 0
        probabilities, targets, rewards, ends = zip(
            *(e for pair in sorted(numbered) for e in numbered[pair]), strict=True
        )
        self.probability = np.array(probabilities)
        self.target = np.array([self.state_number[state] for state in targets])
        self.ends = np.array(ends) | ~self.allowed[self.target].any(axis=1)
        self.reward, self.shown = np.array(rewards), tuple((shown_as or {}).get(s, s) for s in self.states)
        self.units, self.per_unit, self.error = _in_units(self.reward, MAX_HORIZON)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 1.3 pickled only the units."""
        older = {"reward": state["units"] / state["per_unit"], "shown": state["states"], "error": 0.0}
        vars(self).update(older | state)

    def for_horizon(self, horizon: int) -> "Dynamics":
        """A short horizon leaves room for finer units, which a huge reward beside small ones may need."""
        if not self.error and self.per_unit * np.abs(self.reward).max() * horizon < LARGEST_TOTAL:
            return self
        finer = copy(self)
        finer.units, finer.per_unit, finer.error = _in_units(self.reward, horizon)
        for name in ("digest", "_listed"):
            vars(finer).pop(name, None)
        return finer

    def only(self, is_kept: Array) -> "Dynamics":
        """Return the table with only the marked actions of each state. All keep their numbers."""
        entries = is_kept.ravel()[self.pair]
        part = object.__new__(Dynamics)
        for name in ("states", "actions", "state_number", "action_number", "shown", "per_unit", "error"):
            setattr(part, name, getattr(self, name))
        for name in ("probability", "target", "ends", "reward", "units"):
            setattr(part, name, getattr(self, name)[entries])
        part.allowed = self.allowed & is_kept
        part.first = np.append(0, np.cumsum(np.diff(self.first) * is_kept.ravel()))
        return part

    def reached_from(self, is_start: Array, is_taken: Array) -> Array:
        """Mark the states to which play can get, if it takes only the marked actions of each state."""
        is_edge = is_taken.ravel()[self.pair] & ~self.ends
        first = np.append(0, is_edge.cumsum())[self.first_of_state].tolist()
        targets = self.target[is_edge].tolist()
        is_reached = is_start.tolist()
        waiting = np.flatnonzero(is_start).tolist()
        while waiting:
            state = waiting.pop()
            for target in targets[first[state] : first[state + 1]]:
                if not is_reached[target]:
                    is_reached[target] = True
                    waiting.append(target)
        return np.array(is_reached)

    @cached_property
    def source(self) -> Array:
        """For each transition, its state."""
        return self.pair // len(self.actions)

    @cached_property
    def first_of_state(self) -> Array:
        """The first transition of each state, and then the number of all."""
        return self.first[:: len(self.actions)].copy()

    @cached_property
    def pair(self) -> Array:
        """For each transition, its state · len(actions) + its action."""
        return np.repeat(np.arange(self.allowed.size), np.diff(self.first))

    @cached_property
    def onward(self) -> Array:
        """For each transition, its next state, or the number of states if it ends play."""
        return np.where(self.ends, len(self.states), self.target)

    @cached_property
    def lookalikes(self) -> dict[Any, list[int]]:
        """The numbers of the states that a policy is shown in each way."""
        found = defaultdict(list)
        for number, label in enumerate(self.shown):
            found[label].append(number)
        return dict(found)

    @cached_property
    def taken(self) -> Array:
        """The action that is taken for each chosen one: itself, or else the first that the state has."""
        return np.where(self.allowed, np.arange(len(self.actions)), self.allowed.argmax(axis=1)[:, None])

    @cached_property
    def digest(self) -> str:
        """It overlooks the rounding of a table that was saved and read again."""
        if self.error:
            rewards = self.reward
        else:
            rewards = self.units / self.per_unit
        rare = np.log(self.probability[self.probability < RARE]).round(11)
        arrays = (self.first, self.probability.round(13), self.target, self.ends, rewards, rare)
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:10]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Dynamics) and self._key() == other._key()

    def _key(self) -> tuple[Any, ...]:
        return self.digest, self.states, self.actions

    def __hash__(self) -> int:
        return hash(self.digest)

    def listed(self, state: int, action: int) -> tuple[int, list[float], list[tuple[int, int, bool]]]:
        """Return a choice's first transition, the probabilities of all, and their next states, units and
        ends.
        """
        if (state, action) not in self._listed:  # Lists are much quicker to read than arrays.
            pair = state * len(self.actions) + self.taken[state, action]
            entries = slice(self.first[pair], self.first[pair + 1])
            columns = (column[entries].tolist() for column in (self.target, self.units, self.ends))
            self._listed[state, action] = (
                int(entries.start),
                self.probability[entries].tolist(),
                [*zip(*columns, strict=True)],
            )
        return self._listed[state, action]

    @cached_property
    def _listed(self) -> dict[tuple[int, int], Any]:
        return {}

    def rows(self) -> list[tuple[int, int, float, int, float, bool]]:
        """Return each transition's state, action, probability, next state, reward, and whether it ends
        play.
        """
        columns = *np.divmod(self.pair, len(self.actions)), self.probability, self.target
        return list(zip(*(c.tolist() for c in (*columns, self.reward, self.ends)), strict=True))


def _items(table: Any, name: str) -> Iterable[tuple[Hashable, Any]]:
    if isinstance(table, Mapping):
        return ((_plain(key), value) for key, value in table.items())
    if isinstance(table, (list, tuple)):
        return enumerate(table)
    raise CasinoError(
        f"{name} is {shown(table)}; P[state][action] must list (probability, next state, reward, terminated)"
    )


def _plain(label: Any) -> Any:
    if isinstance(label, np.generic):
        return label.item()
    return label


def _ordered(labels: Iterable[Any]) -> tuple[Any, ...]:
    """Numbers rise, and other labels stay in the order in which they first came."""
    distinct = dict.fromkeys(labels)
    return tuple(sorted(distinct) if all(isinstance(label, Real) for label in distinct) else distinct)


def _checked(listed: Any, where: str, known: Mapping[Any, Any]) -> list[tuple[float, Any, float, bool]]:
    try:
        entries = [
            (mend_rounding(float(p)), _plain(following), float(reward), bool(ends))
            for p, following, reward, ends in listed
        ]
        missing = [
            following for p, following, _, ends in entries if following not in known and p and not ends
        ]
    except (TypeError, ValueError):
        raise CasinoError(
            f"{where} has {shown(listed)}; give a list of (probability, next state, reward, terminated)"
        ) from None
    if missing:
        raise CasinoError(
            f"{where} leads to the state {shown(missing[0])}, which does not exist; "
            "list that state, or mark the transition as terminated"
        )
    for p, _, reward, _ in entries:
        if not 0 <= p <= 1:
            raise CasinoError(f"{where} has the probability {p:g}; use one from 0 to 1")
        if reward < -MAX_REWARD:
            raise CasinoError(
                f"{where} has the reward {reward:g}; to forbid an action, leave it out of that state. "
                f"Otherwise use a number within ±{MAX_REWARD:.0e}"
            )
        if not abs(reward) <= MAX_REWARD:
            raise CasinoError(f"{where} has the reward {reward:g}; use a number within ±{MAX_REWARD:.0e}")
    total = math.fsum(entry[0] for entry in entries)
    if abs(total - 1) > SUM_TOLERANCE:
        raise CasinoError(f"the probabilities of {where} sum to {total:.9g}; make them sum to 1")
    return [(p / total, *rest) for p, *rest in entries if p]  # type: ignore[misc]


def _in_units(rewards: Array, horizon: int) -> tuple[Array, int, float]:
    """Rewards that share no unit of a workable size are rounded."""
    distinct, places = np.unique(rewards, return_inverse=True)
    finest = int(LARGEST_TOTAL / horizon / max(np.abs(distinct).max(), 1e-200))
    per_unit = 1
    for reward in distinct.tolist():
        simple = Fraction(reward).limit_denominator(LARGEST_DENOMINATOR)
        is_simple = math.isclose(simple, reward, rel_tol=1e-13)
        per_unit = math.lcm(per_unit, (simple if is_simple else Fraction(repr(reward))).denominator)
        if per_unit > finest:
            per_unit = 10 ** (len(str(finest)) - 1)
            break
    units = np.round(distinct * per_unit)
    errors = np.abs(units / per_unit - distinct)
    # What is left of a sum such as 0.1 + 0.2 − 0.3 is no reward.
    matters = errors > HARMLESS_ROUNDING * np.maximum(np.abs(distinct), 1e-6 * min(np.abs(distinct).max(), 1))
    return units.astype(np.int64)[places], per_unit, float(errors.max() * matters.any())
