"""Why a solve may not be what was asked for, and what to do about it."""

from typing import TYPE_CHECKING

import numpy as np

from filters._equations.schedule.switches import TooManySwitches, stretches
from filters._input.limits import DIVERGED_ABOVE, NEAR_ZERO
from filters._kernels.layout import FLOOR, LATEST, MOST_MOVES, SIZE, Status
from filters._kernels.simd.packing import of_cells
from filters._solver.setup.plan import Plan
from filters._solver.setup.start import neglected_components

if TYPE_CHECKING:
    from filters._solver.passes.common import Outcome

_UNCONTROLLED = 1e4  # tolerances
_SMALLEST = 1e-130  # an x whose error has a variance at the end of double precision
_NEGLECTED = 300  # times rtol·size: with a larger atol, a component is not held to rtol
_WILD = 0.5  # of a component's largest value, for a correction of its slope over a step
TINY_ATOL = 1e-100
_ALSO_COMPONENTWISE = ", and use calibration='componentwise'"


def warning_about(plan: Plan, outcome: "Outcome", *, is_chosen: bool = False) -> str:
    """Empty if there is none. If the method `is_chosen`, others have been tried."""
    finished, found = outcome.status == Status.FINISHED, [_parted(plan, outcome), _start_shrunk(plan)]
    if plan.tolerance and not plan.batch_shape and not finished[0]:
        found += [_why_it_stopped(plan, outcome, is_chosen), _regrown(plan, outcome)]
    elif plan.tolerance:
        found += [None if found[0] else _uncontrolled(plan, outcome.largest_move[finished])]
        found += [_neglected(plan, outcome, finished)]
        found += [_regrown(plan, outcome) or _damped(plan, outcome)]
    elif plan.options.componentwise:
        found += [_stepped_over(plan), _too_long(plan, outcome.scales[finished])]
    return " ".join(filter(None, found))


def _start_shrunk(plan: Plan) -> str | None:
    if plan.options.method == "ek0" or not plan.problem._start_std.any():
        return None
    return (
        f"{plan.options.method} takes the ODE as evidence about x, and shrinks x0_std within a step or two. So the std "
        "does not show how doubt about the start spreads. For that, leave x0_std out, and solve from many starts at "
        "once: solve(..., initial={name: draws})."
    )


def _parted(plan: Plan, outcome: "Outcome") -> str | None:
    if outcome.check is None or not (cells := np.flatnonzero(outcome.check.parted != -1)).size:
        return None
    where = f" in {len(cells):,} of {plan.cells:,} members, the first being {cells[0]}" * bool(plan.batch_shape)
    remedy = "Tighten rtol" if plan.tolerance else "Shorten h"
    steps = "shorter steps" if plan.options.local and plan.tolerance else "halved steps"
    name = plan.problem.components[outcome.check.parted[cells[0]]]
    if outcome.check.failed[cells[0]]:
        return (
            f"The second solve, with {steps}, failed{where}, and was furthest from the first in {name}. So the "
            f"error bars are not checked, and the mean may be far off. {remedy}, or lower q."
        )
    return (
        f"The second solve, with {steps}, differs by more than 1% of the range of {name}{where}. So the mean "
        f"may be far off. If the solution is chaotic, end t_span sooner; if not, {remedy.lower()}."
    )


def _stepped_over(plan: Plan) -> str | None:
    """Equal steps make no fresh start, and a second solve may miss a brief dose as well."""
    try:
        ends = stretches(plan.members.field.switches(plan.problem.t_span), plan.problem.t_span)[:-1, 0]
    except TooManySwitches:
        return "f switches far too often for equal steps to follow it, so the result may be far off. Shorten t_span."
    if not len(ends):
        return None
    return (
        f"f has a jump or a kink at t = {ends[0]:.6g}. Equal steps can miss a brief dose, and at a high q they can be "
        "far off after any. Give rtol in place of h."
    )


def _too_long(plan: Plan, scales: np.ndarray) -> str | None:
    """No equal step is rejected, and an unstable solve can calm down again."""
    if not (wild := np.sqrt(scales[:, MOST_MOVES]) > _WILD * scales[:, SIZE]).any():
        return None
    return (
        f"Some steps were too long for {plan.problem.components[wild.any(axis=0).argmax()]}: they corrected it by as "
        "much as its own size, so the result may be far off. Shorten h, lower q, or give rtol in place of h."
    )


def _regrown(plan: Plan, outcome: "Outcome") -> str | None:
    if (found := outcome.regrown.max()) < 0:
        return None
    return (
        f"{plan.problem.components[found]} grows by itself from below its atol, where its digits are lost, so it "
        f"and all that follows from it may be far off. Give all components an atol far below their least values, "
        f"such as atol={TINY_ATOL:g}{_ALSO_COMPONENTWISE * (not plan.options.componentwise)}."
    )


def _damped(plan: Plan, outcome: "Outcome") -> str | None:
    if not (cells := np.flatnonzero(outcome.damped[:, 0] >= 0)).size:
        return None
    component, time = outcome.damped[cells[0]]
    name, where = plan.problem.components[int(component)], f" in member {cells[0]}" * bool(plan.batch_shape)
    return (
        f"By t = {time:.3g}, the solution{where} is unstable: a small deviation of {name} would grow, but the steps "
        "are so long that they damp it. So an oscillation or a departure from rest may be missing. If the solution "
        f"rests at 0, give atol={TINY_ATOL:g}{_ALSO_COMPONENTWISE * (not plan.options.componentwise)}. Otherwise "
        "tighten rtol, or write the equations for the deviation from rest."
    )


def _neglected(plan: Plan, outcome: "Outcome", finished: np.ndarray) -> str | None:
    assert plan.tolerance
    scales, start = outcome.scales[finished], of_cells(plan.start.mean[:, 0], finished)
    sizes, floors, last = scales[:, SIZE], scales[:, FLOOR], scales[:, LATEST]
    if 0 < sizes.max(initial=0) < _SMALLEST:
        return f"x stays below {sizes.max():.1g}, where the variance of its error underflows. Use larger units."
    is_default, rtol, names = np.isnan(plan.tolerance.atol), plan.tolerance.rtol, plan.problem.components
    remedy = "Give atol for it" if plan.options.componentwise else "Give atol, or use calibration='componentwise'"
    if not plan.options.componentwise and len(plan.members.starts) == 1:
        atol, x0 = plan.atol[0], plan.start.mean[0, 0]
        seeds = is_default & (atol > 1e-3 * np.abs(x0))
        if seeds.any() and (seeds := seeds & neglected_components(plan.problem, atol / rtol)).any():
            i = int(seeds.argmax())
            return (
                f"atol is {atol[i]:.1g}, to suit the largest component, but {names[i]} starts at {x0[i]:.1g}. "
                f"Its error may be as large, and grow with it. {remedy}."
            )
    small = is_default & (floors > _NEGLECTED * rtol * sizes)
    if small.any():
        small &= (sizes > np.abs(start)) | (last != start)
        small &= True if plan.resting is None else ~of_cells(plan.resting, finished)
    if not small.any():
        return None
    (cell, i), others = np.argwhere(small)[0], small.any(axis=0).sum() - 1
    suited = "the largest start" if plan.problem._start.any() else "an x of about 1"
    return (
        f"{names[i]} stays below {sizes[cell, i]:.1g}, but its atol is {floors[cell, i]:.1g}, to suit {suited}. "
        f"So it may be far less accurate than rtol{f', as may {others:,} more' * bool(others)}. {remedy}."
    )


def _uncontrolled(plan: Plan, moves: np.ndarray) -> str | None:
    if (move := moves.max(initial=0)) <= _UNCONTROLLED:
        return None
    if not plan.options.dynamic:
        return (
            f"With calibration={plan.options.calibration!r}, a step has moved x by {move:.1g} times the tolerance, as "
            "it does at a jump in f or a sudden change of step. The error may be that large. Use calibration='dynamic'."
        )
    units = "" if plan.options.componentwise else ", or calibration='componentwise'"
    return (
        f"A step's update has moved x by {move:.1g} times the tolerance, which bounds only its prediction. "
        f"The error may be that large. Raise q, or use method='ek0'{units}."
    )


def _why_it_stopped(plan: Plan, outcome: "Outcome", is_chosen: bool) -> str:
    (status,), (reached,), (t0, t1) = outcome.status, outcome.reached, plan.problem.t_span
    digits = 6 + max(0, int(np.log10(max(abs(t0), abs(t1)) / (t1 - t0))))
    place = f"at t = {reached:.{digits}g} of [{t0:.{digits}g}, {t1:.{digits}g}], and is NaN from there on"
    if status == Status.DIVERGED:
        return f"The solve diverged {place}: x passed {DIVERGED_ABOVE:g}, or stopped being finite."
    if name := _at_edge_of_domain(plan, outcome):
        return (
            f"The solve gave up {place}: {name} reaches 0 there, and f has no value beyond. If {name} should change "
            f"sign, write max({name}, 0) or abs({name}) in its place under each root, power or logarithm."
        )
    remedies = ["lower q"] * (plan.prior.q > 7)
    if not plan.options.componentwise and (plan.problem.dimension > 1 or not plan.options.dynamic):
        remedies.append("use calibration='componentwise'")
    if status == Status.VANISHED:
        remedies += ["give an atol that suits the size that x will reach"] * (not plan.problem._start.any())
        remedies += ["loosen rtol and atol", "end t_span sooner"]
        cause = "its step shrank to nothing. The solution may blow up there or leave the domain of f, or f may jump"
    else:
        why = "which is more stable" if plan.options.method == "ek1_block" else "since the problem may be stiff"
        stiff = [f"use method='ek1', {why}"] if plan.options.method != "ek1" else []
        others = [*stiff, *remedies, *["raise q"] * (plan.prior.q < 4)]
        remedies = [*others * (not is_chosen), "loosen rtol", "raise max_steps"]
        cause = f"it has tried max_steps = {plan.n_steps:,} steps, as it does too if x slides along a jump of f"
    return f"The solve gave up {place}: {cause}. Remedies: {'; '.join(remedies)}."


@np.errstate(all="ignore")
def _at_edge_of_domain(plan: Plan, outcome: "Outcome") -> str | None:
    """A component that an error within atol takes out of the domain of f."""
    problem, (t,), (x, atol) = plan.problem, outcome.reached, outcome.scales[0, [LATEST, FLOOR]]
    near, f = np.abs(x) < 10 * NEAR_ZERO * atol, plan.members.field.function()
    inside = np.r_[np.where(near, atol, x), problem._start[1:].ravel()]

    def has_value(state: np.ndarray) -> bool:
        try:
            return bool(np.isfinite(f(t, state)).all())
        except Exception:
            return False

    for i in np.flatnonzero(near) if has_value(inside) else ():
        if not has_value(np.where(np.arange(len(inside)) == i, -inside, inside)):
            return problem.components[i]
    return None
