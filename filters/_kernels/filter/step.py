"""The filter's step, for every prior, linearisation and calibration, smoothed or not.

It has two halves. `predict` leaves the state as it was, so a step can be judged before `correct` takes it.
"""

from filters._kernels.build.compiling import piece
from filters._kernels.filter.gaussian import predict_factor, predict_mean
from filters._kernels.filter.linearisation import hold_resting, linearise
from filters._kernels.filter.observation import local_scale, observe
from filters._kernels.filter.qr import copy_triangle
from filters._kernels.filter.scales import lift, weights_of
from filters._kernels.filter.steady_gain import hold_if_settled
from filters._kernels.layout import Model, Step, Work
from filters._kernels.simd.lanes import Lanes, splat
from filters._kernels.simd.views import View, matrix


@piece
def predict(model: Model, work: Work, step: Step) -> None:
    predict_mean(step.A, step.m, model.triangular, work.predicted)  # m⁻ = A m
    if model.has_resting:
        hold_resting(work, step)
    linearise(model, work, step, work.predicted)  # f and its Jacobian at m⁻


@piece
def noise_scale(model: Model, work: Work, step: Step, h: Lanes) -> Lanes:
    if not model.dynamic:
        return splat(1.0)
    return local_scale(model, work, step.Q_factor, lift(model, step, h), step.new_m, step.shift)


@piece
def correct(model: Model, work: Work, step: Step, sigma: Lanes) -> bool:
    """From the prediction to (new_m, new_U). Returns whether the gain has settled."""
    n, M, settled = step.m.shape[0], work.M, False
    for g in range(step.U.shape[0]):
        U, w = matrix(step.U[g], n, n), weights_of(model, work, g)
        start_links(M, n)
        predict_factor(step.A, step.Q_factor, sigma, w, U, model.triangular, M)  # P⁻ = A P Aᵀ + (σw)²Q
        observe(model, work, g, step.new_m, step.shift, model.noise_std, step.totals)  # m = m⁻ + K v,  P = P⁻ − K S Kᵀ
        settled = model.settles and hold_if_settled(M, U, step.Q_factor)
        copy_triangle(M, M.shape[0] - n, n, matrix(step.new_U[g], n, n))
        keep_links(M, n, step.BC[g])
    return settled


@piece
def start_links(M: View, n: int) -> None:
    """Above [σ·Q_factor | A U], put the rows that pick the old state's ξ and the step's noise."""
    for i in range(M.shape[0] - n):
        for j in range(2 * n):
            M[i, j] = 0.0
        M[i, n + i if i < n else i - n] = 1.0


@piece
def keep_links(M: View, n: int, BC: View) -> None:
    for i in range(M.shape[0] - n):
        for j in range(2 * n):
            BC[i, j] = M[i, j]
