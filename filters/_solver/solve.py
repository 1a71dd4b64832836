"""The one call that solves an ODE."""

import warnings
import weakref
from collections.abc import Mapping

from numpy.typing import ArrayLike

from filters._priors.priors import Prior
from filters._problem.problem import Problem
from filters._solver.checks.warnings import warning_about
from filters._solver.posterior import Posterior
from filters._solver.setup.members import check_members, members_of
from filters._solver.setup.options import Options, default_calibration
from filters._solver.setup.plan import check_kinds, make_plan
from filters._solver.setup.stepping import checked_steps, checked_times

_TOLD: weakref.WeakSet[Problem] = weakref.WeakSet()  # about their start


def solve(
    problem: Problem,
    prior: Prior,
    h: float | None = None,
    *,
    method: str = "ek0",
    init: str = "taylor",
    calibration: str | None = None,
    noise: float = 0.0,
    smooth: bool = False,
    rtol: float | None = None,
    atol: ArrayLike | None = None,
    max_steps: int | None = None,
    times: ArrayLike | None = None,
    params: Mapping[str, ArrayLike] | None = None,
    initial: Mapping[str, ArrayLike] | None = None,
) -> Posterior:
    """The Gaussian posterior over the solution, with equal steps of at most `h`, or adaptive ones for `rtol`.

    >>> solve(problems.get("hires"), IWP(5), rtol=1e-6, method="ek1").mean

    method: how f is linearised. "ek0" not at all, "ek1" by its Jacobian, "ek1_diagonal" by that one's diagonal.
        "ek1_block" uses the whole Jacobian but keeps a covariance for each component, which is far quicker.
    init: "taylor" starts from the solution's derivatives, "zero" from zeros of variance 1 above the ODE's order.
    calibration: "mle" fits one scale to all covariances, "dynamic" one to each step, "componentwise" one to each
        step and component, and "none" none. "checked" is "componentwise" with each std fitted to a second solve.
        The default is "mle" with `h`, "dynamic" with `rtol`, and "componentwise" under "ek1_block".
    noise: the variance of each observation of f.
    smooth: condition on the whole span, where the filter conditions on the past alone.
    atol: a number, one for each component, or a table by name. The default is rtol/1000 times the largest |x| at the
        start; under "componentwise", times the largest that each component has been.
    max_steps: how many steps to try, rejected ones included, before giving up. The default is 200,000.
    times: give the posterior at these times, and not at the steps. They change no step.
    params, initial: values by name, in place of the problem's own.

    Theta, and the values in `params` and `initial`, may be arrays of one length. All are solved at once, and every
    result gains a leading axis.
    """
    check_kinds(problem, prior)
    steps = checked_steps(problem, h, rtol, atol, max_steps)
    calibration = default_calibration(method, adaptive=h is None) if calibration is None else calibration
    options = Options(method, init, calibration, noise, smooth)
    wanted = None if times is None else checked_times(times, problem.t_span, ordered=True)
    problem, members, batched = members_of(problem, params, initial)
    plan = make_plan(problem, prior, steps, options, members, batched=batched, holds_steps=times is None)
    if plan.start.note and problem not in _TOLD:
        warnings.warn(plan.start.note, stacklevel=2)
        _TOLD.add(problem)

    posterior = Posterior._solved(plan, wanted)
    failures = posterior._outcome.failures
    if failures and (not batched or len(failures) == plan.cells):
        raise next(iter(failures.values()))
    if failures:
        cell, error = next(iter(failures.items()))
        warnings.warn(
            f"f raised for {len(failures):,} of {plan.cells:,} members, which end as diverged. For member {cell}: "
            f"{type(error).__name__}: {error}",
            stacklevel=2,
        )
    if params is not None or initial is not None:
        check_members(plan, posterior.t, posterior.mean)
    if warning := warning_about(plan, posterior._outcome):
        warnings.warn(warning, stacklevel=2)
    return posterior
