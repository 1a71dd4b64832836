"""Holds a finished reference to the ODE itself, on a grid that owes nothing to the solver's choice of steps."""

import numpy as np

from filters._equations.switches import cut_at
from filters._kernels.packing import WIDTH, zeros
from filters._reference.integration import Path
from filters._reference.system import System

POINTS, POINTS_IN_PYTHON = 2**17, 2**13
_MOST_PLACES = 20_000


def missed_places(system: System, path: Path, scales: np.ndarray, tolerance: float) -> np.ndarray:
    """(place, 3): from when to when the path's slope is not f, and what that comes to in the state."""
    from filters._kernels.polynomials import find_residuals  # imports Numba

    field, lanes, found = system.kernel_field(cells=WIDTH), zeros(2, 1), np.empty((_MOST_PLACES, 3))
    lanes[0] = np.arange(WIDTH) + 0.5
    with field.running():
        count = find_residuals(
            field.address, field.params.ctypes.data, system.origin, path.mesh, path.coefficients, path.nodes,
            _spacing(system),
            tolerance * scales, tolerance, lanes, zeros(4, len(scales)), zeros(field.out_size), system.d, found,
        )  # fmt: skip
    return found[:count]


def refined(system: System, stretches: np.ndarray, places: np.ndarray, round_: int) -> np.ndarray:
    """`stretches`, cut so that the solver must take short steps through each place."""
    spacing, (t0, t1) = _spacing(system), system.span
    starts, ends = np.maximum(places[:, 0] - spacing, t0), np.minimum(np.maximum.accumulate(places[:, 1]) + spacing, t1)
    apart = starts[1:] > ends[:-1]
    starts, ends = starts[np.r_[True, apart]], ends[np.r_[apart, True]]
    parts = cut_at(stretches, np.setdiff1d([starts, ends], t0))
    inside = starts.searchsorted(parts[:, 0]) > ends.searchsorted(parts[:, 0])
    parts[inside, 3] = np.minimum(parts[inside, 3], spacing / 4**round_)
    return parts


def _spacing(system: System) -> float:
    return (system.span[1] - system.span[0]) / (POINTS_IN_PYTHON if system.problem.estimated else POINTS)
