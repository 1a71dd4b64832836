"""The errors of posteriors against a reference, over all components and grid points 1…N."""

import math

import numpy as np

from filters._kernels.compiler.compiling import kernel, piece
from filters._kernels.layout import Errors
from filters._kernels.simd.lanes import Lanes, consecutive, lane, splat, where
from filters._kernels.simd.packing import WIDTH

Sums = tuple[Lanes, Lanes, Lanes, Lanes, Lanes]  # Σ e², max |e|, Σ (e/std)², points in the 95% band, Σ (e/range)²


def measure_errors(mean: np.ndarray, std: np.ndarray, reference: np.ndarray, ranges: np.ndarray) -> Errors:
    """`mean` and `std` are (cell, time, component), `reference` (time, component) and `ranges` (component,)."""
    weights = np.resize(1 / ranges, len(ranges) + WIDTH)  # a pack of values may start at any component
    errors = np.empty((len(Errors._fields), len(mean)))
    _measure(*(np.require(array, float, ["C", "W"]) for array in (mean, std, reference)), weights, errors)
    return Errors(*errors)


class WeightedErrors:
    """The same for unequal steps, which come a piece at a time. A point counts as much as the step before it."""

    def __init__(self, cells: int, t_span: tuple[float, float], ranges: np.ndarray) -> None:
        self._sums, self._final = np.zeros((cells, 5)), np.full(cells, np.nan)
        self._span, self._weights = t_span, 1 / ranges

    def add(self, cell: int, t: np.ndarray, mean: np.ndarray, std: np.ndarray, reference: np.ndarray) -> None:
        shares = np.diff(t) / ((self._span[1] - self._span[0]) * len(self._weights))
        _add_steps(shares, mean, std, np.require(reference, float, ["C", "W"]), self._weights, self._sums[cell])
        if t[-1] == self._span[1]:
            self._final[cell] = np.abs(mean[-1] - reference[-1]).max()

    def errors(self) -> Errors:
        squares, largest, chi2, covered, scaled = np.where(np.isnan(self._final), np.nan, self._sums.T)
        return Errors(np.sqrt(squares), largest, self._final, chi2, np.minimum(covered, 1), np.sqrt(scaled))


@piece
def _add(sums: Sums, error: Lanes, std: Lanes, weight: Lanes, time: float) -> Sums:
    """`weight` is 1/range, and `time` how much the point counts."""
    squares, largest, chi2, covered, scaled = sums
    size = abs(error)
    ratio = where(size > 0.0, size / std, 0.0)  # an exact answer with std 0 is well calibrated
    return (
        squares + size * size * time,
        where(size > largest, size, largest),
        chi2 + ratio * ratio * time,
        covered + where(size <= std * 1.96, splat(time), 0.0),
        scaled + (size * weight) * (size * weight) * time,
    )


@kernel
def _measure(mean: np.ndarray, std: np.ndarray, reference: np.ndarray, weights: np.ndarray, errors: np.ndarray) -> None:
    """Here the lanes hold neighbouring values of one cell."""
    cells, points, d = mean.shape
    size, count = points * d, (points - 1) * d
    leftover = d + count // WIDTH * WIDTH
    for cell in range(cells):
        sums = rest = (splat(0.0), splat(0.0), splat(0.0), splat(0.0), splat(0.0))
        component, advance = 0, WIDTH % d
        for i in range(d, leftover, WIDTH):
            error = consecutive(mean, cell * size + i) - consecutive(reference, i)
            sums = _add(sums, error, consecutive(std, cell * size + i), consecutive(weights, component), 1.0)
            component += advance - d * (component + advance >= d)
        for i in range(leftover, size):
            point, c = i // d, i % d
            rest = _add(
                rest,
                splat(mean[cell, point, c] - reference[point, c]),
                splat(std[cell, point, c]),
                splat(weights[c]),
                1.0,
            )

        squares, largest, chi2 = lane(rest[0], 0), lane(rest[1], 0), lane(rest[2], 0)
        covered, scaled = lane(rest[3], 0), lane(rest[4], 0)
        for i in range(WIDTH):
            squares += lane(sums[0], i)
            largest = max(largest, lane(sums[1], i))
            chi2 += lane(sums[2], i)
            covered += lane(sums[3], i)
            scaled += lane(sums[4], i)
        final = 0.0
        for c in range(d):
            final = max(final, abs(mean[cell, points - 1, c] - reference[points - 1, c]))
        found = math.sqrt(squares / count), largest, final, chi2 / count, covered / count, math.sqrt(scaled / count)
        for row, value in enumerate(found):
            errors[row, cell] = math.nan if math.isnan(squares) else value


@kernel
def _add_steps(
    shares: np.ndarray,
    mean: np.ndarray,
    std: np.ndarray,
    reference: np.ndarray,
    weights: np.ndarray,
    totals: np.ndarray,
) -> None:
    sums = splat(totals[0]), splat(totals[1]), splat(totals[2]), splat(totals[3]), splat(totals[4])
    for point in range(1, len(mean)):
        for c in range(len(weights)):
            error = splat(mean[point, c] - reference[point, c])
            sums = _add(sums, error, splat(std[point, c]), splat(weights[c]), shares[point - 1])
    for i in range(5):
        totals[i] = lane(sums[i], 0)
