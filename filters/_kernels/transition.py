"""A = exp(F) and a factor of Q = ∫₀¹ exp(Fτ) L Lᵀ exp(Fτ)ᵀ dτ, with time measured in steps.

The closed form of Q cancels for small θh, and the block exponential for large θh. Here both A and Q are
summed over a sub-step so short that their series converge at once, and the sub-step is then doubled.

F is a companion matrix of n × n entries, in blocks of `a` coupled components: n = (q + 1)·a.
"""

import numpy as np

from filters._kernels.compiling import kernel, piece
from filters._kernels.lanes import any_lane, splat, where
from filters._kernels.triangular import copy_triangle, times_triangle, triangularise
from filters._kernels.views import View, view


@piece
def differentiate(last_rows: View, Y: View) -> None:
    """Fill Y, whose block m gives derivative m of the noise-free solution in terms of its first state."""
    a, n = last_rows.shape
    for block in range(0, Y.shape[0] - n, a):
        for c in range(a):
            for j in range(n):
                total = splat(0.0)
                for k in range(n):
                    total += last_rows[c, k] * Y[block + k, j]
                Y[block + n + c, j] = total


@piece
def sum_series(Y: View, weights: np.ndarray, a: int, i: int, j: int) -> View:
    """Entry (i, j) of exp(Fτ), for weights τ^m / m!. The small terms are added first."""
    total = splat(0.0)
    for m in range(len(weights) - 1, -1, -1):
        total += Y[i + m * a, j] * weights[m]
    return total


@piece
def double(A: View, U: View, wanted: View, powers_of_two: np.ndarray, M: View) -> None:
    """Go from one step to a step twice as long, in the wanted lanes, and make that the unit of time."""
    n = A.shape[0]
    for i in range(n):
        for j in range(i, n):
            M[i, j] = U[i, j]
    times_triangle(A, U, M, 0, n)
    triangularise(M, n, True, False)
    for i in range(n):
        for j in range(n):
            total = splat(0.0)
            for k in range(n):
                total += A[i, k] * A[k, j]
            M[i, j] = total
    for i in range(n):
        for j in range(n):
            A[i, j] = where(wanted, M[i, j] * (powers_of_two[i] / powers_of_two[j]), A[i, j])
        for j in range(i, n):
            U[i, j] = where(wanted, M[i, n + j] * (powers_of_two[i] / powers_of_two[n - 1] * 0.5**0.5), U[i, j])


@kernel
def discretise(
    last_rows: np.ndarray,  # (pack, a, n): of F, for the sub-step
    doublings: np.ndarray,  # (pack,)
    series: np.ndarray,  # plain (1 + node, term): 1/m!, then √w·τ^m/m! for each quadrature node τ of weight w
    powers_of_two: np.ndarray,  # plain (n,): 2^derivative
    A: np.ndarray,  # out (pack, n, n)
    U: np.ndarray,  # out (pack, n, n)
    Y: np.ndarray,  # work (n + term·a, n), the identity on top
    nodes: np.ndarray,  # work (n, node·a)
    pair: np.ndarray,  # work (n, 2n)
) -> None:
    packs, a, n = view(last_rows).shape
    for p in range(packs):
        differentiate(view(last_rows)[p], view(Y))
        for i in range(n):
            for j in range(n):
                view(A)[p, i, j] = sum_series(view(Y), series[0], a, i, j)
            for node in range(len(series) - 1):
                for c in range(a):
                    view(nodes)[i, node * a + c] = sum_series(view(Y), series[1 + node], a, i, n - a + c)
        triangularise(view(nodes), n, False, False)
        copy_triangle(view(nodes), 0, nodes.shape[1] - n, view(U)[p])

        remaining = view(doublings)[p]
        while any_lane(remaining > 0.0):
            double(view(A)[p], view(U)[p], remaining > 0.0, powers_of_two, view(pair))
            remaining -= 1.0
