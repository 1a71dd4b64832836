"""Chooses each lane's step: its error estimate, its rung on the ladder, and its landing at a switch or the end.

A step is span·2^(−rung/8), so a prior is discretised once for each rung and not for each step. All is plain
arithmetic, with the same bits in any lane.
"""

import math

from filters._kernels.build.compiling import piece, subroutine
from filters._kernels.filter.block_ek1 import trial_misfit
from filters._kernels.filter.linearisation import linearise
from filters._kernels.filter.qr import reciprocal, triangularise
from filters._kernels.filter.scales import by_derivative, lift, power, tolerance, weights_of
from filters._kernels.layout import (
    BEFORE,
    CARRY,
    FIRST_RUNG,
    FLOOR,
    MOVE,
    RUNG,
    SIZE,
    STRETCH,
    TIME,
    Control,
    Coupling,
    Model,
    Step,
    Work,
)
from filters._kernels.simd.lanes import Lanes, any_lane, exponent, floor, gather, mantissa, splat, sqrt, where
from filters._kernels.simd.views import View, call_field, matrix, view

RUNGS_PER_DOUBLING = 8
_SAFETY, _LEAST_RETREAT = math.log2(0.95), math.log2(0.9)
_MOST_RETREAT, _MOST_GROWTH = math.log2(0.2), math.log2(10)
_STRETCHED = 1.05
_EPSILON = 2.0**-52
_AT_SWITCH = 1e3  # last digits of t after a switch, in which a fresh start has already looked for a pole
_DECISIVE = 1e-3  # of a component's size, for what the last digit of t moves it by


@piece
def log2(x: Lanes) -> Lanes:
    """To 0.01, which is finer than a rung."""
    excess = mantissa(x) - 1.0
    return exponent(x) + excess * (excess * -0.3444 + 1.3444)


@piece
def within(x: Lanes, low: float, high: float) -> Lanes:
    """NaN becomes `low`."""
    return where(x > high, high, where(x > low, x, low))


@piece
def propose(control: Control, pace: View) -> tuple[Lanes, Lanes, Lanes]:
    """The step to try, its end, and its rung: −1 if it was cut to land. It never leaves a sliver."""
    top = gather(control.tops, pace[STRETCH])
    rung = where(pace[RUNG] < top, top, pace[RUNG])
    whole, end = gather(control.ladder, rung), gather(control.ends, pace[STRETCH])
    rest = (end - pace[TIME]) - pace[CARRY]
    lands, halves = rest <= whole * _STRETCHED, rest < whole + whole
    half = ((pace[TIME] + rest * 0.5) - pace[TIME]) - pace[CARRY]  # one that `t` can show, if there is any
    h = where(lands, rest, where(halves, where(abs(half - rest * 0.5) < rest * 0.1, half, rest * 0.5), whole))
    return h, where(lands, end, pace[TIME] + (h + pace[CARRY])), where(h == whole, rung, -1.0)


@piece
def time_for_field(control: Control, pace: View, t: Lanes) -> Lanes:
    """A switch may lie a rounding error inside an end of the stretch, and f is asked on this side of it."""
    first, last = gather(control.firsts, pace[STRETCH]), gather(control.lasts, pace[STRETCH])
    return where(t > last, last, where(t < first, first, t))


@piece
def observed_noise(model: Model, J: View, c: int, Q_factor: View, w: View, lifted: Lanes, row: View) -> Lanes:
    """Row c of H·Q_factor. Returns its square."""
    rows, n = Q_factor.shape[0], row.shape[0]
    repeat, square = n // rows, splat(0.0)
    for j in range(n):
        row[j] = 0.0
    derivative = component = 0
    for k in range(model.terms + 1):
        state, weight = (k, -J[0, k]) if k < model.terms else (model.order * model.block + c, splat(1.0))
        if k == model.terms:
            derivative, component = divmod(state, repeat)
        weight *= lifted * w[0, component] if w.shape[1] else lifted
        for j in range(derivative, rows):
            row[j * repeat + component] += weight * Q_factor[derivative, j]
        derivative, component = (derivative, component + 1) if component + 1 < repeat else (derivative + 1, 0)
    for j in range(n):
        square += row[j] * row[j]
    return square


@piece
def uninflated(model: Model, variance: Lanes, c: int, Q_factor: View, w: View, lifted: Lanes) -> Lanes:
    """Under componentwise calibration, no more than without the Jacobian, which makes a stiff one's h·|J| too large."""
    if not model.componentwise:
        return variance
    rows = Q_factor.shape[0]
    row, scale = (model.order, lifted * w[0, c]) if w.shape[1] else (model.order * model.block + c, lifted)
    square = splat(0.0)
    for j in range(row, rows):
        square += (Q_factor[row, j] * scale) * (Q_factor[row, j] * scale)
    return where(square < variance, square, variance)


@piece
def in_tolerances(model: Model, work: Work, step: Step, c: int, column: int, variance: Lanes) -> Lanes:
    old, new = abs(step.m[c, column]), abs(work.predicted[c, column])
    allowed = tolerance(model, step, column + c, where(new > old, new, old))
    return variance / allowed / allowed


@piece
def error_of(
    model: Model, control: Control, work: Work, h: Lanes, misfit: Lanes, spread: Lanes, lifted: Lanes
) -> tuple[Lanes, Lanes]:
    d = float(work.w.shape[0])
    sigma, error = sqrt(misfit / d), sqrt(spread / d)
    for k in range(model.order):
        error *= h / (control.unit * (k + 1))
    return sigma * lifted, where(sigma == 0.0, 0.0, (error * sigma) * (error * sigma))


@piece
def judge(model: Model, control: Control, work: Work, step: Step, h: Lanes, HQ: View) -> tuple[Lanes, Lanes]:
    """σ, with σ² = vᵀ(H Q Hᵀ)⁻¹v / d, and the square of the error h^k/k!·σ·√(H Q Hᵀ)ᵢᵢ in tolerances."""
    (n, columns), block = step.m.shape, model.block
    f, z, d = matrix(work.f, work.f.shape[0], 1), matrix(work.rotations, 1, block)[0], block * columns
    misfit, spread, lifted = splat(0.0), splat(0.0), lift(model, step, h / control.unit)
    for g in range(columns // model.shared):
        w = weights_of(model, work, g)
        for c in range(block):
            J = matrix(f[d + (g + c) * model.terms], 1, model.terms)
            variance = observed_noise(model, J, c, step.Q_factor, w, lifted, HQ[c])
            variance = uninflated(model, variance, c, step.Q_factor, w, lifted)
            for column in range(g, g + model.shared):
                spread += in_tolerances(model, work, step, c, column, variance)
        triangularise(HQ, block, False, False)
        for column in range(g, g + model.shared):
            for c in range(block - 1, -1, -1):
                v = work.f[column + c] - work.predicted[model.order * block + c, column]
                for k in range(c + 1, block):
                    v -= HQ[c, n - block + k] * z[k]
                z[c] = v * reciprocal(abs(HQ[c, n - block + c])) * where(HQ[c, n - block + c] < 0.0, splat(-1.0), 1.0)
                misfit += z[c] * z[c]
    return error_of(model, control, work, h, misfit, spread, lifted)


@piece
def judge_blocks(
    model: Model, control: Control, work: Work, coupling: Coupling, step: Step, h: Lanes
) -> tuple[Lanes, Lanes]:
    """The same for `ek1_block`."""
    lifted, spread, variances = lift(model, step, h / control.unit), splat(0.0), view(coupling.variances)
    misfit = trial_misfit(model, work, coupling, step.Q_factor, lifted)
    for i in range(work.w.shape[0]):
        variance = uninflated(model, variances[i], 0, step.Q_factor, weights_of(model, work, i), lifted)
        spread += in_tolerances(model, work, step, 0, i, variance)
    return error_of(model, control, work, h, misfit, spread, lifted)


@piece
def growth_allowed(control: Control, square: Lanes) -> Lanes:
    """log₂ p, from E²."""
    return where(square <= 1e100, log2(within(square, 1e-100, 1e100)) * (-0.5 / control.power), -100.0)


@piece
def move_rung(
    control: Control, pace: View, h: Lanes, rung: Lanes, square: Lanes, accepted: Lanes, rejected: Lanes
) -> None:
    """With p = E^(−1/(q+1)): by 0.95·p^0.7·p_before^−0.4 after an acceptance, and 0.95·p after a rejection."""
    log_p = growth_allowed(control, square)
    onward = within(log_p * 0.7 - pace[BEFORE] * 0.4 + _SAFETY, _MOST_RETREAT, _MOST_GROWTH)
    back = within(log_p + _SAFETY, _MOST_RETREAT, _LEAST_RETREAT)
    if any_lane(rung < 0.0):
        rung = where(rung < 0.0, log2(splat(control.ladder[0]) / h) * float(RUNGS_PER_DOUBLING), rung)
    moved = floor(rung - where(accepted, onward, back) * float(RUNGS_PER_DOUBLING) + 0.5)
    if control.guided:  # a step that the guide has cut says nothing about the next, which it will cut too
        moved = where(accepted & (pace[RUNG] <= gather(control.tops, pace[STRETCH])), 0.0, moved)
    pace[RUNG] = where(accepted | rejected, within(moved, 0.0, float(len(control.ladder) - 1)), pace[RUNG])
    # An error that is next to nothing says little, and must not hold back the step after it.
    pace[BEFORE] = where(accepted, within(log_p, 0.0, 13.0 / control.power), pace[BEFORE])


@piece
def choose_first_rung(model: Model, control: Control, step: Step, m: View, pace: View, wanted: Lanes) -> None:
    """The step over which the last Taylor term of m (derivative, component) is as large as the tolerance."""
    q, steepest = m.shape[0] - 1, splat(0.0)
    for i in range(m.shape[1]):
        term = abs(m[q, i]) / tolerance(model, step, i, m[0, i])
        steepest = where(term > steepest, term, steepest)
    for k in range(q):
        steepest = steepest / float(k + 1)
    halvings = log2(within(steepest, 1e-300, 1e300)) / float(q) + log2(splat(control.ladder[0] / control.unit))
    rung = within(floor(halvings * float(RUNGS_PER_DOUBLING) + 0.5), 0.0, float(len(control.ladder) - 2))
    pace[RUNG] = where(wanted, where(rung < pace[FIRST_RUNG], pace[FIRST_RUNG], rung), pace[RUNG])
    pace[BEFORE] = where(wanted, 0.0, pace[BEFORE])


@subroutine
def is_beyond_time(model: Model, control: Control, work: Work, step: Step, pace: View, t: Lanes, h: Lanes) -> Lanes:
    """Whether a step is lost in the rounding of t, and that rounding decides what x comes to.

    It does at a pole, where x and f both change within the last digit of t. At a jump, f is steady on one side.
    """
    d, digit = work.w.shape[0], abs(t) * (2 * _EPSILON)
    beyond = (h < digit) & ~(t - gather(control.firsts, pace[STRETCH]) < digit * _AT_SWITCH)
    if not any_lane(beyond):
        return beyond
    X, own, least, now = by_derivative(work.predicted, d), work.spare[0], work.spare[1], work.t[0]
    for i in range(d):
        own[i], least[i] = work.f[i], math.inf
    for side in (-1.0, 1.0):
        work.t[0] = now + digit * side
        call_field(model.field, work.t, work.predicted, model.params, work.f, step.pack)
        for i in range(d):
            change = abs(work.f[i] - own[i])
            least[i] = where(change > least[i], least[i], change)
    work.t[0], decides, reach = now, beyond & ~beyond, power(digit / control.unit, model.order)
    for i in range(d):
        decides |= least[i] * reach > (abs(X[0, i]) + step.scales[FLOOR, i] / model.rtol) * _DECISIVE
    linearise(model, work, step, work.predicted)
    return beyond & decides


@piece
def note_move(model: Model, work: Work, step: Step, pace: View, running: Lanes) -> None:
    """The error estimate is for the prediction. The correction can be far larger, above all under one scale."""
    d = work.w.shape[0]
    before, after = matrix(work.predicted, 1, d), matrix(step.new_m, 1, d)
    for i in range(d):
        size = step.scales[SIZE, i] + abs(before[0, i]) if model.componentwise else before[0, i]
        move = abs(after[0, i] - before[0, i]) / tolerance(model, step, i, size)
        pace[MOVE] = where(running & (move > pace[MOVE]), move, pace[MOVE])
