"""The filter. This one loop serves every prior, linearisation and calibration, smoothed or not."""

import numpy as np

from filters._kernels.compiling import kernel, piece
from filters._kernels.gaussian import place_noise, predict_factor, predict_mean, update_factor
from filters._kernels.lanes import (
    Lanes,
    View,
    any_lane,
    call_field,
    exponent,
    mantissa,
    matrix,
    splat,
    sqrt,
    view,
    where,
)
from filters._kernels.layout import (
    EXPONENT,
    MANTISSA,
    MISFIT,
    SURVIVED,
    UNSOUND,
    Cells,
    Links,
    Model,
    Output,
    States,
    Work,
)
from filters._kernels.output import write_mean, write_std
from filters._kernels.triangular import copy_triangle, reciprocal


@piece
def observe(model: Model, work: Work, g: int, m: View, shift: View, noise_std: float, totals: View) -> None:
    """Condition group g on the ODE, one component after another, and add vᵀS⁻¹v and det S to the totals.

    The factor is in work.M. The mean goes to `m`, and that of the rows above the factor to `shift`.
    """
    predicted, f, M, gain = work.predicted, work.f, work.M, work.gain
    n, columns = m.shape
    top, d = M.shape[0] - n, model.block * columns
    misfit, unsound = totals[MISFIT], totals[UNSOUND]
    for c in range(model.block):
        observed = model.order * model.block + c
        J = matrix(matrix(f, d + d * model.terms, 1)[d + (g + c) * model.terms], 1, model.terms)
        root_S = update_factor(M, observed, J, model.terms, noise_std, gain)
        inverse = reciprocal(root_S)
        current = m if c else predicted
        for column in range(g, g + model.shared):
            v = f[column + c] - current[observed, column]
            if c:  # the earlier components have moved the mean since f was linearised
                for k in range(model.terms):
                    v += J[0, k] * (m[k, column] - predicted[k, column])
            standardised, beyond = v * inverse, splat(0.0)
            for i in range(n):
                value = current[i, column] + gain[top + i] * standardised
                m[i, column] = value
                beyond += where(abs(value) <= model.diverged_above, splat(0.0), 1.0)
            for i in range(top):
                shift[i, column] = (shift[i, column] if c else splat(0.0)) + gain[i] * standardised
            misfit += standardised * standardised
            unsound += beyond
        product = totals[MANTISSA] * root_S
        totals[MANTISSA] = mantissa(product)
        totals[EXPONENT] += exponent(product)
    totals[MISFIT], totals[UNSOUND] = misfit, unsound


@piece
def local_scale(model: Model, work: Work, Q_factor: View, m: View, shift: View) -> Lanes:
    """σ with σ² = vᵀ(H Q Hᵀ)⁻¹v / d: the misfit of a step from a state that is known exactly."""
    n, columns = m.shape
    work.trial_totals[MISFIT] = 0.0
    for g in range(columns // model.shared):
        place_noise(Q_factor, splat(1.0), n // Q_factor.shape[0], work.M, work.M.shape[0] - n, n)
        observe(model, work, g, m, shift, 0.0, work.trial_totals)
    return sqrt(work.trial_totals[MISFIT] / float(model.block * columns))


@piece
def start_links(M: View, n: int) -> None:
    """Above [σ·Q_factor | A U], put the rows that pick the old state's ξ and the step's noise."""
    for i in range(M.shape[0] - n):
        for j in range(2 * n):
            M[i, j] = 0.0
        M[i, n + i if i < n else i - n] = 1.0


@piece
def keep_links(M: View, BC: View) -> None:
    for i in range(M.shape[0] - M.shape[1] // 2):
        for j in range(M.shape[1]):
            BC[i, j] = M[i, j]


@piece
def take_step(
    model: Model, work: Work, t: float, params: np.ndarray, pack: int, A: View, Q_factor: View,
    m: View, U: View, new_m: View, new_U: View, shift: View, BC: View, totals: View,
) -> Lanes:  # fmt: skip
    """One step of the filter, from (m, U) to (new_m, new_U). Returns the scale of its process noise."""
    n = m.shape[0]
    predict_mean(A, m, model.triangular, work.predicted)
    call_field(model.field, t, work.predicted, params, work.f, pack)
    sigma = local_scale(model, work, Q_factor, new_m, shift) if model.dynamic else splat(1.0)
    for g in range(U.shape[0]):
        start_links(work.M, n)
        predict_factor(A, Q_factor, sigma, matrix(U[g], n, n), model.triangular, work.M)
        observe(model, work, g, new_m, shift, model.noise_std, totals)
        copy_triangle(work.M, work.M.shape[0] - n, n, matrix(new_U[g], n, n))
        keep_links(work.M, BC[g])
    return sigma


@piece
def take_small_step(
    n: int, model: Model, work: Work, t: float, params: np.ndarray, pack: int, A: View, Q_factor: View,
    m: View, U: View, new_m: View, new_U: View, shift: View, BC: View, totals: View,
) -> Lanes:  # fmt: skip
    """The same step, for block = 1 and no links. Called with a constant n, its short loops compile away."""
    columns = m.shape[1]
    model = Model(1, False, *model[2:])
    work = Work(matrix(work.predicted, n, columns), matrix(work.M, n, 2 * n), *work[2:])
    return take_step(
        model, work, t, params, pack, matrix(A, n, n), matrix(Q_factor, n, n),
        matrix(m, n, columns), U, matrix(new_m, n, columns), new_U, shift, BC, totals,
    )  # fmt: skip


@kernel
def run_filter(
    model: Model, times: np.ndarray, params: np.ndarray, cells: Cells, states: States, links: Links,
    arrays: Work, out: Output, first_pack: int, packs: int, first_step: int, steps: int,
) -> None:  # fmt: skip
    """Take `steps` steps from the states in slot 0. The cells start at `first_pack`, the states at pack 0."""
    work = Work(view(arrays[0]), view(arrays[1]), view(arrays[2]), view(arrays[3]), view(arrays[4]))
    _, slots, n, _ = view(states.m).shape
    small = n if model.block == 1 and work.M.shape[0] == n else 0
    for p in range(packs):
        pack = first_pack + p
        A, Q_factor, totals = view(cells.A)[pack], view(cells.Q_factor)[pack], view(cells.totals)[pack]
        m, U, shift, BC = view(states.m)[p], view(states.U)[p], view(links.shift)[p], view(links.BC)[p]
        for step in range(steps):
            point = first_step + step + 1
            old, new = (step, step + 1) if slots > 1 else (0, 0)
            given = (
                model, work, times[point], params, pack, A, Q_factor,
                m[old], U[old], m[new], U[new], shift[old], BC[old], totals,
            )  # fmt: skip
            if small == 3:
                sigma = take_small_step(3, *given)
            elif small == 4:
                sigma = take_small_step(4, *given)
            elif small == 5:
                sigma = take_small_step(5, *given)
            else:
                sigma = take_step(*given)
            view(links.sigma)[p, old] = sigma

            write_mean(m[new], out.mean, pack, point)
            write_std(U[new], model.block, out.std, pack, point)
            alive = totals[UNSOUND] < 1.0
            totals[SURVIVED] = where(alive, float(point), totals[SURVIVED])
            if not any_lane(alive):
                break
