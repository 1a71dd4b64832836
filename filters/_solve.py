"""The one call that solves an ODE."""

from filters._options import Options
from filters._plan import Plan, check_size, make_plan
from filters._posterior import Posterior
from filters._priors import Prior
from filters._problem import Problem

__all__ = ["check_size", "solve", "solve_plan"]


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
    posterior, failures = solve_plan(make_plan(problem, prior, h, Options(method, init, calibration, noise, smooth)))
    for failure in failures.values():
        raise failure
    return posterior


def solve_plan(plan: Plan) -> tuple[Posterior, dict[int, BaseException]]:
    """The posterior, and by cell whatever a Python vector field raised. Such a cell ends as a diverged one does."""
    from filters._passes import Passes  # imports Numba

    passes = Passes(plan, link_rows=plan.n * plan.options.smooth)
    out, sigma2, log_likelihood, survived = passes.posterior()
    diverged = survived < plan.n_steps
    results = (out.mean, out.std, sigma2, log_likelihood, diverged)
    if not plan.batch_shape:
        results = (out.mean[0], out.std[0], sigma2.item(), log_likelihood.item(), diverged.item())  # type: ignore[assignment]
    failures = {cell: failure for cell, failure in passes.field.failures.items() if diverged[cell]}
    return Posterior(plan.times.copy(), *results, plan), failures
