"""One step of a prior: A = exp(Fh), and a factor of Q = σ² ∫₀ʰ exp(Fτ) L Lᵀ exp(Fτ)ᵀ dτ.

The closed form of Q cancels for small θh, and the block exponential for large θh. Here time is measured in steps, both
A and Q are summed over a sub-step so short that their series converge at once, and the sub-step is then doubled.

F is a companion matrix of n × n entries, in blocks of `a` coupled components: n = (q + 1)·a.
"""

import numpy as np

from filters._kernels.compiler.compiling import kernel, piece, subroutine
from filters._kernels.filter.qr import copy_triangle, triangularise
from filters._kernels.layout import Series, SeriesWork
from filters._kernels.simd.lanes import Lanes, any_lane, exponent, floor, power_of_two, splat, sqrt, where
from filters._kernels.simd.views import View, view, views

FAR_POLE = 14.0  # beyond this decay in one step, a repeated pole has a closed form
NO_TRACE = 1e4  # and beyond this, A is zero in double precision


@piece
def shorten(last_rows: View, h_powers: View, rows: View) -> Lanes:
    """Halve the step until every block of F's last rows, per step, has a norm of at most 1. Returns how often."""
    a, n = last_rows.shape
    doublings = splat(0.0)
    for block in range(n // a):
        power = n // a - block
        for c in range(a):
            norm = splat(0.0)
            for j in range(block * a, (block + 1) * a):
                rows[c, j] = last_rows[c, j] * h_powers[power]
                norm += abs(rows[c, j])
            needed = -floor(-(exponent(norm) + 1.0) / float(power))
            doublings = where((needed > doublings) & (norm < np.inf), needed, doublings)
    for j in range(n):
        halvings = doublings * float(n // a - j // a)
        half = floor(halvings * 0.5)  # either half alone is within range
        for c in range(a):
            rows[c, j] = rows[c, j] * power_of_two(-half) * power_of_two(half - halvings)
    return doublings


@piece
def add_multiple(factor: Lanes, source: View, start: int, target: View, sparse: bool) -> None:
    """target[start:] += factor·source[start:]. A rate matrix leaves most factors zero."""
    if not sparse or any_lane(~(factor == 0.0)):
        for j in range(start, source.shape[0]):
            target[j] += factor * source[j]


@piece
def clear(row: View) -> None:
    for j in range(row.shape[0]):
        row[j] = 0.0


@piece
def differentiate(last_rows: View, Y: View) -> None:
    """Fill Y, whose block m gives derivative m of the noise-free solution in terms of its first state."""
    a, n = last_rows.shape
    for block in range(0, Y.shape[0] - n, a):
        for c in range(a):
            clear(Y[block + n + c])
            for k in range(n):
                add_multiple(last_rows[c, k], Y[block + k], 0, Y[block + n + c], True)


@piece
def sum_series(Y: View, weights: np.ndarray, a: int, i: int, j: int) -> View:
    """Entry (i, j) of exp(Fτ), for weights τ^m / m!. The small terms are added first."""
    total = splat(0.0)
    for m in range(len(weights) - 1, -1, -1):
        total += Y[i + m * a, j] * weights[m]
    return total


@piece
def double(A: View, U: View, wanted: View, series: Series, M: View, product: View, sparse: bool) -> None:
    """Go from one step to a step twice as long, in the wanted lanes, and make that the unit of time."""
    n, twos = A.shape[0], series.powers_of_two
    for i in range(n):
        clear(product[i])
        for k in range(n):
            add_multiple(A[i, k], U[k], k, product[i], sparse)
        for j in range(n):
            M[i, j], M[i, n + j] = U[i, j] if j >= i else splat(0.0), product[i, j]
        clear(product[i])
        for k in range(n):
            add_multiple(A[i, k], A[k], 0, product[i], sparse)
    triangularise(M, n, True, False)
    for i in range(n):
        for j in range(n):
            A[i, j] = where(wanted, product[i, j] * (twos[i] / twos[j]), A[i, j])
        for j in range(i, n):
            U[i, j] = where(wanted, M[i, n + j] * (twos[i] / twos[n - 1] * 0.5**0.5), U[i, j])


@piece
def repeated_pole(decay: Lanes, half: Lanes, series: Series, powers: View, A: View) -> None:
    """A, where F has the characteristic polynomial (s + decay)^(q+1). `half` is exp(−decay/2).

    Rounding splits a repeated pole, and each doubling magnifies that until A has no correct digit. But
    F + decay·I is nilpotent, so its series ends.
    """
    n, r = A.shape[0], where(decay < NO_TRACE, decay, NO_TRACE)
    for i in range(n):
        powers[i] = powers[i - 1] * r if i else r
    for i in range(n):
        for j in range(n):
            total = splat(0.0)
            for m in range(n - 1, -1, -1):
                total = total * r / float(m + 1) + series.nilpotent_powers[m, i, j]
            A[i, j] = where(decay > FAR_POLE, total * (powers[i] / powers[j]) * half * half, A[i, j])


@piece
def powers_of(h: Lanes, work: SeriesWork) -> View:
    powers = work.powers[0]
    for power in range(powers.shape[0]):
        powers[power] = powers[power - 1] * h if power else splat(1.0)
    return powers


@piece
def leave_unit_step(
    series: Series, work: SeriesWork, a: int, triangular: bool, h: Lanes, unit_A: View, unit_U: View, A: View, U: View
) -> None:
    """From time in steps, and a σ of 1."""
    n, h_powers, noise = A.shape[0], powers_of(h, work), sqrt(h) * series.sigma
    q = n // a - 1
    for i in range(n):
        scale = h_powers[q - i // a]
        for j in range(i if triangular else 0, n):
            A[i, j] = unit_A[i, j] * (scale / h_powers[q - j // a])
        for j in range(i, n):
            U[i, j] = unit_U[i, j] * (noise * scale)


@subroutine
def discretise(
    series: Series, work: SeriesWork, last_rows: View, h: Lanes, decay: Lanes, half: Lanes, A: View, U: View
) -> None:
    """`decay` is −h times F's eigenvalue, if it has only one, and otherwise 0."""
    a, n = last_rows.shape
    weights = series.weights
    remaining = shorten(last_rows, powers_of(h, work), work.rows)

    differentiate(work.rows, work.Y)
    for i in range(n):
        for j in range(n):
            A[i, j] = sum_series(work.Y, weights[0], a, i, j)
        for node in range(len(weights) - 1):
            for c in range(a):
                work.nodes[i, node * a + c] = sum_series(work.Y, weights[1 + node], a, i, n - a + c)
    triangularise(work.nodes, n, False, False)
    copy_triangle(work.nodes, 0, work.nodes.shape[1] - n, U)
    while any_lane(remaining > 0.0):
        double(A, U, remaining > 0.0, series, work.pair, work.product, a > 1)
        remaining -= 1.0
    if any_lane(decay > FAR_POLE):
        repeated_pole(decay, half, series, work.powers[1], A)

    leave_unit_step(series, work, a, False, h, A, U, A, U)


@kernel
def discretise_packs(
    series: Series, work: SeriesWork,
    last_rows: np.ndarray,  # (pack, a, n)
    steps: np.ndarray,  # (pack, 3): h, decay and half
    A: np.ndarray, U: np.ndarray,  # out (pack, n, n)
) -> None:  # fmt: skip
    for p in range(len(A)):
        step = view(steps)[p]
        discretise(series, views(work), view(last_rows)[p], step[0], step[1], step[2], view(A)[p], view(U)[p])
