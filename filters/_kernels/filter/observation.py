"""Conditioning on the ODE: the residual, the update that it causes, and the totals that calibration needs."""

from filters._kernels.compiler.compiling import piece, subroutine
from filters._kernels.filter.gaussian import place_noise, update_factor, update_mean
from filters._kernels.filter.qr import reciprocal
from filters._kernels.filter.scales import weights_of
from filters._kernels.layout import EXPONENT, MANTISSA, MISFIT, ROOT_S, SURVIVED, UNSOUND, Model, Work
from filters._kernels.simd.lanes import Lanes, any_lane, exponent, mantissa, splat, sqrt, where
from filters._kernels.simd.views import View, matrix, reshaped


@piece
def move_mean(model: Model, work: Work, g: int, c: int, J: View, m: View, shift: View, totals: View) -> None:
    """m = m⁻ + K v for component c of each block in group g, with the gain and √S that are at hand."""
    predicted, gain, top = work.predicted, work.gain, work.M.shape[0] - m.shape[0]
    current, observed = m if c else predicted, model.order * model.block + c
    inverse, misfit, unsound = reciprocal(totals[ROOT_S]), totals[MISFIT], totals[UNSOUND]
    for column in range(g, g + model.shared):
        if c and model.sums_moves and model.componentwise:  # in a very short step, rounding is all of the residual
            v = (work.f[column + c] - predicted[observed, column]) - work.corrections[g + c]
        else:
            v = work.f[column + c] - current[observed, column]
        for k in range(model.terms if c else 0):  # earlier components have moved the mean since f was linearised
            v += J[0, k] * (work.moved[k] if model.sums_moves else m[k, column] - predicted[k, column])
        standardised = v * inverse
        for k in range(model.terms if model.sums_moves else 0):
            work.moved[k] = (work.moved[k] if c else splat(0.0)) + gain[top + k, 0] * standardised
        for k in range(model.block if model.componentwise else 0):
            move = gain[top + observed - c + k, 0] * standardised
            work.corrections[g + k] = work.corrections[g + k] + move if c else move
        misfit += standardised * standardised
        unsound += update_mean(current, column, gain, top, standardised, model.block, model.diverged_above, m)
        for i in range(top):
            shift[i, column] = (shift[i, column] if c else splat(0.0)) + gain[i, 0] * standardised
    totals[MISFIT], totals[UNSOUND] = misfit, unsound
    product = totals[MANTISSA] * totals[ROOT_S]
    totals[MANTISSA] = mantissa(product)
    totals[EXPONENT] += exponent(product)


@piece
def observe(model: Model, work: Work, g: int, m: View, shift: View, noise_std: float, totals: View) -> None:
    """Condition group g on the ODE, one component after another.

    The factor is in work.M. The mean goes to `m`, and that of the links' rows to `shift`.
    """
    n, columns = m.shape
    f, rotations = matrix(work.f, work.f.shape[0], 1), reshaped(work.rotations, (n, 3))
    for c in range(model.block):
        J = matrix(f[model.block * columns + (g + c) * model.terms], 1, model.terms)
        observed = model.order * model.block + c
        totals[ROOT_S] = update_factor(work.M, observed, J, model.terms, noise_std, rotations, work.gain)
        move_mean(model, work, g, c, J, m, shift, totals)


@subroutine
def local_scale(model: Model, work: Work, Q_factor: View, lifted: Lanes, m: View, shift: View) -> Lanes:
    """σ with σ² = vᵀ(H Q Hᵀ)⁻¹v / d: the misfit of a step from a state that is known exactly."""
    n, columns = m.shape
    work.trial_totals[MISFIT] = 0.0
    for g in range(columns // model.shared):
        place_noise(
            Q_factor, lifted, weights_of(model, work, g), n // Q_factor.shape[0], work.M, work.M.shape[0] - n, n
        )
        observe(model, work, g, m, shift, 0.0, work.trial_totals)
    return sqrt(work.trial_totals[MISFIT] / float(model.block * columns)) * lifted


@piece
def note_survivors(totals: View) -> bool:
    """Count the step for the cells that have come through it. Returns whether any has."""
    alive = totals[UNSOUND] < 1.0
    totals[SURVIVED] += where(alive, splat(1.0), 0.0)
    return any_lane(alive)
