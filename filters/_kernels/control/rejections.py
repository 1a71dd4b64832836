"""What a rejected trial says about a component that begins to move abruptly, as at a threshold.

Its share of the noise follows its past, in which it was still. The update would therefore move the components that
feed it, to spare it, and could hold them on the threshold for good.
"""

import math

from filters._kernels.compiler.compiling import piece, subroutine
from filters._kernels.control.noise_boost import damping
from filters._kernels.filter.scales import by_derivative, power, tolerance
from filters._kernels.layout import (
    FLOOR,
    MOVES,
    RAISED_FLOOR,
    REJECTED,
    SHARE,
    SIZE,
    STALL_REJECTED,
    STALL_TIME,
    TIME,
    Control,
    Model,
    Step,
    Work,
)
from filters._kernels.simd.lanes import Lanes, any_lane, splat, where
from filters._kernels.simd.views import call_field

_ABRUPT = 1e4  # times its past corrections, or its past size: more than too long a step on a smooth solution gives
_BOOST = 10.0  # tolerances that then count as its past correction. The others' are one at most.
_STALLED = 200.0  # rejections: twice what it takes to cross a jump of f
_PROGRESS = 1e-3  # of the span. A solve that stalls in each such part would run out of steps.
_ROUNDING = 2.0**-52


@piece
def boost_the_abrupt(model: Model, work: Work, step: Step, h: Lanes, rejected: Lanes) -> None:
    d, moves = work.w.shape[0], step.scales[MOVES]
    for i in range(d):
        miss = work.f[i] - by_derivative(work.predicted, d)[model.order, i]
        miss *= power(h, model.order) / damping(model, work, h, i)
        boost = tolerance(model, step, i, by_derivative(step.m, d)[0, i]) * _BOOST
        abrupt = (abs(miss) > boost) & (miss * miss > moves[i] * _ABRUPT**2)
        moves[i] = where(rejected & abrupt & (boost * boost > moves[i]), boost * boost, moves[i])


@piece
def size_the_starting(model: Model, work: Work, step: Step, h: Lanes, rejected: Lanes) -> None:
    """One that was next to nothing takes the trial's move as its size. f is asked again, for those that it feeds."""
    d, reach = work.w.shape[0], power(h, model.order)
    x, sized, scales = by_derivative(work.predicted, d)[0], work.corrections, step.scales
    for i in range(d):
        sized[i] = 0.0
    for depth in range(d):
        found = rejected & ~rejected
        for i in range(d):
            move = work.f[i] * reach / (damping(model, work, h, i) + float(depth))
            floor = scales[SHARE, i] * abs(move)
            starts = rejected & (sized[i] == 0.0) & (abs(move) > scales[SIZE, i] * _ABRUPT)
            starts &= (floor > scales[FLOOR, i]) & (floor < math.inf)
            scales[FLOOR, i] = where(starts, floor, scales[FLOOR, i])
            scales[RAISED_FLOOR, i] = where(starts, floor, scales[RAISED_FLOOR, i])
            scales[MOVES, i] = where(starts, floor * floor * _BOOST**2, scales[MOVES, i])
            x[i], sized[i] = where(starts, move, x[i]), where(starts, splat(1.0), sized[i])
            found |= starts
        if not any_lane(found):
            return
        call_field(model.field, work.t, work.predicted, model.params, work.f, step.pack)
        rejected &= found


@piece
def is_stalled(control: Control, step: Step, rejected: Lanes) -> Lanes:
    """Whether steps keep being rejected, and t hardly moves."""
    progress = step.progress
    has_moved = rejected & (progress[TIME] - progress[STALL_TIME] > control.step_sizes[0] * _PROGRESS)
    progress[STALL_TIME] = where(has_moved, progress[TIME], progress[STALL_TIME])
    progress[STALL_REJECTED] = where(has_moved, progress[REJECTED], progress[STALL_REJECTED])
    return rejected & (progress[REJECTED] - progress[STALL_REJECTED] > _STALLED)


@piece
def excuse_rounding(model: Model, work: Work, step: Step, h: Lanes, stalled: Lanes) -> None:
    """Where large terms of f cancel, a component that is still next to 0 cannot be followed in its own digits.

    So the default atol of one that stalls the solve is raised to the rounding error of the largest component, or of 1.
    """
    d, scales, largest = work.w.shape[0], step.scales, splat(1.0)
    X = by_derivative(work.predicted, d)
    for i in range(d):
        largest = where(scales[SIZE, i] > largest, scales[SIZE, i], largest)
    for i in range(d):
        miss, floor = abs(work.f[i] - X[model.order, i]) * power(h, model.order), largest * _ROUNDING
        raised = stalled & (miss > tolerance(model, step, i, X[0, i])) & (scales[SHARE, i] > 0.0)
        raised &= floor > scales[FLOOR, i]
        scales[FLOOR, i] = where(raised, floor, scales[FLOOR, i])
        scales[RAISED_FLOOR, i] = where(raised, floor, scales[RAISED_FLOOR, i])


@subroutine
def learn_from_rejection(model: Model, control: Control, work: Work, step: Step, h: Lanes, rejected: Lanes) -> None:
    """It spoils the prediction in all lanes, which are about to try again."""
    excuse_rounding(model, work, step, h, is_stalled(control, step, rejected))
    boost_the_abrupt(model, work, step, h, rejected)
    size_the_starting(model, work, step, h, rejected)
