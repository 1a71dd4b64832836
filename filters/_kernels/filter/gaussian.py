"""Predicting and updating one group's Gaussian. The arrays are those of `layout.Work`."""

import sys

from filters._kernels.compiler.compiling import piece
from filters._kernels.filter.qr import reciprocal, triangularise
from filters._kernels.simd.lanes import Lanes, any_lane, splat, sqrt, where
from filters._kernels.simd.views import View, bundles, matrix, preceding

_LARGEST = sys.float_info.max

# A has a row for each row of the state, or one for each derivative. In the second case it acts on each of
# `repeat` components alike, and state row I·repeat + c belongs to row I of A.


@piece
def predict_mean(A: View, m: View, triangular: bool, predicted: View) -> None:
    """m⁻ = A m."""
    rows = A.shape[0]
    columns = m.shape[1] * (m.shape[0] // rows)
    m, predicted = matrix(m, rows, columns), matrix(predicted, rows, columns)
    for column in range(columns):
        for row in range(rows):
            total = splat(0.0)
            for k in range(row if triangular else 0, rows):
                total += A[row, k] * m[k, column]
            predicted[row, column] = total


@piece
def place_noise(Q_factor: View, sigma: Lanes, w: View, repeat: int, M: View, top: int, left: int) -> None:
    """Write σ·w·Q_factor, for every component, as the triangle with its corner at M[top, left]."""
    rows = Q_factor.shape[0]
    if repeat > 1:
        for i in range(rows * repeat):
            for j in range(i, rows * repeat):
                M[top + i, left + j] = 0.0
    for c in range(repeat):
        scale = sigma * w[0, c] if w.shape[1] else sigma
        for row in range(rows):
            for k in range(row, rows):
                M[top + row * repeat + c, left + k * repeat + c] = Q_factor[row, k] * scale


@piece
def predict_factor(A: View, Q_factor: View, sigma: Lanes, w: View, U: View, triangular: bool, M: View) -> None:
    """P⁻ = A P Aᵀ + σ²Q, as the factor in the last n rows and columns of M."""
    rows, n = A.shape[0], U.shape[0]
    top, repeat = M.shape[0] - n, n // rows
    place_noise(Q_factor, sigma, w, repeat, M, top, 0)
    for row in range(rows):
        first = row if triangular else 0
        if repeat == 1:
            for j in range(first, n):
                total = splat(0.0)
                for k in range(first, j + 1):
                    total += A[row, k] * U[k, j]
                M[top + row, n + j] = total
            continue
        for c in range(repeat):  # the same sums, in the order that suits long rows
            target = M[top + row * repeat + c]
            for j in range(first * repeat, n):
                target[n + j] = 0.0
            for k in range(first, rows):
                factor, source = A[row, k], U[k * repeat + c]
                for j in range(k * repeat + c, n):
                    target[n + j] += factor * source[j]
    triangularise(M, n, True, triangular)


@piece
def update_factor(M: View, observed: int, J: View, terms: int, noise_std: float, rotations: View, gain: View) -> Lanes:
    """P = P⁻ − K S Kᵀ for one row of H, which picks the row `observed` and subtracts J[0, :terms].

    This is Carlson's update: rotations gather H·U into one extra column, and keep U triangular.
    Returns √S, and sets `gain` to K·√S.
    """
    n = M.shape[1] // 2
    top, root_S = M.shape[0] - n, splat(noise_std)
    S, inverse = root_S * root_S, reciprocal(root_S)
    for j in range(n):
        HU = M[top + observed, n + j] if j >= observed else splat(0.0)
        for k in range(min(j + 1, terms)):
            HU -= J[0, k] * M[top + k, n + j]
        S += HU * HU
        rotations[j, 0], rotations[j, 1] = HU, S
    (rows, bundled), gains, turns = bundles(M), bundles(gain)[0], bundles(rotations)[0]
    for j in range((n + bundled - 1) // bundled):
        before, inverse_before, HU, root_S = root_S, inverse, turns[j, 0], sqrt(turns[j, 1])
        inverse = reciprocal(root_S)
        turns[j, 1] = where(abs(HU) * inverse > 0.0, preceding(M, before, root_S) * inverse, 1.0)
        turns[j, 2] = HU * inverse * preceding(M, inverse_before, inverse)
    if bundled > 1:
        root_S = sqrt(S)
        inverse = reciprocal(root_S)
    for i in range((top + n + bundled - 1) // bundled):
        row, PH = rows[i], splat(0.0)
        for j in range(max(i * bundled - top, 0), n):
            old = row[n + j]
            row[n + j] = rotations[j, 1] * old - rotations[j, 2] * PH
            PH += rotations[j, 0] * old
        gains[i, 0] = PH * inverse
    return root_S


@piece
def update_mean(
    m: View, column: int, gain: View, top: int, standardised: Lanes, block: int, bound: float, new_m: View
) -> Lanes:
    """m = m⁻ + K v for one column, given v/√S. Returns how many entries are unsound.

    x must be within the bound. Its derivatives, whose size depends on the unit of time, need only be finite.
    """
    size, beyond = splat(0.0), splat(0.0)
    for i in range(m.shape[0]):
        value = m[i, column] + gain[top + i, 0] * standardised
        new_m[i, column] = value
        size += abs(value)
    if any_lane(~(size <= bound)):
        for i in range(m.shape[0]):
            beyond += where(abs(new_m[i, column]) <= (bound if i < block else _LARGEST), splat(0.0), 1.0)
    return beyond


@piece
def start_links(M: View, n: int) -> None:
    """Above [σ·Q_factor | A U], put the rows that pick the old state's ξ and the step's noise."""
    (rows, bundled), top = bundles(M), M.shape[0] - n
    for i in range((top + bundled - 1) // bundled):
        for j in range(2 * n):
            rows[i, j] = 0.0
    for i in range(top):
        M[i, n + i if i < n else i - n] = 1.0


@piece
def keep_links(M: View, n: int, BC: View) -> None:
    (rows, bundled), kept = bundles(M), bundles(BC)[0]
    for i in range((M.shape[0] - n + bundled - 1) // bundled):
        for j in range(2 * n):
            kept[i, j] = rows[i, j]
