"""Newton's method on a face of the reachable set, for the digits that a linear program cannot give."""

from itertools import compress

import numpy as np

from casino_env.common.arrays import Array
from policies.solvers.search.relaxation import Mixture, Relaxation

SHARES = 0.25 ** np.arange(10)
RARE_SHARE = 1e-6


def climb(relaxation: Relaxation, mixture: Mixture, rounds: int, enough: float) -> Mixture:
    """A local search: mix in the best reply to the present slopes, until that promises less than `enough`."""
    terms = relaxation.terms
    for _ in range(rounds):
        mixture = polish(relaxation, mixture, 3, concave_only=True)
        tails = terms.tails(mixture.masses)
        slopes = terms.slopes(np.maximum(tails, RARE_SHARE * relaxation.ceiling))
        policy = relaxation.best_payoff(terms.payoff(slopes), ())[1]
        if policy is None or slopes @ (terms.tails(policy.masses) - tails) < enough:
            break
        trials = mixture.masses + SHARES[:, None] * (policy.masses - mixture.masses)
        best = int(np.argmax(terms.objective.value(trials)))
        kept = mixture.weights > 0
        weights = np.append((1 - SHARES[best]) * mixture.weights[kept], SHARES[best])
        mixture = Mixture(trials[best], weights, (*compress(mixture.policies, kept), policy))
    return mixture


def polish(relaxation: Relaxation, mixture: Mixture, steps: int = 40, concave_only: bool = False) -> Mixture:
    """Return the mixture with better weights on the same pieces."""
    terms = relaxation.terms
    pieces, weights, kept = relaxation.face(mixture)
    tails = terms.tails(pieces)
    active = np.ones(len(weights), dtype=bool)
    best = terms.value(weights @ pieces)
    for _ in range(steps):
        step = np.zeros(len(weights))
        step[active] = _newton_step(relaxation, weights @ tails, tails[active], kept[:, active], concave_only)
        stuck = (weights <= 0) & (step < 0)
        if stuck.any():
            active &= ~stuck
            continue
        room = np.divide(weights, -step, out=np.full(len(step), np.inf), where=step < 0)
        for length in min(room.min(), 1.0) * 0.5 ** np.arange(8):
            trial = np.where(room <= length, 0, weights + length * step)
            value = terms.value(trial @ pieces)
            if value >= best - 1e-15:
                break
        else:
            break
        weights, best = trial, value
        if np.abs(step).max() < 1e-12:
            break
    return Mixture(weights @ pieces, weights, mixture.policies)


def _newton_step(
    relaxation: Relaxation, point: Array, tails: Array, kept: Array, concave_only: bool
) -> Array:
    """Solves [[H, Kᵀ], [K, 0]] (step, μ) = (−g, 0) for a step of shape (pieces,).

    `point` has shape (terms,), `tails` (pieces, terms) and `kept`, which is K, (constraints, pieces).
    """
    terms = relaxation.terms
    moving = (point > 1e-150) & (point < 1 - 1e-12)
    nudge = 1e-5 * np.where(moving, np.minimum(point, 1 - point), 1)
    curvature = (terms.slopes(point + nudge) - terms.slopes(point - nudge))[moving] / (2 * nudge[moving])
    if concave_only:
        curvature = np.minimum(curvature, 0)
    tails, count = tails[:, moving], len(tails)
    hessian = (tails * curvature) @ tails.T
    hessian[np.diag_indices(count)] -= 1e-13 * np.abs(hessian.diagonal()) + 1e-13
    system = np.block([[hessian, kept.T], [kept, np.zeros((len(kept), len(kept)))]])
    gradient = tails @ terms.slopes(point)[moving]
    try:
        step = np.linalg.solve(system, np.append(-gradient, np.zeros(len(kept))))[:count]
    except np.linalg.LinAlgError:
        return np.zeros(count)
    if np.abs(kept @ step).max() < 1e-12:
        return step
    return np.zeros(count)
