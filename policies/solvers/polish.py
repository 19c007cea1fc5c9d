"""Newton's method on a face of the reachable laws: the last digits that a linear program cannot give."""

import numpy as np

from casino_env.common.arrays import Array
from policies.solvers.relaxation import Mixture, Relaxation


def polish(relaxation: Relaxation, mixture: Mixture) -> Mixture:
    """The mixture with better weights on the same pieces."""
    terms = relaxation.terms
    pieces, weights, kept = relaxation.face(mixture)
    tails = terms.tails(pieces)
    active = np.ones(len(weights), dtype=bool)
    best = terms.value(weights @ pieces)
    for _ in range(40):
        step = np.zeros(len(weights))
        step[active] = _newton_step(relaxation, weights @ tails, tails[active], kept[:, active])
        if (stuck := (weights <= 0) & (step < 0)).any():
            active &= ~stuck
            continue
        room = np.divide(weights, -step, out=np.full(len(step), np.inf), where=step < 0)
        for length in min(room.min(), 1.0) * 0.5 ** np.arange(8):
            trial = np.where(room <= length, 0, weights + length * step)
            if (value := terms.value(trial @ pieces)) >= best - 1e-15:
                break
        else:
            break
        weights, best = trial, value
        if np.abs(step).max() < 1e-12:
            break
    return Mixture(weights @ pieces, weights, mixture.plans)


def _newton_step(relaxation: Relaxation, point: Array, tails: Array, kept: Array) -> Array:
    """Solves [[H, Kᵀ], [K, 0]] (step, μ) = (−g, 0) for a step of shape (pieces,).

    `point` has shape (terms,), `tails` (pieces, terms) and `kept`, which is K, (constraints, pieces).
    """
    terms = relaxation.terms
    moving = (point > 1e-150) & (point < 1 - 1e-12)
    nudge = 1e-5 * np.where(moving, np.minimum(point, 1 - point), 1)
    curvature = (terms.slopes(point + nudge) - terms.slopes(point - nudge))[moving] / (2 * nudge[moving])
    tails, count = tails[:, moving], len(tails)
    hessian = (tails * curvature) @ tails.T
    hessian[np.diag_indices(count)] -= 1e-13 * np.abs(hessian.diagonal()) + 1e-13
    system = np.block([[hessian, kept.T], [kept, np.zeros((len(kept), len(kept)))]])
    gradient = tails @ terms.slopes(point)[moving]
    try:
        step = np.linalg.solve(system, np.append(-gradient, np.zeros(len(kept))))[:count]
    except np.linalg.LinAlgError:
        return np.zeros(count)
    return step if np.abs(kept @ step).max() < 1e-12 else np.zeros(count)
