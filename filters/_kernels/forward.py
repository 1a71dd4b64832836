"""The filter. This one loop serves every prior, linearisation and calibration, smoothed or not."""

from filters._kernels.compiling import kernel, piece
from filters._kernels.gaussian import place_noise, predict_factor, predict_mean, update_factor
from filters._kernels.lanes import (
    Lanes,
    View,
    any_lane,
    call_field,
    exponent,
    mantissa,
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
def evaluate_field(model: Model, work: Work, t: float, pack: int) -> None:
    """f, and its Jacobian if the method needs one, at the predicted mean."""
    predicted, x = view(work.predicted), view(work.x)
    groups, _, shared = predicted.shape
    block = model.block
    for j in range(model.order):
        for g in range(groups):
            for c in range(block):
                for column in range(shared):
                    component = (g * block + c) * shared + column
                    x[j * groups * block * shared + component] = (
                        predicted[g, j * block + c, column] * model.units[j]
                    )
    call_field(model.field, t, x, model.params, view(work.f), pack)


@piece
def linearise(model: Model, work: Work, component: int) -> int:
    """Set a component's row of H = E_k − Σ J_j E_j. Returns how many of its entries precede E_k."""
    if not model.linearised:
        return 0
    f, H, terms = view(work.f), view(work.H), model.order * model.block
    start = view(work.x).shape[0] // model.order + component * terms
    for j in range(model.order):
        rescale = -model.units[j] / model.units[model.order]
        for k in range(j * model.block, (j + 1) * model.block):
            H[k] = f[start + k] * rescale
    return terms


@piece
def observe(model: Model, work: Work, g: int, m: View, shift: View, noise_std: float, totals: View) -> None:
    """Condition group g on the ODE, one component after another, and add vᵀS⁻¹v and det S to the totals.

    The factor is in work.M. The mean goes to `m`, and that of the rows above the factor to `shift`.
    """
    predicted, H, gain = view(work.predicted)[g], view(work.H), view(work.gain)
    n, shared = m.shape
    top = gain.shape[0] - n
    per_unit = 1 / model.units[model.order]
    for c in range(model.block):
        observed = model.order * model.block + c
        terms = linearise(model, work, g * model.block + c)
        root_S = update_factor(view(work.M), H, terms, observed, noise_std, gain)
        inverse = reciprocal(root_S)
        current = m if c else predicted
        for column in range(shared):
            v = view(work.f)[(g * model.block + c) * shared + column] * per_unit - current[observed, column]
            if c:  # the earlier components have moved the mean since f was linearised
                for k in range(terms):
                    v -= H[k] * (m[k, column] - predicted[k, column])
            standardised = v * inverse
            for i in range(n):
                m[i, column] = current[i, column] + gain[top + i] * standardised
            for i in range(shift.shape[0]):
                shift[i, column] = (shift[i, column] if c else splat(0.0)) + gain[i] * standardised
            totals[MISFIT] += standardised * standardised
        product = totals[MANTISSA] * root_S
        totals[MANTISSA] = mantissa(product)
        totals[EXPONENT] += exponent(product)


@piece
def local_scale(model: Model, work: Work, Q_factor: View, repeat: int, m: View, shift: View) -> Lanes:
    """σ with σ² = vᵀ(H Q Hᵀ)⁻¹v / d: the misfit of a step from a state that is known exactly."""
    M, totals = view(work.M), view(work.trial_totals)
    groups, n, shared = m.shape
    totals[MISFIT] = 0.0
    for g in range(groups):
        place_noise(Q_factor, splat(1.0), repeat, M, M.shape[0] - n, n)
        observe(model, work, g, m[g], shift[g], 0.0, totals)
    return sqrt(totals[MISFIT] / float(groups * model.block * shared))


@piece
def start_links(M: View, n: int) -> None:
    """Above [σ·Q_factor | A U], put the rows that pick the old state's ξ and the step's noise."""
    for i in range(M.shape[0] - n):
        for j in range(2 * n):
            M[i, j] = 0.0
        M[i, n + i if i < n else i - n] = 1.0


@piece
def still_sound(model: Model, m: View, alive: Lanes) -> Lanes:
    groups, _, shared = m.shape
    for j in range(len(model.units)):
        bound = model.diverged_above / model.units[j]
        for g in range(groups):
            for i in range(j * model.block, (j + 1) * model.block):
                for column in range(shared):
                    alive = alive & (abs(m[g, i, column]) <= bound)
    return alive


@kernel
def run_filter(
    model: Model, cells: Cells, states: States, links: Links, work: Work, out: Output,
    first_pack: int, packs: int, first_step: int, steps: int,
) -> None:  # fmt: skip
    """Take `steps` steps from the states in slot 0. The cells start at `first_pack`, the states at pack 0."""
    M, predicted = view(work.M), view(work.predicted)
    groups, n, _ = predicted.shape
    repeat = n // cells.A.shape[1]
    keeping = 1 if states.m.shape[1] > 1 else 0
    for p in range(packs):
        pack = first_pack + p
        A, Q_factor, totals = view(cells.A)[pack], view(cells.Q_factor)[pack], view(cells.totals)[pack]
        m, U = view(states.m)[p], view(states.U)[p]
        alive = totals[SURVIVED] > first_step - 0.5
        for step in range(steps):
            if not any_lane(alive):
                break
            old, new, point = step * keeping, (step + 1) * keeping, first_step + step + 1
            shift, BC = view(links.shift)[p, old], view(links.BC)[p, old]

            for g in range(groups):
                predict_mean(A, m[old, g], repeat, model.triangular, predicted[g])
            evaluate_field(model, work, model.times[point], pack)
            sigma = local_scale(model, work, Q_factor, repeat, m[new], shift) if model.dynamic else splat(1.0)
            view(links.sigma)[p, old] = sigma
            for g in range(groups):
                start_links(M, n)
                predict_factor(A, Q_factor, sigma, U[old, g], repeat, model.triangular, M)
                observe(model, work, g, m[new, g], shift[g], model.noise_std, totals)
                copy_triangle(M, M.shape[0] - n, n, U[new, g])
                for i in range(BC.shape[1]):
                    for j in range(2 * n):
                        BC[g, i, j] = M[i, j]

            alive = still_sound(model, m[new], alive)
            totals[SURVIVED] = where(alive, float(point), totals[SURVIVED])
            write_mean(model, m[new], out.mean, pack, point)
            write_std(model, U[new], out.std, pack, point)
