"""The one call that solves an ODE."""

import warnings
import weakref

import numpy as np
from numpy.typing import ArrayLike

from filters._input.limits import DIVERGED_ABOVE
from filters._kernels.layout import Fate
from filters._priors.priors import Prior
from filters._problem.problem import Problem
from filters._solver.options import Options, default_calibration
from filters._solver.plan import Plan, check_kinds, make_plan
from filters._solver.posterior import Posterior
from filters._solver.start import neglected_components
from filters._solver.stepping import checked_steps, checked_times

_UNCONTROLLED = 1e4  # tolerances
_SMALL, _SMALLEST = 1e-5, 1e-130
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
) -> Posterior:
    """The Gaussian posterior over the solution, with equal steps of at most `h`, or adaptive ones for `rtol`.

    >>> solve(problems.get("hires"), IWP(5), rtol=1e-6, method="ek1").mean

    method: how f is linearised. "ek0" not at all, "ek1" by its Jacobian, "ek1_diagonal" by that one's diagonal.
    init: "taylor" starts from the solution's derivatives, "zero" from zeros of variance 1 above the ODE's order.
    calibration: "mle" fits one scale to all covariances, "dynamic" one to each step, and "none" none. The default
        is "mle" with `h` and "dynamic" with `rtol`.
    noise: the variance of each observation of f.
    smooth: condition on the whole span, where the filter conditions on the past alone.
    atol: a number, or one for each component. The default is rtol/1000 times the largest |x| at the start.
    max_steps: how many steps to try, rejected ones included, before giving up. The default is 200,000.
    times: give the posterior at these times, and not at the steps. They change no step.

    A prior with an array of theta is solved for all of them at once, and every result gains a leading axis.
    """
    check_kinds(problem, prior)
    steps = checked_steps(problem, h, rtol, atol, max_steps)
    calibration = default_calibration(adaptive=h is None) if calibration is None else calibration
    options = Options(method, init, calibration, noise, smooth)
    wanted = None if times is None else checked_times(times, problem.t_span, ordered=True)
    plan = make_plan(problem, prior, steps, options, holds_steps=times is None)
    if plan.start.note and problem not in _TOLD:
        warnings.warn(plan.start.note, stacklevel=2)
        _TOLD.add(problem)

    posterior = Posterior._solved(plan, wanted)
    for failure in posterior._outcome.failures.values():
        raise failure
    if plan.tolerance and (doubt := _doubt(plan, posterior, guessed_atol=atol is None)):
        warnings.warn(doubt, stacklevel=2)
    return posterior


def _doubt(plan: Plan, posterior: Posterior, *, guessed_atol: bool) -> str | None:
    """Why an adaptive solve may not be what was asked for."""
    assert plan.tolerance
    if not plan.batch_shape and posterior.diverged:
        return _why_it_gave_up(plan, posterior)
    if (move := posterior._outcome.largest_move[~np.ravel(posterior.diverged)].max(initial=0)) > _UNCONTROLLED:
        if plan.options.calibration == "dynamic":
            return (
                f"A step's update has moved x by {move:.1g} times the tolerance, which bounds only its prediction. "
                "The error may be that large. Raise q, or use method='ek0', or units in which the components are alike "
                "in size. Give constants as parameters, not as components."
            )
        return (
            f"With calibration={plan.options.calibration!r}, a step has moved x by {move:.1g} times the tolerance, as "
            "it does at a jump in f or a sudden change of step. The error may be that large. Use calibration='dynamic'."
        )
    size = posterior._outcome.largest_x.max()
    if 0 < size < _SMALLEST:
        return f"x stays below {size:.1g}, where the variance of its error underflows. Use larger units."
    if guessed_atol and not plan.problem._start.any() and 0 < size < _SMALL:
        return (
            f"The start is all zeros, so atol is {plan.tolerance.atol[0]:.1g}, as for an x of about 1. But x stays "
            f"below {size:.1g}, and may be far less accurate than rtol. Give atol."
        )
    rtol, atol = plan.tolerance.rtol, plan.tolerance.atol
    neglected = neglected_components(plan.problem, atol / rtol) & (atol > 1e-3 * np.abs(plan.problem._start[0]))
    if guessed_atol and neglected.any():
        i = int(neglected.argmax())
        return (
            f"atol is {atol[i]:.1g}, to suit the largest component, but {plan.problem.components[i]} starts at "
            f"{plan.problem._start[0, i]:.1g}. Its error may be as large, and grow with it. "
            "Give an atol for each component."
        )
    return None


def _why_it_gave_up(plan: Plan, posterior: Posterior) -> str:
    (fate,), (reached,), (t0, t1) = posterior._outcome.fate, posterior._outcome.reached, plan.problem.t_span
    digits = 6 + max(0, int(np.log10(max(abs(t0), abs(t1)) / (t1 - t0))))
    place = f"at t = {reached:.{digits}g} of [{t0:.{digits}g}, {t1:.{digits}g}], and is NaN from there on"
    if fate == Fate.DIVERGED:
        return f"The solve diverged {place}: x passed {DIVERGED_ABOVE:g}, or stopped being finite."
    remedies = ["lower q"] * (plan.prior.q > 7)
    if plan.options.calibration != "dynamic":
        remedies.append("use calibration='dynamic'")
    if fate == Fate.VANISHED:
        remedies += ["give an atol that suits the size that x will reach"] * (not plan.problem._start.any())
        remedies += ["loosen rtol and atol", "end t_span sooner"]
        cause = "its step shrank to nothing. The solution may blow up there or leave the domain of f, or f may jump"
    else:
        stiff = ["use method='ek1', since the problem may be stiff"] if plan.options.method != "ek1" else []
        remedies = [*stiff, *remedies, *["raise q"] * (plan.prior.q < 4), "loosen rtol", "raise max_steps"]
        cause = f"it has tried max_steps = {plan.n_steps:,} steps, as it does too if x slides along a jump of f"
    return f"The solve gave up {place}: {cause}. Remedies: {'; '.join(remedies)}."
