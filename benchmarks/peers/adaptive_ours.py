"""Timing odesweep's adaptive solver with its set-up, and SciPy's on a Python function, for scale."""

from functools import partial

import numpy as np
from measurement import Measurement, measure
from plain_problems import DIMENSIONS, RIGHT_SIDES, STARTS
from scipy.integrate import solve_ivp
from work import ADAPTIVE_Q, ADAPTIVE_THETAS, ATOL, ENDS, OURS, RTOL, AdaptiveRow

from filters import IOUP, IWP, problems, solve


def time_row(solver: str, row: AdaptiveRow) -> Measurement:
    problem = problems.get(row.problem)
    starts = row.starts(STARTS[DIMENSIONS[row.problem]])
    initial = dict(zip(problem.components, starts.T, strict=True)) if row.members else None

    def ours() -> tuple[np.ndarray, np.ndarray]:
        prior = IOUP(ADAPTIVE_Q, ADAPTIVE_THETAS) if row.batched else IWP(ADAPTIVE_Q)
        posterior = solve(
            problem, prior, rtol=RTOL, atol=ATOL, method="ek1", times=[ENDS[row.problem]], initial=initial
        )
        return posterior.mean, posterior.std

    return measure(ours if solver == OURS else lambda: (end_by_scipy(row, solver, RTOL, ATOL), 0))


def end_by_scipy(row: AdaptiveRow, method: str, rtol: float, atol: float) -> np.ndarray:
    """(member, 1, component)."""
    d, span = DIMENSIONS[row.problem], (0, ENDS[row.problem])
    solve_from = partial(solve_ivp, lambda t, x: RIGHT_SIDES[d](x), span, method=method, rtol=rtol, atol=atol)
    return np.array([solve_from(x0).y[None, :, -1] for x0 in row.starts(STARTS[d])])
