"""Chooses each lane's step: its length, and its landing at a switch or the end.

A step is span·2^(−level/8), so a prior is discretised once for each level and not for each step. All is plain
arithmetic, with the same bits in any lane.
"""

import math

from filters._kernels.compiler.compiling import piece, subroutine
from filters._kernels.filter.scales import by_derivative, power, tolerance
from filters._kernels.filter.step import predict
from filters._kernels.layout import (
    BEFORE,
    CARRY,
    COMPARISONS,
    FIRST_LEVEL,
    FLOOR,
    LEVEL,
    MOVE,
    SIZE,
    STARTED,
    STRETCH,
    TIME,
    Control,
    Model,
    Step,
    Trial,
    Work,
)
from filters._kernels.simd.lanes import Lanes, any_lane, exponent, floor, gather, mantissa, splat, where
from filters._kernels.simd.views import View, call_field, matrix

LEVELS_PER_DOUBLING = 8
_SAFETY, _LEAST_RETREAT = math.log2(0.95), math.log2(0.9)
_MOST_RETREAT, _MOST_GROWTH = math.log2(0.2), math.log2(10)
_STRETCHED = 1.05
_EPSILON = 2.0**-52
_AT_SWITCH = 1e3  # last digits of t after a fresh start, which has looked for a pole itself
_NARROWEST = 1e-7  # of the span: comparisons that turn closer together than this count as one
_DECISIVE = 1e-3  # of atol/rtol: what the last digit of t must move a component by that is near 0


@piece
def log2(x: Lanes) -> Lanes:
    """To 0.01, which is finer than a level."""
    excess = mantissa(x) - 1.0
    return exponent(x) + excess * (excess * -0.3444 + 1.3444)


@piece
def within(x: Lanes, low: float, high: float) -> Lanes:
    """NaN becomes `low`."""
    return where(x > high, high, where(x > low, x, low))


@piece
def propose(control: Control, progress: View) -> Trial:
    """The step to try. It never leaves a sliver."""
    top = gather(control.tops, progress[STRETCH])
    level = where(progress[LEVEL] < top, top, progress[LEVEL])
    whole, end = gather(control.step_sizes, level), gather(control.ends, progress[STRETCH])
    rest = (end - progress[TIME]) - progress[CARRY]
    lands, halves = rest <= whole * _STRETCHED, rest < whole + whole
    half = ((progress[TIME] + rest * 0.5) - progress[TIME]) - progress[CARRY]  # one that `t` can show, if there is any
    h = where(lands, rest, where(halves, where(abs(half - rest * 0.5) < rest * 0.1, half, rest * 0.5), whole))
    return Trial(h, where(lands, end, progress[TIME] + (h + progress[CARRY])), where(h == whole, level, -1.0))


@piece
def time_for_field(control: Control, progress: View, t: Lanes) -> Lanes:
    """A switch may lie a rounding error inside an end of the stretch, and f is asked on this side of it."""
    first, last = gather(control.firsts, progress[STRETCH]), gather(control.lasts, progress[STRETCH])
    return where(t > last, last, where(t < first, first, t))


@piece
def growth_allowed(control: Control, square: Lanes) -> Lanes:
    """log₂ p, from E²."""
    return where(square <= 1e100, log2(within(square, 1e-100, 1e100)) * (-0.5 / control.power), -100.0)


@piece
def move_level(control: Control, progress: View, trial: Trial, square: Lanes, accepted: Lanes, rejected: Lanes) -> None:
    """With p = E^(−1/(q+1)): by 0.95·p^0.7·p_before^−0.4 after an acceptance, and 0.95·p after a rejection."""
    log_p, h, level = growth_allowed(control, square), trial.h, trial.level
    onward = within(log_p * 0.7 - progress[BEFORE] * 0.4 + _SAFETY, _MOST_RETREAT, _MOST_GROWTH)
    back = within(log_p + _SAFETY, _MOST_RETREAT, _LEAST_RETREAT)
    if any_lane(level < 0.0):
        level = where(level < 0.0, log2(splat(control.step_sizes[0]) / h) * float(LEVELS_PER_DOUBLING), level)
    moved = floor(level - where(accepted, onward, back) * float(LEVELS_PER_DOUBLING) + 0.5)
    if control.guided:  # a step that the guide has cut says nothing about the next, which it will cut too
        moved = where(accepted & (progress[LEVEL] <= gather(control.tops, progress[STRETCH])), 0.0, moved)
    progress[LEVEL] = where(
        accepted | rejected, within(moved, 0.0, float(len(control.step_sizes) - 1)), progress[LEVEL]
    )
    # An error that is next to nothing says little, and must not hold back the step after it.
    progress[BEFORE] = where(accepted, within(log_p, 0.0, 13.0 / control.power), progress[BEFORE])


@piece
def choose_first_level(model: Model, control: Control, step: Step, m: View, wanted: Lanes) -> None:
    """The step over which the last Taylor term of m (derivative, component) is as large as the tolerance."""
    q, steepest, progress = m.shape[0] - 1, splat(0.0), step.progress
    for i in range(m.shape[1]):
        term = abs(m[q, i]) / tolerance(model, step, i, m[0, i])
        steepest = where(term > steepest, term, steepest)
    for k in range(q):
        steepest = steepest / float(k + 1)
    halvings = log2(within(steepest, 1e-300, 1e300)) / float(q) + log2(splat(control.step_sizes[0] / control.unit))
    level = within(floor(halvings * float(LEVELS_PER_DOUBLING) + 0.5), 0.0, float(len(control.step_sizes) - 2))
    progress[LEVEL] = where(wanted, where(level < progress[FIRST_LEVEL], progress[FIRST_LEVEL], level), progress[LEVEL])
    progress[BEFORE] = where(wanted, 0.0, progress[BEFORE])


@subroutine
def is_below_rounding_of_t(model: Model, control: Control, work: Work, step: Step, trial: Trial) -> Lanes:
    """Whether a step is lost in the rounding of t, and that rounding decides what x comes to.

    It does at a pole, where f changes within the last digit of t, on either side. At a jump, f is steady on one side.
    """
    d, digit = work.w.shape[0], abs(trial.t) * (2 * _EPSILON)
    beyond = (trial.h < digit) & ~(trial.t - step.progress[STARTED] < digit * _AT_SWITCH)
    if not any_lane(beyond):
        return beyond
    X, own, least, now = by_derivative(work.predicted, d), work.spare[0], work.spare[1], work.t[0]
    for i in range(d):
        own[i], least[i] = work.f[i], math.inf
    for side in (-1.0, 1.0):
        for i in range(d):
            for j in range(model.order):
                X[j, i] += (X[j + 1, i] if j + 1 < model.order else own[i]) * (digit * (side / control.unit))
        work.t[0] = now + digit * side
        call_field(model.field, work.t, work.predicted, model.params, work.f, step.pack)
        for i in range(d):
            change = abs(work.f[i] - own[i])
            least[i] = where(change > least[i], least[i], change)
        work.t[0] = now
        predict(model, work, step)
    decides, reach = beyond & ~beyond, power(digit / control.unit, model.order)
    for i in range(d):
        decides |= least[i] * reach > abs(X[0, i]) * model.rtol + step.scales[FLOOR, i] * (_DECISIVE / model.rtol)
    return beyond & decides


@piece
def passes_window(model: Model, control: Control, work: Work, step: Step, trial: Trial) -> Lanes:
    """Whether several comparisons in t and x turn within a step. f may be another between them, and show no sign."""
    turned = abs(work.f[model.comparisons] - step.progress[COMPARISONS])
    return (turned > 0.0) & (mantissa(turned) > 1.0) & (trial.h > control.step_sizes[0] * _NARROWEST)


@piece
def note_move(model: Model, work: Work, step: Step, running: Lanes) -> None:
    """The error estimate is for the prediction. The correction can be far larger, above all under one scale."""
    d, progress = work.w.shape[0], step.progress
    before, after = matrix(work.predicted, 1, d), matrix(step.new_m, 1, d)
    for i in range(d):
        size = step.scales[SIZE, i] + abs(before[0, i]) if model.componentwise else before[0, i]
        move = abs(after[0, i] - before[0, i]) / tolerance(model, step, i, size)
        progress[MOVE] = where(running & (move > progress[MOVE]), move, progress[MOVE])
