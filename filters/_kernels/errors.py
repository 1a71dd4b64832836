"""The errors of posteriors against a reference, over all components and grid points 1…N."""

import math

import numpy as np

from filters._kernels.compiling import kernel, piece
from filters._kernels.lanes import Lanes, consecutive, lane, splat, where
from filters._kernels.layout import Errors
from filters._kernels.packing import WIDTH

Sums = tuple[Lanes, Lanes, Lanes, Lanes]  # Σ e², max |e|, Σ (e/std)², points inside the 95% band


def measure_errors(mean: np.ndarray, std: np.ndarray, reference: np.ndarray) -> Errors:
    """`mean` and `std` are (cell, time, component), and `reference` (time, component)."""
    errors = np.empty((len(Errors._fields), len(mean)))
    _measure(*(np.require(array, float, ["C", "W"]) for array in (mean, std, reference)), errors)
    return Errors(*errors)


@piece
def _add(sums: Sums, error: Lanes, std: Lanes) -> Sums:
    squares, largest, chi2, covered = sums
    size = abs(error)
    ratio = where(size > 0.0, size / std, 0.0)  # an exact answer with std 0 is well calibrated
    return (
        squares + size * size,
        where(size > largest, size, largest),
        chi2 + ratio * ratio,
        covered + where(size <= std * 1.96, splat(1.0), 0.0),
    )


@kernel
def _measure(mean: np.ndarray, std: np.ndarray, reference: np.ndarray, errors: np.ndarray) -> None:
    """Here the lanes hold neighbouring values of one cell."""
    cells, points, d = mean.shape
    size, count = points * d, (points - 1) * d
    leftover = d + count // WIDTH * WIDTH
    for cell in range(cells):
        sums = rest = (splat(0.0), splat(0.0), splat(0.0), splat(0.0))
        for i in range(d, leftover, WIDTH):
            error = consecutive(mean, cell * size + i) - consecutive(reference, i)
            sums = _add(sums, error, consecutive(std, cell * size + i))
        for i in range(leftover, size):
            point, c = i // d, i % d
            rest = _add(rest, splat(mean[cell, point, c] - reference[point, c]), splat(std[cell, point, c]))

        squares, largest, chi2, covered = (
            lane(rest[0], 0),
            lane(rest[1], 0),
            lane(rest[2], 0),
            lane(rest[3], 0),
        )
        for i in range(WIDTH):
            squares += lane(sums[0], i)
            largest = max(largest, lane(sums[1], i))
            chi2 += lane(sums[2], i)
            covered += lane(sums[3], i)
        final = 0.0
        for c in range(d):
            final = max(final, abs(mean[cell, points - 1, c] - reference[points - 1, c]))
        for row, value in enumerate((math.sqrt(squares / count), largest, final, chi2 / count, covered / count)):
            errors[row, cell] = math.nan if math.isnan(squares) else value
