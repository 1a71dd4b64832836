"""One step of a Gauss–Markov prior: its transition matrix and a factor of its noise."""

import functools
import math
from typing import NamedTuple

import numpy as np

from filters._kernels.layout import Series, SeriesWork
from filters._kernels.simd import packing
from filters._kernels.simd.packing import many_zeros, zeros

# With every pole within 2 of the origin, these leave errors below 1e-13 in each entry, however small.
_EXTRA_TERMS, _EXTRA_NODES = 23, 8


class Transition(NamedTuple):
    """x' = A x + Q_factor·w, with standard normal w."""

    A: np.ndarray  # (cell, n, n)
    Q_factor: np.ndarray  # (cell, n, n), upper triangular


def transition(last_rows: np.ndarray, poles: np.ndarray, sigma: float, h: float | np.ndarray) -> Transition:
    """Discretise the priors whose F ends in `last_rows` (cell, a, n), over one h or one for each cell.

    `poles` (cell,) has F's eigenvalue where it has only one, and otherwise 0.
    """
    from filters._kernels.prior.transition import NO_TRACE, discretise_packs  # imports Numba

    cells, a, n = last_rows.shape
    steps = np.empty((cells, 3))
    with np.errstate(all="ignore"):
        steps[:, 0], steps[:, 1] = h, -poles * h
        steps[:, 2] = np.exp(-np.minimum(steps[:, 1], NO_TRACE) / 2)
    A, U = zeros(2, packing.count_packs(cells), n, n)
    discretise_packs(*series_for(n // a - 1, a, sigma), packing.pack(last_rows), packing.pack(steps), A, U)
    return Transition(packing.unpack(A, cells), packing.unpack(U, cells))


def series_for(q: int, a: int, sigma: float) -> tuple[Series, SeriesWork]:
    """For `a` coupled components."""
    (weights, nilpotent_powers), n = _tables(q), (q + 1) * a
    work = SeriesWork(
        *many_zeros((a, n), (n + weights.shape[1] * a, n), (n, (len(weights) - 1) * a), (n, 2 * n), (n, n), (2, q + 2))
    )
    work.Y[:n].reshape(n * n, -1)[:: n + 1] = 1
    return Series(weights, np.ldexp(1.0, np.arange(n) // a), nilpotent_powers, sigma), work


@functools.cache
def _tables(q: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(q + _EXTRA_NODES)
    times, roots = np.r_[1.0, (nodes + 1) / 2], np.r_[1.0, np.sqrt(weights / 2)]
    orders = range(q + _EXTRA_TERMS)
    series = [[root * t**m / math.factorial(m) for m in orders] for t, root in zip(times, roots, strict=True)]
    nilpotent = np.eye(q + 1) + np.eye(q + 1, k=1)
    nilpotent[q] -= [math.comb(q + 1, i) for i in range(q + 1)]
    return np.array(series), np.array([np.linalg.matrix_power(nilpotent, m) for m in range(q + 1)])
