"""The exact outcome of an Azéma–Yor rule with no deadline, in time linear in its table."""

import math
from dataclasses import dataclass, replace

import numpy as np

from casino_env import CasinoError, Distribution, HouseRules
from casino_env.common.arrays import Array
from casino_env.problem import TooManyStates
from policies.embeddings import walk
from policies.embeddings.azema_yor import AzemaYor
from policies.embeddings.floors import Floors, last_peak, sums_before
from policies.embeddings.target import MAX_SPAN
from policies.evaluation.outcome import Outcome


@dataclass(frozen=True)
class Stages:
    """What happens under each peak, given that it is reached. Per row of `floors`, but for `climb`."""

    floors: Floors
    exits: Array
    bets: Array
    tosses: Array
    climb: Array  # Per peak: the probability of setting the next one.
    rounds: Array  # The expected number of floors drawn under the row's peak.


def stages(floors: Floors, p: float, redraw: bool, max_loss: int | None = None) -> Stages:
    """Gambler's ruin between each floor and the next peak, with one entry for each row of `floors`."""
    tossed = floors.coin < 1
    if max_loss:
        tossed &= floors.level > -max_loss
        depth = np.minimum(floors.depth, floors.peak + max_loss)
        floors = Floors(floors.peak, np.maximum(floors.level, -max_loss), depth, floors.chance)
    depth, chance = floors.depth, floors.chance
    hit = _hit(depth, p, redraw)
    if redraw:
        climb = floors.per_peak(chance * (depth > 0) * p)
        bets = (depth > 0) * (1 + (1 - p) * walk.duration(np.maximum(depth - 1, 0), p))
    else:
        climb = floors.per_peak(chance * (1 - hit))
        bets = walk.duration(depth, p)
    decided = climb + floors.per_peak(chance * hit)
    rounds = 1 / decided[floors.peak - floors.peak[0]]
    tosses = tossed * (chance + floors.below) * hit
    return Stages(
        floors, chance * hit * rounds, chance * bets * rounds, tosses * rounds, climb / decided, rounds
    )


def drawdown_outcome(rule: AzemaYor, rules: HouseRules) -> Outcome:
    if rule.mirror:
        rules = HouseRules(None, rules.max_loss, rules.max_win, 1 - rules.win_probability)
    target, p = rule.target, rules.win_probability
    if abs(p - target.p) > 1e-15 and not rules.is_bounded and (target.spare or not target.law.is_finite):
        raise TooManyStates(
            "an endless rule for another win probability has no finite table; set table limits"
        )
    last = rules.max_win - 1 if rules.max_win else _last_followed(rule)
    stage = stages(
        rule.floors(last, -rules.max_loss - 1 if rules.max_loss else target.window[0]),
        p,
        rule.redraw,
        rules.max_loss,
    )
    floors = stage.floors
    peak_tail = np.append(1.0, np.cumprod(stage.climb, dtype=np.longdouble).astype(float))
    reached = peak_tail[floors.peak]
    law = _exit_law(rule, rules, floors.level, reached * stage.exits, float(peak_tail[-1]))
    bets = float(reached @ stage.bets) if law.is_finite else law.second_moment
    if rule.mirror:
        deepest = rules.max_loss or -target.window[0]
        law = law.mirror()
        peak_tail = _trough_tail(stage, p, rule.redraw, deepest)
    return Outcome(law, peak_tail, bets, float(reached @ stage.tosses))


def _hit(depth: Array, p: float, redraw: bool) -> Array:
    """The probability of coming down to a floor while it stands."""
    if not redraw:
        return walk.fall(depth, p)
    return np.where(depth > 0, (1 - p) * walk.fall(np.maximum(depth - 1, 0), p), 1.0)


def _last_followed(rule: AzemaYor) -> int:
    """A peak by which the floor has entered the gain tail, if there is one."""
    target = rule.target
    if (last := last_peak(target)) is not None:
        return last
    ends = np.array([target.high, target.window[1] if target.law.gain_tail else target.high])
    needed, wanted = ends + target.headroom(ends)
    if needed > MAX_SPAN:
        raise CasinoError(
            f"the floor reaches this distribution's tail only at peak {needed:.3g}; the limit is {MAX_SPAN:,}"
        )
    return math.ceil(max(needed, min(wanted, 2**18), target.window[1]))


def _exit_law(rule: AzemaYor, rules: HouseRules, level: Array, masses: Array, beyond: float) -> Distribution:
    """The exits under the peaks that were followed, and the mass `beyond` that climbed higher."""
    law = rule.target.law
    gain_tail = loss_tail = None
    if law.loss_tail and not rules.max_loss and masses[0] > 0:
        loss_tail = replace(law.loss_tail, start=-int(level[0]), mass=float(masses[0]))
        masses[0] = 0
    final = rules.max_win or int(level[-1])
    if law.gain_tail and not rules.max_win and (gain_tail := law.gain_tail.starting_at(final + 1)):
        # The higher peaks end at the last floor or in the tail above it, and their mean is the next peak.
        mean_above = float(gain_tail.overshoot(np.array(float(final))))
        gain_tail = replace(gain_tail, mass=beyond * (_last_followed(rule) + 1 - final) / mean_above)
        beyond = max(beyond - gain_tail.mass, 0)
    level = np.append(level, final)
    masses = np.append(masses, beyond)
    starts = np.flatnonzero(np.append(True, level[1:] != level[:-1]))
    return Distribution.from_arrays(
        level[starts], np.add.reduceat(masses, starts), gain_tail=gain_tail, loss_tail=loss_tail
    )


def _trough_tail(stage: Stages, p: float, redraw: bool, deepest: int) -> Array:
    """P(lowest wealth ≤ −m) for m = 0 … `deepest`.

    She walks freely until the first peak that has a floor above −m, and is safe after that peak.
    """
    floors, m = stage.floors, np.arange(1, deepest + 1)
    row = np.searchsorted(floors.level, -m, "right")
    peak = np.append(floors.peak, floors.peak[-1] + 1)[row]
    there = np.append(floors.below, 0)[row] * _hit((peak + m).astype(float), p, redraw)
    if redraw:
        # Each round ends by hitting −m, by a higher floor or by a new peak.
        others = (1 - sums_before(floors.peak, stage.exits)) / stage.rounds
        there = there / (there + np.append(others, 1)[row])
    toward = min(p, 1 - p)  # The form of the ruin probability that cannot overflow.
    ruin = walk.scale(peak, 1 - toward) / walk.scale(peak + m, 1 - toward)
    before = ruin * (min((1 - p) / p, 1.0) ** m)
    return np.append(1.0, before + (1 - before) * there)
