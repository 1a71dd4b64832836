"""Solves a batch of cells for a study: their errors, and no more of their posteriors than is to be stored."""

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from filters._kernels.layout import Errors, Status
from filters._priors.priors import Prior
from filters._problem.problem import Problem
from filters._reference.reference import Reference
from filters._solver.setup.options import Options
from filters._solver.setup.plan import Plan, make_plan
from filters._solver.setup.stepping import Steps

if TYPE_CHECKING:
    from filters._solver.passes.common import Outcome

HELD_BYTES = 2**25  # of adaptive steps; beyond this, the cells are solved a second time and measured on the way
Points = int | Literal["all"]


@dataclass(frozen=True)
class Measured:
    """Arrays are over the cells first."""

    errors: Errors
    sigma2: np.ndarray
    log_likelihood: np.ndarray
    n_steps: np.ndarray
    n_rejected: np.ndarray
    n_checking: np.ndarray | int  # the steps that a second solve has tried
    seconds: float  # for each cell
    diverged: np.ndarray  # or stopped for any other reason
    gave_up: np.ndarray
    failures: dict[int, BaseException]  # what a Python vector field raised
    # Each cell's (part, point, component). The parts are x_mean and x_std; with adaptive steps also x_ref and the time.
    paths: np.ndarray | list[np.ndarray]


def kept_points(n_steps: int, points: Points) -> np.ndarray:
    """The steps to store: evenly spread, with both ends."""
    if points == 0:
        return np.empty(0, dtype=int)
    gaps = n_steps if points == "all" else min(max(points - 1, 1), n_steps)
    return (2 * n_steps * np.arange(gaps + 1) + gaps) // max(2 * gaps, 1)


def measure(
    problem: Problem, prior: Prior, steps: Steps, options: Options, reference: Reference, points: Points
) -> Measured:
    from filters._kernels.compiler.compiling import seconds_compiling  # imports Numba

    plan = make_plan(problem, prior, steps, options, for_study=True)
    started = time.perf_counter() - seconds_compiling()
    outcome, solved = (_solve_adaptive if plan.tolerance else _solve_equal)(plan)
    seconds = time.perf_counter() - seconds_compiling() - started
    errors, paths = (_measure_adaptive if plan.tolerance else _measure_equal)(plan, outcome, solved, reference, points)
    return Measured(
        errors, outcome.fit.sigma2, outcome.fit.log_likelihood, outcome.n_steps, outcome.n_rejected,
        outcome.check.n_tried if outcome.check else 0,
        seconds / plan.cells, outcome.status != Status.FINISHED, outcome.status >= Status.OUT_OF_STEPS,
        outcome.failures, paths,
    )  # fmt: skip


def _solve_equal(plan: Plan) -> tuple["Outcome", Any]:
    from filters._solver.passes.running import solved

    _, mean, std, outcome = solved(plan, None)
    return outcome, (mean, std)


def _measure_equal(
    plan: Plan, outcome: "Outcome", solved: Any, reference: Reference, points: Points
) -> tuple[Errors, np.ndarray]:
    from filters._kernels.measure.errors import measure_errors

    keep, (mean, std) = kept_points(plan.n_steps, points), solved
    paths = np.empty((plan.cells, 2, len(keep), plan.problem.dimension))
    paths[:, 0], paths[:, 1] = mean.take(keep, axis=1), std.take(keep, axis=1)
    return measure_errors(mean, std, reference.on_grid(plan.problem.t_span, plan.n_steps), reference.units), paths


def _solve_adaptive(plan: Plan) -> tuple["Outcome", Any]:
    """Which steps to store and the scale of the std are known only at the end, so measuring comes after."""
    from filters._solver.passes.running import passes_for, solved

    if plan.options.checked:
        t, mean, std, outcome = solved(plan, None)
        ends = enumerate(outcome.n_steps + 1)
        return outcome, [(i, 0, t[i, :end], mean[i, :end], std[i, :end]) for i, end in ends]
    passes, held, size = passes_for(plan, plan.n * plan.options.smooth), list[Any](), 0
    for piece in passes.pieces():
        size += 3 * piece[3].nbytes
        held.append(piece)
        if size > HELD_BYTES:
            held.clear()
    return passes.outcome(), held or passes_for(plan, plan.n * plan.options.smooth).pieces()


def _measure_adaptive(
    plan: Plan, outcome: "Outcome", pieces: Any, reference: Reference, points: Points
) -> tuple[Errors, list[np.ndarray]]:
    from filters._kernels.measure.errors import WeightedErrors

    sums, d = WeightedErrors(plan.cells, plan.problem.t_span, reference.units), plan.problem.dimension
    keeps = [kept_points(n_steps, points) for n_steps in outcome.n_steps.tolist()]
    paths = [np.full((4, len(keep), d), np.nan) for keep in keeps]
    for cell, first, t, mean, std in pieces:
        finished, x_ref = outcome.status[cell] == Status.FINISHED, reference.at(t)
        std = np.maximum(std * outcome.fit.scale[cell], least := plan.least_std(mean, std, slice(cell, cell + 1))[0])
        if finished:
            # Where the prior is exact, the std is rounding. The reference's own error must not count against that.
            is_exact = (std <= least) & (np.abs(mean - x_ref) <= reference.error + 64 * np.spacing(reference.scale))
            sums.add(cell, t, mean, np.where(is_exact, np.inf, std), x_ref)
        elif plan.options.smooth:
            mean[:] = std[:] = np.nan
        within = slice(*keeps[cell].searchsorted([first, first + len(t)]))
        for target, values in zip(paths[cell], (mean, std, x_ref, t[:, None]), strict=True):
            target[within] = values[keeps[cell][within] - first]
    return sums.errors(), paths
