"""From states to the posterior of x, one contiguous row for each cell."""

import math

import numpy as np

from filters._kernels.compiler.compiling import kernel, piece
from filters._kernels.layout import EXPONENT, MANTISSA, MISFIT, SURVIVED, Fit, Output
from filters._kernels.simd.lanes import Lanes, lane, splat, sqrt
from filters._kernels.simd.packing import WIDTH
from filters._kernels.simd.views import View, matrix, view


@piece
def scatter(value: Lanes, target: np.ndarray, pack: int, position: int) -> None:
    # Unsigned indices spare Numba its check for negative ones.
    first, column = pack * WIDTH, np.uintp(position)
    if first + WIDTH <= len(target):
        for i in range(WIDTH):
            target[np.uintp(first + i), column] = lane(value, i)
    else:
        for i in range(len(target) - first):
            target[np.uintp(first + i), column] = lane(value, i)


@piece
def write_mean(m: View, d: int, mean: np.ndarray, pack: int, point: int) -> None:
    for component in range(d):
        scatter(matrix(m, 1, d)[0, component], mean, pack, point * d + component)


@piece
def write_std(U: View, block: int, std: np.ndarray, pack: int, point: int) -> None:
    groups, _, n = U.shape
    for g in range(groups):
        for c in range(block):
            variance = splat(0.0)
            for j in range(c, n):
                variance += U[g, c, j] * U[g, c, j]
            scatter(sqrt(variance), std, pack, point * groups * block + g + c)


@kernel
def calibrate(
    totals: np.ndarray, finished: np.ndarray, d: int, shared: int, mle: bool, spread: float, unit: float, out: Output,
    fit: Fit,
    first_cell: int, last_cell: int,
) -> None:  # fmt: skip
    """Finish some cells: their scale, their likelihood, the std of every component, NaN after a divergence.

    The kernels have held factors times `spread`, and residuals times `unit`. `out` may have no points.
    """
    points, distinct = out.mean.shape[1] // d, d // shared
    for cell in range(first_cell, last_cell):
        own, i = view(totals)[cell // WIDTH], cell % WIDTH
        misfit, sound = lane(own[MISFIT], i), int(lane(own[SURVIVED], i)) + 1
        observations = (sound - 1) * d
        log_root_det = shared * (math.log(lane(own[MANTISSA], i)) + lane(own[EXPONENT], i) * math.log(2))
        scale = misfit / observations if mle else 1.0
        misfit = float(observations) if mle else misfit * spread * spread
        if not finished[cell]:
            scale, misfit = math.nan if mle else 1.0, math.nan
        log_root_det -= observations * (math.log(unit) + (0.0 if mle else math.log(spread)))
        fit.sigma2[cell] = scale * spread * spread if mle else scale
        fit.scale[cell] = math.sqrt(scale) if mle else 1 / spread
        fit.log_likelihood[cell] = -(misfit + observations * math.log(2 * math.pi * scale)) / 2 - log_root_det

        mean, std, sigma = out.mean[cell], out.std[cell], fit.scale[cell]
        for position in range(
            min(sound, points) * distinct - 1, -1, -1
        ):  # backwards, since each spreads over later places
            value = std[np.uintp(position)] * sigma
            for copy in range(position * shared, (position + 1) * shared):
                std[np.uintp(copy)] = value
        for position in range(sound * d, points * d):
            mean[position] = std[position] = math.nan
