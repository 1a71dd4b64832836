"""The Gaussian that a filter starts from."""

from dataclasses import dataclass

import numpy as np

from filters._input.checks import NotApplicable
from filters._problem.problem import Problem

_FEW_COMPONENTS = 12  # among more, small ones are the tail of a profile in space


@dataclass(frozen=True, eq=False)
class Start:
    mean: np.ndarray  # (derivative, component)
    std: np.ndarray
    note: str | None  # says which derivatives do not exist


def find_start(problem: Problem, q: int, init: str) -> Start:
    """A derivative that is not asked for, or that does not exist, is zero with variance 1."""
    (t0, t1), order = problem.t_span, problem.order
    known = q if init == "taylor" else order
    mean, std = np.zeros((2, q + 1, problem.dimension))
    mean[: known + 1] = problem._field.derivatives(t0, problem._start, known, t1 - t0)
    missing, note = np.logical_or.accumulate(~np.isfinite(mean)), None
    if missing.any():
        derivative, component = np.argwhere(missing)[0]
        name = problem.components[component] + "'" * derivative
        note = f"{name} has no finite value at the start, t = {t0:g}."
        if derivative == order:
            raise NotApplicable(note)
        note += (
            " The derivatives that exist are used, and the rest start as under init='zero', "
            "which can lower the order of convergence."
        )
    mean[missing] = 0
    std[:order] = problem.x0_std.reshape(order, -1)
    std[order:] = missing[order:] | (init == "zero")
    return Start(mean, std, note)


def start_note(problem: Problem, q: int) -> str | None:
    """What `init="taylor"` lacks up to this q. An error is left to the solves, which meet it too."""
    try:
        return find_start(problem, max(problem.order, q), "taylor").note
    except Exception:
        return None


def neglected_components(problem: Problem, atol_ratios: np.ndarray) -> np.ndarray:
    """Those that start and stay for a while so far below atol / rtol that rtol does not bound their error."""
    size = np.abs(problem._start[0])
    small = (size > 0) & (100 * size < atol_ratios)
    if not small.any() or problem.dimension > _FEW_COMPONENTS:
        return np.zeros_like(small)
    try:
        slope = find_start(problem, problem.order, "zero").mean[1]
    except Exception:  # left to the solves, which meet it too
        return small
    return small & (np.abs(slope) * (problem.t_span[1] - problem.t_span[0]) < atol_ratios)
