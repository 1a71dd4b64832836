"""The step of `ek1_block`: an update with the whole Jacobian, after which each component keeps its own covariance.

Its factors are triangular towards the other corner: row j of U has entries in its last j + 1 columns alone. So the
ODE touches only the last b = order + 1 columns, and `sparse_ldl` finds what it says about those.
"""

from filters._kernels.compiler.compiling import piece
from filters._kernels.filter.gaussian import keep_links, start_links
from filters._kernels.filter.qr import reciprocal, triangularise
from filters._kernels.filter.scales import lift
from filters._kernels.filter.sparse_ldl import condition, parts_of
from filters._kernels.layout import MISFIT, UNSOUND, Coupling, Model, Step, Work
from filters._kernels.simd.lanes import Lanes, splat, sqrt, where
from filters._kernels.simd.views import View, bundles, matrix

_ROUNDING = 2.0**-48  # of a variance of 1: what is left of it below this is error of cancellation


@piece
def take_corner(M: View, scale: Lanes, b: int, L: View) -> None:
    """From the bottom right of a triangle whose rows are in reverse."""
    last_row, last_column = M.shape[0] - 1, M.shape[1] - 1
    for i in range(b):
        for j in range(b):
            L[i * b + j] = M[last_row - i, last_column - j] * scale if j <= i else splat(0.0)


@piece
def trial_misfit(model: Model, work: Work, coupling: Coupling, Q_factor: View, lifted: Lanes) -> Lanes:
    """vᵀ(H Q Hᵀ)⁻¹v, for noise that is `lifted`. It leaves the diagonal of H Q Hᵀ in `work.spare`."""
    n, b = Q_factor.shape[0], model.order + 1
    rows, corners = matrix(work.M, b, n), parts_of(coupling, b)[1]
    for i in range(b):
        for j in range(n):
            rows[b - 1 - i, j] = Q_factor[i, j] * lifted if j >= i else splat(0.0)
    triangularise(rows, b, False, False)
    for i in range(corners.shape[0]):
        take_corner(rows, work.w[i], b, corners[i])
    work.trial_totals[MISFIT] = 0.0
    condition(model, work, coupling, work.trial_totals, True)
    return work.trial_totals[MISFIT]


@piece
def scale_of_blocks(model: Model, work: Work, coupling: Coupling, step: Step, h: Lanes) -> Lanes:
    """σ, with equal steps."""
    lifted = lift(model, step, h)
    return sqrt(trial_misfit(model, work, coupling, step.Q_factor, lifted) / float(work.w.shape[0])) * lifted


@piece
def predict_block(model: Model, step: Step, U: View, scale: Lanes, M: View, new_U: View) -> None:
    """P⁻ = A P Aᵀ + (σw)²Q for one component. Its links are left in the top rows of M."""
    n = U.shape[0]
    top, A, Q_factor = M.shape[0] - n, matrix(step.A, n, n), matrix(step.Q_factor, n, n)
    start_links(M, n)
    for i in range(n):
        row = M[top + n - 1 - i]
        for j in range(n):
            total = splat(0.0)
            for k in range(i if model.triangular else 0, n):
                total += A[i, k] * U[k, j]
            row[j], row[n + j] = Q_factor[i, j] * scale if j >= i else splat(0.0), total
    triangularise(M, n, False, False)
    for i in range(n):
        for j in range(n):
            new_U[i, j] = M[top + n - 1 - i, n + j] if i + j >= n - 1 else splat(0.0)


@piece
def bundled_noise(work: Work, coupling: Coupling, sigma: Lanes) -> tuple[View, int]:
    """The `results` by bundles, each beginning with its components' σw; and the number of bundles."""
    d, (results, bundled) = work.w.shape[0], bundles(coupling.results)
    for g in range(d):
        coupling.results[g, 0] = sigma * work.w[g]
    return results, (d + bundled - 1) // bundled


@piece
def predict_blocks(model: Model, work: Work, coupling: Coupling, step: Step) -> None:
    """And takes each one's corner."""
    n, b, (scales, count) = step.m.shape[0], model.order + 1, bundled_noise(work, coupling, step.sigma[0])
    U, new_U, BC, corners = bundles(step.U)[0], bundles(step.new_U)[0], bundles(step.BC)[0], parts_of(coupling, b)[1]
    for g in range(count):
        predict_block(model, step, U[g], scales[g, 0], work.M, new_U[g])
        keep_links(work.M, n, BC[g])
        for i in range(b):
            for j in range(b):
                bundles(corners)[0][g, i * b + j] = new_U[g, i, n - 1 - j]


@piece
def factor_of_posterior(Z: View, last: Lanes, b: int) -> None:
    """Turns a pivot of the inverse into the lower factor of the covariance of ξ. `last` is its corner's last entry."""
    k = b - 1
    for j in range(k):
        Z[k * b + j] *= -last
    Z[k * b + k] = Z[k * b + k] * last * last + 1.0
    for j in range(b):
        for i in range(j, b):
            for m in range(j):
                Z[i * b + j] -= Z[i * b + m] * Z[j * b + m]
        Z[j * b + j] = sqrt(where(Z[j * b + j] > (_ROUNDING if j == k else 0.0), Z[j * b + j], 0.0))
        for i in range(j + 1, b):
            entry = Z[i * b + j] * reciprocal(Z[j * b + j])
            Z[i * b + j] = where(entry > 1.0, 1.0, where(entry < -1.0, -1.0, entry))  # no variance has grown


@piece
def update_row(row: View, last: int, xi: View, factor: View, b: int) -> Lanes:
    """Narrows a row's last b columns. Returns the move of its mean."""
    move = splat(0.0)
    for j in range(b):
        move += row[last - j] * xi[j]
        total = splat(0.0)
        for m in range(j, b):
            total += row[last - m] * factor[m * b + j]
        row[last - j] = total
    return move


@piece
def update_factors(model: Model, coupling: Coupling, step: Step) -> None:
    """Leaves in `results` how far each row's mean moves, and after those the links' rows."""
    (n, d), b, (moves, bundled) = step.m.shape, model.order + 1, bundles(coupling.results)
    blocks, corners, solution = parts_of(coupling, b)
    factors, xi, U, BC = bundles(blocks)[0], bundles(solution)[0], bundles(step.new_U)[0], bundles(step.BC)[0]
    for g in range((d + bundled - 1) // bundled):
        factor_of_posterior(factors[g], bundles(corners)[0][g, b * b - 1], b)
        for i in range(n):
            moves[g, i] = update_row(U[g, i], n - 1, xi[g], factors[g], b)
        for i in range(BC.shape[1]):
            moves[g, n + i] = update_row(BC[g, i], 2 * n - 1, xi[g], factors[g], b)


@piece
def update_means(model: Model, work: Work, coupling: Coupling, step: Step) -> None:
    (n, d), unsound = step.m.shape, step.totals[UNSOUND]
    for g in range(d):
        moves, size = coupling.results[g], splat(0.0)
        for i in range(n):
            step.new_m[i, g] = value = work.predicted[i, g] + moves[i]
            size += value * 0.0
        work.corrections[g] = moves[model.order]
        unsound += where(abs(step.new_m[0, g]) + size <= model.diverged_above, splat(0.0), 1.0)
        for i in range(step.BC.shape[1]):
            step.shift[i, g] = moves[n + i]
    step.totals[UNSOUND] = unsound


@piece
def correct_blocks(model: Model, work: Work, coupling: Coupling, step: Step) -> None:
    """From the prediction to (new_m, new_U)."""
    predict_blocks(model, work, coupling, step)
    condition(model, work, coupling, step.totals, False)
    update_factors(model, coupling, step)
    update_means(model, work, coupling, step)
