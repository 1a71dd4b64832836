"""Each component's size, its tolerance, and its share w of the noise under componentwise calibration."""

from filters._kernels.compiler.compiling import piece
from filters._kernels.layout import FLOOR, LATEST, MOST_MOVES, MOVES, SHARE, SIZE, Model, Step, Work
from filters._kernels.simd.lanes import Lanes, exponent, power_of_two, splat, sqrt, where
from filters._kernels.simd.views import View, matrix

# Of the typical move, in tolerances. A component with no noise could not learn that it has begun to move.
_LEAST_WEIGHT = 1e-3
_NEWEST = 0.25  # the latest move's share. With more, w follows an oscillation of ek1_block, and feeds it.


@piece
def by_derivative(m: View, d: int) -> View:
    """A mean, as (derivative, component)."""
    return matrix(m, m.shape[0], d) if m.shape[1] == d else matrix(m, m.shape[0] // d, d)


@piece
def power(h: Lanes, exponent: int) -> Lanes:
    result = h
    for _ in range(exponent - 1):
        result *= h
    return result


@piece
def tolerance(model: Model, step: Step, i: int, x: Lanes) -> Lanes:
    return abs(x) * model.rtol + step.scales[FLOOR, i]


@piece
def weigh(model: Model, work: Work, step: Step, h: Lanes, most_typical: float) -> None:
    """w follows how far the latest steps have corrected each x⁽ᵏ⁾. Before any, it is the tolerance.

    For the least weight, the typical move counts as `most_typical` tolerances at most.
    """
    d, typical = work.w.shape[0], splat(0.0)
    m = by_derivative(step.m, d)
    for i in range(d):
        ahead = m[m.shape[0] - 1, i]
        for j in range(m.shape[0] - 2, -1, -1):  # by its Taylor series: a rate matrix needs w before it can predict
            ahead = ahead * (h * (1.0 / (j + 1))) + m[j, i]
        work.w[i] = tolerance(model, step, i, where(abs(ahead) > abs(m[0, i]), ahead, m[0, i]))
        typical += step.scales[MOVES, i] / work.w[i] / work.w[i]
    excess = typical * (1.0 / (d * most_typical * most_typical))
    least = splat(_LEAST_WEIGHT**2) / where(excess > 1.0, excess, 1.0)
    for i in range(d):
        square = step.scales[MOVES, i] / work.w[i] / work.w[i] * (splat(float(d)) / typical)
        work.w[i] *= where(typical > 0.0, sqrt(where(square > least, square, least)), 1.0)
    for i in range(step.w.shape[0]):
        step.w[i] = work.w[i]


@piece
def weights_of(model: Model, work: Work, g: int) -> View:
    """(1, block): what the noise of group g is to be multiplied by; or (1, 0) for nothing."""
    return matrix(matrix(work.w, work.w.shape[0], 1)[g], 1, model.block if model.weighs else 0)


@piece
def lift(model: Model, step: Step, h: Lanes) -> Lanes:
    """A power of two near h⁻ᑫ. Without it, the square of a small w times a short step's noise would underflow."""
    return power_of_two(exponent(h) * float(1 - step.m.shape[0] // model.block)) if model.componentwise else splat(1.0)


@piece
def note_size(scales: View, i: int, x: Lanes, wanted: Lanes) -> None:
    scales[LATEST, i] = where(wanted, x, scales[LATEST, i])
    size = abs(scales[LATEST, i])
    scales[SIZE, i] = where(size > scales[SIZE, i], size, scales[SIZE, i])
    floor = scales[SHARE, i] * size
    scales[FLOOR, i] = where(floor > scales[FLOOR, i], floor, scales[FLOOR, i])


@piece
def note_scales(model: Model, work: Work, step: Step, h: Lanes, running: Lanes) -> None:
    """After a step of length h."""
    d, reach = work.w.shape[0], power(h, model.order)
    for i in range(d):
        note_size(step.scales, i, matrix(step.new_m, 1, d)[0, i], running)
        if model.componentwise:
            move = work.corrections[i] * reach
            step.scales[MOVES, i] = moves = step.scales[MOVES, i] * (1 - _NEWEST) + move * move * _NEWEST
            step.scales[MOST_MOVES, i] = where(moves > step.scales[MOST_MOVES, i], moves, step.scales[MOST_MOVES, i])
