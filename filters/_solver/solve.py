"""The one call that solves an ODE."""

import warnings
import weakref

from filters._priors.priors import Prior
from filters._problem.problem import Problem
from filters._solver.options import Options
from filters._solver.plan import Plan, make_plan
from filters._solver.posterior import Posterior

_TOLD: weakref.WeakSet[Problem] = weakref.WeakSet()  # about their start


def solve(
    problem: Problem,
    prior: Prior,
    h: float,
    *,
    method: str = "ek0",
    init: str = "taylor",
    calibration: str = "mle",
    noise: float = 0.0,
    smooth: bool = False,
) -> Posterior:
    """The Gaussian posterior over the solution, on a uniform grid with steps of at most `h`.

    >>> solve(problems.get("decay"), IOUP(q=2, theta=-1.5), h=0.05).mean

    method: how f is linearised. "ek0" not at all, "ek1" by its Jacobian, "ek1_diagonal" by that one's diagonal.
    init: "taylor" starts from the solution's derivatives, "zero" from zeros of variance 1 above the ODE's order.
    calibration: "mle" fits one scale to all covariances, "dynamic" one to each step, and "none" none.
    noise: the variance of each observation of f.
    smooth: condition on the whole span, where the filter conditions on the past alone.

    A prior with an array of theta is solved for all of them at once, and every result gains a leading axis.
    """
    plan = make_plan(problem, prior, h, Options(method, init, calibration, noise, smooth))
    if plan.start.note and problem not in _TOLD:
        warnings.warn(plan.start.note, stacklevel=2)
        _TOLD.add(problem)
    posterior, failures = solve_plan(plan)
    for failure in failures.values():
        raise failure
    return posterior


def solve_plan(plan: Plan) -> tuple[Posterior, dict[int, BaseException]]:
    """The posterior, and by cell whatever a Python vector field raised. Such a cell ends as a diverged one does."""
    from filters._solver.passes import Passes  # imports Numba

    passes = Passes(plan, link_rows=plan.n * plan.options.smooth)
    out, fit, survived = passes.posterior()
    diverged = survived < plan.n_steps
    mean, std = (values.reshape(*plan.batch_shape, -1, plan.problem.dimension) for values in out)
    totals = {"sigma2": fit.sigma2, "log_likelihood": fit.log_likelihood, "diverged": diverged}
    per_cell = {name: values if plan.batch_shape else values.item() for name, values in totals.items()}
    failures = {cell: failure for cell, failure in passes.field.failures.items() if diverged[cell]}
    return Posterior(plan.times.copy(), mean, std, _plan=plan, _scale=fit.scale, **per_cell), failures
