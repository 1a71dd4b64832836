"""Predicting and updating one group's Gaussian. The arrays are those of `layout.Work`."""

import sys

from filters._kernels.compiling import piece
from filters._kernels.lanes import Lanes, any_lane, splat, sqrt, where
from filters._kernels.triangular import reciprocal, triangularise
from filters._kernels.views import View, bundles, matrix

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
def place_noise(Q_factor: View, sigma: Lanes, repeat: int, M: View, top: int, left: int) -> None:
    """Write σ·Q_factor, for every component, as the triangle with its corner at M[top, left]."""
    rows = Q_factor.shape[0]
    if repeat > 1:
        for i in range(rows * repeat):
            for j in range(i, rows * repeat):
                M[top + i, left + j] = 0.0
    for c in range(repeat):
        for row in range(rows):
            for k in range(row, rows):
                M[top + row * repeat + c, left + k * repeat + c] = Q_factor[row, k] * sigma


@piece
def predict_factor(A: View, Q_factor: View, sigma: Lanes, U: View, triangular: bool, M: View) -> None:
    """P⁻ = A P Aᵀ + σ²Q, as the factor in the last n rows and columns of M."""
    rows, n = A.shape[0], U.shape[0]
    top, repeat = M.shape[0] - n, n // rows
    place_noise(Q_factor, sigma, repeat, M, top, 0)
    for row in range(rows):
        for c in range(repeat):
            i, first = row * repeat + c, row if triangular else 0
            for j in range(i if triangular else 0, n):
                total = splat(0.0)
                for k in range(first, rows):
                    if k * repeat + c <= j:
                        total += A[row, k] * U[k * repeat + c, j]
                M[top + i, n + j] = total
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
        before, inverse_before, root_S = root_S, inverse, sqrt(S)
        inverse = reciprocal(root_S)
        rotations[0, j] = HU
        rotations[1, j] = where(abs(HU) * inverse > 0.0, before * inverse, 1.0)
        rotations[2, j] = HU * inverse * inverse_before
    (rows, bundled), gains = bundles(M), bundles(gain)[0]
    for i in range((top + n + bundled - 1) // bundled):
        row, PH = rows[i], splat(0.0)
        for j in range(max(i * bundled - top, 0), n):
            old = row[n + j]
            row[n + j] = rotations[1, j] * old - rotations[2, j] * PH
            PH += rotations[0, j] * old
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
