"""Playing a policy. Only counts are kept, so memory does not grow with the episodes."""

import math
import random
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from casino_env.common.arrays import Array, drawn
from casino_env.common.seeding import stream
from casino_env.distributions.lottery import distribution_of
from casino_env.problem import Draw, Position, World
from casino_env.walk.rules import MAX_RULE, SAFETY_CAP
from policies.evaluation.outcome import Outcome
from policies.progress import Progress, ignore
from policies.reading.agent_policy import AgentReading
from policies.reading.base import Reading, reset_of
from policies.reading.isolation import evaluation_mode

DEFAULT_EPISODES = 100_000
# A user's code may be slow. By default no episode begins after so many calls or, for a function, seconds.
FUNCTION_CALLS, FUNCTION_SECONDS = 40_000_000, 30.0
AGENT_CALLS = 200_000
FEWEST_EPISODES = 100


@dataclass(frozen=True)
class Request:
    """The arguments of `evaluate` that say how hard to work."""

    episodes: int | None = None
    seed: int | None = 0
    threads: int = 1
    progress: Progress = ignore
    effort: float = 1  # A point of a learning curve gets less.
    gap: float | None = None  # Between the bounds of a value that is not simulated.

    @property
    def wanted(self) -> int:
        return self.episodes or DEFAULT_EPISODES


@dataclass
class Counts:
    exits: Counter[float] = field(default_factory=Counter)
    peaks: Counter[int] = field(default_factory=Counter)

    def add(self, wealth: Array, exits: Array, peak: Array, peaks: Array) -> None:
        for counter, keys, counts in ((self.exits, wealth, exits), (self.peaks, peak, peaks)):
            for key, count in zip(keys[counts > 0].tolist(), counts[counts > 0].tolist(), strict=True):
                counter[key] += count

    def add_exits(self, outcomes: Array, counts: Array) -> None:
        """Count each of these outcomes so many times."""
        for outcome, count in zip(outcomes.tolist(), counts.tolist(), strict=True):
            self.exits[outcome] += count

    def outcome(self, unfinished: float, bets: Array | None = None, tosses: float | None = None) -> Outcome:
        """`bets` holds the sum of the episodes' lengths and the sum of their squares."""
        episodes = self.exits.total()
        law = distribution_of(np.array([*self.exits]), np.array([*self.exits.values()]) / episodes)
        peaks = np.bincount(np.minimum([*self.peaks], MAX_RULE).astype(int), [*self.peaks.values()])
        peak_tail = np.cumsum(peaks[::-1])[::-1] / episodes
        mean = error = None
        if bets is not None:
            mean = float(bets[0] / episodes)
            error = float(np.sqrt(max(bets[1] / episodes - mean**2, 0) / episodes))
        if tosses is None:
            tosses = None
        else:
            tosses = float(tosses / episodes)
        return Outcome(
            law, peak_tail, mean, tosses, float(unfinished / episodes), episodes, error, "simulated"
        )


def play_episode(
    world: World, choose: Callable[[Position], int], draw: Draw, odds: Any, cap: int
) -> tuple[Position, bool]:
    """Return the last position of one episode, and whether it was cut off after `cap` steps."""
    position, is_over = world.first(draw), False
    while not is_over:
        if position[1] == cap:
            return position, True
        position, is_over = world.after(position, choose(position), draw, odds)
    return position, False


def play_in_turn(policy: Reading, request: Request) -> Outcome:
    """Play one episode after another, with one call for each decision."""
    started = time.monotonic()
    calls = FUNCTION_CALLS * request.effort**2
    seconds = FUNCTION_SECONDS
    if isinstance(policy, AgentReading):
        calls = AGENT_CALLS * request.effort
        seconds = math.inf
    world, begin = policy.world, reset_of(policy.source)
    draw = random.Random(int(stream(request.seed, "simulation").integers(2**63))).random
    cap = MAX_RULE if world.is_bounded else SAFETY_CAP
    counts, steps, squares, unfinished = Counts(), 0, 0, 0
    with evaluation_mode(policy.source, gradients=True):
        for played in range(-1, request.wanted):  # The first one only clears what the reading left behind.
            spent = 0.0
            if not request.episodes:
                spent = max((steps + played) / calls, (time.monotonic() - started) / seconds)
            if played >= FEWEST_EPISODES and spent >= 1:
                break
            request.progress(max(played / request.wanted, spent), "")
            if begin:
                begin()
            last, is_cut = play_episode(world, lambda at: drawn(policy.ask(at), draw()), draw, None, cap)
            if played >= 0:
                outcome, length, peak = world.ending(last)
                counts.exits[outcome] += 1
                counts.peaks.update(() if peak is None else (peak,))
                steps = steps + length
                squares = squares + length**2
                unfinished = unfinished + is_cut
    return counts.outcome(unfinished, np.array([steps, squares], dtype=float))


class Envs(Protocol):
    """Envs that restart by themselves, as those of a `Replica` do."""

    count: int

    def reset(self) -> None: ...

    def observe(self) -> Any: ...

    def masks(self) -> Array | None: ...

    def starts(self) -> Array: ...

    def step(self, actions: Array) -> None: ...

    def finished(self) -> tuple[Array, Array, Array]: ...


def play_through_wrappers(policy: AgentReading, request: Request) -> Outcome:
    """Play an agent through copies of its wrappers, one episode after another unless that cannot matter."""
    begin = reset_of(policy.source)

    def act(observations: Any, masks: Array | None, memory: Any, starts: Array) -> tuple[Array, Any]:
        if begin and starts.all():
            begin()
        return policy.act(observations, masks, memory, starts)

    with policy.wrappers_blamed(), evaluation_mode(policy.source, gradients=True):
        if not policy.may_interleave:  # An episode that does not count clears what the reading left behind.
            play_in_envs(act, policy.replica(1), policy.world, Request(1))
        replica = policy.replica(min(256, request.wanted) if policy.may_interleave else 1, request.seed)
        if request.episodes is None and replica.count == 1:
            calls: float = AGENT_CALLS
        else:
            calls = math.inf
        return play_in_envs(act, replica, policy.world, request, calls)


def play_in_envs(
    act: Callable[..., Any], envs: Envs, world: World, request: Request, calls: float = math.inf
) -> Outcome:
    """Return the outcome of the episodes that `request` asks for."""
    counts = Counts()
    bets = np.zeros(2)
    unfinished = 0
    for positions, is_cut in play_episodes(act, envs, request.wanted, request.progress, calls):
        outcomes, lengths, peaks = world.ending(tuple(positions))
        counts.exits.update(outcomes.tolist())
        if peaks is not None:
            counts.peaks.update(peaks.tolist())
        bets += lengths.sum(), lengths @ lengths
        unfinished += int(is_cut.sum())
    return counts.outcome(unfinished, bets)


def play_episodes(
    act: Callable[..., Any], envs: Envs, episodes: int, progress: Progress, calls: float = math.inf
) -> Iterator[tuple[Array, Array]]:
    """Yield the last positions of episodes as they end, and whether each was cut off.

    Each env plays a set number of episodes, however long: the first to finish would be short ones.
    A single env may be given a number of `calls`, after which it begins no further episode.
    """
    owed = (episodes + np.arange(envs.count)) // envs.count
    played = made = 0
    memory = None
    envs.reset()
    while played < episodes:
        if made >= calls and played >= FEWEST_EPISODES and envs.starts().all():
            return
        progress(max(played / episodes, made / calls), "")
        actions, memory = act(envs.observe(), envs.masks(), memory, envs.starts())
        envs.step(actions)
        made += 1
        ended, positions, is_cut = envs.finished()
        if ended.size:
            counted = owed[ended] > 0
            owed[ended[counted]] -= 1
            played += int(counted.sum())
            yield positions[:, counted], is_cut[counted]
