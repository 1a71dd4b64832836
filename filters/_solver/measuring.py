"""Solves a batch of cells for a study: their errors, and no more of their posteriors than is to be stored."""

import time
from dataclasses import dataclass

import numpy as np

from filters._kernels.layout import Errors
from filters._priors.priors import Prior
from filters._problem.problem import Problem
from filters._solver.options import Options
from filters._solver.plan import make_plan
from filters._solver.solve import solve_plan


@dataclass(frozen=True)
class Measured:
    """Arrays are over the cells first."""

    errors: Errors
    sigma2: np.ndarray
    log_likelihood: np.ndarray
    seconds: float  # for each cell
    diverged: np.ndarray
    failures: dict[int, BaseException]  # what a Python vector field raised; such a cell has diverged too
    x_mean: np.ndarray  # (cell, kept point, component)
    x_std: np.ndarray


def measure(
    problem: Problem, prior: Prior, h: float, options: Options, x_ref: np.ndarray, ranges: np.ndarray, keep: np.ndarray
) -> Measured:
    """`x_ref` covers the whole grid, and `keep` picks the points to return."""
    from filters._kernels.compiling import seconds_compiling
    from filters._kernels.errors import measure_errors  # imports Numba

    started, compiling = time.perf_counter(), seconds_compiling()
    post, failures = solve_plan(plan := make_plan(problem, prior, h, options))
    seconds = time.perf_counter() - started - (seconds_compiling() - compiling)
    mean, std = (values.reshape(plan.cells, *x_ref.shape) for values in (post.mean, post.std))
    return Measured(
        measure_errors(mean, std, x_ref, ranges), np.ravel(post.sigma2), np.ravel(post.log_likelihood), seconds / plan.cells,
        np.ravel(post.diverged), failures, mean.take(keep, axis=1), std.take(keep, axis=1),
    )  # fmt: skip
