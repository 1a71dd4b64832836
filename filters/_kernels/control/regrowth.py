"""Notices a component that grows by itself from below its absolute tolerance, where its digits were lost.

Growth is read from the slope x′/x, and not from x: long steps of a method for stiff problems damp what should grow. An
oscillation has no steady slope, so that is seen only if x itself comes back.
One that an input or another component feeds is sound, so f is asked what they would do if all were 0.
"""

import math

from filters._kernels.compiler.compiling import piece, subroutine
from filters._kernels.filter.scales import by_derivative
from filters._kernels.layout import (
    FLOOR,
    GAIN,
    LONG_SAMPLES,
    REGROWN,
    SAMPLE,
    SIZE,
    STRETCH,
    SUNK,
    SWITCHES_SAMPLED,
    UNRESOLVED,
    Control,
    Model,
    Record,
    Step,
    Trial,
    Work,
)
from filters._kernels.simd.lanes import Lanes, any_lane, gather, lane, splat, where
from filters._kernels.simd.packing import WIDTH
from filters._kernels.simd.views import View, call_field, view

_SUNK = 30.0  # absolute tolerances: below this, x has hardly two digits
_HARMFUL = math.log(1e4)  # growth that takes an error of the default atol to ten times the relative tolerance
_MOST_IN_A_STEP = 3.0  # so that it takes four steps in a row, which noise seldom keeps up
_DWELLS = 2.5  # steps below that level, which a passage through 0 does not take
_RISEN = 1e5  # absolute tolerances, which the error of a component that stays down does not reach


@piece
def is_unfed(model: Model, work: Work, step: Step, marks: View, least: float, due: Lanes, steadily: bool) -> Lanes:
    """Whether all the components with a mark above `least` move by themselves. Those that do not lose their mark."""
    if not any_lane(due):
        return due
    d, unfed = work.w.shape[0], due
    m, without = by_derivative(step.new_m, d), by_derivative(work.predicted, d)
    call_field(model.field, work.t, m, model.params, work.f, step.pack)
    for i in range(d):
        without[model.order, i] = work.f[i]  # the filter's own slope of a stiff component can be rounding error
        for j in range(model.order):
            without[j, i] = where(marks[i] > least, 0.0, m[j, i])
    call_field(model.field, work.t, without, model.params, work.f, step.pack)
    for i in range(d):
        slope = without[model.order, i]
        own = abs(work.f[i]) <= abs(slope) * 0.5
        fed = due & (marks[i] > least) & ~(own & (slope / m[0, i] > 0.0) if steadily else own)
        marks[i] = where(fed, 0.0, marks[i])
        unfed &= ~fed
    return unfed


@subroutine
def watch_regrowth(model: Model, work: Work, step: Step, h: Lanes, watched: Lanes) -> None:
    """After a step of length h, whose time is in `work.t`."""
    d, gains, dwelt, floors = work.w.shape[0], step.scales[GAIN], step.scales[SUNK], step.scales[FLOOR]
    m, grown, risen = by_derivative(step.new_m, d), splat(0.0), splat(0.0)
    progress, watched = step.progress, watched & (step.progress[REGROWN] == 0.0)
    rising = growing = watched & ~watched
    for i in range(d):
        low = abs(m[0, i]) + abs(m[1, i] * h) < floors[i] * _SUNK
        if any_lane(low | (gains[i] + dwelt[i] > 0.0)):
            rate, has_dwelt = m[1, i] * h / m[0, i], watched & (dwelt[i] > _DWELLS)
            gain = gains[i] + where(rate < _MOST_IN_A_STEP, rate, _MOST_IN_A_STEP)
            gains[i] = where(watched & (low | (gains[i] > 0.0)) & (rate > 0.0), gain, 0.0)
            dwelt[i] = where(low | has_dwelt, dwelt[i] + 1.0, 0.0)
            grown = where(gains[i] > _HARMFUL, splat(i + 1.0), grown)
            risen = where(has_dwelt & (abs(m[0, i]) > floors[i] * _RISEN), splat(i + 1.0), risen)
            rising |= has_dwelt & ~low
            growing |= (gains[i] > 0.0) & ~low
    progress[REGROWN] = where(is_unfed(model, work, step, dwelt, _DWELLS, rising, False), risen, progress[REGROWN])
    unfed = is_unfed(model, work, step, gains, 0.0, growing | (grown > 0.0), True)
    progress[REGROWN] = where(unfed & (grown > 0.0), grown, progress[REGROWN])


@piece
def sample_jacobian(
    model: Model, control: Control, record: Record, work: Work, step: Step, trial: Trial, running: Lanes
) -> None:
    """For `_solver.checks.stability`: at a step that passes a sample time, or that ends on a switch or an event."""
    progress, count = step.progress, float(len(record.sample_times) - 1)
    due = running & (gather(record.sample_times, progress[SAMPLE]) <= trial.t)
    lands = running & (trial.t == gather(control.ends, progress[STRETCH])) & (progress[SWITCHES_SAMPLED] < count)
    if any_lane(due | lands):
        lands &= gather(control.actions, progress[STRETCH]) > -0.5
        h = trial.h / control.unit
        keep_sample(model, record, work, step, h, trial.t, where(due, progress[SAMPLE], -1.0))
        keep_sample(model, record, work, step, h, trial.t, where(lands, progress[SWITCHES_SAMPLED] + count, -1.0))
        progress[SAMPLE] += where(due, splat(1.0), 0.0)
        progress[SWITCHES_SAMPLED] += where(lands, splat(1.0), 0.0)


@subroutine
def keep_sample(model: Model, record: Record, work: Work, step: Step, h: Lanes, t: Lanes, number: Lanes) -> None:
    """The components that have not begun to move are left out."""
    d, samples, entries = work.w.shape[0], view(record.samples), model.jacobian
    while any_lane(number > -0.5):
        sample, total = -1.0, splat(0.0)
        for i in range(WIDTH):
            sample = max(sample, lane(number, i))
        own, kept = number == sample, samples[int(sample)]
        for e in range(len(entries)):
            by = entries[e, 2] if entries[e, 2] < d else entries[e, 2] % d
            slope = where(step.scales[SIZE, by] > step.scales[FLOOR, by], work.f[entries[e, 0]], 0.0)
            kept[3 + e] = where(own, slope, kept[3 + e])
            total += abs(slope)  # which is at least any |λ| of a first-order ODE
        is_long = where(own & (total * h > (UNRESOLVED if model.order == 1 else 0.0)), splat(1.0), 0.0)
        kept[0], kept[1], kept[2] = where(own, h, kept[0]), where(own, t, kept[1]), where(own, is_long, kept[2])
        step.progress[LONG_SAMPLES] += is_long
        number = where(own, -1.0, number)
