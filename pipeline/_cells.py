"""Solves the cells that differ in theta alone, and measures them. This is where a sweep meets `filters`."""

import enum
import time
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from filters import IOUP, IWP, Matern, Problem
from filters._checks import NotApplicable
from filters._grid import count_steps
from filters._kernels.packing import WIDTH, count_packs
from filters._options import Options
from filters._plan import make_plan
from filters._priors import Prior
from filters._solve import solve_plan
from pipeline._wording import describe

PRIORS = ("iwp", "ioup", "matern", "ioup_linear")
METRICS = {
    "rmse": "root mean square error of the posterior mean",
    "max_error": "largest absolute error of the posterior mean",
    "final_error": "largest absolute error at the end of the span",
    "chi2": "mean squared error in units of the posterior standard deviation",
    "coverage": "share of errors inside the 95% band",
    "sigma2": "calibrated scale of the covariances",
    "log_likelihood": "log-likelihood of the residuals",
    "seconds": "time to solve the cell, as its share of a batch",
}

_CHUNK_BYTES = 2**23  # of posteriors held at a time, if a whole pack of cells fits
_MOST_BYTES = 2**28  # and if not


class Status(enum.IntEnum):
    OK = 0
    DIVERGED = 1
    NOT_APPLICABLE = 2
    FAILED = 3
    PENDING = 4


@dataclass(frozen=True)
class CellResults:
    status: np.ndarray  # (cell,)
    metrics: dict[str, np.ndarray]  # each (cell,); NaN unless the status is ok
    x_mean: np.ndarray  # (cell, kept point, component)
    x_std: np.ndarray
    messages: dict[int, str] = field(default_factory=dict)  # why a cell failed or is not applicable

    def mark(self, cells: np.ndarray, status: Status, message: str) -> None:
        self.status[cells] = status
        self.messages.update(dict.fromkeys(cells.tolist(), message))


def uses_theta(prior: str) -> bool:
    return prior in ("ioup", "matern")


def kept_points(n_steps: int, trajectory_points: int | Literal["all"]) -> np.ndarray:
    """The grid points to store: evenly spread, with both ends."""
    if trajectory_points == 0:
        return np.empty(0, dtype=int)
    gaps = n_steps if trajectory_points == "all" else min(max(trajectory_points - 1, 1), n_steps)
    return (2 * n_steps * np.arange(gaps + 1) + gaps) // (2 * gaps)


def estimate_seconds(problem: Problem, prior: str, q: int, h: float, options: Options, cells: int) -> float:
    """Good to a factor of about three, on a core of 2021."""
    d, steps = problem.dimension, count_steps(problem.t_span, h)
    coupled = options.method == "ek1" or prior == "ioup_linear"
    n, groups = (q + 1) * (d if coupled else 1), d if options.method == "ek1_diagonal" and not coupled else 1
    covariance = groups * (30 * n + 4 * n**2 + (0.5 if prior in ("iwp", "ioup") else 1.3) * n**3)
    covariance *= 1 + 3 * options.smooth + 0.5 * (options.calibration == "dynamic")
    seconds = 4e-4 + count_packs(cells) * (steps + 10) * (covariance + 6 * d * (q + 3)) * 1e-9
    if problem.estimated:
        seconds += cells * steps * 2e-5 * (1 if options.method == "ek0" else 2 + d * problem.order)
    return seconds


def solve_cells(
    problem: Problem, prior: str, thetas: np.ndarray | None, q: int, h: float, options: Options,
    x_ref: np.ndarray, keep: np.ndarray,
) -> CellResults:  # fmt: skip
    """One cell for each theta, or one in all. `x_ref` covers the whole grid, and `keep` picks what to store.

    Only a few cells are held at full length at a time. No cell raises, and none affects another.
    """
    from pipeline._errors import measure_errors  # imports Numba

    thetas = np.zeros(1) if thetas is None else np.asarray(thetas, dtype=float)
    results = CellResults(
        np.full(len(thetas), Status.OK, dtype=np.int8),
        {name: np.full(len(thetas), np.nan) for name in METRICS},
        *np.full((2, len(thetas), len(keep), problem.dimension), np.nan),
    )
    if prior == "matern":
        results.mark(np.flatnonzero(thetas > 0), Status.NOT_APPLICABLE, "The Matérn prior needs theta ≤ 0.")
    applicable, cell_bytes = np.flatnonzero(results.status == Status.OK), 2 * x_ref.nbytes
    at_once = _CHUNK_BYTES // cell_bytes // WIDTH * WIDTH or min(max(_MOST_BYTES // cell_bytes, 1), WIDTH)

    for first in range(0, len(applicable), at_once):
        cells, started = applicable[first : first + at_once], time.perf_counter()
        try:
            plan = make_plan(problem, _make_prior(problem, prior, q, thetas[cells]), h, options)
            posterior, failures = solve_plan(plan)
        except NotApplicable as reason:
            results.mark(cells, Status.NOT_APPLICABLE, str(reason))
            continue
        except Exception as error:  # the vector field, at the start
            results.mark(cells, Status.FAILED, describe(error))
            continue
        seconds = (time.perf_counter() - started) / len(cells)

        mean, std = (values.reshape(len(cells), *x_ref.shape) for values in (posterior.mean, posterior.std))
        own = {"sigma2": posterior.sigma2, "log_likelihood": posterior.log_likelihood, "seconds": seconds}
        for name, values in (measure_errors(mean, std, x_ref) | own).items():
            results.metrics[name][cells] = np.where(posterior.diverged, np.nan, values)
        results.status[cells] = np.where(posterior.diverged, Status.DIVERGED, Status.OK)
        results.x_mean[cells], results.x_std[cells] = mean.take(keep, axis=1), std.take(keep, axis=1)
        for cell, failure in failures.items():
            results.mark(cells[[cell]], Status.FAILED, describe(failure))
    return results


def _make_prior(problem: Problem, name: str, q: int, thetas: np.ndarray) -> Prior:
    if name == "ioup_linear":
        return IOUP(q, rate=_linear_rate(problem))
    return IWP(q) if name == "iwp" else {"ioup": IOUP, "matern": Matern}[name](q, thetas)


def _linear_rate(problem: Problem) -> np.ndarray:
    """If x⁽ᵏ⁾ = L x⁽ᵏ⁻¹⁾, then x⁽ᑫ⁺¹⁾ = L x⁽ᑫ⁾: so the Jacobian is that by the highest derivative in f."""
    if problem.linear_part is not None:
        return problem.linear_part
    with np.errstate(all="ignore"):
        jacobian = problem._field.jacobian()(problem.t_span[0], problem.x0.ravel()).toarray()
    rate = jacobian[:, -problem.dimension :]
    if not np.isfinite(rate).all():
        raise NotApplicable("The Jacobian is not finite at the start; give the problem a linear_part.")
    return rate
