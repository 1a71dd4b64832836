"""One step of a Gauss–Markov prior: its transition matrix and a factor of its noise."""

import functools
import math
from typing import NamedTuple

import numpy as np

from filters._kernels import packing
from filters._kernels.transition import discretise

# With every pole within 2 of the origin, these leave errors below 1e-13 in each entry, however small.
_EXTRA_TERMS, _EXTRA_NODES = 23, 8
_FAR_POLE = 14


class Transition(NamedTuple):
    """x' = A x + Q_factor·w, with standard normal w."""

    A: np.ndarray  # (cell, n, n)
    Q_factor: np.ndarray  # (cell, n, n), upper triangular


def transition(
    last_rows: np.ndarray, pole: np.ndarray | None, sigma: float, h: float | np.ndarray, unit: float
) -> Transition:
    """Discretise the priors whose F ends in `last_rows` (cell, a, n), over one h or one for each cell.

    `pole` (cell,) is given if F has that eigenvalue alone. The result is for derivatives per `unit` of time.
    """
    cells, a, n = last_rows.shape
    q = n // a - 1
    derivative = np.arange(n) // a
    steps = np.reshape(h, (-1, 1))
    with np.errstate(all="ignore"):
        # Products, not powers: NumPy's power may round an element differently in arrays of different sizes.
        h_powers = np.cumprod(np.where(np.arange(q + 2), steps, 1.0), axis=1)
        per_step = last_rows * h_powers[:, None, q + 1 - derivative]
        doublings = _count_doublings(per_step, q)
        per_substep = np.ldexp(per_step, -doublings[:, None, None] * (q + 1 - derivative))

        packs, series = packing.count_packs(cells), _series(q)
        A, U = packing.zeros(packs, n, n), packing.zeros(packs, n, n)
        Y = packing.zeros(n + series.shape[1] * a, n)
        Y[np.arange(n), np.arange(n)] = 1
        nodes, pair = packing.zeros(n, (len(series) - 1) * a), packing.zeros(n, 2 * n)
        rows, counts = packing.pack(per_substep), packing.pack(doublings.astype(float))
        discretise(rows, counts, series, np.ldexp(1.0, derivative), A, U, Y, nodes, pair)

        A = packing.unpack(A, cells)
        if pole is not None and (far := -pole * steps[:, 0] > _FAR_POLE).any():
            A[far] = _repeated_pole_exponential(q, (-pole * steps[:, 0])[far])

        steps = steps / unit
        scale = np.cumprod(np.where(np.arange(q + 1), steps, 1.0), axis=1)[:, q - derivative]
        return Transition(
            A * (scale[:, :, None] / scale[:, None, :]),
            packing.unpack(U, cells) * (sigma * np.sqrt(steps) * scale)[:, :, None],
        )


def _count_doublings(per_step: np.ndarray, q: int) -> np.ndarray:
    """How often to halve the step until every block of F's last rows has a norm of at most 1."""
    cells, a, _ = per_step.shape
    norms = np.abs(per_step).reshape(cells, a, q + 1, a).sum(axis=3).max(axis=1)
    return np.maximum(-(-np.frexp(norms)[1] // np.arange(q + 1, 0, -1)), 0).max(axis=1)


def _repeated_pole_exponential(q: int, decay: np.ndarray) -> np.ndarray:
    """exp(F) where F has the characteristic polynomial (s + decay)^(q+1).

    Rounding splits a repeated pole, and each doubling magnifies that until A has no correct digit. But
    F + decay·I is nilpotent, so its series ends.
    """
    nilpotent = np.eye(q + 1) + np.eye(q + 1, k=1)
    nilpotent[q] -= [math.comb(q + 1, i) for i in range(q + 1)]
    r = np.minimum(decay, 1e4)[:, None, None]  # beyond this, A is zero in double precision
    total = np.zeros((len(decay), q + 1, q + 1))
    for m in range(q, -1, -1):
        total = total * r / (m + 1) + np.linalg.matrix_power(nilpotent, m)
    powers, half = np.cumprod(np.repeat(r, q + 1, axis=1), axis=1), np.exp(-r / 2)
    return total * (powers / powers.swapaxes(1, 2)) * half * half


@functools.cache
def _series(q: int) -> np.ndarray:
    nodes, weights = np.polynomial.legendre.leggauss(q + _EXTRA_NODES)
    times, roots = np.r_[1.0, (nodes + 1) / 2], np.r_[1.0, np.sqrt(weights / 2)]
    orders = range(q + _EXTRA_TERMS)
    return np.array([[root * t**m / math.factorial(m) for m in orders] for t, root in zip(times, roots, strict=True)])
