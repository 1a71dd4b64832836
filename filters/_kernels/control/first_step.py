"""Each cell's first tolerances and its first step, from the derivatives (derivative, component) at its start."""

import math

import numpy as np

from filters._kernels.compiler.compiling import kernel, piece

_UNKNOWN_SIZE = 1e-8  # of the largest start: the size of a component that starts at rest at 0, until it shows its own
_LONGEST_STEP = 1 / 16  # of the span
_LEAST_ATOL = 1e-120  # where it scales the noise: a variance that underflows would hold its component still
# Of the span. Too long a first step is only rejected. Too short a one would read rounding error as a derivative.
_FIRST_STEP, _SHORTEST_FIRST_STEP = 150, 1e-30


@kernel
def choose_first(
    derivatives: np.ndarray, order: int, componentwise: bool, span: float, rtol: float, share: float,
    given: np.ndarray,  # (component,): the atol, or NaN for `share`·rtol times a size
    atol: np.ndarray, steps: np.ndarray,  # out (cell, component) and (cell,)
) -> None:  # fmt: skip
    """The step is that over which the last Taylor term is as large as the tolerance."""
    cells, rows, d = derivatives.shape
    for cell in range(cells):
        X, sizes, step, q = derivatives[cell], atol[cell], span / _FIRST_STEP, rows - 1
        largest = largest_start(X, order)
        if componentwise:
            first_sizes(X, span, largest, sizes)
        for i in range(d):
            size = sizes[i] if componentwise else largest if largest else 1.0
            own = share * size * rtol if math.isnan(given[i]) else given[i]
            atol[cell, i] = own = max(own, _LEAST_ATOL) if componentwise else own
            reach = (factorial(q) * (own + rtol * abs(X[0, i]))) ** (1 / q) / abs(X[q, i]) ** (1 / q)
            step = reach if reach < step else step
        steps[cell] = max(step, span * _SHORTEST_FIRST_STEP)


@piece
def factorial(k: int) -> float:
    product = 1.0
    for j in range(2, k + 1):
        product *= j
    return product


@piece
def largest_start(X: np.ndarray, order: int) -> float:
    """Of x; and if that is 0, of its derivatives."""
    largest = 0.0
    for j in range(order):
        for i in range(X.shape[1]):
            largest = max(largest, abs(X[j, i]))
        if j == 0 and largest > 0:
            break
    return largest


@piece
def first_term(X: np.ndarray, i: int) -> int:
    for j in range(len(X)):
        if abs(X[j, i]) > 0:
            return j
    return 0


@piece
def first_sizes(X: np.ndarray, span: float, largest: float, sizes: np.ndarray) -> None:
    """|x|; or from 0, how far its first Taylor term leads before any component's later terms overtake its first."""
    time, known = _LONGEST_STEP * span, 0.0
    for i in range(len(sizes)):
        first = first_term(X, i)
        sizes[i] = abs(X[first, i]) / factorial(first)
        for j in range(first + 1, len(X)):
            overtakes = (sizes[i] / (abs(X[j, i]) / factorial(j))) ** (1 / (j - first))
            time = overtakes if overtakes < time else time
    for i in range(len(sizes)):
        sizes[i] *= time ** float(first_term(X, i))
        known = max(known, sizes[i])
    for i in range(len(sizes)):
        if not sizes[i] > 0:
            sizes[i] = _UNKNOWN_SIZE * (largest if largest else known if known else 1.0)
