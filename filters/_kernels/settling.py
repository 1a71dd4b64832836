"""The shortcut for a gain that has settled.

Under ek0 at a fixed scale, the covariance does not depend on the problem. For a first-order ODE and a prior in
which x does not act on its derivatives, all of the factor but U[0, 0] converges, within some tens of steps.

Each cell decides for itself: once a step changes its factor by no more than rounding does, it keeps the old one,
and from then on every step repeats the last exactly. When that holds for a whole pack, `coast` leaves out what
would only be repeated. So it changes no bit, and no cell depends on when its neighbours settle.
"""

import numpy as np

from filters._kernels.compiling import piece
from filters._kernels.gaussian import predict_mean
from filters._kernels.lanes import any_lane, splat, sqrt, where
from filters._kernels.layout import Model, Output, Work
from filters._kernels.observation import correct, note_survivors
from filters._kernels.output import write_mean, write_std
from filters._kernels.views import View, call_field, matrix

TOLERANCE = 1e-14


@piece
def hold_if_settled(M: View, U: View, Q_factor: View) -> bool:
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
def coast(
    n: int, model: Model, work: Work, times: np.ndarray, params: np.ndarray, pack: int,
    A: View, m: View, U: View, totals: View, out: Output, points: range,
) -> None:  # fmt: skip
    """Take the remaining steps with the gain, √S and growth of U[0, 0] that the last one left behind."""
    d, growth = m.shape[1], splat(0.0)
    # What settling implies is restated as constants, for the compiler.
    model, A, m = Model(1, True, 1, d, *model[4:]), matrix(A, n, n), matrix(m, n, d)
    work = Work(matrix(work.predicted, n, d), matrix(work.M, n, 2 * n), matrix(work.gain, n, 1), *work[3:])
    for j in range(n):
        growth += work.M[0, j] * work.M[0, j]
    for point in points:
        predict_mean(A, m, True, work.predicted)
        call_field(model.field, times[point], work.predicted, params, work.f, pack)
        correct(model, work, 0, 0, m, m, m, totals)  # there is no Jacobian, and no link
        U[0, 0, 0] = sqrt(growth + U[0, 0, 0] * U[0, 0, 0])
        write_mean(m, d, out.mean, pack, point)
        write_std(U, 1, out.std, pack, point)
        if not note_survivors(totals, point):
            return
