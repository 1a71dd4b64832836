"""Notices a growing mode that long steps have damped.

A method for stiff problems damps every mode that is much faster than its step, and so it should if the mode decays. But
a state of rest may turn unstable after the last trace of an oscillation has sunk below the tolerance. No error estimate
then sees it come back. Only the Jacobian's eigenvalues show it.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from filters._kernels.layout import UNRESOLVED
from filters._solver.setup.plan import Plan

SAMPLES = 16  # of the Jacobian, evenly over the span. No step passes two. As many more are from switches.
# When each sample's turn comes to be looked at. Any first few are evenly spread, and the switches come two at a time.
_TURNS = np.r_[15, 7, 11, 3, 13, 5, 9, 1, 14, 6, 10, 2, 12, 4, 8, 0, np.arange(SAMPLES) // 2]
_STEPS_PER_LOOK = 8  # for each entry of the state, which keeps the eigenvalues to a small share of the solve's time
_LARGEST_STATE = 200  # beyond this, a single look takes a good part of it
_ROUNDING = 1e-9  # of the largest eigenvalue: a real part below this may be an error of computing it
_HARMFUL = math.log(1e4)  # growth that takes a deviation from the tolerance to a visible size


@functools.lru_cache(maxsize=16)
def sample_times(t_span: tuple[float, float]) -> np.ndarray:
    """With infinity last."""
    t0, t1 = t_span
    return np.append(t1 - (t1 - t0) / SAMPLES * np.arange(SAMPLES - 1, -1, -1), np.inf)


def damped_modes(
    plan: Plan, jacobian: np.ndarray, samples: np.ndarray, n_steps: np.ndarray
) -> Iterator[tuple[int, tuple[int, float]]]:
    """The lanes that have such a mode, each with a component of it and about when it began to grow.

    `samples` are a pack's, as in `layout.Record`. `n_steps` is 0 for a lane that has not finished.
    """
    size = plan.problem.dimension * plan.problem.order
    is_looked_at = _TURNS[:, None] * (_STEPS_PER_LOOK * size) < n_steps
    which, lanes = (samples[:, 2, : len(n_steps)] * is_looked_at).nonzero()
    if size > _LARGEST_STATE or not len(lanes):
        return
    some = samples[which, :, lanes]
    if (rates := _growth_rates(np.linalg.eigvals(_matrices(plan, jacobian, some)), some[:, 0])).any():
        for lane in set(lanes[rates.any(axis=1)].tolist()):
            if found := _damped_mode(plan, jacobian, samples[samples[:, 0, lane] > 0, :, lane]):
                yield lane, found


def _damped_mode(plan: Plan, jacobian: np.ndarray, samples: np.ndarray) -> tuple[int, float] | None:
    samples = samples[np.unique(samples[:, 1], return_index=True)[1]]
    (h, t), (eigenvalues, vectors) = samples.T[:2], np.linalg.eig(_matrices(plan, jacobian, samples))
    rates, gaps = _growth_rates(eigenvalues, h), np.diff(t, prepend=plan.problem.t_span[0]) / 2.0**plan.units.time
    fastest = rates.max(axis=1)
    if np.maximum(fastest * h, np.minimum(fastest, np.r_[0, fastest[:-1]]) * gaps).sum() < _HARMFUL:
        return None
    sample = int(np.flatnonzero(fastest)[0])
    mode = rates[sample].argmax()
    # How much each entry of the state takes part in the mode, which does not depend on their units.
    parts = np.abs(vectors[sample, :, mode] * np.linalg.pinv(vectors[sample])[mode])
    return int(parts.argmax()) % plan.problem.dimension, float(t[sample])


def _matrices(plan: Plan, jacobian: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The Jacobians of the ODE as one of first order."""
    d, order, slopes = plan.problem.dimension, plan.problem.order, samples[:, 3:]
    matrices = np.zeros((len(samples), order * d, order * d))
    if order > 1:
        matrices[:] = np.eye(order * d, k=d)
    matrices[:, -d:][:, jacobian[:, 1], jacobian[:, 2]] = np.where(np.isfinite(slopes), slopes, 0)
    return matrices


def _growth_rates(eigenvalues: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Over (sample, mode); 0 for one that decays, or that the step follows."""
    sizes = np.abs(eigenvalues)
    grows = eigenvalues.real > _ROUNDING * sizes.max(axis=1, keepdims=True)
    return np.where(grows & (sizes * h[:, None] > UNRESOLVED), eigenvalues.real, 0)
