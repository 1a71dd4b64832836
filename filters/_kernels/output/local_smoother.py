"""`smooth="local"` under `ek1_block`, written as the steps pass the wanted times.

A value within a step is conditioned on the ODE at that step's end. That ODE speaks only of the b = order + 1 first
entries of each component's state, which are m⁻ + L ξ. So x at the wanted time is regressed on ξ, and ξ then gets its
posterior from the update.
"""

from filters._kernels.compiler.compiling import piece
from filters._kernels.filter.block_ek1 import bundled_noise
from filters._kernels.filter.linearisation import is_at_rest
from filters._kernels.filter.qr import reciprocal
from filters._kernels.filter.sparse_ldl import parts_of
from filters._kernels.layout import CARRY, NEXT, TIME, Control, Coupling, Discretiser, Model, Step, Trial, Wanted, Work
from filters._kernels.output.at_times import is_passed, write
from filters._kernels.prior.transition_cache import transition_over
from filters._kernels.simd.lanes import Lanes, any_lane, gather, splat, where
from filters._kernels.simd.views import View, bundles, matrix, reshaped, view

_ROUNDING = 2.0**-52


@piece
def write_smoothed_within(
    model: Model, control: Control, prior: Discretiser, coupling: Coupling, work: Work, step: Step, wanted: Wanted,
    trial: Trial, running: Lanes,
) -> None:  # fmt: skip
    """After the step is taken, while its old state is still there."""
    (n, d), progress, spare, h = step.m.shape, step.progress, len(prior.level_in_slot), trial.h / control.unit
    A, Q_factor = reshaped(view(prior.A)[spare], (2, n, n)), reshaped(view(prior.Q_factor)[spare], (2, n, n))
    rows, no_units = reshaped(coupling.rows_within, (model.order + 2, 3 * n)), matrix(work.w, 1, 0)
    while any_lane(running & is_passed(wanted, progress, trial.t, 1.0)):
        due = running & is_passed(wanted, progress, trial.t, 1.0)
        offset = ((gather(wanted.times, progress[NEXT]) - progress[TIME]) - progress[CARRY]) / control.unit
        offset = where(due, offset, h * 0.5)
        rest = where(h - offset > h * _ROUNDING, h - offset, h * _ROUNDING)
        transition_over(prior, offset, no_units, A[0], Q_factor[0])
        transition_over(prior, rest, no_units, A[1], Q_factor[1])
        load_noise(A[1], Q_factor, rows)
        results, count = bundled_noise(work, coupling, step.sigma[0])
        for g in range(count):
            load_state(A[0], step.A, bundles(step.U)[0][g], rows)
            results[g, 0], results[g, 1] = regress(model, coupling, g, rows, results[g, 0], matrix(results[g], 3, n)[1])
        for i in range(d):
            mean = splat(0.0)
            for k in range(n):
                mean += A[0, 0, k] * step.m[k, i]
            mean = where(is_at_rest(step, d, i), step.m[0, i], mean + coupling.results[i, 0])
            write(wanted, progress, due, d, i, mean, coupling.results[i, 1])
        progress[NEXT] += where(due, splat(1.0), 0.0)


@piece
def load_noise(later_A: View, Q_factor: View, rows: View) -> None:
    """The b entries at the end, and then x at the wanted time, in terms of the noise before that time and after it."""
    b, n = rows.shape[0] - 1, later_A.shape[0]
    for j in range(n):
        for i in range(b):
            total = splat(0.0)
            for k in range(j + 1):
                total += later_A[i, k] * Q_factor[0, k, j]
            rows[i, n + j], rows[i, 2 * n + j] = total, Q_factor[1, i, j] if j >= i else splat(0.0)
        rows[b, n + j], rows[b, 2 * n + j] = Q_factor[0, 0, j], 0.0


@piece
def load_state(earlier_A: View, A: View, U: View, rows: View) -> None:
    """The same in terms of the old state."""
    b, n = rows.shape[0] - 1, U.shape[0]
    for i in range(b + 1):
        transition = A[i] if i < b else earlier_A[0]
        for j in range(n):
            total = splat(0.0)
            for k in range(n):
                total += transition[k] * U[k, j]
            rows[i, j] = total


@piece
def regress(model: Model, coupling: Coupling, g: int, rows: View, scale: Lanes, slopes: View) -> tuple[Lanes, Lanes]:
    """How far the update moves x in bundle g, and its variance then. `scale` multiplies the noise."""
    b, n = model.order + 1, rows.shape[1] // 3
    blocks, corners, solution = parts_of(coupling, b)
    factor, L, xi = bundles(blocks)[0][g], bundles(corners)[0][g], bundles(solution)[0][g]
    move = variance = splat(0.0)
    for i in range(b):  # on ξ
        covariance = splat(0.0)
        for j in range(3 * n):
            covariance += scaled(rows, i, j, scale) * scaled(rows, b, j, scale)
        for k in range(i):
            covariance -= L[i * b + k] * slopes[k]
        slopes[i] = covariance * inverse(L[i * b + i])
        move += slopes[i] * xi[i]
    for j in range(b):
        total = splat(0.0)
        for i in range(j, b):
            total += slopes[i] * factor[i * b + j]
        variance += total * total
    for i in range(b - 1, -1, -1):  # and on the entries themselves
        for k in range(i + 1, b):
            slopes[i] -= L[k * b + i] * slopes[k]
        slopes[i] *= inverse(L[i * b + i])
    for j in range(3 * n):  # what they leave unexplained; a difference of variances would cancel
        rest = scaled(rows, b, j, scale)
        for i in range(b):
            rest -= slopes[i] * scaled(rows, i, j, scale)
        variance += rest * rest
    return move, variance


@piece
def scaled(rows: View, i: int, j: int, scale: Lanes) -> Lanes:
    return rows[i, j] if 3 * j < rows.shape[1] else rows[i, j] * scale


@piece
def inverse(x: Lanes) -> Lanes:
    return reciprocal(x) - reciprocal(-x)
