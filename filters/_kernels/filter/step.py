"""The filter's step, for every prior, linearisation and calibration, smoothed or not.

It has two halves. `predict` leaves the state as it was, so a step can be judged before `correct` takes it.
"""

from filters._kernels.compiler.compiling import piece
from filters._kernels.filter.block_ek1 import correct_blocks, scale_of_blocks
from filters._kernels.filter.gaussian import keep_links, predict_factor, predict_mean, start_links
from filters._kernels.filter.linearisation import hold_resting, linearise
from filters._kernels.filter.observation import local_scale, observe
from filters._kernels.filter.qr import copy_triangle
from filters._kernels.filter.scales import lift, weights_of
from filters._kernels.filter.steady_gain import hold_if_steady
from filters._kernels.layout import Arrays, Coupling, Model, Step, Work
from filters._kernels.simd.lanes import Lanes, splat
from filters._kernels.simd.views import reshaped, views


@piece
def step_at(arrays: Arrays, pack: int, taken: int, first_pack: int) -> Step:
    """The next step of a pack that has taken so many. States that are not kept have one slot, or two in turn."""
    cells, states, links = views(arrays.cells), views(arrays.states), views(arrays.links)
    m, U, own = states.m[pack], states.U[pack], min(pack, cells.A.shape[0] - 1)  # all packs may have one prior
    last = m.shape[0] - 1
    old, new, link = (taken, taken + 1, taken) if last > 1 else (taken & last, (taken + 1) & last, 0)
    return Step(
        cells.A[own], cells.Q_factor[own], m[old], m[new], U[old], U[new],
        links.shift[pack, link], links.BC[pack, link], links.sigma[pack, link], links.w[pack, link],
        links.rate[pack, link], cells.totals[pack], cells.scales[pack], cells.progress[pack], first_pack + pack,
    )  # fmt: skip


@piece
def predict(model: Model, work: Work, step: Step) -> None:
    predict_mean(step.A, step.m, model.triangular, work.predicted)  # m⁻ = A m
    if model.has_resting:
        hold_resting(work, step)
    linearise(model, work, step, work.predicted)  # f and its Jacobian at m⁻


@piece
def noise_scale(model: Model, coupling: Coupling | None, work: Work, step: Step, h: Lanes) -> Lanes:
    """σ, with equal steps. Adaptive ones get it with their error estimate."""
    if not model.dynamic:
        return splat(1.0)
    if coupling is not None:
        return scale_of_blocks(model, work, coupling, step, h)
    return local_scale(model, work, step.Q_factor, lift(model, step, h), step.new_m, step.shift)


@piece
def correct(model: Model, coupling: Coupling | None, work: Work, step: Step) -> bool:
    """From the prediction to (new_m, new_U). Returns whether the gain has become steady."""
    if coupling is not None:
        correct_blocks(model, work, coupling, step)
        return False
    n, M, sigma, steady = step.m.shape[0], work.M, step.sigma[0], False
    for g in range(step.U.shape[0]):
        U, w = reshaped(step.U[g], (n, n)), weights_of(model, work, g)
        start_links(M, n)
        predict_factor(step.A, step.Q_factor, sigma, w, U, model.triangular, M)  # P⁻ = A P Aᵀ + (σw)²Q
        observe(model, work, g, step.new_m, step.shift, model.noise_std, step.totals)  # m = m⁻ + K v,  P = P⁻ − K S Kᵀ
        steady = model.steady_gain and hold_if_steady(M, U, step.Q_factor)
        copy_triangle(M, M.shape[0] - n, n, reshaped(step.new_U[g], (n, n)))
        keep_links(M, n, step.BC[g])
    return steady
