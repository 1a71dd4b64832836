"""The filter's posterior of x at given times, written as adaptive steps pass them. So no state need be kept."""

from filters._kernels.compiler.compiling import piece, subroutine
from filters._kernels.filter.linearisation import is_at_rest
from filters._kernels.layout import CARRY, NEXT, TIME, Control, Discretiser, Model, Step, Wanted, Work
from filters._kernels.prior.transition_cache import transition_over
from filters._kernels.simd.lanes import Lanes, any_lane, gather, lane, splat, sqrt, where
from filters._kernels.simd.packing import WIDTH
from filters._kernels.simd.views import View, view


@piece
def is_passed(wanted: Wanted, progress: View, t: Lanes, side: float) -> Lanes:
    """Whether the next time is before t (`side` 1), or no later than t (−1), to within its slack."""
    gap = t - gather(wanted.times, progress[NEXT])
    slack = gather(wanted.slack, progress[NEXT]) * side
    return gap > slack if side > 0 else slack <= gap


@piece
def write(wanted: Wanted, progress: View, due: Lanes, d: int, i: int, mean: Lanes, variance: Lanes) -> None:
    places, std = where(due, progress[NEXT] * float(d) + float(i), -1.0), sqrt(variance)
    for cell in range(min(WIDTH, len(wanted.mean))):
        place = int(lane(places, cell))
        if place >= 0:
            wanted.mean[cell, place] = lane(mean, cell)
            wanted.std[cell, place] = lane(std, cell)


@subroutine
def write_within(
    model: Model, control: Control, prior: Discretiser, work: Work, step: Step, wanted: Wanted, t: Lanes, w: View,
    running: Lanes,
) -> None:  # fmt: skip
    """Before a step to t is taken: the prediction from its start."""
    spare, (n, columns), d = len(prior.level_in_slot), step.m.shape, work.w.shape[0]
    A, Q_factor, progress, sigma = view(prior.A)[spare], view(prior.Q_factor)[spare], step.progress, step.sigma[0]
    rows = A.shape[0]
    while any_lane(running & is_passed(wanted, progress, t, 1.0)):
        due = running & is_passed(wanted, progress, t, 1.0)
        offset = (gather(wanted.times, progress[NEXT]) - progress[TIME]) - progress[CARRY]
        transition_over(prior, where(due, offset / control.unit, 1.0), w, A, Q_factor)
        for i in range(d):
            c, column, U = i % model.block, i % columns, step.U[i % step.U.shape[0]]
            row, first, stride = (c, 0, 1) if rows == n else (0, c, model.block)
            mean, variance, scale = splat(0.0), splat(0.0), sigma * work.w[i] if model.weighs else sigma
            for k in range(rows):
                mean += A[row, k] * step.m[first + k * stride, column]
                variance += (Q_factor[row, k] * scale) * (Q_factor[row, k] * scale) if k >= row else splat(0.0)
            for j in range(n):
                total = splat(0.0)
                for k in range(rows):
                    total += A[row, k] * U[first + k * stride, j]
                variance += total * total
            write(wanted, progress, due, d, i, where(is_at_rest(step, d, i), step.m[c, column], mean), variance)
        progress[NEXT] += where(due, splat(1.0), 0.0)


@subroutine
def write_on_step(
    model: Model, m: View, factors: View, progress: View, wanted: Wanted, t: Lanes, running: Lanes
) -> None:
    n, columns = m.shape
    while any_lane(running & is_passed(wanted, progress, t, -1.0)):
        due = running & is_passed(wanted, progress, t, -1.0)
        for i in range(model.block * columns):
            c, U, variance = i % model.block, factors[i % factors.shape[0]], splat(0.0)
            for j in range(c, n):
                variance += U[c, j] * U[c, j]
            write(wanted, progress, due, model.block * columns, i, m[c, i % columns], variance)
        progress[NEXT] += where(due, splat(1.0), 0.0)
