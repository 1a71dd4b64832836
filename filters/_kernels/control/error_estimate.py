"""A trial step's scale σ and its error, both from the residual of its prediction."""

from filters._kernels.compiler.compiling import piece
from filters._kernels.filter.block_ek1 import trial_misfit
from filters._kernels.filter.qr import reciprocal, triangularise
from filters._kernels.filter.scales import lift, tolerance, weights_of
from filters._kernels.layout import Control, Coupling, Model, Step, Work
from filters._kernels.simd.lanes import Lanes, splat, sqrt, where
from filters._kernels.simd.views import View, matrix


@piece
def estimate_error(
    model: Model, control: Control, coupling: Coupling | None, work: Work, step: Step, h: Lanes
) -> tuple[Lanes, Lanes]:
    """σ, with σ² = vᵀ(H Q Hᵀ)⁻¹v / d, and the square of the error h^k/k!·σ·√(H Q Hᵀ)ᵢᵢ in tolerances."""
    d, lifted = float(work.w.shape[0]), lift(model, step, h / control.unit)
    if coupling is None:
        misfit, spread = misfit_of_groups(model, work, step, lifted)
    else:
        misfit, spread = misfit_of_blocks(model, work, coupling, step, lifted)
    sigma, error = sqrt(misfit / d), sqrt(spread / d)
    for k in range(model.order):
        error *= h / (control.unit * (k + 1))
    return sigma * lifted, where(sigma == 0.0, 0.0, (error * sigma) * (error * sigma))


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
def misfit_of_groups(model: Model, work: Work, step: Step, lifted: Lanes) -> tuple[Lanes, Lanes]:
    """vᵀ(H Q Hᵀ)⁻¹v, and the sum of (H Q Hᵀ)ᵢᵢ in tolerances, for noise that is `lifted`."""
    (n, columns), block = step.m.shape, model.block
    f, z, d = matrix(work.f, work.f.shape[0], 1), matrix(work.rotations, 1, block)[0], block * columns
    misfit, spread, HQ = splat(0.0), splat(0.0), work.HQ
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
    return misfit, spread


@piece
def misfit_of_blocks(model: Model, work: Work, coupling: Coupling, step: Step, lifted: Lanes) -> tuple[Lanes, Lanes]:
    """The same for `ek1_block`."""
    spread, variances = splat(0.0), work.spare[0]
    misfit = trial_misfit(model, work, coupling, step.Q_factor, lifted)
    for i in range(work.w.shape[0]):
        variance = uninflated(model, variances[i], 0, step.Q_factor, weights_of(model, work, i), lifted)
        spread += in_tolerances(model, work, step, 0, i, variance)
    return misfit, spread
