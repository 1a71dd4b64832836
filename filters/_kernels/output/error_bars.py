"""Fits each component's std to the difference of two solves. Arrays here are plain, and over (cell, …)."""

import math

import numpy as np

from filters._kernels.compiler.compiling import kernel, piece
from filters._kernels.layout import FLOOR, SIZE

_PARTED = 0.01  # of a component's range
_ROUNDING = 2.0**-52
_NOISE = 1e3 * _ROUNDING  # of a component's size: solves that differ by less have not parted, however still it is


@kernel
def compare_solves(
    weights: np.ndarray,  # (time,), which add up to 1
    mean: np.ndarray, std: np.ndarray, finer: np.ndarray,  # (cell, time, component); NaN where the second has stopped
    x0: np.ndarray,  # (cell, component), or one row for all
    scales: np.ndarray, rtol: float, atol_unit: float,
    widening: np.ndarray,  # out (cell, component)
    found: np.ndarray,  # out (3, cell): the component that differs most, by how much of a parting, and the worst miss
) -> None:  # fmt: skip
    """The miss is a difference in tolerances of its component's range."""
    for cell in range(len(mean)):
        furthest, most, missed = 0, 0.0, 0.0
        for i in range(mean.shape[2]):
            x, other, size = mean[cell, :, i], finer[cell, :, i], scales[cell, SIZE, i]
            low = high = x0[min(cell, len(x0) - 1), i]
            gap, nearest = 0.0, abs(low)
            for k in range(len(x)):
                low, high, nearest = min(low, x[k]), max(high, x[k]), min(nearest, abs(x[k]))
                gap = abs(x[k] - other[k]) if weights[k] > 0 and abs(x[k] - other[k]) > gap else gap
            extent = max(high - low, size - nearest)  # the times may miss a peak
            least = max(_NOISE * size, scales[cell, FLOOR, i] * atol_unit)
            if gap / max(_PARTED * extent, least) > most:
                furthest, most = i, gap / max(_PARTED * extent, least)
            missed = max(missed, gap / (rtol * extent + least))
            widening[cell, i] = fitted_scale(weights, x, other, std[cell, :, i], _ROUNDING * size)
        found[0, cell], found[1, cell], found[2, cell] = furthest, most, missed


@piece
def fitted_scale(weights: np.ndarray, x: np.ndarray, other: np.ndarray, std: np.ndarray, rounding: float) -> float:
    """The RMS over time of error / std.

    Where the scaled std would be below rounding, as in the first steps, the error is rounding too, and is set against
    that. No component's bars end up narrower than rounding, though it be solved exactly.
    """
    unit = errors = spread = ratios = 0.0
    for k in range(len(x)):
        unit = max(unit, std[k])
    for k in range(len(x)):
        errors += weights[k] * ((x[k] - other[k]) / unit) ** 2
        spread += weights[k] * (std[k] / unit) ** 2
    least = rounding / unit / math.sqrt(spread)
    floor = rounding / unit / math.sqrt(errors / spread + least * least)
    for k in range(len(x)):
        ratios += weights[k] * ((x[k] - other[k]) / unit) ** 2 / ((std[k] / unit) ** 2 + floor * floor)
    fitted = math.sqrt(ratios + least * least)
    return fitted if fitted < math.inf else 1.0
