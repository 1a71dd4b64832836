"""Notices a component that grows by itself from below its absolute tolerance, where its digits were lost.

Growth is read from the slope x′/x, and not from x: long steps of a method for stiff problems damp what should grow.
One that an input or another component feeds is sound, so f is asked what they would do if all were 0.
"""

import math

from filters._kernels.compiling import subroutine
from filters._kernels.lanes import Lanes, any_lane, splat, where
from filters._kernels.layout import FLOOR, GAIN, REGROWN, Model, Step, Work
from filters._kernels.scales import by_derivative
from filters._kernels.views import View, call_field

_SUNK = 30.0  # absolute tolerances: below this, x has hardly two digits
_HARMFUL = math.log(1e4)  # growth that takes an error of the default atol to ten times the relative tolerance
_MOST_IN_A_STEP = 3.0  # so that it takes four steps in a row, which noise seldom keeps up


@subroutine
def watch_regrowth(model: Model, work: Work, step: Step, pace: View, h: Lanes, watched: Lanes) -> None:
    """After a step of length h, whose time is in `work.t`."""
    d, gains = work.w.shape[0], step.scales[GAIN]
    m, due = by_derivative(step.new_m, d), watched & ~watched
    for i in range(d):
        low = (gains[i] > 0.0) | (abs(m[0, i]) + abs(m[1, i] * h) < step.scales[FLOOR, i] * _SUNK)
        if any_lane(low):
            rate = m[1, i] * h / m[0, i]
            gain = gains[i] + where(rate < _MOST_IN_A_STEP, rate, _MOST_IN_A_STEP)
            gains[i] = where(watched & low & (rate > 0.0), gain, 0.0)
            due |= gains[i] > _HARMFUL
    if not any_lane(due):
        return

    without, found = by_derivative(work.predicted, d), splat(0.0)
    call_field(model.field, work.t, m, model.params, work.f, step.pack)
    for i in range(d):
        without[model.order, i] = work.f[i]  # the filter's own slope of a stiff component can be rounding error
        for j in range(model.order):
            without[j, i] = where(gains[i] > 0.0, 0.0, m[j, i])
    call_field(model.field, work.t, without, model.params, work.f, step.pack)
    unfed = due
    for i in range(d):
        slope = without[model.order, i]
        fed = due & (gains[i] > 0.0) & ~((abs(work.f[i]) < abs(slope) * 0.5) & (slope / m[0, i] > 0.0))
        found = where(gains[i] > _HARMFUL, splat(i + 1.0), found)
        gains[i] = where(fed, 0.0, gains[i])
        unfed &= ~fed
    pace[REGROWN] = where(unfed, found, pace[REGROWN])
