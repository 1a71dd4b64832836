"""The shortcut for a gain that has settled.

Under ek0 at a fixed scale, the covariance does not depend on the problem. For a first-order ODE and a prior in
which x does not act on its derivatives, all of the factor but U[0, 0] converges, within some tens of steps.

Each cell decides for itself: once a step changes its factor by no more than rounding does, it keeps the old one,
and from then on every step repeats the last exactly. When that holds for a whole pack, what would only be repeated is
left out. So this changes no bit, and no cell depends on when its neighbours settle.
"""

import numpy as np

from filters._kernels.compiler.compiling import piece
from filters._kernels.filter.gaussian import predict_mean
from filters._kernels.filter.observation import move_mean, note_survivors
from filters._kernels.layout import Model, Output, Step, Work
from filters._kernels.output.marginals import write_mean, write_std
from filters._kernels.simd.lanes import any_lane, splat, sqrt, where
from filters._kernels.simd.views import View, call_field, matrix

TOLERANCE = 1e-14


@piece
def hold_if_steady(M: View, U: View, Q_factor: View) -> bool:
    """Put the old factor U back into M where the step has not moved it. Returns whether that is everywhere."""
    n = U.shape[0]
    top, moved = M.shape[0] - n, splat(0.0)
    for i in range(n):
        for j in range(max(i, 1), n):
            size = abs(U[i, j]) + abs(Q_factor[i, n - 1])  # the observed row holds rounding error alone
            moved += where(abs(M[top + i, n + j] - U[i, j]) > size * TOLERANCE, splat(1.0), 0.0)
    for i in range(n):
        for j in range(max(i, 1), n):
            M[top + i, n + j] = where(moved > 0.0, M[top + i, n + j], U[i, j])
    return not any_lane(moved > 0.0)


@piece
def run_with_steady_gain(
    model: Model, work: Work, step: Step, times: np.ndarray, out: Output, p: int, first_point: int
) -> None:
    """Go on to the `times` with the gain, √S and growth of U[0, 0] that the last one left behind."""
    m, U, growth = step.m, step.U, splat(0.0)
    n, d = m.shape
    # What settling implies is restated as constants, for the compiler.
    model, work = (
        Model(1, True, 1, d, 0, False, False, *model[7:]),
        Work(work.predicted, matrix(work.M, n, 2 * n), *work[2:]),
    )
    for j in range(n):
        growth += work.M[0, j] * work.M[0, j]
    for i in range(len(times)):
        work.t[0] = times[i]
        predict_mean(step.A, m, True, work.predicted)
        call_field(model.field, work.t, work.predicted, model.params, work.f, step.pack)
        move_mean(model, work, 0, 0, m, m, m, step.totals)  # there is no Jacobian, and no link
        U[0, 0, 0] = sqrt(growth + U[0, 0, 0] * U[0, 0, 0])
        write_mean(m, d, out.mean, p, first_point + i)
        write_std(U, 1, out.std, p, first_point + i)
        if not note_survivors(step.totals):
            return
