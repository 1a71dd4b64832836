"""Timing odesweep, through the public `solve` and with its set-up."""

import numpy as np
from measurement import Measurement, measure
from work import END, PROBLEMS, STEP, THETAS, Q, Row

from filters import IOUP, IWP, problems, solve


def time_row(row: Row) -> Measurement:
    problem = problems.get(PROBLEMS[row.dimension]).replace(t_span=(0.0, END))

    def run() -> tuple[np.ndarray, np.ndarray]:
        prior = IOUP(q=Q, theta=THETAS) if row.batched else IWP(q=Q)
        posterior = solve(problem, prior, STEP, method=row.method, smooth=row.smooth)
        return posterior.mean, posterior.std

    return measure(run)
