"""f and its Jacobian, as the filter uses them."""

import math

from filters._input.limits import NEAR_ZERO
from filters._kernels.compiler.compiling import piece, subroutine
from filters._kernels.filter.scales import by_derivative
from filters._kernels.layout import FLOOR, RESTING, Model, Step, Work
from filters._kernels.simd.lanes import Lanes, splat, where
from filters._kernels.simd.views import View, call_field


@piece
def linearise(model: Model, work: Work, step: Step, state: View) -> None:
    """A resting component is known, so f says nothing about it. Without its column, no update can move it."""
    call_field(model.field, work.t, state, model.params, work.f, step.pack)
    d, entries = work.w.shape[0], model.jacobian
    for e in range(len(entries) if model.has_resting else 0):
        slot, component, by = entries[e, 0], entries[e, 1], entries[e, 2] % d
        if by != component:
            work.f[slot] = where(step.scales[RESTING, by] > 0.0, 0.0, work.f[slot])


@piece
def is_at_rest(step: Step, d: int, i: int) -> Lanes:
    """Of a function that runs in Python, it is only a guess that a component rests. So its slope is asked too."""
    return (step.scales[RESTING, i] > 0.0) & (by_derivative(step.m, d)[1, i] == 0.0)


@piece
def hold_resting(work: Work, step: Step) -> None:
    """A prior such as the Matérn would pull them towards 0."""
    d = work.w.shape[0]
    m, predicted = by_derivative(step.m, d), by_derivative(work.predicted, d)
    for i in range(d):
        held = is_at_rest(step, d, i)
        for j in range(m.shape[0]):
            predicted[j, i] = where(held, m[j, i], predicted[j, i])


@piece
def lacks_value(work: Work) -> Lanes:
    """Whether some component of f is NaN."""
    total = splat(0.0)
    for i in range(work.w.shape[0]):
        total += abs(work.f[i])
    return ~(total <= math.inf)


@piece
def undershoot(step: Step, i: int, x: Lanes, wanted: Lanes) -> Lanes:
    """x, if it is below 0 by no more than its error may be; otherwise 0."""
    return where(wanted & (x < 0.0) & (x > step.scales[FLOOR, i] * -NEAR_ZERO), x, 0.0)


@subroutine
def continue_below_zero(model: Model, work: Work, step: Step, wanted: Lanes) -> None:
    """An amount that has vanished may be predicted just below 0, where a root of it has no value.

    What f lacks there is taken from its tangent at 0. An amount that is further below 0 leaves f without a value.
    """
    d, entries = work.w.shape[0], model.jacobian
    x, own, below = by_derivative(work.predicted, d)[0], work.spare[0], work.spare[1]
    for i in range(d):
        own[i], below[i] = work.f[i], undershoot(step, i, x[i], wanted)
        x[i] = where(below[i] < 0.0, 0.0, x[i])
    linearise(model, work, step, work.predicted)
    for e in range(len(entries)):
        if entries[e, 2] < d:
            work.f[entries[e, 1]] += work.f[entries[e, 0]] * below[entries[e, 2]]
    for i in range(d):
        x[i] = where(below[i] < 0.0, below[i], x[i])
        work.f[i] = where(own[i] == own[i], own[i], work.f[i])
