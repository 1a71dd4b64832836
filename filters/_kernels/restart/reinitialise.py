"""The fresh start after a switch or an event: x is kept, and the higher derivatives are those of the new f.

It is part of the step that lands there, so the smoother and the posterior between steps need not know of it.
"""

import math

from filters._kernels.compiler.compiling import piece, subroutine
from filters._kernels.control.step_size import choose_first_level, time_for_field
from filters._kernels.filter.linearisation import lacks_value, linearise, undershoot
from filters._kernels.filter.qr import triangularise
from filters._kernels.filter.scales import by_derivative, tolerance
from filters._kernels.layout import (
    COMPARISONS,
    MOVES,
    STARTED,
    STATUS,
    SUNK,
    Control,
    Model,
    Restart,
    Status,
    Step,
    Work,
)
from filters._kernels.restart.event_map import jump
from filters._kernels.restart.taylor import expand
from filters._kernels.simd.lanes import Lanes, any_lane, gather, splat, where
from filters._kernels.simd.views import View, call_field, matrix, reshaped

_FEW_DIGITS = 2.0**-50  # of t
_RUNNING, _DIVERGED, _VANISHED = float(Status.RUNNING), float(Status.DIVERGED), float(Status.VANISHED)


@piece
def renew_factor(model: Model, work: Work, g: int, U: View, BC: View, wanted: Lanes) -> None:
    """The new derivatives move with x as the Jacobian says. If they did not, the ODE would be evidence about x."""
    M, n, block = work.M, U.shape[0], model.block
    top, kept, f = M.shape[0] - n, model.order * block, matrix(work.f, work.f.shape[0], 1)
    for i in range(top):
        for j in range(2 * n):
            M[i, j] = BC[i, j]
    for i in range(n):
        c = i % block
        J = f[work.w.shape[0] + (g + c) * model.terms]
        for j in range(n):
            total = U[i, j] if i < kept else splat(0.0)
            for k in range(0 if i < kept else model.terms):
                total += J[k] * M[top + i - c - kept + k, n + j]
            M[top + i, j], M[top + i, n + j] = 0.0, total
    triangularise(M, n, True, False)
    for i in range(n):
        for j in range(n):
            U[i, j] = where(wanted, M[top + i, n + j] if j >= i else splat(0.0), U[i, j])
    for i in range(top):
        for j in range(n, 2 * n):
            BC[i, j] = where(wanted, M[i, j], BC[i, j])


@piece
def is_at_pole(model: Model, control: Control, work: Work, step: Step, m: View) -> Lanes:
    """Whether f falls away from the switch so steeply that the rounding of t decides what x comes to."""
    digits = abs(work.t[0]) * _FEW_DIGITS
    work.t[0] += digits
    call_field(model.field, work.t, m, model.params, work.f, step.pack)
    found, reach = digits < 0.0, digits / control.unit
    for _ in range(model.order - 1):
        reach *= control.step_sizes[0] / control.unit
    for i in range(m.shape[1]):
        force = abs(m[model.order, i])
        found |= (force > abs(work.f[i]) * 1.5) & (force * reach > tolerance(model, step, i, m[0, i]))
    return found


@subroutine
def reinitialise(
    model: Model, control: Control, restart: Restart, work: Work, step: Step, t: Lanes, action: Lanes
) -> None:
    """A derivative that does not exist starts at 0, as do the higher ones. Short steps then learn what they can."""
    d, n, wanted = work.w.shape[0], step.m.shape[0], action > -0.5
    m, X = by_derivative(step.new_m, d), by_derivative(work.predicted, d)
    expansion, jumps, progress = restart.expansion, restart.jumps, step.progress
    work.t[0] = t
    action = where(wanted, action, 0.0)
    forms = gather(jumps.forms, action)
    for form in range(len(jumps.fields)):
        if any_lane(forms == float(form)):
            jump(model, jumps, form, work, step, action, forms == float(form))
    work.t[0] = where(wanted, time_for_field(control, progress, t), math.nan)
    call_field(model.field, work.t, m, model.params, work.f, step.pack)
    outside = wanted & lacks_value(work)
    for i in range(d):
        below = undershoot(step, i, m[0, i], outside)
        m[0, i] = where(below < 0.0, -below, m[0, i])  # as near the truth, and a root of it has derivatives
        for j in range(model.order):
            X[j, i] = m[j, i]
    expand(expansion, model.order, model.params, work.t, X, step.pack)
    for i in range(d):
        exists = wanted
        for j in range(X.shape[0]):
            exists &= abs(X[j, i]) < math.inf
            if j < model.order:  # as after an event that divides by 0
                progress[STATUS] = where(wanted & ~exists, _DIVERGED, progress[STATUS])
                continue
            m[j, i] = where(exists, X[j, i], where(wanted, 0.0, m[j, i]))
        step.scales[MOVES, i] = where(wanted, 0.0, step.scales[MOVES, i])
        step.scales[SUNK, i] = where(action > 0.5, 0.0, step.scales[SUNK, i])  # a dose is no regrowth
    at_pole = wanted & (progress[STATUS] == _RUNNING) & is_at_pole(model, control, work, step, m)
    progress[STATUS] = where(at_pole, _VANISHED, progress[STATUS])
    if model.terms:
        work.t[0] = where(wanted, time_for_field(control, progress, t), math.nan)
        linearise(model, work, step, m)
    for g in range(step.U.shape[0]):
        renew_factor(model, work, g, reshaped(step.new_U[g], (n, n)), step.BC[g], wanted)
    progress[COMPARISONS] = where(wanted, math.nan, progress[COMPARISONS])
    progress[STARTED] = where(wanted, t, progress[STARTED])
    choose_first_level(model, control, step, m, wanted)
