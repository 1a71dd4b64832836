"""The filter. This one loop serves every prior, linearisation and calibration, smoothed or not."""

import numpy as np

from filters._kernels.compiling import kernel, piece
from filters._kernels.gaussian import predict_factor, predict_mean
from filters._kernels.lanes import Lanes, splat
from filters._kernels.layout import Cells, Links, Model, Output, States, Work
from filters._kernels.observation import local_scale, note_survivors, observe
from filters._kernels.output import write_mean, write_std
from filters._kernels.settling import coast, hold_if_settled
from filters._kernels.triangular import copy_triangle
from filters._kernels.views import View, call_field, lone, matrix, view


@piece
def take_step(
    model: Model, work: Work, t: float, params: np.ndarray, pack: int, A: View, Q_factor: View,
    m: View, U: View, new_m: View, new_U: View, shift: View, BC: View, totals: View,
) -> tuple[Lanes, bool]:  # fmt: skip
    """One step, from (m, U) to (new_m, new_U). Returns the scale of its noise, and whether the gain has settled."""
    n, M, settled = m.shape[0], work.M, False
    predict_mean(A, m, model.triangular, work.predicted)  # m⁻ = A m
    call_field(model.field, t, work.predicted, params, work.f, pack)  # f and its Jacobian at m⁻
    sigma = local_scale(model, work, Q_factor, new_m, shift) if model.dynamic else splat(1.0)
    for g in range(U.shape[0]):
        factor = matrix(U[g], n, n)
        start_links(M, n)
        predict_factor(A, Q_factor, sigma, factor, model.triangular, M)  # P⁻ = A P Aᵀ + σ²Q
        observe(model, work, g, new_m, shift, model.noise_std, totals)  # m = m⁻ + K v,  P = P⁻ − K S Kᵀ
        settled = model.settles and hold_if_settled(M, factor, Q_factor)
        copy_triangle(M, M.shape[0] - n, n, matrix(new_U[g], n, n))
        keep_links(M, n, BC[g])
    return sigma, settled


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


@piece
def take_small_step(
    n: int, model: Model, work: Work, t: float, params: np.ndarray, pack: int, A: View, Q_factor: View,
    m: View, U: View, new_m: View, new_U: View, shift: View, BC: View, totals: View,
) -> tuple[Lanes, bool]:  # fmt: skip
    """The same step, for block = 1 and no links. Called with a constant n, most of its indexing compiles away."""
    columns = m.shape[1]
    model = Model(1, False, *model[2:])
    work = Work(matrix(work.predicted, n, columns), matrix(work.M, n, 2 * n), matrix(work.gain, n, 1), *work[3:])
    return take_step(
        model, work, t, params, pack, matrix(A, n, n), matrix(Q_factor, n, n),
        matrix(m, n, columns), U, matrix(new_m, n, columns), new_U, shift, BC, totals,
    )  # fmt: skip


@piece
def lone_work(work: Work) -> Work:
    """For a cell that is solved alone: the lanes of M hold its rows."""
    rows, columns = work.M.shape
    return Work(work.predicted, lone(work.M, rows, columns), lone(work.gain, rows, 1), *work[3:])


def _filter(
    model: Model, times: np.ndarray, params: np.ndarray, cells: Cells, states: States, links: Links,
    arrays: Work, out: Output, alone: bool | None, first_pack: int, packs: int, first_step: int, steps: int,
) -> None:  # fmt: skip
    """Take `steps` steps from the states in slot 0. The cells start at `first_pack`, the states at pack 0.

    Every branch takes the same step to the same bits, and differs in what the compiler knows about it.
    """
    work = Work(view(arrays[0]), view(arrays[1]), view(arrays[2]), view(arrays[3]), view(arrays[4]), view(arrays[5]))
    _, slots, n, _ = view(states.m).shape
    small, stop = model.block == 1 and work.M.shape[0] == n, first_step + steps + 1
    for p in range(packs):
        pack = first_pack + p
        A, Q_factor, totals = view(cells.A)[pack], view(cells.Q_factor)[pack], view(cells.totals)[pack]
        m, U, shift, BC = view(states.m)[p], view(states.U)[p], view(links.shift)[p], view(links.BC)[p]
        for point in range(first_step + 1, stop):
            old, new = (point - first_step - 1, point - first_step) if slots > 1 else (0, 0)
            given = (
                times[point], params, pack, A, Q_factor, m[old], U[old], m[new], U[new], shift[old], BC[old], totals,
            )  # fmt: skip
            if alone is not None:
                sigma, settled = take_step(model, lone_work(work), *given) if alone else take_step(model, work, *given)
            # Each copy costs a second of compiling, so only q = 2, 3 and 4 have one.
            elif small and n == 3:
                sigma, settled = take_small_step(3, model, work, *given)
            elif small and n == 4:
                sigma, settled = take_small_step(4, model, work, *given)
            elif small and n == 5:
                sigma, settled = take_small_step(5, model, work, *given)
            else:
                sigma, settled = take_step(model, work, *given)
            view(links.sigma)[p, old] = sigma
            write_mean(m[new], model.block * m.shape[2], out.mean, pack, point)
            write_std(U[new], model.block, out.std, pack, point)
            if not note_survivors(totals, point):
                break
            if alone is None and settled and slots == 1:
                rest = (model, work, times, params, pack, A, m[0], U[0], totals, out, range(point + 1, stop))
                if n == 3:
                    coast(3, *rest)
                elif n == 4:
                    coast(4, *rest)
                elif n == 5:
                    coast(5, *rest)
                else:
                    coast(n, *rest)
                break


# `alone` is None for the first, and says for the second whether there is just one cell. Numba drops the branches
# that this rules out, so those who never couple components never compile for it.
run_filter, run_coupled_filter = kernel(_filter), kernel(_filter)
