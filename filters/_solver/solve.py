"""The one call that solves an ODE."""

import warnings
import weakref
from collections.abc import Mapping
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from filters._priors.priors import Prior
from filters._problem.problem import Problem
from filters._solver.checks.warnings import warning_about
from filters._solver.choosing import missed_warning, solve_safely
from filters._solver.posterior import Posterior
from filters._solver.setup.members import check_members, members_of
from filters._solver.setup.plan import check_kinds, make_plan
from filters._solver.setup.settings import Settings
from filters._solver.setup.stepping import checked_steps, checked_times

_TOLD: weakref.WeakSet[Problem] = weakref.WeakSet()  # about their start


def solve(
    problem: Problem,
    prior: Prior | None = None,
    h: float | None = None,
    *,
    method: str | None = None,
    init: str = "taylor",
    calibration: str | None = None,
    noise: float = 0.0,
    smooth: bool | Literal["local"] | None = None,
    rtol: float | None = None,
    atol: ArrayLike | None = None,
    max_steps: int | None = None,
    times: ArrayLike | None = None,
    params: Mapping[str, ArrayLike] | None = None,
    initial: Mapping[str, ArrayLike] | None = None,
) -> Posterior:
    """The Gaussian posterior over the solution, with adaptive steps for `rtol`, or equal ones of at most `h`.

    >>> solve(problems.get("hires"), times=[10, 100]).mean

    With no prior, the settings are chosen for the problem: rtol is 1e-6, the error bars are checked, and values between
    the steps are smoothed locally. If the solve gives up, or misses its tolerance by far, other settings are tried. Any
    option that is given wins, and the printed posterior shows the call that was made in the end. With a prior, nothing
    is chosen, and the defaults are these:

    method: how f is linearised. "ek0", the default, not at all, "ek1" by its Jacobian,
        "ek1_diagonal" by that one's diagonal. "ek1_block" uses the whole Jacobian but keeps a covariance for each
        component, which is far quicker.
    init: "taylor" starts from the solution's derivatives, "zero" from zeros of variance 1 above the ODE's order.
    calibration: "mle" fits one scale to all covariances, "dynamic" one to each step, "componentwise" one to each
        step and component, and "none" none. "checked" is "componentwise" with each std fitted to a second solve.
        The default is "mle" with `h`, "dynamic" with `rtol`, and "componentwise" under "ek1_block".
    noise: the variance of each observation of f.
    smooth: False conditions each value on the past alone, and True on the whole span. "local" conditions a value
        between two steps on the later one too, which gains nearly as much there, and costs little.
    atol: a number, one for each component, or a table by name. The default is rtol/1000 times the largest |x| at the
        start; under "componentwise", times the largest that each component has been.
    max_steps: how many steps to try, rejected ones included, before giving up. The default is 200,000.
    times: give the posterior at these times, and not at the steps. They change no step.
    params, initial: values by name, in place of the problem's own.

    Theta, and the values in `params` and `initial`, may be arrays of one length. All are solved at once, and every
    result gains a leading axis.
    """
    check_kinds(problem, prior)
    given = Settings(prior, h, rtol, atol, max_steps, method, init, calibration, noise, smooth)
    wanted = None if times is None else checked_times(times, problem.t_span, ordered=True)
    problem, members, batched = members_of(problem, params, initial)

    def attempt(settings: Settings, cells: np.ndarray | None = None, patience: float = np.inf) -> Posterior:
        assert settings.prior
        steps, options = checked_steps(problem, *settings[1:5]), settings.options()
        own = members if cells is None else members.part(cells)
        plan = make_plan(problem, settings.prior, steps, options, own, batched=batched, holds_steps=times is None)
        return Posterior._solved(plan, wanted, settings, chosen_for, patience)

    arguments = ("times", times), ("params", params), ("initial", initial)
    chosen_for = [name for name, value in arguments if value is not None] if prior is None else None
    posterior = solve_safely(problem, given, attempt) if prior is None else attempt(given)
    plan = posterior._plan
    if plan.start.note and problem not in _TOLD:
        warnings.warn(plan.start.note, stacklevel=2)
        _TOLD.add(problem)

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
    warning = warning_about(plan, posterior._outcome, is_chosen=prior is None and given.method is None)
    if warning := warning or (missed_warning(posterior, given) if prior is None else ""):
        warnings.warn(warning, stacklevel=2)
    return posterior
