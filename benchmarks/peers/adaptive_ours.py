"""Timing odesweep's adaptive solver with its set-up, and SciPy's on a Python function, for scale."""

import numpy as np
from measurement import Measurement, measure
from plain_problems import DIMENSIONS, RIGHT_SIDES, STARTS
from scipy.integrate import solve_ivp
from work import ADAPTIVE_Q, ADAPTIVE_THETAS, ATOL, ENDS, OURS, RTOL, AdaptiveRow

from filters import IOUP, IWP, problems, solve


def time_row(solver: str, row: AdaptiveRow) -> Measurement:
    problem = problems.get(row.problem)

    def ours() -> tuple[np.ndarray, np.ndarray]:
        prior = IOUP(ADAPTIVE_Q, ADAPTIVE_THETAS) if row.batched else IWP(ADAPTIVE_Q)
        posterior = solve(problem, prior, rtol=RTOL, atol=ATOL, method="ek1", times=[ENDS[row.problem]])
        return posterior.mean, posterior.std

    return measure(ours if solver == OURS else lambda: (end_by_scipy(row, solver, RTOL, ATOL), 0))


def end_by_scipy(row: AdaptiveRow, method: str, rtol: float, atol: float) -> np.ndarray:
    d, span = DIMENSIONS[row.problem], (0, ENDS[row.problem])
    return solve_ivp(lambda t, x: RIGHT_SIDES[d](x), span, STARTS[d], method, rtol=rtol, atol=atol).y[:, -1]
