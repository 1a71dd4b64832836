"""Notices a growing mode that long steps have damped.

A method for stiff problems damps every mode that is much faster than its step, and so it should if the mode decays. But
a state of rest may turn unstable after the last trace of an oscillation has sunk below the tolerance. No error estimate
then sees it come back. Only the Jacobian's eigenvalues show it.
"""

import math

import numpy as np

from filters._solver.setup.plan import Plan

SAMPLES = 16  # of the Jacobian, evenly over the span. No step passes two. As many more are from switches.
_FIRST_LOOKED_AT = [15, 7, 11, 3, 13, 5, 9, 1, 14, 6, 10, 2, 12, 4, 8, 0]  # any first few are evenly spread
_STEPS_PER_LOOK = 8  # for each entry of the state, which keeps the eigenvalues to a few percent of the solve's time
_LARGEST_STATE = 200  # beyond this, a single look takes a good part of it
_UNRESOLVED = 2.0  # h·|λ|. Error control keeps it below this for a mode that is present in the solution.
_ROUNDING = 1e-9  # of the largest eigenvalue: a real part below this may be an error of computing it
_HARMFUL = math.log(1e4)  # growth that takes a deviation from the tolerance to a visible size


def sample_times(plan: Plan) -> np.ndarray:
    """With infinity last."""
    t0, t1 = plan.problem.t_span
    times = t1 - (t1 - t0) / SAMPLES * np.arange(SAMPLES - 1, -2, -1)
    times[-1] = np.inf
    return times


def damped_mode(plan: Plan, jacobian: np.ndarray, samples: np.ndarray, n_steps: int) -> tuple[int, float] | None:
    """A component of such a mode, and about when it began to grow. `samples` are one cell's, as in `layout.Record`."""
    d, order, t0 = plan.problem.dimension, plan.problem.order, plan.problem.t_span[0]
    h, t, slopes = samples[:, 0], samples[:, 1], samples[:, 2:]
    is_long = h * np.abs(slopes).sum(axis=1) > _UNRESOLVED if order == 1 else h > 0
    looks = 1 + n_steps // (_STEPS_PER_LOOK * order * d)
    first = np.r_[_FIRST_LOOKED_AT[:looks], SAMPLES : SAMPLES + min(2 * looks, SAMPLES)]
    if d * order > _LARGEST_STATE or not (first := first[is_long[first]]).size:
        return None
    matrices = np.zeros((len(h), order * d, order * d))
    matrices[:, np.arange((order - 1) * d), np.arange(d, order * d)] = 1
    matrices[:, (order - 1) * d + jacobian[:, 1], jacobian[:, 2]] = np.nan_to_num(slopes, posinf=0, neginf=0)
    if not _growth_rates(np.linalg.eigvals(matrices[first]), h[first]).any():
        return None

    ordered = np.flatnonzero(h > 0)[np.unique(t[h > 0], return_index=True)[1]]
    eigenvalues, vectors = np.linalg.eig(matrices[ordered])
    rates, gaps = _growth_rates(eigenvalues, h[ordered]), np.diff(t[ordered], prepend=t0) / 2.0**plan.units.time
    fastest = rates.max(axis=1)
    if np.maximum(fastest * h[ordered], np.minimum(fastest, np.r_[0, fastest[:-1]]) * gaps).sum() < _HARMFUL:
        return None
    sample = int(np.flatnonzero(fastest)[0])
    mode = rates[sample].argmax()
    # How much each entry of the state takes part in the mode, which does not depend on their units.
    parts = np.abs(vectors[sample, :, mode] * np.linalg.pinv(vectors[sample])[mode])
    return int(parts.argmax()) % d, float(t[ordered[sample]])


def _growth_rates(eigenvalues: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Over (sample, mode); 0 for one that decays, or that the step follows."""
    sizes = np.abs(eigenvalues)
    grows = eigenvalues.real > _ROUNDING * sizes.max(axis=1, keepdims=True)
    return np.where(grows & (sizes * h[:, None] > _UNRESOLVED), eigenvalues.real, 0)
